"""The observed information of a generalised fit, from differences of its gradient.

The working model's own information takes the sites for known, and so overstates what the data say. Here each
covariance and family parameter is moved in turn, β is pulled along each axis, and the sites are found again.
"""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxslopes.engine.backend import Array, block_diag, fori_loop, linalg, put, when, xp
from jaxslopes.engine.generalised import search
from jaxslopes.engine.generalised.coupling import weighted_scatter
from jaxslopes.engine.generalised.state import Task
from jaxslopes.engine.generalised.steps import ruler_at
from jaxslopes.engine.levels.equations import slack
from jaxslopes.engine.search import driver
from jaxslopes.engine.search.coordinates import Coordinates
from jaxslopes.engine.search.driver import State, Status

# A difference is about this share of a variance wide, within these bounds in standard errors.
RELATIVE_WIDTH, WIDTHS = 0.01, (0.02, 1.0)
# The sites are found to within this share of that width, and on large tables the second. Both are upper bounds.
ACCURACY = 0.005, 0.1
# With more entries in X than this, the working model's covariance of β̂ is kept if a test finds it this near.
COSTLY, NEAR = 200_000, 0.02
MAX_SWEEPS = 100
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


def settle(
    task: Task, state: State, errors: Array, tilt: Array | None = None, sweeps: int = MAX_SWEEPS
) -> State:
    """Finds the sites and β for the trial's parameters, to within this many standard errors."""
    tol, tilt = errors / search.errors_per_tol(state), 0 * state.estimate.beta if tilt is None else tilt
    history = state.memory.history
    history = history._replace(steps=xp.zeros((), int), last=0 * history.last)
    state = state._replace(
        memory=state.memory._replace(history=history, length=xp.minimum(state.memory.length, 1e3)),
        sweeps=xp.zeros((), int),
        status=xp.where(state.status == Status.CONVERGED, Status.UNFINISHED, state.status),
    )
    return driver.advance(partial(search.step, task, tol=tol, tilt=tilt), state, tol, sweeps)


def widths(task: Task) -> tuple[Array, Array]:
    """Of a difference, and of the error allowed in it, in standard errors."""
    fewest = xp.array([levels.n_seen for levels in task.problem.terms]).min()
    width = xp.clip(RELATIVE_WIDTH * xp.sqrt(fewest), *WIDTHS)
    return width, width * max(ACCURACY[0], ACCURACY[1] * slack(task.problem))


def curvature(task: Task, base: State, gls: Float[Array, "p p"], wanted: Bool[Array, ""]) -> Curvature:
    """`base` has settled, and `gls` is the working model's covariance of β̂. Unless `wanted`, nothing is moved."""
    problem, memory, found, p = task.problem, base.memory, base.memory.found, len(gls)
    coordinates, (width, error) = ruler_at(problem, memory.trial, found).coordinates, widths(task)
    m, size = sum(coordinates.sizes), len(found.parameters.free)
    products = xp.diagonal(found.totals.products)
    loose = products > LEAST_INFORMATION
    # β's first axis has an equal part of every column, so that it tests them all.
    rotation = np.linalg.qr(np.column_stack([np.ones(p), np.eye(p)]))[0] if p else np.eye(0)
    root = linalg.cholesky(gls) @ rotation
    whitener = rotation.T @ linalg.invert_lower(linalg.cholesky(gls))
    scales = xp.where(loose, 1 / xp.sqrt(products), 0)
    inward = coordinates.inward_directions()
    directions = width * block_diag(inward, xp.diag(scales), whitener)

    solver = memory.carried.solver
    draws = solver.coupling.scatter.shape[1] if solver else 0

    def outcome(state: State) -> Float[Array, " m+size+p+draws"]:
        found, precision = state.memory.found, state.memory.trial.sites.precision
        parts = [
            coordinates.slope(found.gradient),
            -2 * scales * found.totals.scores,
            whitener @ state.estimate.beta[:, 0],
        ]
        if solver and draws:
            parts.append(weighted_scatter(problem.rows, solver.coupling, precision))
        return xp.concatenate(parts)

    before = outcome(base)

    def difference(index: Array) -> tuple[Array, Array]:
        move, free, tilt = xp.split(directions[index], [m, m + size])
        trial = memory.trial._replace(
            relative=jax.tree.map(xp.add, base.estimate.relative, coordinates.move(move)),
            parameters=found.parameters._replace(free=found.parameters.free + free),
        )
        moved = base._replace(memory=memory._replace(trial=trial, length=width))
        moved = settle(task, moved, error, tilt[:, None])
        return (outcome(moved) - before) / width, moved.status == Status.CONVERGED

    first = xp.pad(block_diag(inward, 2 * xp.eye(size), xp.eye(p)), ((0, 0), (0, draws)))

    def add(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        slopes, converged = state
        tested = xp.linalg.norm((slopes - first)[m + size :][:1, m + size : m + size + p]) < NEAR
        needed = (index <= m + size) | ~tested | (len(problem.rows.y) * p <= COSTLY)
        row, settled = when(
            wanted & needed & directions[index].any(), partial(difference, index), (slopes[index], converged)
        )
        return put(slopes, index, row), converged & settled

    slopes, converged = fori_loop(0, len(first), add, (first, xp.array(True)))
    tested = slopes[m + size :, m + size : m + size + p]
    slopes = block_diag(np.linalg.inv(inward), np.eye(size)) @ slopes[: m + size]
    hessian, response, through_sites = xp.split(slopes, [m + size, m + size + p], axis=1)
    hessian, response = (hessian + hessian.T) / 2, response @ root.T

    # The family's parameters follow the covariances, and have errors of their own.
    own = linalg.invert_lower(linalg.cholesky(hessian[m:, m:]))
    follow = xp.hstack([xp.eye(m), -hessian[:m, m:] @ own.T @ own])
    profiled = follow @ hessian @ follow.T
    errors = coordinates.error_root(base.estimate.relative, coordinates.slope(found.gradient), profiled)

    def moves(rows: Float[Array, "perturbations m+size"]) -> Moves:
        return Moves(rows[:, :m], rows[:, m:] * scales[None], rows @ response)

    sampling = xp.vstack([errors @ follow, xp.hstack([xp.zeros((size, m)), 2**0.5 * own])])
    noise = through_sites.T
    if solver and draws:  # a draw errs in the gradient both directly and through the sites
        noise = noise + xp.pad(coordinates.slope(solver.coupling.noise), ((0, 0), (0, size)))
        noise = (noise - noise.mean(axis=0, keepdims=True)) * (draws / (draws - 1)) ** 0.5
    known = root @ (tested + tested.T) @ root.T / 2
    return Curvature(coordinates, moves(sampling), moves(noise @ sampling.T @ sampling / 2), known, converged)
