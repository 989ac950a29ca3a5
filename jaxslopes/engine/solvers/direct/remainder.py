"""What is left of K once some terms have been eliminated level by level: a dense block, or else clusters."""

from typing import NamedTuple

from jaxtyping import Float

from jaxslopes.engine.backend import Array, linalg, xp
from jaxslopes.engine.solvers.clusters.blocks import BlockSparse
from jaxslopes.engine.solvers.direct.sparsity import Sparsity


class Cholesky(NamedTuple):
    """The factorisation of the identity plus the remainder."""

    lower: Float[Array, "d d"]

    @property
    def pivots(self) -> Float[Array, " d"]:
        return xp.diagonal(self.lower) ** 2

    def solve(self, rhs: Float[Array, "d b"], tolerance: Array | float = 0.0) -> Float[Array, "d b"]:
        """`tolerance` is the relative residual that may be left."""
        return linalg.cho_solve(self.lower, rhs)

    def inverse(self) -> Float[Array, " entries"]:
        """Its entries where the remainder stores any."""
        return linalg.cho_inverse(self.lower).T.ravel()

    def upper_inverse(self, entries: Float[Array, " entries"]) -> Float[Array, "d d"]:
        """The whole upper triangle of the inverse, of which these `entries` are known."""
        return entries.reshape(self.lower.shape)


class Dense(NamedTuple):
    upper: Float[Array, "d d"]  # the upper triangle

    def times(self, vectors: Float[Array, "d b"]) -> Float[Array, "d b"]:
        return self.upper @ vectors + self.upper.T @ vectors - xp.diagonal(self.upper)[:, None] * vectors

    def row_dots(self, other: Float[Array, " entries"]) -> Float[Array, " d"]:
        """The diagonal of its product with another symmetric matrix that is stored like it."""
        other = other.reshape(self.upper.shape)
        both = xp.einsum("ij,ij->i", self.upper, other) + xp.einsum("ij,ij->j", self.upper, other)
        return both - xp.diagonal(self.upper) * xp.diagonal(other)

    def factorise(self) -> Cholesky:
        return Cholesky(linalg.cholesky((self.upper + xp.eye(len(self.upper))).T))


def remainder(sparsity: Sparsity, entries: Float[Array, " slots"]) -> Dense | BlockSparse:
    """The last section of these entries, as a matrix."""
    own = entries[sparsity.sections[-2] :]
    return (
        BlockSparse(sparsity.layout, own) if sparsity.layout else Dense(own.reshape(sparsity.d, sparsity.d))
    )
