"""Each row's product with its own level's entry of a table."""

from jaxtyping import Float, Int

from jaxslopes.engine.backend import Array, xp

# Blocks of up to this many entries are quicker written out.
SMALL = 16


def linear(Z: Float[Array, "size q"], table: Float[Array, "levels q"], ids: Int[Array, " size"]) -> Array:
    """Each row's `Z[n] @ table[ids[n]]`."""
    own = xp.take(table, ids, axis=0, mode="clip")
    return sum((Z[:, j] * own[:, j] for j in range(1, Z.shape[1])), Z[:, 0] * own[:, 0])


def bilinear(
    left: Float[Array, "size q"], table: Float[Array, "levels q r"], ids: Array, right: Float[Array, "size r"]
) -> Float[Array, " size"]:
    """Each row's `left[n] @ table[ids[n]] @ right[n]`."""
    own = xp.take(table, ids, axis=0, mode="clip")
    q, r = table.shape[1:]
    if q * r > SMALL:
        return (left[:, None] @ own @ right[:, :, None])[:, 0, 0]
    parts = [left[:, a] * sum(own[:, a, b] * right[:, b] for b in range(r)) for a in range(q)]
    return sum(parts[1:], parts[0])
