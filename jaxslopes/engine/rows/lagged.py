"""What a pass needs for a lagged term, whose rows each touch several levels: see `inputs/term.py`."""

from jaxtyping import Float, Int

from jaxslopes.engine.backend import Array, Chunk, Grouped, fori_loop, xp


def merged(term: Grouped) -> Float[Array, "size lags q"]:
    """For each entry of a row, the sum of Z over all of the row's entries that have its level."""
    ids = term.ids.T.copy()
    Z = term.Z.T.copy()

    def add(j: Array, total: Array) -> Array:
        return total + (ids == ids[j][None])[None] * Z[:, j][:, None]

    return fori_loop(0, len(ids), add, xp.zeros(Z.shape)).T


def own_products(chunk: Chunk, term: Grouped) -> Float[Array, "levels q q"]:
    """The diagonal blocks of the term's weighted `ZᵀZ`."""
    size, _, q = term.Z.shape
    right = chunk.weigh(merged(term).reshape(size, -1))
    return Grouped(term.ids.ravel(), term.Z.reshape(-1, q), term.n_levels).sums(right.reshape(-1, q))


def locate(index: Int[Array, "..."], shape: tuple[int, int], first: Array, second: Array) -> Array:
    """The numbers of these pairs of levels, among those that are kept of the table of all pairs, which has this shape.

    `index` has the cells that are kept, in order, or else is the whole table with each pair's number.
    """
    cells = first.astype(int) * shape[1] + second.astype(int)
    if index.ndim == 2:
        return xp.take(index.ravel(), cells, mode="clip")
    return cells if len(index) == shape[0] * shape[1] else xp.searchsorted(index, cells)
