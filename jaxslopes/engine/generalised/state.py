"""What a generalised fit carries from one sweep to the next, and how it starts."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxslopes.engine.backend import Array, Chunk, xp
from jaxslopes.engine.backend.rowwise import map_rows
from jaxslopes.engine.families import Family, Parameters
from jaxslopes.engine.generalised import iterative, mixing, sites
from jaxslopes.engine.generalised.sweep import Carried, Point, Rule, Totals, observed
from jaxslopes.engine.levels.problem import Problem
from jaxslopes.engine.levels.sparsity import Sparsity
from jaxslopes.engine.search.driver import State, first_estimate, first_state

# At the start, each term's effects add about this variance to η.
FIRST_VARIANCE = 0.3


class Task(NamedTuple):
    problem: Problem
    sparsity: Sparsity | None  # None for the iterative solver
    rule: Rule
    key: Array


class Found(NamedTuple):
    """At the last point that was swept."""

    parameters: Parameters
    gradient: list[Float[Array, "q q"]]
    information: list[Float[Array, "q q"]]
    totals: Totals
    XX: Float[Array, "p p"]


class Pace(NamedTuple):
    """Of the parameters. Their steps are in standard errors."""

    idle: Int[Array, ""]  # sweeps since they moved
    step: Float[Array, " parameters"]  # the last that was taken
    stretch: Float[Array, ""]  # how many times its length it was taken for


class Memory(NamedTuple):
    trial: Point
    carried: Carried
    found: Found
    history: mixing.History
    pace: Pace
    length: Float[Array, ""]  # of the last sweep's whole move, in standard errors
    staleness: Float[Array, ""]  # how far the coupling may have moved the estimates since it was found
    renew: Bool[Array, ""]  # whether the next sweep finds it again
    weight: Float[Array, ""]  # of all rows


def begin(
    problem: Problem, rule: Rule, solver: str, relative: list[Array] | None, given: Any = None
) -> State:
    """`given` is the family's parameters, if they are known."""
    rows, family = problem.rows, rule.family
    weight, faults, sums = map_rows(_summarise, rows, max(family.categories, 1), None, family=family)[1]
    parameters = given or family.first_parameters(sums / weight)
    (first, eta), _ = map_rows(_first_sites, rows, 3, None, parameters, rule=rule)
    if relative is None:
        each = FIRST_VARIANCE * weight / problem.n
        relative = [xp.diag(levels.columns.kept * each / levels.Zy.shape[1]) for levels in problem.terms]
    point, zero, far = Point(relative, parameters, first), xp.zeros(()), xp.array(np.inf, float)
    flat, size = jax.tree.map(xp.zeros_like, relative), len(parameters.free)
    totals = Totals(zero, xp.zeros(size), xp.eye(size), zero, zero, zero, None)
    count = size + sum(int(np.triu(free).sum()) for free in problem.patterns)
    own = iterative.begin(problem, rule.method == "laplace") if solver == "iterative" else None
    memory = Memory(
        trial=point,
        carried=Carried(eta, xp.ones((), int), own),
        found=Found(parameters, flat, flat, totals, xp.eye(len(problem.ols))),
        history=mixing.empty(point, count),
        pace=Pace(xp.zeros((), int), xp.zeros(count), xp.ones(())),
        length=far,
        staleness=far if own else zero,
        renew=xp.array(False),
        weight=weight,
    )
    problem = problem._replace(valid=problem.valid & (faults == 0) & xp.all(parameters.shares > 0))
    return first_state(problem, first_estimate(problem, relative, xp.ones(())), memory)


def at_estimate(state: State) -> State:
    """The search has already proposed its next parameters. This takes that back."""
    memory = state.memory
    trial = memory.trial._replace(relative=state.estimate.relative, parameters=memory.found.parameters)
    return state._replace(memory=memory._replace(trial=trial))


def _summarise(chunk: Chunk, _: Any, family: Family) -> tuple[None, tuple[Array, Array, Array]]:
    weights = chunk.live * (1.0 if chunk.weights is None else chunk.weights)
    faults = (weights > 0) & ~family.allows(chunk.y, weights)
    faults = faults if chunk.offset is None else faults | ~xp.isfinite(chunk.offset)
    return None, (weights.sum(), faults.sum(), weights @ family.statistics(chunk.y))


def _first_sites(chunk: Chunk, _: Any, parameters: Parameters, rule: Rule) -> tuple[Any, None]:
    row = observed(chunk, rule.family, parameters)
    eta = rule.family.start(row.y, row.weights)
    skew = xp.zeros_like(eta) if rule.method == "laplace" else None
    return (row.site(eta, *sites.derivatives(row, eta)[:2], skew), eta), None
