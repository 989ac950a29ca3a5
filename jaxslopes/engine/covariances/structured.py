"""A problem's structured blocks, and what a search does to whole covariances that have some."""

from collections.abc import Callable
from typing import Any

from jaxtyping import Bool, Float

from jaxslopes.engine.backend import Array, linalg, put, xp
from jaxslopes.engine.covariances.correlated import Correlated
from jaxslopes.engine.covariances.reduced import Reduced
from jaxslopes.engine.covariances.shape import Shape
from jaxslopes.engine.inputs.term import structured_spans
from jaxslopes.engine.levels.problem import Problem
from jaxslopes.engine.levels.small import diagonals

Matrices = list[Float[Array, "q q"]]

# Where a block has an effect for every row, the best residual variance may be zero. It stops at this share of theirs.
LEAST_RESIDUAL = 1e-6


def shapes(problem: Problem, k: int) -> list[tuple[slice, Shape]]:
    """Term k's structured blocks, and their columns."""
    levels = problem.terms[k]
    found: list[tuple[slice, Shape]] = []
    for span, structure in structured_spans(problem.rows.terms[k]):
        kept = levels.columns.kept[span]
        if structure.name == "rr":
            found.append((span, Reduced(structure, kept)))
            continue
        pin = levels.n_seen / problem.n / LEAST_RESIDUAL
        found.append((span, Correlated(structure, xp.diagonal(levels.columns.inverse)[span], kept, pin)))
    return found


def any_structure(problem: Problem) -> bool:
    return any(map(structured_spans, problem.rows.terms))


def onto(problem: Problem, relative: Matrices, others: Matrices | None = None) -> Matrices:
    """With each structured block brought back onto its structure. The other blocks are from `others`, if given."""
    return _by_block(problem, others or relative, lambda shape, block: shape.onto(block), relative)


def part_way(problem: Problem, start: Matrices, end: Matrices, fraction: Array | float) -> Matrices:
    """The end of this fraction of a step. It may still need `onto`."""
    straight = [a + fraction * (b - a) for a, b in zip(start, end, strict=True)]
    return _by_block(problem, straight, lambda shape, a, b: shape.between(a, b, fraction), start, end)


def started(problem: Problem, guess: Matrices, index: Array | int = 0) -> Matrices:
    """One of a search's starts, from an unstructured guess."""
    return _by_block(problem, guess, lambda shape, block: shape.start(block, index), guess)


def without_residual(problem: Problem, relative: Matrices) -> tuple[Matrices, Bool[Array, ""]]:
    """The same covariances beside as good as no residual variance, and whether some block can do without one.

    That block's largest variance is then at its pin, where no step moves it.
    """
    share = _of_pin(problem, relative)
    return [matrix / share for matrix in relative], share > 1e-4 * LEAST_RESIDUAL


def with_residual(problem: Problem, relative: Matrices) -> Matrices:
    """The same covariances beside enough residual variance for a search to tell whether it wants more."""
    excess = xp.maximum(_of_pin(problem, relative) / (100 * LEAST_RESIDUAL), 1)
    return [matrix / excess for matrix in relative]


def _of_pin(problem: Problem, relative: Matrices) -> Float[Array, ""]:
    """The largest variance as a share of its pin, among the blocks that have an effect for every row."""
    share = xp.zeros(())
    for k, matrix in enumerate(relative):
        for span, shape in shapes(problem, k):
            if isinstance(shape, Correlated):
                saturated = xp.sum(diagonals(problem.terms[k].ZZ)[:, span] > 0) >= problem.n
                share = xp.maximum(share, saturated * shape.variances(matrix[span, span]).max() / shape.pin)
    return share


def reported(problem: Problem, relative: Matrices) -> Matrices:
    """With exact zeros for the variances that a search holds at a floor."""
    return _by_block(problem, relative, lambda shape, block: shape.without_floor(block), relative)


def least_variance(problem: Problem, k: int, matrix: Float[Array, "q q"]) -> Float[Array, ""]:
    """Of any direction in term k's covariance, leaving out those that a structure always lacks."""
    for span, shape in shapes(problem, k):
        block = shape.least_variance(matrix[span, span]) * xp.eye(shape.structure.size)
        matrix = put(xp.array(matrix), (span, span), block)
    return linalg.eigh(matrix)[0][0]


def _by_block(problem: Problem, others: Matrices, change: Callable[..., Any], *given: Matrices) -> Matrices:
    """Each structured block is the `change` of its shape and its parts of the `given`. The rest is from `others`."""
    result = list(others)
    for k in range(len(result)):
        for span, shape in shapes(problem, k):
            block = change(shape, *(matrices[k][span, span] for matrices in given))
            result[k] = put(xp.array(result[k]), (span, span), block)
    return result
