"""One sweep of backfitting, which is also variational EM's E-step."""

from collections.abc import Sequence
from typing import NamedTuple

from jaxtyping import Float

from jaxslopes.engine.backend import Array, any_nonzero, apply, times, when, xp
from jaxslopes.engine.levels.posterior import Posterior, club, clubbed_beta, posterior
from jaxslopes.engine.levels.problem import Levels, Problem
from jaxslopes.engine.levels.small import gram, post_multiply
from jaxslopes.engine.search.driver import Estimate


class Swept(NamedTuple):
    """The estimates after a sweep, and the parts of the variational bound there."""

    beta: Float[Array, "p 1"]
    effects: list[Float[Array, "levels q 1"]]
    scores: list[Float[Array, "levels q 1"]]  # Zᵀ × the residual, just after the term's own update
    blocks: list[Posterior]
    rss: Float[Array, ""]
    penalty: Float[Array, ""]  # Σ uᵀΨ⁻¹u

    def deviance(self, n: Array, sigma2: Array) -> Float[Array, ""]:
        """-2 × the variational bound, the paper's (31)."""
        log_det = sum(block.log_det for block in self.blocks)
        return n * xp.log(2 * xp.pi * sigma2) + log_det + (self.rss + self.penalty) / sigma2


def sweep(problem: Problem, start: Estimate, order: Sequence[int], clubbing: bool) -> Swept:
    """Refits each term in turn to what the others leave, jointly with β if `clubbing`.

    That is the paper's (10) to (12) without clubbing, and its section 2.3 with it.
    """
    terms = problem.terms
    beta = start.beta
    effects = list(start.effects)
    blocks = [posterior(*each) for each in zip(terms, start.relative, problem.patterns, strict=True)]
    X_sums = [gram(levels.ZX, table) for levels, table in zip(terms, effects, strict=True)]
    scores = list(effects)
    penalty = xp.zeros(())
    for k in order:
        levels = terms[k]
        block = blocks[k]
        overlap, others_square = _others(problem, k, effects, may_be_zero=k == order[0])
        Z_sums = levels.Zy[:, :, None] - overlap
        if clubbing:
            others = sum((sums for other, sums in enumerate(X_sums) if other != k), xp.zeros_like(beta))
            beta = clubbed_beta(levels, block, club(levels, block), -others, Z_sums)
        Z_sums = Z_sums - post_multiply(levels.ZX, beta)
        spherical = block.spherical(Z_sums)
        effects[k] = apply(block.root, spherical)
        scores[k] = Z_sums - times(levels.ZZ, effects[k])
        X_sums[k] = gram(levels.ZX, effects[k])
        penalty = penalty + xp.sum(spherical**2)
    X_random = sum(X_sums[1:], X_sums[0])
    if not clubbing:
        beta = -X_random

    # The residual sum of squares, from the last term's cross pass and the sums by level.
    random_square = others_square + 2 * xp.vdot(effects[k], overlap) + fit_square(terms[k], effects[k])
    with_y = sum(xp.vdot(levels.Zy, table) for levels, table in zip(terms, effects, strict=True))
    rss = problem.n - 2 * with_y + random_square + xp.vdot(beta, beta + 2 * X_random)
    return Swept(beta, effects, scores, blocks, rss, penalty)


def fit_square(levels: Levels, effects: Float[Array, "levels q 1"]) -> Float[Array, ""]:
    """`‖Zu‖²`."""
    return xp.vdot(effects, times(levels.ZZ, effects))


def _others(
    problem: Problem, k: int, effects: list[Float[Array, "levels q 1"]], may_be_zero: bool
) -> tuple[Float[Array, "levels q 1"], Float[Array, ""]]:
    """`Z_kᵀf` and `fᵀf` for the other terms' fit f, with no more work on the rows than they need."""
    others = {other: table for other, table in enumerate(effects) if other != k}
    nothing = xp.zeros_like(effects[k]), xp.zeros(())
    if not others:
        return nothing

    def run() -> tuple[Array, Array]:
        overlap, square = problem.cross(k, others, squared=len(others) > 1)
        if len(others) > 1:
            return overlap, square[0]
        [(other, table)] = others.items()
        return overlap, fit_square(problem.terms[other], table)

    if not may_be_zero:
        return run()
    return when(any_nonzero(*others.values()), run, nothing)
