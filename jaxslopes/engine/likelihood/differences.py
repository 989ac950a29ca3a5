"""The deviance's Hessian in the covariances and the residuals' parameters, by differences of its gradient."""

from typing import Any, NamedTuple

from jaxtyping import Float

from jaxslopes.engine.backend import Array, fori_loop, put, xp
from jaxslopes.engine.covariances.coordinates import Coordinates
from jaxslopes.engine.likelihood.deviance import Objective, Point
from jaxslopes.engine.solvers.interface import Tolerance

# The solves behind a difference have this relative accuracy.
ACCURATE = Tolerance(1e-9)


class Differences(NamedTuple):
    """Around one point, with the same probes everywhere. A vector has the m coordinates, and then any r parameters."""

    objective: Objective
    point: Point
    coordinates: Coordinates
    probes: Any = None
    key: Array | None = None

    def along(self, steps: Float[Array, "d m+r"], here: Float[Array, " m+r"]) -> Float[Array, "d m+r"]:
        """The change over each step in the gradient, which is `here` at the point."""
        m = sum(self.coordinates.sizes)
        whitener = self.objective.whitener

        def add(index: Array, changes: Array) -> Array:
            objective = self.objective.moved(whitener.free + steps[index, m:]) if whitener else self.objective
            by_term = zip(self.point.estimate.relative, self.coordinates.move(steps[index, :m]), strict=True)
            there = objective.at([matrix + move for matrix, move in by_term], None, ACCURATE)
            traces = there.equations.traces(objective.restricted, self.probes, self.key, ACCURATE)
            gradient = self.coordinates.slope(there.gradient(traces).matrices)
            if whitener:
                expected, observed, _ = objective.residual_gradient(there, self.key)
                gradient = xp.append(gradient, expected - observed)
            return put(changes, index, gradient - here)

        return fori_loop(0, len(steps), add, xp.zeros(steps.shape))
