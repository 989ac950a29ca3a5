"""Anderson mixing: extrapolates a fixed-point iteration from its last few steps."""

from typing import NamedTuple

from jaxtyping import Float, Int

from jaxslopes.engine.backend import Array, linalg, put, xp

DEPTH = 10


class History(NamedTuple):
    """A ring of the map's last outputs, each with its residual `output - input` in a suitable norm."""

    outputs: Float[Array, "depth size"]
    residuals: Float[Array, "depth norm"]
    steps: Int[Array, ""]  # set it to zero to forget


def empty(size: int, norm: int) -> History:
    return History(xp.zeros((DEPTH, size)), xp.zeros((DEPTH, norm)), xp.zeros((), int))


def mix(
    history: History, output: Float[Array, " size"], residual: Float[Array, " norm"]
) -> tuple[History, Float[Array, " size"]]:
    """Records a step, perhaps in place. Returns the affine combination of outputs whose residual is least."""
    known = (xp.arange(DEPTH) < history.steps)[:, None]
    shares = weights(history.residuals, history.steps, residual)
    mixed = output + shares @ xp.where(known, history.outputs - output[None], 0)
    slot = history.steps % DEPTH
    outputs, residuals = put(history.outputs, slot, output), put(history.residuals, slot, residual)
    return History(outputs, residuals, history.steps + 1), mixed


def weights(earlier: Float[Array, "depth norm"], steps: Array, residual: Array) -> Float[Array, " depth"]:
    """The share of each earlier step, of which the first `steps` count. The latest has what they leave of 1."""
    differences = xp.where((xp.arange(len(earlier)) < steps)[:, None], earlier - residual[None], 0)
    products = differences @ differences.T
    # Early residuals dwarf late ones, so scale each to unit length before regularising.
    lengths = xp.sqrt(xp.where(xp.diagonal(products) > 0, xp.diagonal(products), 1))
    factor = linalg.cholesky(products / xp.outer(lengths, lengths) + 1e-12 * xp.eye(len(earlier)))
    return -linalg.cho_solve(factor, differences @ residual / lengths) / lengths
