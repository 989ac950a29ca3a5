"""The exact profiled deviance, when every term but the largest is in the dense block.

It is a smooth function of the relative covariances themselves, also where they are singular, so autodiff
gives the gradient that decides whether a boundary is the optimum. It never touches the rows.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxslopes.engine.backend import linalg
from jaxslopes.engine.levels import dense as block
from jaxslopes.engine.levels.dense import Dense
from jaxslopes.engine.levels.problem import Problem
from jaxslopes.engine.levels.small import apply, gram, inverse_cholesky, times
from jaxslopes.engine.search.driver import Estimate


class Reduced(NamedTuple):
    """Each level of the largest term as q rows, rotated so that the term is absent from all its other rows."""

    Z: Float[Array, "levels q q"]
    Fy: Float[Array, "levels q d+1"]
    within: Float[Array, "d+1 d+1"]  # the products of [F y] over those other rows


def reduce(problem: Problem, dense: Dense) -> Reduced:
    [(largest, ZF)] = dense.ZF.items()
    levels = problem.terms[largest]
    # A level may have fewer rows than columns. This ridge is at the scale of rounding.
    ridge = jnp.where(levels.seen, 1e-14 * jnp.trace(levels.ZZ, axis1=1, axis2=2), 1e-100)
    ZZ = levels.ZZ + ridge[:, None, None] * jnp.eye(levels.ZZ.shape[1])[None]
    rotation = jax.vmap(inverse_cholesky)(ZZ)
    Fy = times(rotation, jnp.concatenate([ZF, levels.Zy[:, :, None]], axis=2))
    total = jnp.block([[dense.FF, dense.Fy[:, None]], [dense.Fy[None], problem.n[None, None]]])
    return Reduced(times(rotation, ZZ), Fy, total - gram(Fy, Fy))


def evaluate(
    problem: Problem, dense: Dense, reduced: Reduced, relative: list[Float[Array, "q q"]], restricted: bool
) -> Estimate:
    """GLS, BLUP and the profiled σ² at these covariances, with -2 × the (restricted) log-likelihood."""
    [largest], p, d = dense.ZF, len(problem.ols), len(dense.Fy)
    with_prior = apply(relative[largest], reduced.Z.mT)
    whitener = jax.vmap(inverse_cholesky)(
        jnp.eye(len(relative[largest]))[None] + times(reduced.Z, with_prior)
    )
    whitened = times(whitener, reduced.Fy)
    products = reduced.within + gram(whitened, whitened)
    log_det = -2 * jnp.log(jnp.diagonal(whitener, axis1=1, axis2=2)).sum()

    Xy = np.array([*range(p), d])
    scaled = block.scale(problem, dense, relative, products[:d])[p:]
    small_effects, small_log_det = linalg.solve_with_log_det(jnp.eye(d - p) + scaled[:, p:d], scaled[:, Xy])
    left = products[np.ix_(Xy, Xy)] - products[Xy, p:d] @ small_effects
    beta, fixed_log_det = linalg.solve_with_log_det(left[:p, :p], left[:p, p:])
    df = problem.df(restricted)
    sigma2 = (left[p, p] - left[p, :p] @ beta[:, 0]) / df
    deviance = df * (1 + jnp.log(2 * jnp.pi * sigma2)) + log_det + small_log_det + restricted * fixed_log_det

    unknowns = jnp.vstack([beta, small_effects[:, p:] - small_effects[:, :p] @ beta])
    effects = block.split(problem, dense, unknowns)[1]
    effects[largest] = times(
        with_prior, times(whitener.mT, whitened[:, :, d:] - whitened[:, :, :d] @ unknowns)
    )
    return Estimate(beta, [effects[k] for k in range(len(relative))], relative, sigma2, deviance)
