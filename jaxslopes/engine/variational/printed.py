"""Backfitting and variational EM as the paper prints them, with its stopping rule."""

from jaxtyping import Float

from jaxslopes.engine.backend import Array, times, xp
from jaxslopes.engine.levels.problem import Problem
from jaxslopes.engine.levels.small import gram, outer_sum
from jaxslopes.engine.search.driver import Estimate, State, first_state
from jaxslopes.engine.variational.sweep import Swept, fit_square, sweep


def begin(problem: Problem, start: Estimate) -> State:
    return first_state(problem, start, None)


def step(problem: Problem, state: State, *, clubbing: bool, learn: bool) -> State:
    """The state after a sweep and, if `learn`, an M-step."""
    old = state.estimate
    swept = sweep(problem, old, range(len(problem.terms)), clubbing)
    relative, sigma2 = _m_step(problem, swept, old.sigma2) if learn else (old.relative, old.sigma2)
    deviance = swept.deviance(problem.n, old.sigma2)
    new = Estimate(swept.beta, swept.effects, relative, sigma2, deviance)
    change = xp.where(state.sweeps == 0, xp.inf, _change_in_fits(problem, old, new))
    return state._replace(estimate=new, sweeps=state.sweeps + 1, change=change)


def _m_step(problem: Problem, swept: Swept, sigma2: Array) -> tuple[list[Float[Array, "q q"]], Array]:
    """The next relative covariances and σ², by the paper's (38) and (39) and the update that follows its (40)."""
    covariances = []
    trace = xp.zeros(())
    by_term = zip(problem.terms, swept.blocks, swept.effects, problem.patterns, strict=True)
    for levels, block, effects, free in by_term:
        half = xp.where(levels.seen[:, None, None], block.half, 0)
        squares = outer_sum(effects) + sigma2 * gram(half, half)
        covariances.append(xp.where(free, squares, 0) / levels.n_seen)
        trace = trace + xp.vdot(half, times(half, levels.ZZ))
    sigma2 = (swept.rss + sigma2 * trace) / problem.n
    return [covariance / sigma2 for covariance in covariances], sigma2


def _change_in_fits(problem: Problem, old: Estimate, new: Estimate) -> Float[Array, ""]:
    """The largest relative change among `Xβ` and each `Zu`."""
    whole_beta = new.beta[:, 0] + problem.fixed.inverse @ problem.ols / problem.y_scale
    changes = [xp.sum((new.beta - old.beta) ** 2)]
    sizes = [xp.sum(whole_beta**2)]
    for levels, before, after in zip(problem.terms, old.effects, new.effects, strict=True):
        changes.append(fit_square(levels, after - before))
        sizes.append(fit_square(levels, after))
    # A fit that is zero, as Xβ is on centred balanced data, would otherwise compare rounding errors.
    relative_changes = xp.array(changes) / xp.maximum(xp.array(sizes), 1e-14 * problem.n)
    return xp.sqrt(xp.max(relative_changes))
