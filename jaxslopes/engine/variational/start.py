"""The variances from which a fit starts."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxslopes.engine.backend import linalg
from jaxslopes.engine.levels.problem import Levels, Problem
from jaxslopes.engine.levels.small import spectral
from jaxslopes.engine.search import units
from jaxslopes.engine.variational.moments import moments

# Moments that serve as a start are raised to this share of y's variance: printed EM cannot leave zero.
START_FLOOR = 1e-3


class Start(NamedTuple):
    relative: list[Float[Array, "q q"]]
    sigma2: Float[Array, ""]
    usable: Bool[Array, ""]


def given(problem: Problem, covariances: list[Float[Array, "q q"]], sigma2: Float[Array, ""]) -> Start:
    valid = [is_covariance(*each) for each in zip(covariances, problem.patterns, strict=True)]
    usable = jnp.all(jnp.array(valid)) & (sigma2 > 0) & jnp.isfinite(sigma2)
    return Start(*units.variances_in(problem, covariances, sigma2), usable)


def at_moments(problem: Problem) -> Start:
    covariances, sigma2 = moments(problem)
    return Start([covariance / sigma2 for covariance in covariances], sigma2, sigma2 > 0)


def near_moments(problem: Problem) -> Start:
    covariances, sigma2 = moments(problem)
    sigma2 = jnp.maximum(sigma2, START_FLOOR)
    floors = zip(covariances, (START_FLOOR * k for k in _identities(problem)), problem.patterns, strict=True)
    relative = [(spectral(c - floor, free, 1) + floor) / sigma2 for c, floor, free in floors]
    return Start(relative, sigma2, jnp.array(True))


def identity(problem: Problem) -> Start:
    """Σ = I and σ² = 1 in the caller's units."""
    return Start(*units.variances_in(problem, _identities(problem), jnp.ones(())), jnp.array(True))


def typical(problem: Problem) -> Start:
    """The same in the problem's coordinates, so that the caller's units change nothing."""
    return Start([_typical(problem, levels) for levels in problem.terms], jnp.ones(()), jnp.array(True))


def is_covariance(matrix: Float[Array, "q q"], free: Bool[np.ndarray, "q q"]) -> Bool[Array, ""]:
    """Symmetric, positive semidefinite and zero outside `free`, to within float32's rounding."""
    variances = jnp.diagonal(matrix)
    scale = jnp.sqrt(jnp.where(variances > 0, variances, 1))
    scaled = matrix / jnp.outer(scale, scale)
    shaped = jnp.abs(scaled - jnp.where(free, scaled.T, 0)).max() < 1e-6
    return shaped & (variances >= 0).all() & (linalg.eigh(scaled)[0][0] > -1e-6)


def _typical(problem: Problem, levels: Levels) -> Float[Array, "q q"]:
    """The identity, if levels are alike. A few very heavy rows would make that far too small for the others."""
    squares = jnp.diagonal(levels.ZZ, axis1=1, axis2=2)
    present = squares > 1e-14 * problem.n
    typical = jnp.exp(
        jnp.log(jnp.where(present, squares, 1)).sum(axis=0) / jnp.maximum(present.sum(axis=0), 1)
    )
    return jnp.diag(levels.columns.kept * jnp.maximum(0.1 * problem.n / levels.n_seen / typical, 1))


def _identities(problem: Problem) -> list[Float[Array, "q q"]]:
    return [jnp.diag(levels.columns.kept.astype(float)) for levels in problem.terms]
