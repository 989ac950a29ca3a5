"""Newton steps in which some coordinates have bounds, while the others stay in their cones."""

import numpy as np
from jaxtyping import Bool, Float

from jaxslopes.engine.backend import Array, linalg, put, while_loop, xp
from jaxslopes.engine.covariances import cone

# Of the curvature, as `cone.RIDGE`. It is smaller, since no iteration here slows down in a flat valley.
RIDGE = 1e-12


def newton_step(
    points: list[Float[Array, "q q"]],
    patterns: list[Bool[np.ndarray, "q q"]],
    bounds: tuple[Float[Array, " b"], Float[Array, " b"]],
    held: Bool[Array, " b"],
    gradient: Float[Array, " m"],
    curvature: Float[Array, "m m"],
) -> Float[Array, " m"]:
    """A step that lowers `gradient·d + d·curvature·d / 2`, and is zero only at its constrained minimum.

    The first coordinates are as in `cone.newton_step`. The last b have `bounds`, and do not move if they are `held`.
    The step heads for the minimum, and each time that it meets a bound it holds that coordinate and turns.
    """
    lower, upper = bounds
    c = len(gradient) - len(held)
    curvature = curvature + RIDGE * xp.eye(len(gradient))
    edges = np.cumsum([np.triu(free).sum() for free in patterns], dtype=int)[:-1]

    def to_minimum(step: Array, held: Array) -> Array:
        slope = gradient + curvature @ step
        own = xp.where(xp.outer(~held, ~held), curvature[c:, c:], xp.eye(len(held)))
        sides = xp.column_stack([curvature[c:, :c], slope[c:]]) * ~held[:, None]
        solved = linalg.cho_solve(linalg.cholesky(own), sides)
        if not c:
            return -solved[:, 0]
        left = xp.column_stack([curvature[:c, :c], slope[:c]]) - sides[:, :c].T @ solved
        moves = map(cone.unpack, xp.split(step[:c], edges), patterns)
        before = [point + move for point, move in zip(points, moves, strict=True)]
        after = cone.newton_step(before, left[:, c], left[:, :c], patterns)
        first = xp.concatenate(
            [cone.pack(b - a, free) for a, b, free in zip(before, after, patterns, strict=True)]
        )
        return xp.concatenate([first, -solved @ xp.append(first, 1)])

    def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        step, held, _ = state
        direction = to_minimum(step, held)
        moving = ~held & (direction[c:] != 0)
        room = xp.where(direction[c:] < 0, lower, upper) - step[c:]
        shares = xp.where(moving, xp.maximum(room / xp.where(moving, direction[c:], 1), 0), np.inf)
        share = xp.minimum(shares.min(), 1)
        return step + share * direction, put(xp.array(held), shares.argmin(), True), share < 1

    return while_loop(lambda state: state[2], advance, (xp.zeros(len(gradient)), held, xp.array(True)))[0]
