"""Covariances of reduced rank.

Loadings would leave a rotation undetermined, and make zero a stationary point. So the parameters are those entries
of Ψ, along its own eigenvectors, that touch one of the first d. After a step the smaller eigenvalues are dropped.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxslopes.engine.backend import Array, linalg, xp
from jaxslopes.engine.covariances.cone import AT_BOUNDARY, Frame
from jaxslopes.engine.covariances.shape import Escape, Local, in_frame
from jaxslopes.engine.inputs.structure import Structure

# How many starts differ. They are the same in every fit.
STARTS = 8
# A step to zero may leave this much.
ROUNDING = 1e-15


class Reduced(NamedTuple):
    """A rank does not depend on the basis, so the problem's coordinates serve as well as the caller's."""

    structure: Structure
    kept: Bool[Array, " q"]

    def onto(self, matrix: Float[Array, "q q"]) -> Float[Array, "q q"]:
        values, vectors = self._leading(xp.where(xp.outer(self.kept, self.kept), matrix, 0))
        root = vectors * xp.sqrt(xp.maximum(values, 0))[None]
        return root @ root.T

    def between(self, start: Array, end: Array, fraction: Array | float) -> Float[Array, "q q"]:
        return start + fraction * (end - start)

    def start(self, guess: Float[Array, "q q"], index: Array | int) -> Float[Array, "q q"]:
        """The guess's principal components at first. Then the next one replaces each in turn, between random mixes."""
        q, d = self.structure.size, self.structure.rank
        values, vectors = linalg.eigh(guess)
        components = (vectors * xp.sqrt(xp.maximum(values, 0))[None])[:, ::-1]
        mixes = np.linalg.qr(np.random.default_rng(0).standard_normal((STARTS, q, d)))[0]
        for start, left_out in zip(range(0, STARTS, 2), range(d, -1, -1), strict=False):
            mixes[start] = np.delete(np.eye(q, d + 1), left_out, axis=1)
        loadings = components @ xp.asarray(mixes)[index % STARTS]
        return self.onto(loadings @ loadings.T)

    def local(self, matrix: Float[Array, "q q"], frame: Frame) -> Local:
        q, d = self.structure.size, self.structure.rank
        values, leading = self._leading(in_frame(matrix, frame))
        positive = values > AT_BOUNDARY
        null = xp.eye(q) - (leading * positive[None]) @ leading.T
        vectors = _completed(leading * positive[None], null)
        axes, duals = frame.axes @ vectors, frame.inverse @ vectors
        first, second = np.nonzero(np.triu(np.ones((d, q))))
        own = first == second
        idle = ~own & ~positive[first]
        sizes = xp.where(idle, 0, np.where(own, 0.5, 0.5**0.5))
        half = sizes[:, None, None] * axes.T[first][:, :, None] * axes.T[second][:, None, :]
        tangents = half + half.mT

        def bend(gradient: Array) -> Array:
            """Turning an eigenvector towards the null space gives that some variance too."""
            rotated = axes.T @ gradient @ axes
            # So does a smaller eigenvector if its variance is falling, which at an optimum means that it is zero.
            outside = xp.concatenate([xp.diagonal(rotated)[:d] > 0, xp.ones(q - d, bool)])
            turns = outside[second] & positive[first] & ~own
            paired = xp.outer(turns, turns) & (first[:, None] == first)
            return xp.where(
                paired, rotated[second][:, second] / xp.maximum(values, AT_BOUNDARY)[first, None], 0
            )

        def tidy(step: Array) -> Array:
            """An eigenvalue that falls to zero leaves its vector no covariances."""
            ends = values + step[np.flatnonzero(own)] < AT_BOUNDARY * xp.minimum(values, 1)
            return xp.where(~own & ends[first], 0, step)

        def escape(gradient: Array) -> Escape:
            slopes, directions = linalg.eigh(null @ frame.axes @ gradient @ frame.axes @ null)
            variance = xp.where(positive.all(), 0, xp.maximum(-slopes[0], 0))
            direction = frame.axes @ directions[:, 0]
            return Escape(matrix + variance * xp.outer(direction, direction), variance**2 / 2)

        return Local(
            tangents=tangents,
            lower=xp.where(own, -xp.maximum(values, 0)[first], -np.inf),
            upper=xp.full(len(own), np.inf),
            fixed=idle,
            bend=bend,
            after=lambda step: matrix + xp.tensordot(step, tangents, axes=1),
            step_to=lambda other: 2 * sizes * (duals.T @ (other - matrix) @ duals)[first, second],
            escape=escape,
            tidy=tidy,
        )

    def least_variance(self, matrix: Float[Array, "q q"]) -> Float[Array, ""]:
        return self._leading(matrix)[0][-1]

    def without_floor(self, matrix: Float[Array, "q q"]) -> Float[Array, "q q"]:
        return xp.where(xp.trace(matrix) > ROUNDING, matrix, 0)

    def _leading(self, matrix: Float[Array, "q q"]) -> tuple[Float[Array, " d"], Float[Array, "q d"]]:
        """The largest eigenvalues, in falling order, and their vectors."""
        values, vectors = linalg.eigh(matrix)
        return values[::-1][: self.structure.rank], vectors[:, ::-1][:, : self.structure.rank]


def _completed(leading: Float[Array, "q d"], null: Float[Array, "q q"]) -> Float[Array, "q q"]:
    """An orthonormal basis that starts with these vectors, of which the last may be zero. `null` projects off them.

    It moves smoothly with them, as LAPACK's basis of a null space does not. A search reuses what it found nearby.
    """
    q, d = leading.shape
    ordering = (null * np.arange(1, q + 1)[None]) @ null - (leading * np.arange(d, 0, -1)[None]) @ leading.T
    vectors = linalg.eigh(ordering)[1]
    return vectors * xp.where(np.cos(np.arange(q) ** 2) @ vectors < 0, -1, 1)[None]
