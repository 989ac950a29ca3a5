"""One sweep: solves the working model, and then renews every site. At a fixed point it has the likelihood's gradient."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
from jaxtyping import Float, Int

from jaxslopes.engine.backend import Array, Chunk, xp
from jaxslopes.engine.backend.rowwise import map_rows
from jaxslopes.engine.families import Family, Parameters
from jaxslopes.engine.generalised import direct, iterative, quadrature, sites
from jaxslopes.engine.generalised.sites import Observed, Sites
from jaxslopes.engine.generalised.working import Solved, working_model
from jaxslopes.engine.levels.problem import Problem
from jaxslopes.engine.levels.small import outer_sum
from jaxslopes.engine.levels.sparsity import Sparsity
from jaxslopes.engine.rows.bilinear import bilinear, linear

# A site is renewed at an η no further than this from the last one, since a quadratic holds only so far.
TRUST = 1.5
# A row far out in a tail has almost no precision of its own, but its score is still measured against the others'.
TYPICAL_PRECISION = 0.25


@jax.tree_util.register_static
@dataclass(frozen=True)
class Rule:
    """How the sites are renewed."""

    family: Family
    method: str
    rough: bool = False  # quadrature has few nodes


class Point(NamedTuple):
    """What a sweep starts from."""

    relative: list[Float[Array, "q q"]]
    parameters: Parameters
    sites: Sites


class Carried(NamedTuple):
    """What it needs of the sweep before, and on which its fixed point hardly depends."""

    eta: Float[Array, " rows"]  # where each site was renewed
    nodes: Int[Array, ""]  # which of expectation propagation's rules is in use
    solver: iterative.Memory | None


class Totals(NamedTuple):
    log_likelihood: Float[Array, ""]  # without the family's constant and the log determinant
    scores: Float[Array, " size"]  # of the family's parameters
    products: Float[Array, "size size"]  # of the rows' scores
    moved: Float[Array, ""]  # the sites' squared change, in standard errors at most
    variances: Float[Array, ""]  # the sum of the squares of η's
    leverage: Float[Array, ""]  # of the effects
    spherical: Float[Array, "q q"] | None  # quadrature's `Σ E[score × z vᵀ]`


class Swept(NamedTuple):
    sites: Sites
    eta: Float[Array, " rows"]
    moves: Float[Array, "rows 2"]  # of each site's score and precision
    totals: Totals
    gradient: list[Float[Array, "q q"]]  # of the deviance, in each covariance
    XX: Float[Array, "p p"]
    solved: Solved


class _Given(NamedTuple):
    beta: Float[Array, " p"]
    maps: list[Float[Array, "q q"]]
    effects: list[Float[Array, "levels q"]]
    shifts: list[Float[Array, "levels q"]]
    blocks: dict[tuple[int, int], Array]
    parameters: Parameters
    nodes: Any


def sweep(
    problem: Problem,
    sparsity: Sparsity | None,
    rule: Rule,
    point: Point,
    carried: Carried,
    tilt: Float[Array, "p 1"],
    *for_iterative: Any,
) -> Swept:
    working = working_model(problem, point.sites, tilt)
    nodes: Any = carried.nodes
    if carried.solver is None:
        assert sparsity is not None
        solved = direct.solve(working, sparsity, point.relative)
    else:
        solved = iterative.solve(working, point.relative, carried.solver, *for_iterative)
    mode = solved.mode
    value = -sum(map(xp.vdot, mode.effects, mode.scores)) / 2
    gradient = [
        M.sum(axis=0) - outer_sum(s) for M, s in zip(solved.information, solved.mean.scores, strict=True)
    ]
    if solved.shift is not None:
        gradient = [each + outer_sum(t) for each, t in zip(gradient, solved.shift.scores, strict=True)]
    widest = sites.NODES_AT_ONCE
    if rule.method == "quadrature":
        [relative] = point.relative
        count = (quadrature.FEW_NODES if rule.rough else quadrature.NODES)[len(relative)]
        nodes, inverse_root, integral = quadrature.place_nodes(
            problem, working, solved, relative, rule.family, point.parameters, count
        )
        value, widest = value + integral, nodes.x.shape[1]

    given = _Given(
        problem.fixed.used @ solved.beta[:, 0],
        [levels.columns.used for levels in problem.terms],
        [table[:, :, 0] for table in mode.effects],
        [table[:, :, 0] for table in solved.shift.effects] if solved.shift else [],
        solved.spread.blocks,
        point.parameters,
        nodes,
    )
    own = point.sites, carried.eta, solved.spread.pairs, solved.spread.extra
    (new, eta, moves), totals = map_rows(_renew, problem.rows, widest, own, given, rule=rule)
    if rule.method == "quadrature":
        slope = totals.spherical @ inverse_root
        gradient = [-(slope + slope.T) / 2]
    totals = totals._replace(log_likelihood=totals.log_likelihood + value, spherical=None)
    return Swept(new, eta, moves, totals, gradient, working.XX, solved)


def observed(chunk: Chunk, family: Family, parameters: Parameters) -> Observed:
    return Observed(
        family, parameters, chunk.y, xp.ones_like(chunk.y) if chunk.weights is None else chunk.weights
    )


def _renew(chunk: Chunk, own: Any, given: _Given, rule: Rule) -> tuple[Any, Totals]:
    (old, last, pairs, extra), row = own, observed(chunk, rule.family, given.parameters)
    Z, ids = [t.Z @ each for t, each in zip(chunk.terms, given.maps, strict=True)], chunk.ids
    mean = chunk.X @ given.beta + sum(map(linear, Z, given.effects, ids))
    mean = mean if chunk.offset is None else mean + chunk.offset
    variance = xp.zeros_like(mean) if extra is None else extra
    for (k, other), blocks in given.blocks.items():
        part = bilinear(Z[k], blocks, ids[k] if k == other else pairs[k, other], Z[other])
        variance = variance + (part if k == other else 2 * part)
    variance, eta, spherical = xp.maximum(variance, 0), xp.clip(mean, last - TRUST, last + TRUST), None
    if rule.method == "ep":
        new = sites.propagate(row, old, eta, variance, given.nodes)
    elif rule.method == "laplace":
        new = sites.laplace(row, eta, sum(map(linear, Z, given.shifts, ids), xp.zeros_like(eta)), variance)
    else:
        new, each = quadrature.average(row, given.nodes, Z[0], ids[0], mean)
        spherical = chunk.only_live(Z[0]).T @ each

    rise, pull = new.sites.precision - old.precision, new.sites.linear - old.linear
    pull = pull if old.skew is None else pull + (new.sites.skew - old.skew)
    scale = xp.sqrt(new.sites.precision + old.precision + TYPICAL_PRECISION / 100)
    moves = xp.stack([(pull - rise * mean) / scale, rise * variance / 2], axis=1)
    counted = chunk.live & (row.weights > 0)
    scores = xp.zeros((len(mean), 0))
    if new.slopes:
        scores = rule.family.parameter_scores(chunk.y, new.slopes, given.parameters)
    weighted = xp.where(counted[:, None], row.weights[:, None] * scores, 0)
    parts = new.log_likelihood, moves[:, 0] ** 2 + moves[:, 1] ** 2, variance**2, old.precision * variance
    value, moved, variances, leverage = (xp.where(counted, each, 0).sum() for each in parts)
    return (new.sites, eta, moves), Totals(
        value, weighted.sum(axis=0), weighted.T @ scores, moved, variances, leverage, spherical
    )
