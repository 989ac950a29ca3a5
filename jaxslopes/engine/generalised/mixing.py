"""Anderson mixing of whole points, sites and all. Only a sample of the rows helps to choose the weights."""

from typing import NamedTuple

import jax
from jaxtyping import Float, Int

from jaxslopes.engine.backend import Array, put, when, xp
from jaxslopes.engine.generalised.sweep import Point
from jaxslopes.engine.search import anderson

SAMPLE = 20_000
# The history holds about this many rows, in so many points.
ROWS, DEPTH = 8_000_000, (3, 8)


class History(NamedTuple):
    outputs: Point  # with a leading axis
    residuals: Float[Array, "depth norm"]
    steps: Int[Array, ""]  # set it to zero to forget
    last: Float[Array, " norm"]  # the last residual, if its step was not mixed
    damping: Float[Array, ""]  # the share of a step that is taken


def sampled(moves: Float[Array, "rows 2"]) -> Float[Array, " sample"]:
    stride = -(-len(moves) // SAMPLE)
    return moves[::stride].ravel() * stride**0.5


def empty(point: Point, parameters: int) -> History:
    n = len(point.sites.precision)
    depth, norm = min(max(ROWS // n, DEPTH[0]), DEPTH[1]), parameters + 2 * -(-n // -(-n // SAMPLE))
    outputs = jax.tree.map(lambda each: xp.zeros((depth, *each.shape)), point)
    return History(outputs, xp.zeros((depth, norm)), xp.zeros((), int), xp.zeros(norm), xp.ones(()))


def mix(
    history: History, start: Point, output: Point, residual: Float[Array, " norm"]
) -> tuple[History, Point]:
    """Records a step, perhaps in place. A site that mixing would move far is left as the sweep made it."""
    swings = -residual @ history.last > 0.6 * history.last @ history.last
    damping = xp.clip(history.damping * xp.where(swings, 0.6, 1.1), 0.1, 1)
    output = when(
        damping < 1, lambda: jax.tree.map(lambda a, b: a + damping * (b - a), start, output), output
    )
    weights = anderson.weights(history.residuals, history.steps, residual)
    mixed = jax.tree.map(
        lambda old, new: (1 - weights.sum()) * new + xp.tensordot(weights, old, axes=1),
        history.outputs,
        output,
    )
    near = xp.abs(mixed.sites.precision - output.sites.precision) < output.sites.precision / 2
    mixed = mixed._replace(sites=jax.tree.map(lambda a, b: xp.where(near, a, b), mixed.sites, output.sites))
    slot = history.steps % len(weights)
    kept = jax.tree.map(lambda old, new: put(old, slot, new), history[:2], (output, residual))
    return History(kept[0], kept[1], history.steps + 1, residual * (history.steps == 0), damping), mixed
