"""Changes of basis that make columns orthonormal, found from their sums of products."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxslopes.engine.backend import linalg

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
        return jnp.log(jnp.where(self.kept, jnp.diagonal(self.inverse), 1)).sum()

    @property
    def used(self) -> Float[Array, "m m"]:
        """The basis, with exact zeros for the columns that are not kept."""
        return jnp.where(self.kept[None], self.basis, 0)


def norms(gram: Float[Array, "m m"]) -> Float[Array, " m"]:
    """The columns' norms, with 1 for a column of zeros."""
    squares = jnp.diagonal(gram)
    return jnp.sqrt(jnp.where(squares == 0, 1, squares))


def rough(gram: Float[Array, "m m"]) -> tuple[Whitening, Bool[Array, ""]]:
    """A whitening that improves the conditioning by up to 10⁵, and whether it is needed."""
    scale = norms(gram)
    first = whitening(gram + SHIFT * jnp.diag(scale**2), scale)
    unexplained = jnp.diagonal(first.inverse) / scale
    return first, jnp.any((unexplained < ILL_CONDITIONED) & (jnp.diagonal(gram) > 0))


def whitening(gram: Float[Array, "m m"], scale: Float[Array, " m"]) -> Whitening:
    """Gram–Schmidt from left to right, by a Cholesky factorisation that steps over dependent columns.

    `scale` is each column's norm before any rough whitening, in the units of `gram`.
    """
    m = len(gram)
    index = jnp.arange(m)

    def eliminate(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, kept = state
        keep = rest[j, j] > (DEPENDENT * scale[j]) ** 2
        row = jnp.where(keep, rest[j] * lax.rsqrt(rest[j, j]), jnp.where(index == j, scale[j], 0))
        tail = jnp.where(index > j, row, 0)
        return (rest - jnp.outer(tail, tail)).at[j].set(row), kept.at[j].set(keep)

    factor, kept = lax.fori_loop(0, m, eliminate, (gram, jnp.ones(m, bool)))
    factor = jnp.triu(factor)
    return Whitening(linalg.invert_upper(factor), factor, kept)


def compose(first: Whitening, second: Whitening) -> Whitening:
    """One whitening after the other. The first leans on dependent columns, and the result must not."""
    inverse = second.inverse @ first.inverse
    inverse = jnp.where(second.kept[:, None], inverse, jnp.diag(jnp.diagonal(inverse)))
    basis = jnp.where(second.kept.all(), first.basis @ second.basis, linalg.invert_upper(inverse))
    return Whitening(basis, inverse, second.kept)
