"""Random signs, and their sums by level: a draw whose covariance is that of the sums of products.

A sign is a hash of a key and a position, so it is the same under NumPy and JAX, in any batch or chunk.
"""

from typing import Any

import numpy as np
from jaxtyping import Float, UInt64

from jaxslopes.engine.backend import Array, Chunk, fold, xp
from jaxslopes.engine.inputs.term import Rows, row_entries

# The constants of Steele, Lea and Flood's SplitMix64 generator, with Stafford's mixing function.
GAMMA, FIRST, SECOND = np.array([0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB], np.uint64)


def bits(key: Any, position: Any) -> UInt64[Array, "..."]:
    """The word at this position of the stream that `key` starts. It can serve as another key."""
    z = xp.asarray(key).astype(xp.uint64) + (xp.asarray(position).astype(xp.uint64) + 1) * GAMMA
    z = (z ^ z >> 30) * FIRST
    z = (z ^ z >> 27) * SECOND
    return z ^ z >> 31


def signs(
    keys: UInt64[Array, " draws"], shape: tuple[int, ...], start: Any = 0
) -> Float[Array, "*shape draws"]:
    """An array of ±1 for each key, read from its stream at position `start` and onwards."""
    words = bits(keys[None], start + xp.arange(np.prod(shape))[:, None])
    return (1 - 2 * (words >> 63).astype(float)).reshape(*shape, len(keys))


def noise_products(
    rows: Rows,
    keys: UInt64[Array, " draws"],
    terms: tuple[int, ...],
    polarity: Float[Array, " draws"] | None = None,
) -> dict[int, Array]:
    """`Z_kᵀε` for these terms, where ε is ±1 on the scale on which all weights are 1.

    With a `polarity`, each draw has only the rows whose weights have its sign.
    """
    entries = 8 * len(keys) * row_entries(rows)
    return fold(_visit, rows, entries, {}, keys, polarity, terms=terms)[0]


def _visit(
    chunk: Chunk, _: Any, keys: Array, polarity: Array | None, terms: tuple[int, ...]
) -> tuple[dict, None]:
    noise = signs(keys, chunk.y.shape, chunk.start)
    if chunk.weights is not None:
        weights = chunk.weights[:, None]
        noise = noise * xp.sqrt(weights if polarity is None else xp.maximum(weights * polarity[None], 0))
    return {k: chunk.terms[k].sums(noise) for k in terms}, None
