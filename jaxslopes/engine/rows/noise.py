"""Sums of random signs by level: a draw whose covariance is that of the sums of products."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxslopes.engine.rows.chunks import Chunk, Rows, fold
from jaxslopes.engine.term import width


def as_key(seed: Array) -> Array:
    """The generator is named, so that a caller's default cannot change a fit."""
    return jax.random.key(seed, impl="threefry2x32")


def noise_products(rows: Rows, key: Array, terms: list[int]) -> dict[int, Float[Array, "levels q"]]:
    """`Z_kᵀε` for these terms, where ε is ±1 on the scale on which all weights are 1."""

    def visit(total: dict[int, Array], chunk: Chunk, key: Array) -> dict[int, Array]:
        signs = _signs(key, chunk.start, len(chunk.y))
        if chunk.weights is not None:
            signs *= jnp.sqrt(chunk.weights)
        return {k: chunk.add_by_level(k, sums, chunk.Z[k] * signs[:, None]) for k, sums in total.items()}

    zeros = {k: jnp.zeros((rows.terms[k].n_levels, width(rows.terms[k]))) for k in terms}
    return fold(visit, zeros, rows, 8 * sum(map(width, rows.terms)), key)


def _signs(key: Array, start: Array, size: int) -> Float[Array, " size"]:
    """A row's sign depends on its position alone, so chunking changes nothing. One word serves 32 rows."""
    first, positions = start // 32, start + jnp.arange(size)
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, first + jnp.arange(size // 32 + 2))
    words = jax.vmap(lambda key: jax.random.bits(key, dtype=jnp.uint32))(keys)
    return 1.0 - 2.0 * (words[positions // 32 - first] >> (positions % 32).astype(jnp.uint32) & 1)
