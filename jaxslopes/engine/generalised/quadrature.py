"""Adaptive Gauss–Hermite quadrature for a single term. The working model only places each level's nodes."""

from dataclasses import replace
from functools import reduce
from itertools import product
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxslopes.engine.backend import Array, Chunk, apply, fold, fori_loop, put, special, times, xp
from jaxslopes.engine.generalised.families import Family, Parameters
from jaxslopes.engine.generalised.families.family import Each
from jaxslopes.engine.generalised.sites import Observed, Renewed, derivatives, hermite
from jaxslopes.engine.levels.problem import Problem
from jaxslopes.engine.levels.roots import axes_root
from jaxslopes.engine.levels.small import congruence, inverse_cholesky
from jaxslopes.engine.solvers.interface import Effects

# Nodes along each axis, by the number of effects in a level: for a fit, and for a first look.
NODES, FEW_NODES = {1: 40, 2: 12, 3: 9}, {1: 16, 2: 6, 3: 4}
# The gradient divides by a standard deviation, so a variance is raised by this share of a level's sampling variance.
FLOOR = 1e-9


class Nodes(NamedTuple):
    """A level's effects at node x are its mean plus `half.T @ x`, and its spherical effects `centre + whitener.T @ x`."""

    x: Float[Array, "batches batch q"]
    half: Float[Array, "levels q q"]
    centre: Float[Array, "levels q 1"]
    whitener: Float[Array, "levels q q"]
    masses: Float[Array, "batches levels batch"]  # of each level's posterior


def place_nodes(
    problem: Problem,
    working: Problem,
    beta: Float[Array, "p 1"],
    mean: Effects,
    relative: Array,
    family: Family,
    given: Parameters,
    count: int,
) -> tuple[Nodes, Float[Array, "q q"], Float[Array, ""]]:
    """Each level's nodes with their posterior masses, around the working model's `mean`.

    Also returns the inverse of the covariance's root, and the log-likelihood less the working model's part.
    """
    [levels], [free] = working.terms, problem.patterns
    q = len(relative)
    # With the root along the covariance's own axes, a variance near zero has nodes to itself, and they are exact.
    root = axes_root(relative + FLOOR * levels.n_seen / problem.n * xp.eye(q), free)
    whitener = inverse_cholesky(xp.eye(q)[None] + congruence(root.matrix.T, levels.ZZ))
    axis, mass = hermite(count)
    x = np.array(list(product(axis, repeat=q))).reshape(count if q > 1 else 1, -1, q)
    prior = np.log(reduce(np.multiply.outer, [mass] * q)).reshape(x.shape[:2]) + (x**2).sum(axis=2) / 2
    centre = apply(root.matrix.T, mean.scores[0])
    nodes = Nodes(xp.asarray(x), apply(root.matrix, whitener.mT).mT, centre, whitener, xp.zeros(0))
    beta = problem.fixed.used @ beta[:, 0]

    def add(index: Array, logs: Array) -> Array:
        along = (whitener.mT.reshape(-1, q) @ nodes.x[index].T).reshape(len(centre), q, -1)
        effects = apply(levels.columns.used @ root.matrix, centre + along)
        rows = fold(_visit, problem.rows, 8 * q * x.shape[1], {0: effects}, beta, given, family=family)[0][0]
        return put(
            logs, index, rows - ((centre + along) ** 2).sum(axis=1) / 2 + xp.asarray(prior)[index][None]
        )

    logs = fori_loop(0, len(x), add, xp.zeros((len(x), len(centre), x.shape[1])))
    totals = special.logsumexp(logs, axis=(0, 2), keepdims=True)
    nodes = nodes._replace(masses=xp.exp(logs - totals))
    return nodes, root.inverse, totals.sum() + xp.sum(centre**2) / 2


def _visit(
    chunk: Chunk, effects: dict[int, Array], beta: Array, parameters: Parameters, family: Family
) -> tuple[dict, None]:
    """Each level's log-likelihood at each node."""
    [term] = chunk.terms
    fixed = chunk.X @ beta + (0 if chunk.offset is None else chunk.offset)
    weights = xp.ones_like(chunk.y) if chunk.weights is None else chunk.weights
    parameters = parameters._replace(trials=weights[:, None])
    density = family.log_density(chunk.y[:, None], fixed[:, None] + term.times(effects[0]), parameters)
    return {0: replace(term, Z=xp.ones_like(term.Z[:, :1])).sums(chunk.weigh(density))[:, 0]}, None


def average(
    row: Observed, nodes: Nodes, Z: Float[Array, "size q"], ids: Array, predictor: Each
) -> tuple[Renewed, Float[Array, "size q"]]:
    """A site with the row's mean score at its mean η. Also the mean of that score times the spherical effects."""
    half, centre, whitener = (xp.take(each, ids, axis=0, mode="clip") for each in nodes[1:4])
    loadings = times(half, Z[:, :, None])[:, :, 0].T

    def add(index: Array, sums: list[Array]) -> list[Array]:
        x = nodes.x[index]
        masses = xp.take(nodes.masses[index], ids, axis=0, mode="clip").T
        eta = predictor[None] + x @ loadings
        scores = masses * row.score(eta)
        more = [(masses * eta).sum(axis=0), scores.sum(axis=0), scores.T @ x, *row.slopes(eta, masses)]
        return [a + b for a, b in zip(sums, more, strict=True)]

    zero = xp.zeros_like(predictor)
    first = [zero, zero, xp.zeros_like(Z), *row.slopes(zero[None][:0], zero[None][:0])]
    mean, score, along, *slopes = fori_loop(0, len(nodes.x), add, first)
    spherical = score[:, None] * centre[:, :, 0] + times(whitener.mT, along[:, :, None])[:, :, 0]
    return Renewed(row.site(mean, score, derivatives(row, mean)[1]), zero, slopes), spherical
