"""ML and REML by a dense factorisation, for when the terms other than the largest are small.

L-BFGS climbs the likelihood in a factor B of each covariance, `Ψ = BBᵀ`. There, zero is always a stationary
point, so Newton steps in Ψ itself finish the search: they land on a boundary or leave it, and their Hessian
gives the variances' standard errors.

A small fit's time is compile time, so the gradient is compiled once and serves both: a line search is a
series of rejected steps, and the Hessian comes from differences of gradients.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Bool, Float

from jaxslopes.engine.backend import linalg
from jaxslopes.engine.levels.dense import Dense
from jaxslopes.engine.levels.problem import Problem
from jaxslopes.engine.levels.small import spectral
from jaxslopes.engine.likelihood import deviance
from jaxslopes.engine.search import cone
from jaxslopes.engine.search.coordinates import Coordinates, Perturbations, no_perturbations
from jaxslopes.engine.search.driver import Estimate, State, between, choose, first_state

LBFGS = optax.scale_by_lbfgs()
# L-BFGS hands over when it expects to gain less deviance than this, or after this many steps.
SMALL_GAIN, MAX_CLIMB = 1e-4, 150
# Bounds on the relative step of a difference. Between them, it is the square root of the gradient's rounding.
DIFFERENCE = 1e-6, 1e-3


class Climb(NamedTuple):
    factors: Float[Array, " entries"]  # at the last accepted point
    gradient: Float[Array, " entries"]
    step: Float[Array, " entries"]
    optimiser: Any


class Memory(NamedTuple):
    trial: list[Float[Array, "q q"]]
    climbing: Bool[Array, ""]
    climb: Climb
    sampling: Perturbations


def begin(problem: Problem, start: Estimate) -> State:
    # A factor of full rank, since L-BFGS could not raise its rank.
    factors = [
        spectral(t.n_seen * (matrix + 1e-2 * jnp.diag(t.columns.kept) * t.n_seen / problem.n), free, 0.5)
        for matrix, t, free in zip(start.relative, problem.terms, problem.patterns, strict=True)
    ]
    flat = ravel_pytree(factors)[0]
    climb = Climb(flat, 0 * flat, 0 * flat, LBFGS.init(flat))
    return first_state(
        problem,
        start,
        Memory(_square(problem, flat), jnp.array(True), climb, no_perturbations(problem.patterns)),
    )


def step(problem: Problem, dense: Dense, reduced: deviance.Reduced, state: State, restricted: bool) -> State:
    memory = state.memory
    coordinates = Coordinates(
        [_frame(problem, k, matrix) for k, matrix in enumerate(memory.trial)], problem.patterns
    )
    m = sum(coordinates.sizes)
    widths = jnp.clip(jnp.sqrt(1e-16 * problem.n / state.estimate.sigma2), *DIFFERENCE) * jnp.concatenate(
        [jnp.full(n, t.n_seen**0.5) for n, t in zip(coordinates.sizes, problem.terms, strict=True)]
    )

    def objective(relative: list[Array]) -> tuple[Array, Estimate]:
        estimate = deviance.evaluate(problem, dense, reduced, relative, restricted)
        return estimate.deviance, estimate

    def visit(
        index: Array, found: tuple[Array, Estimate, list[Array]]
    ) -> tuple[Array, Estimate, list[Array]]:
        """Index m, which comes last, is the trial point itself."""
        relative = jax.tree.map(jnp.add, memory.trial, coordinates.move(widths * jax.nn.one_hot(index, m)))
        gradient, estimate = jax.grad(objective, has_aux=True)(relative)
        return (
            found[0].at[index].set(jnp.append(coordinates.slope(gradient), jnp.log(estimate.sigma2))),
            estimate,
            gradient,
        )

    nothing = jnp.zeros((m + 1, m + 1)), state.estimate, memory.trial
    rows, new, gradient = lax.fori_loop(jnp.where(memory.climbing, m, 0), m + 1, visit, nothing)
    derivatives = (rows[:m] - rows[m:]) / widths[:, None]
    state = state._replace(sweeps=state.sweeps + 1)
    return lax.cond(
        memory.climbing,
        lambda: _climb(problem, state, new, gradient),
        lambda: _newton(problem, state, new, coordinates, rows[m, :m], derivatives, restricted),
    )


def _climb(problem: Problem, state: State, new: Estimate, in_relative: list[Float[Array, "q q"]]) -> State:
    old, climb = state.estimate, state.memory.climb
    factors = climb.factors + climb.step
    [gradient] = jax.vjp(lambda flat: _square(problem, flat), factors)[1](in_relative)
    direction, optimiser = LBFGS.update(gradient, climb.optimiser, factors)
    # L-BFGS needs positive curvature along the step. Without it, start afresh with a long step downhill.
    first, curved = jnp.isinf(old.deviance), climb.step @ (gradient - climb.gradient) > 0
    reach = jnp.maximum(2 * jnp.linalg.norm(climb.step), 0.3 * jnp.linalg.norm(factors) * first)
    direction = jnp.where(curved, direction, gradient * reach / (jnp.linalg.norm(gradient) + 1e-300))
    fresh = optimiser._replace(
        count=jnp.ones_like(optimiser.count), weights_memory=0 * optimiser.weights_memory
    )
    accepted = Climb(factors, gradient, -direction, choose(curved, optimiser, fresh))
    better = new.deviance <= old.deviance + 1e-4 * climb.gradient @ climb.step
    climb, estimate = choose(better, (accepted, new), (climb._replace(step=climb.step / 3), old))
    climbing = (-climb.gradient @ climb.step > SMALL_GAIN) & (state.sweeps < MAX_CLIMB)
    trial = _square(problem, climb.factors + climbing * climb.step)
    return state._replace(estimate=estimate, memory=Memory(trial, climbing, climb, state.memory.sampling))


def _newton(
    problem: Problem,
    state: State,
    new: Estimate,
    coordinates: Coordinates,
    gradient: Float[Array, " m"],
    derivatives: Float[Array, "m m+1"],  # of the gradient, and of log σ²
    restricted: bool,
) -> State:
    old, memory, hessian = state.estimate, state.memory, (derivatives[:, :-1] + derivatives[:, :-1].T) / 2
    values, vectors = linalg.eigh(hessian)
    curvature = vectors * jnp.abs(values)[None] @ vectors.T
    target, move = coordinates.newton_step(memory.trial, gradient, curvature)
    root = coordinates.error_root(memory.trial, gradient, hessian)
    spread = coordinates.perturbations(
        memory.trial, root, derivatives[:, -1], jnp.sqrt(2 / problem.df(restricted))
    )
    rounding = 1e-14 * problem.n / new.sigma2
    # The step in standard errors, whose square is about the deviance still to be gained.
    change = jnp.maximum(jnp.sqrt(jnp.abs(move @ curvature @ move) / 2) - jnp.minimum(rounding, 1e-3), 0)
    # Take at least one step, so that a variance of zero is exactly zero.
    change = jnp.maximum(change, 1e-4 * jnp.isinf(state.change))
    accepted = state._replace(
        estimate=new, memory=memory._replace(trial=target, sampling=spread), change=change
    )
    rejected = state._replace(memory=memory._replace(trial=between(old.relative, memory.trial, 0.25)))
    return choose(new.deviance <= old.deviance + rounding, accepted, rejected)


def _square(problem: Problem, flat: Float[Array, " entries"]) -> list[Float[Array, "q q"]]:
    """The relative covariances. Factors are scaled by their levels, so that terms have like curvature."""
    factors = ravel_pytree([jnp.zeros(free.shape) for free in problem.patterns])[1](flat)
    masked = [jnp.where(free, factor, 0) for factor, free in zip(factors, problem.patterns, strict=True)]
    return [factor @ factor.T / levels.n_seen for factor, levels in zip(masked, problem.terms, strict=True)]


def _frame(problem: Problem, k: int, relative: Float[Array, "q q"]) -> cone.Frame:
    """As if the term were alone and balanced."""
    count, free = problem.terms[k].n_seen, problem.patterns[k]
    variance = (relative + jnp.eye(len(free)) * count / problem.n) / jnp.sqrt(count)
    return cone.Frame(spectral(variance, free, 0.5), spectral(variance, free, -0.5))
