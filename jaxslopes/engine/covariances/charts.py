"""The coordinates of a diagonal block of a covariance: its own entries in a cone, or a structure's parameters in a box."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxslopes.engine.backend import Array, linalg, xp
from jaxslopes.engine.covariances import cone
from jaxslopes.engine.covariances.cone import AT_BOUNDARY, Frame
from jaxslopes.engine.covariances.shape import Escape, Local, in_frame
from jaxslopes.engine.levels.small import spectral

# This share of the gradient across a cone's boundary is kept, to hold a step against it.
PRESSURE = 0.01


class Cone(NamedTuple):
    """Adjacent unstructured blocks. The coordinates are their free entries in the frame."""

    span: slice  # of the term's columns
    frame: Frame
    free: Bool[np.ndarray, "q q"]

    @property
    def size(self) -> int:
        return int(np.triu(self.free).sum())

    def move(self, vector: Float[Array, "*batch m"]) -> Float[Array, "*batch q q"]:
        return self.frame.axes @ cone.unpack(vector, self.free) @ self.frame.axes

    def vector(self, move: Float[Array, "q q"]) -> Float[Array, " m"]:
        return cone.pack(in_frame(move, self.frame), self.free)

    def slope(self, matrix: Float[Array, "*batch q q"]) -> Float[Array, "*batch m"]:
        return cone.pack(self.frame.axes @ matrix @ self.frame.axes, self.free)

    def slope_of_outer(self, left: Float[Array, "*batch q"], right: Array) -> Float[Array, "*batch m"]:
        """The slope of a matrix that is this outer product in the frame."""
        return cone.pack(left[..., :, None] * right[..., None, :], self.free)

    def entries(self, move: Float[Array, "q q"]) -> Float[Array, " m"]:
        return self.vector(move)

    def largest(self, move: Float[Array, "q q"]) -> Float[Array, ""]:
        return xp.abs(self.vector(move)).max()

    def inward(self) -> Float[np.ndarray, "m m"]:
        identity = np.trace(cone.directions(self.free), axis1=1, axis2=2)
        return np.eye(self.size) + np.outer(1 - identity, identity)

    def signs(self) -> Float[Array, " m"]:
        return xp.ones(self.size)

    def by_entry(self, vector: Float[Array, " m"]) -> Float[Array, " m"]:
        basis = cone.directions(self.free)
        return (np.sum(basis**2, axis=2) @ np.diagonal(basis, axis1=1, axis2=2).T) @ vector

    def ratios(self, observed: Float[Array, " m"], expected: Float[Array, " m"]) -> Float[Array, " m"]:
        return self.by_entry(xp.maximum(observed / xp.maximum(expected, 1e-12), 1e-2))

    def boundary(self, matrix: Float[Array, "q q"], gradient: Float[Array, " m"]) -> tuple[Array, Array]:
        """The projection across any boundary that the gradient presses on, and the curvature that a bend adds."""
        free, point = self.free, in_frame(matrix, self.frame)
        slope = cone.unpack(gradient, free)
        basis = xp.asarray(cone.directions(free))
        values, vectors = linalg.eigh(slope - point / AT_BOUNDARY)
        null = xp.where(free, (vectors * (values > 0)[None]) @ vectors.T, 0)
        inverse = spectral(point + null + AT_BOUNDARY * xp.eye(len(free)), free, -1) - null
        bent = null @ slope @ null @ basis @ inverse
        return cone.pack(null @ basis @ null, free), (1 - PRESSURE) * cone.pack(bent + bent.mT, free)

    def unconstrained(self, matrix: Float[Array, "q q"], gradient: Float[Array, " m"]) -> tuple[Array, Array]:
        """The Jacobian of parameters in which a boundary optimum is an ordinary one, and the curvature that they add.

        Those are the entries of the covariance's square root.
        """
        free, basis = self.free, xp.asarray(cone.directions(self.free))
        root = spectral(in_frame(matrix, self.frame), free, 0.5)
        return 2 * cone.pack(basis @ root, free), 2 * cone.pack(basis @ cone.unpack(gradient, free), free)


class Box(NamedTuple):
    """A structured block. Its methods are those of a `Cone`, and some need the gradient's whole matrices."""

    span: slice
    frame: Frame
    local: Local
    n_levels: Float[Array, ""]
    gradient: Float[Array, "q q"] | None = None
    parts: tuple[Array, Array] | None = None  # the expected and the observed, as in a `Gradient`

    @property
    def size(self) -> int:
        return len(self.local.tangents)

    def move(self, vector: Float[Array, "*batch m"]) -> Float[Array, "*batch q q"]:
        return xp.tensordot(vector, self.local.tangents, axes=1)

    def vector(self, move: Float[Array, "q q"]) -> Float[Array, " m"]:
        """Of the nearest move along the tangents."""
        tangents = in_frame(self.local.tangents, self.frame).reshape(self.size, -1)
        factor = linalg.cholesky(tangents @ tangents.T + 1e-12 * xp.eye(self.size))
        return linalg.cho_solve(factor, tangents @ in_frame(move, self.frame).ravel())

    def slope(self, matrix: Float[Array, "*batch q q"]) -> Float[Array, "*batch m"]:
        return xp.tensordot(matrix, self.local.tangents, axes=((-2, -1), (1, 2)))

    def slope_of_outer(self, left: Float[Array, "*batch q"], right: Array) -> Float[Array, "*batch m"]:
        moved = xp.tensordot(left, in_frame(self.local.tangents, self.frame), axes=(-1, 1))
        return xp.sum(moved * right[..., None, :], axis=-1)

    def entries(self, move: Float[Array, "q q"]) -> Float[Array, " entries"]:
        rows, columns = np.triu_indices(len(move))
        return in_frame(move, self.frame)[rows, columns] * np.where(rows == columns, 1, 2**0.5)

    def largest(self, move: Float[Array, "q q"]) -> Float[Array, ""]:
        return xp.abs(linalg.eigh(in_frame(move, self.frame))[0]).max()

    def inward(self) -> Float[np.ndarray, "m m"]:
        return np.eye(self.size)

    def signs(self) -> Float[Array, " m"]:
        return xp.where(self.local.upper < -self.local.lower, -1.0, 1.0)

    def by_entry(self, vector: Float[Array, " m"]) -> Float[Array, " m"]:
        """No parameter is a variance's own. This is what traces have there, in a frame that suits them."""
        return xp.full(self.size, xp.sqrt(self.n_levels))

    def ratios(self, observed: Float[Array, " m"], expected: Float[Array, " m"]) -> Float[Array, " m"]:
        assert self.parts
        tangents = in_frame(self.local.tangents, self.frame)
        squares = self.frame.axes @ tangents @ tangents @ self.frame.axes
        expected, observed = (xp.tensordot(squares, each, axes=2) for each in self.parts)
        return xp.maximum(observed / xp.maximum(expected, 1e-100), 1e-2)

    def boundary(self, matrix: Float[Array, "q q"], gradient: Float[Array, " m"]) -> tuple[Array, Array]:
        return xp.diag(self.held(gradient).astype(float)), self.bend()

    def unconstrained(self, matrix: Float[Array, "q q"], gradient: Float[Array, " m"]) -> tuple[Array, Array]:
        """A parameter on a bound counts as known."""
        step = self.local.step_to(matrix)
        room = xp.minimum(step - self.local.lower, self.local.upper - step)
        free = (room > AT_BOUNDARY) & ~self.local.fixed
        return xp.diag(free.astype(float)), self.bend() * xp.outer(free, free)

    def held(self, gradient: Float[Array, " m"]) -> Bool[Array, " m"]:
        """The parameters that are fixed, or that the gradient presses against a bound."""
        room = xp.where(gradient > 0, -self.local.lower, self.local.upper)
        return self.local.fixed | (room < AT_BOUNDARY)

    def bend(self) -> Float[Array, "m m"]:
        """What the structure's second derivatives add to the deviance's Hessian."""
        assert self.gradient is not None
        return self.local.bend(self.gradient)

    def escape(self) -> Escape:
        assert self.gradient is not None
        return self.local.escape(self.gradient)
