"""L-BFGS in a factor B of each covariance, `Ψ = BBᵀ`, for when Newton steps stall.

They can crawl along the boundary where the data hardly determine a wide term. In B there is no boundary.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxslopes.engine.backend import Array, choose, flatten, while_loop, xp
from jaxslopes.engine.backend.compiling import jit_call
from jaxslopes.engine.levels.cholesky import Gram, invert
from jaxslopes.engine.levels.problem import Problem
from jaxslopes.engine.levels.small import outer_sum, spectral
from jaxslopes.engine.likelihood.deviance import evaluate, expected

# It ends when it expects to gain less deviance than this, or after this many evaluations.
SMALL_GAIN, MAX_STEPS = 1e-9, 300


class Climb(NamedTuple):
    factors: Float[Array, " entries"]  # the last accepted point
    deviance: Float[Array, ""]
    gradient: Float[Array, " entries"]
    step: Float[Array, " entries"]
    optimiser: Any
    steps: Int[Array, ""]


def climb(problem: Problem, gram: Gram, start: list[Float[Array, "q q"]], restricted: bool) -> list[Array]:
    # Factors are scaled by their levels, so that terms have like curvature. L-BFGS cannot raise their rank.
    counts = [levels.n_seen for levels in problem.terms]
    by_term = zip(start, counts, problem.patterns, strict=True)
    flat, unflatten = flatten(
        [spectral(n * m + 1e-4 * n**2 / problem.n * xp.eye(len(m)), f, 0.5) for m, n, f in by_term]
    )

    def square(factors: Array) -> list[Array]:
        return [B @ B.T / n for B, n in zip(unflatten(factors), counts, strict=True)]

    def advance(old: Climb) -> Climb:
        factors = old.factors + old.step
        point = evaluate(problem, gram, square(factors), restricted)
        sigma2, deviance = point.estimate[-2:]
        parts = (
            expected(point, invert(point.factor), restricted),
            point.scores,
            unflatten(factors),
            counts,
            problem.patterns,
        )
        gradient = flatten(
            [
                2 * free * ((E - outer_sum(s) / sigma2) @ B) / n
                for E, s, B, n, free in zip(*parts, strict=True)
            ]
        )[0]
        # L-BFGS needs positive curvature along the step. Without it, start afresh.
        curved = old.step @ (gradient - old.gradient) > 0
        direction, optimiser = jit_call(
            _update, gradient, choose(curved, old.optimiser, first.optimiser), factors
        )
        accepted = Climb(factors, deviance, gradient, -direction, optimiser, old.steps)
        better = deviance <= old.deviance + 1e-4 * old.gradient @ old.step
        return choose(better, accepted, old._replace(step=old.step / 3))._replace(steps=old.steps + 1)

    def unfinished(now: Climb) -> Array:
        return (now.steps == 0) | ((-now.gradient @ now.step > SMALL_GAIN) & (now.steps < MAX_STEPS))

    first = Climb(
        flat, xp.array(np.inf, float), 0 * flat, 0 * flat, jit_call(_begin, flat), xp.zeros((), int)
    )
    return square(while_loop(unfinished, advance, first).factors)


def _optimiser() -> Any:
    import optax  # slow to import, and most fits never need it

    return optax.scale_by_lbfgs()


def _begin(factors: Array) -> Any:
    return _optimiser().init(factors)


def _update(gradient: Array, optimiser: Any, factors: Array) -> tuple[Array, Any]:
    return _optimiser().update(gradient, optimiser, factors)
