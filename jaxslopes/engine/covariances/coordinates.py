"""All terms' covariances as one vector, in frames where the deviance's curvature is near the identity."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxslopes.engine.backend import Array, block_diag, linalg, put, xp
from jaxslopes.engine.covariances import cone
from jaxslopes.engine.covariances.cone import Frame
from jaxslopes.engine.levels.small import spectral

# In a frame, a variance below this is on the boundary.
AT_BOUNDARY = 1e-6
# This share of the gradient across a boundary is kept, to hold a step against it.
PRESSURE = 0.01


class Perturbations(NamedTuple):
    """Independent perturbations of the variances, whose outer products sum to an error's covariance."""

    covariances: list[Float[Array, "perturbations q q"]]
    sigma2: Float[Array, " perturbations"]
    residuals: Float[Array, "perturbations r"] | None = None  # their free parameters, if they have any


class Coordinates(NamedTuple):
    """The map between the terms' relative covariances and one vector of their free entries."""

    frames: list[Frame]
    patterns: list[Bool[np.ndarray, "q q"]]

    @property
    def sizes(self) -> list[int]:
        """How many free entries each term's covariance has."""
        return [int(np.triu(free).sum()) for free in self.patterns]

    def parts(self, vector: Float[Array, "*batch m"]) -> list[Float[Array, "*batch m_k"]]:
        """The vector, split by term."""
        return xp.split(vector, np.cumsum(self.sizes)[:-1], axis=-1)

    def move(self, vector: Float[Array, "*batch m"]) -> list[Float[Array, "*batch q q"]]:
        """The change in each relative covariance that a vector stands for."""
        by_term = zip(self.frames, self.parts(vector), self.patterns, strict=True)
        return [frame.axes @ cone.unpack(part, free) @ frame.axes for frame, part, free in by_term]

    def vector(self, moves: list[Float[Array, "q q"]]) -> Float[Array, " m"]:
        """The vector that stands for these changes in the relative covariances. It undoes `move`."""
        by_term = zip(self._points(moves), self.patterns, strict=True)
        return xp.concatenate([cone.pack(point, free) for point, free in by_term])

    def inward_directions(self) -> Float[np.ndarray, "m m"]:
        """A basis of positive semidefinite moves, along which a difference stays within the cone."""
        owner = np.repeat(np.arange(len(self.sizes)), self.sizes)
        identity = np.concatenate(
            [np.trace(cone.directions(free), axis1=1, axis2=2) for free in self.patterns]
        )
        return np.eye(len(owner)) + np.outer(1 - identity, identity) * (owner[:, None] == owner)

    def slope(self, matrices: list[Float[Array, "*batch q q"]]) -> Float[Array, "*batch m"]:
        """A gradient as a vector, from its matrices."""
        by_term = zip(self.frames, matrices, self.patterns, strict=True)
        parts = [cone.pack(frame.axes @ matrix @ frame.axes, free) for frame, matrix, free in by_term]
        return xp.concatenate(parts, axis=-1)

    def by_entry(self, vector: Float[Array, " m"]) -> Float[Array, " m"]:
        """For each entry of a covariance, the mean of the vector's values at the two variances that it joins."""
        bases = map(cone.directions, self.patterns)
        means = [np.sum(basis**2, axis=2) @ np.diagonal(basis, axis1=1, axis2=2).T for basis in bases]
        return block_diag(*means) @ vector

    def like_fisher(
        self, average: Float[Array, "m m"], observed: Array, expected: Array
    ) -> Float[Array, "m m"]:
        """The average information, rescaled to be near Fisher's.

        The average information grows with the ratio of `observed` to `expected`. With that ratio divided out, it
        is a safer curvature far from the optimum.
        """
        ratios = xp.maximum(observed / xp.maximum(expected, 1e-12), 1e-2)
        scale = self.by_entry(ratios) ** -0.5
        semidefinite = spectral(average, np.ones(average.shape, bool), 1)
        return semidefinite * xp.outer(scale, scale)

    def along_boundary(
        self, relative: list[Float[Array, "q q"]], gradient: Float[Array, " m"], hessian: Float[Array, "m m"]
    ) -> tuple[Float[Array, " m"], Float[Array, "m m"]]:
        """The gradient and Hessian for a step that stays on any boundary against which the gradient presses.

        The boundary bends, which adds curvature. Without that, the Hessian at an optimum need not be positive.
        """
        blocked = []
        bends = []
        by_term = zip(self._points(relative), self.parts(gradient), self.patterns, strict=True)
        for point, part, free in by_term:
            matrix = cone.unpack(part, free)
            basis = xp.asarray(cone.directions(free))
            values, vectors = linalg.eigh(matrix - point / AT_BOUNDARY)
            null = xp.where(free, (vectors * (values > 0)[None]) @ vectors.T, 0)
            inverse = spectral(point + null + AT_BOUNDARY * xp.eye(len(free)), free, -1) - null
            bent = null @ matrix @ null @ basis @ inverse
            blocked.append(cone.pack(null @ basis @ null, free))
            bends.append(cone.pack(bent + bent.mT, free))
        across = block_diag(*blocked)
        along = xp.eye(len(across)) - across
        bent = hessian + (1 - PRESSURE) * block_diag(*bends)
        return (along + PRESSURE * across) @ gradient, along @ bent @ along + across

    def newton_step(
        self,
        relative: list[Float[Array, "q q"]],
        gradient: Float[Array, " m"],
        curvature: Float[Array, "m m"],
    ) -> tuple[list[Float[Array, "q q"]], Float[Array, " m"]]:
        """The next covariances, and the step to them."""
        before = self._points(relative)
        after = cone.newton_step(before, gradient, curvature, self.patterns)
        steps = [cone.pack(b - a, free) for a, b, free in zip(before, after, self.patterns, strict=True)]
        moved = [frame.axes @ point @ frame.axes for frame, point in zip(self.frames, after, strict=True)]
        return moved, xp.concatenate(steps)

    def error_root(
        self,
        relative: list[Float[Array, "q q"]],
        gradient: Float[Array, " m"],
        curvature: Float[Array, "m m"],
    ) -> Float[Array, "m m"]:
        """Rows whose outer products sum to the estimate's covariance, `2 · curvature⁻¹` at an interior optimum.

        It is worked out for each covariance's square root, where a boundary optimum is an ordinary one.
        A variance of zero then counts as known, as it does in lmerTest.
        """
        jacobians = []
        bends = []
        by_term = zip(self._points(relative), self.parts(gradient), self.patterns, strict=True)
        for point, part, free in by_term:
            basis = xp.asarray(cone.directions(free))
            jacobians.append(2 * cone.pack(basis @ spectral(point, free, 0.5), free))
            bends.append(2 * cone.pack(basis @ cone.unpack(part, free), free))
        jacobian = block_diag(*jacobians)
        hessian = jacobian @ curvature @ jacobian.T + block_diag(*bends)
        sizes = xp.sqrt(xp.maximum(xp.diagonal(hessian), 1e-12))
        values, vectors = linalg.eigh(hessian / xp.outer(sizes, sizes))
        errors = xp.where(values > 1e-8, xp.sqrt(2 / values), 0)
        return errors[:, None] * (vectors.T / sizes[None]) @ jacobian

    def perturbations(
        self,
        relative: list[Array],
        root: Float[Array, "rows m"],
        log_sigma2_slope: Float[Array, " m"],
        own: Array,
    ) -> Perturbations:
        """Perturbations of Σ and σ², both over σ².

        σ² is profiled, so it follows the relative covariances. `own` is its independent relative error.
        """
        root = xp.vstack([root, xp.zeros_like(root[:1])])
        sigma2 = put(root @ log_sigma2_slope, -1, own)
        moves = zip(self.move(root), relative, strict=True)
        covariances = [move + sigma2[:, None, None] * matrix[None] for move, matrix in moves]
        return Perturbations(covariances, sigma2)

    def _points(self, relative: list[Float[Array, "q q"]]) -> list[Float[Array, "q q"]]:
        """Each matrix in its term's frame."""
        return [
            frame.inverse @ matrix @ frame.inverse
            for frame, matrix in zip(self.frames, relative, strict=True)
        ]


def no_perturbations(patterns: list[Bool[np.ndarray, "q q"]]) -> Perturbations:
    """Zeros, in the shapes that `Coordinates.perturbations` gives."""
    rows = 1 + sum(int(np.triu(free).sum()) for free in patterns)
    return Perturbations([xp.zeros((rows, *free.shape)) for free in patterns], xp.zeros(rows))
