"""The observed information of a generalised fit, from differences of its gradient.

The working model's own information takes the sites for known, and so overstates what the data say. Here each
covariance and family parameter is moved in turn, β is nudged along each axis, and the sites are found again.
"""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxslopes.engine.backend import Array, block_diag, fori_loop, linalg, put, when, xp
from jaxslopes.engine.covariances.coordinates import Coordinates
from jaxslopes.engine.covariances.gradient import informed_coordinates
from jaxslopes.engine.generalised.search import settle
from jaxslopes.engine.generalised.state import with_trial
from jaxslopes.engine.generalised.sweep import Task
from jaxslopes.engine.search.driver import State, Status
from jaxslopes.engine.solvers.interface import slack

# A difference is about this share of a variance wide, within these bounds in standard errors.
RELATIVE_WIDTH, WIDTHS = 0.01, (0.02, 1.0)
# The sites are found to within this share of that width, and on large tables the second. Both are upper bounds.
ACCURACY = 0.005, 0.1
# With more entries in X than this, the working model's covariance of β̂ is kept if a test finds it this near.
COSTLY, NEAR = 200_000, 0.02
# A family's parameter on which the rows have less information than this is at its limit, and counts as known.
LEAST_INFORMATION = 1e-3


class Moves(NamedTuple):
    """Independent perturbations of all estimates, whose outer products sum to an error's covariance."""

    covariances: Float[Array, "perturbations m"]  # in `Curvature.coordinates`
    free: Float[Array, "perturbations size"]
    beta: Float[Array, "perturbations p"]


class Curvature(NamedTuple):
    coordinates: Coordinates
    sampling: Moves  # what follows from the variances and the family's parameters
    noise: Moves  # Monte Carlo error
    known: Float[Array, "p p"]  # β̂'s covariance if those were known
    converged: Bool[Array, ""]


class Axes(NamedTuple):
    """Along which a unit is about a standard error."""

    coordinates: Coordinates
    scales: Float[Array, " size"]  # of the family's parameters; zero for one at its limit
    whitener: Float[Array, "p p"]  # of β


def widths(task: Task) -> tuple[Array, Array]:
    """Of a difference, and of the error allowed in it, in standard errors."""
    fewest = xp.array([levels.n_seen for levels in task.problem.terms]).min()
    width = xp.clip(RELATIVE_WIDTH * xp.sqrt(fewest), *WIDTHS)
    return width, width * max(ACCURACY[0], ACCURACY[1] * slack(task.problem))


def curvature(task: Task, base: State, gls: Float[Array, "p p"], wanted: Bool[Array, ""]) -> Curvature:
    """The errors of all estimates, at a `base` that has settled.

    `gls` is the working model's covariance of β̂. Unless `wanted`, nothing is moved.
    """
    found, draws = base.memory.found, base.memory.carried.draws
    coordinates = informed_coordinates(task.problem, found.information)
    m, size, p = sum(coordinates.sizes), len(found.parameters.free), len(gls)
    products = xp.diagonal(found.totals.products)
    scales = xp.where(products > LEAST_INFORMATION, 1 / xp.sqrt(products), 0)
    # β's first axis has an equal part of every column, so that it tests them all.
    rotation = np.linalg.qr(np.column_stack([np.ones(p), np.eye(p)]))[0] if p else np.eye(0)
    factor = linalg.cholesky(gls)
    root = factor @ rotation
    axes = Axes(coordinates, scales, rotation.T @ linalg.invert_lower(factor))

    slopes, converged = _differences(task, base, axes, wanted)
    of_beta = slopes[m + size :, m + size : m + size + p]
    slopes = block_diag(np.linalg.inv(coordinates.inward_directions()), np.eye(size)) @ slopes[: m + size]
    hessian, in_beta, through_sites = xp.split(slopes, [m + size, m + size + p], axis=1)
    hessian = (hessian + hessian.T) / 2

    # The family's parameters follow the covariances, and have errors of their own.
    own = linalg.invert_lower(linalg.cholesky(hessian[m:, m:]))
    follow = xp.hstack([xp.eye(m), -hessian[:m, m:] @ own.T @ own])
    profiled = follow @ hessian @ follow.T
    errors = coordinates.error_root(base.estimate.relative, coordinates.slope(found.gradient), profiled)
    sampling = xp.vstack([errors @ follow, xp.hstack([xp.zeros((size, m)), 2**0.5 * own])])

    noise = through_sites.T
    if draws.count:  # a draw errs in the gradient both directly and through the sites
        noise = noise + xp.pad(coordinates.slope(draws.trace_parts()), ((0, 0), (0, size)))
        noise = (noise - noise.mean(axis=0, keepdims=True)) * (draws.count / (draws.count - 1)) ** 0.5

    def moves(rows: Float[Array, "perturbations m+size"]) -> Moves:
        return Moves(rows[:, :m], rows[:, m:] * scales[None], rows @ in_beta @ root.T)

    known = root @ (of_beta + of_beta.T) @ root.T / 2
    return Curvature(coordinates, moves(sampling), moves(noise @ sampling.T @ sampling / 2), known, converged)


def _differences(
    task: Task, base: State, axes: Axes, wanted: Bool[Array, ""]
) -> tuple[Float[Array, "m+size+p m+size+p+draws"], Bool[Array, ""]]:
    """The slope of the `_outcome` along each axis, and whether the sites settled every time.

    The covariances' axes are their inward directions. An axis that is skipped keeps the slope that its units imply.
    """
    free = base.memory.found.parameters.free
    m, size, p = sum(axes.coordinates.sizes), len(free), len(axes.whitener)
    width, error = widths(task)
    inward = axes.coordinates.inward_directions()
    directions = width * block_diag(inward, xp.diag(axes.scales), axes.whitener)
    before = _outcome(task, axes, base)
    implied = xp.pad(
        block_diag(inward, 2 * xp.eye(size), xp.eye(p)), ((0, 0), (0, len(before) - len(directions)))
    )

    def difference(index: Array) -> tuple[Array, Array]:
        in_covariances, in_family, nudge = xp.split(directions[index], [m, m + size])
        relative = jax.tree.map(xp.add, base.estimate.relative, axes.coordinates.move(in_covariances))
        moved = settle(task, with_trial(base, relative, free + in_family, width), error, nudge[:, None])
        return (_outcome(task, axes, moved) - before) / width, moved.status == Status.CONVERGED

    def add(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        slopes, converged = state
        confirmed = xp.linalg.norm((slopes - implied)[m + size :][:1, m + size : m + size + p]) < NEAR
        needed = (index <= m + size) | ~confirmed | (len(task.problem.rows.y) * p <= COSTLY)
        moves = wanted & needed & directions[index].any()
        row, settled = when(moves, partial(difference, index), (slopes[index], converged))
        return put(slopes, index, row), converged & settled

    return fori_loop(0, len(implied), add, (implied, xp.array(True)))


def _outcome(task: Task, axes: Axes, state: State) -> Float[Array, " m+size+p+draws"]:
    """The deviance's gradient, β, and each draw's part of the log determinant as the sites' precisions move it."""
    found, draws = state.memory.found, state.memory.carried.draws
    parts = [
        axes.coordinates.slope(found.gradient),
        -2 * axes.scales * found.totals.scores,
        axes.whitener @ state.estimate.beta[:, 0],
    ]
    if draws.count:
        parts.append(draws.variance_parts(task.problem.rows, state.memory.trial.sites.precision))
    return xp.concatenate(parts)
