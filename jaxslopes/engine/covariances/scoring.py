"""Fisher scoring for one term's covariance, from sums by level alone."""

import numpy as np
from jaxtyping import Bool, Float

from jaxslopes.engine.backend import Array, fori_loop, put, xp
from jaxslopes.engine.covariances import cone
from jaxslopes.engine.covariances.charts import Cone
from jaxslopes.engine.covariances.coordinates import Coordinates
from jaxslopes.engine.levels.problem import Levels
from jaxslopes.engine.levels.small import congruence, gram, outer_sum, post_multiply


def curvature(
    information: Float[Array, "levels q q"], frame: cone.Frame, n: Array, free: Bool[np.ndarray, "q q"]
) -> Float[Array, "m m"]:
    """The deviance's expected Hessian in the frame, with σ² profiled out, if levels were independent."""
    scaled = congruence(frame.axes, information)
    if free.sum() == len(free):
        fisher = xp.sum(scaled**2, axis=0)
    else:
        fourth = xp.tensordot(scaled, scaled, axes=(0, 0)).transpose(0, 3, 1, 2)
        fisher = cone.pack(cone.pack(fourth, free).transpose(2, 0, 1), free)
    with_sigma2 = cone.pack(scaled.sum(axis=0), free)
    return fisher - xp.outer(with_sigma2, with_sigma2) / n


def term_curvature(
    information: Float[Array, "levels q q"], coordinates: Coordinates, n: Array
) -> Float[Array, "m m"]:
    """The same in one term's coordinates. A structure's moves are taken in turn, so that nothing has q⁴ entries."""
    [[chart, *others]] = coordinates.charts
    if isinstance(chart, Cone) and not others:
        return curvature(information, chart.frame, n, chart.free)
    [m] = coordinates.sizes
    [moves] = coordinates.move(xp.eye(m))

    def add(index: Array, fisher: Array) -> Array:
        moved = gram(post_multiply(information, moves[index]).mT, information)
        return put(fisher, index, coordinates.slope([moved]))

    fisher = fori_loop(0, m, add, xp.zeros((m, m)))
    with_sigma2 = coordinates.slope([information.sum(axis=0)])
    return (fisher + fisher.T) / 2 - xp.outer(with_sigma2, with_sigma2) / n


def scoring_step(
    levels: Levels,
    relative: Float[Array, "q q"],
    information: Float[Array, "levels q q"],
    scores: Float[Array, "levels q 1"],
    n: Array,
    free: Bool[np.ndarray, "q q"],
) -> tuple[Float[Array, "q q"], cone.Frame]:
    """The relative covariance after one step of Fisher scoring, and the frame in which it was taken.

    `scores` are `Z_iᵀr / σ`, so the gradient is `Σ (M_i - s_i s_iᵀ)`. Unlike EM's M-step, this does not slow
    down when levels have few rows.
    """
    total = information.sum(axis=0)
    frame = cone.frame(total, levels.columns.kept, levels.n_seen, free)
    gradient = cone.pack(frame.axes @ (total - outer_sum(scores)) @ frame.axes, free)
    point = frame.inverse @ relative @ frame.inverse
    hessian = curvature(information, frame, n, free)
    [point] = cone.newton_step([point], gradient, hessian, [free])
    return frame.axes @ point @ frame.axes, frame
