"""The pass made once per term per sweep: what the other terms' fit looks like to one term."""

from collections.abc import Mapping

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxslopes.engine.rows.chunks import Chunk, Rows, fold
from jaxslopes.engine.term import width

# Chunks of this pass are kept this many times smaller than memory allows, so that they stay in cache.
CACHE_FACTOR = 8


def cross(
    rows: Rows, k: int, effects: Mapping[int, Float[Array, "levels q draws"]]
) -> tuple[Float[Array, "levels q draws"], Float[Array, " draws"]]:
    """With `f = Σ_l Z_l effects[l]`, returns `Z_kᵀ f` by level and `fᵀf`, both weighted."""
    draws = next(iter(effects.values())).shape[2]

    def visit(total: tuple[Array, Array], chunk: Chunk, effects: Mapping[int, Array]) -> tuple[Array, Array]:
        fit = jnp.zeros((len(chunk.y), draws))
        for other, table in effects.items():
            gathered = table.at[chunk.ids[other]].get(mode="promise_in_bounds")
            # A written-out sum is several times faster than a reduction over so short an axis.
            for column in range(table.shape[1]):
                fit += chunk.Z[other][:, column, None] * gathered[:, column]
        weighted = chunk.weigh(fit)
        sums = chunk.add_by_level(k, total[0], chunk.Z[k][:, :, None] * weighted[:, None, :])
        return sums, total[1] + jnp.where(chunk.live[:, None], weighted * fit, 0).sum(axis=0)

    zeros = jnp.zeros((rows.terms[k].n_levels, width(rows.terms[k]), draws)), jnp.zeros(draws)
    return fold(visit, zeros, rows, CACHE_FACTOR * draws * sum(map(width, rows.terms)), effects)
