"""Changes of basis that make columns orthonormal, found from their sums of products."""

from typing import NamedTuple

from jaxtyping import Bool, Float

from jaxslopes.engine.backend import Array, fori_loop, linalg, put, xp

# A column is dropped when the earlier ones leave less than this fraction of its norm unexplained.
DEPENDENT = 1e-11
# Below this fraction, sums of raw products have lost four digits, and are formed again.
ILL_CONDITIONED = 1e-2
# Added to the diagonal, relatively, so that rounding cannot make a rough factorisation fail.
SHIFT = 1e-11


class Whitening(NamedTuple):
    """`columns @ basis` is orthonormal where `kept`, and zero elsewhere."""

    basis: Float[Array, "m m"]
    inverse: Float[Array, "m m"]
    kept: Bool[Array, " m"]

    @property
    def log_volume(self) -> Float[Array, ""]:
        """Half the log determinant of the kept columns' sums of products."""
        return xp.log(xp.where(self.kept, xp.diagonal(self.inverse), 1)).sum()

    @property
    def used(self) -> Float[Array, "m m"]:
        """The basis, with exact zeros for the columns that are not kept."""
        return xp.where(self.kept[None], self.basis, 0)


def norms(gram: Float[Array, "m m"]) -> Float[Array, " m"]:
    """The columns' norms, with 1 for a column of zeros."""
    squares = xp.diagonal(gram)
    return xp.sqrt(xp.where(squares == 0, 1, squares))


def rough(gram: Float[Array, "m m"]) -> tuple[Whitening, Bool[Array, ""]]:
    """A whitening that improves the conditioning by up to 10⁵, and whether it is needed."""
    scale = norms(gram)
    first = whitening(gram + SHIFT * xp.diag(scale**2), scale)
    unexplained = xp.diagonal(first.inverse) / scale
    return first, xp.any((unexplained < ILL_CONDITIONED) & (xp.diagonal(gram) > 0))


def whitening(gram: Float[Array, "m m"], scale: Float[Array, " m"]) -> Whitening:
    """The whitening of the columns whose sums of products are `gram`, by Gram–Schmidt from left to right.

    It is a Cholesky factorisation that steps over dependent columns. `scale` is each column's norm before any
    rough whitening, in the units of `gram`.
    """
    m = len(gram)
    index = xp.arange(m)

    def eliminate(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, kept = state
        keep = rest[j, j] > (DEPENDENT * scale[j]) ** 2
        row = xp.where(keep, rest[j] / xp.sqrt(rest[j, j]), xp.where(index == j, scale[j], 0))
        tail = xp.where(index > j, row, 0)
        return put(rest - xp.outer(tail, tail), j, row), put(kept, j, keep)

    factor, kept = fori_loop(0, m, eliminate, (gram, xp.ones(m, bool)))
    factor = xp.triu(factor)
    return Whitening(linalg.invert_lower(factor.T).T, factor, kept)


def compose(first: Whitening, second: Whitening) -> Whitening:
    """The whitening that applies `first` and then `second`.

    The first may build on dependent columns, and the result must not.
    """
    inverse = second.inverse @ first.inverse
    inverse = xp.where(second.kept[:, None], inverse, xp.diag(xp.diagonal(inverse)))
    basis = xp.where(second.kept.all(), first.basis @ second.basis, linalg.invert_lower(inverse.T).T)
    return Whitening(basis, inverse, second.kept)
