"""Anderson mixing: extrapolates a fixed-point iteration from its last few steps."""

from typing import Any, NamedTuple, TypeVar

import jax
from jaxtyping import Float, Int

from jaxslopes.engine.backend import Array, choose, linalg, put, xp, zeros

Point = TypeVar("Point")  # any pytree of floats


class History(NamedTuple):
    """A ring of the map's last outputs, each with its residual `output - input` in a suitable norm."""

    outputs: Any  # a point, with a leading axis
    residuals: Float[Array, "depth norm"]
    steps: Int[Array, ""]

    def forget(self, condition: Any = True) -> "History":
        return self._replace(steps=xp.where(condition, 0, self.steps))


def empty(point: Any, norm: int, depth: int) -> History:
    """For points like this one, and residuals of length `norm`."""
    outputs = jax.tree.map(lambda each: xp.zeros((depth, *each.shape)), point)
    return History(outputs, xp.zeros((depth, norm)), xp.zeros((), int))


def mix(history: History, output: Point, residual: Float[Array, " norm"]) -> tuple[History, Point]:
    """Records a step, perhaps in place, and finds the affine combination of outputs whose residual is least."""
    weights = _weights(history, residual)

    def combine(earlier: Array, latest: Array) -> Array:
        return (1 - weights.sum()) * latest + xp.tensordot(weights, earlier, axes=1)

    mixed = jax.tree.map(combine, history.outputs, output)
    # Even with a weight of zero, a step that broke down would spoil every later combination.
    output = choose(xp.isfinite(residual).all(), output, jax.tree.map(lambda each: zeros(each.shape), output))
    slot = history.steps % len(weights)
    outputs = jax.tree.map(lambda ring, latest: put(ring, slot, latest), history.outputs, output)
    return History(outputs, put(history.residuals, slot, residual), history.steps + 1), mixed


def _weights(history: History, residual: Float[Array, " norm"]) -> Float[Array, " depth"]:
    """The share of each earlier step. The latest has what they leave of 1."""
    depth = len(history.residuals)
    known = xp.arange(depth) < history.steps
    differences = xp.where(known[:, None], history.residuals - residual[None], 0)
    products = differences @ differences.T
    # Early residuals dwarf late ones, so scale each to unit length before regularising.
    lengths = xp.sqrt(xp.where(xp.diagonal(products) > 0, xp.diagonal(products), 1))
    factor = linalg.cholesky(products / xp.outer(lengths, lengths) + 1e-12 * xp.eye(depth))
    return -linalg.cho_solve(factor, differences @ residual / lengths) / lengths
