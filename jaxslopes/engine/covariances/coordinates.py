"""All terms' covariances as one vector, in frames where the deviance's curvature is near the identity."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Bool, Float

from jaxslopes.engine.backend import Array, block_diag, choose, linalg, put, when, xp
from jaxslopes.engine.covariances import box, cone, structured
from jaxslopes.engine.covariances.charts import PRESSURE, Box, Cone
from jaxslopes.engine.covariances.cone import Frame
from jaxslopes.engine.covariances.shape import Escape, in_frame
from jaxslopes.engine.inputs.term import n_parameters
from jaxslopes.engine.levels.problem import Problem
from jaxslopes.engine.levels.small import spectral

Chart = Cone | Box

# A way out of zero replaces Newton's step if it gains this many times as much, and more than this in the deviance.
ESCAPE_RATIO, LEAST_GAIN = 4, 1e-9
# None is sought until that multiple of the gain of Newton's step is below this.
STALLED = 0.01


class Perturbations(NamedTuple):
    """Independent perturbations of the variances, whose outer products sum to an error's covariance."""

    covariances: list[Float[Array, "perturbations q q"]]
    sigma2: Float[Array, " perturbations"]
    residuals: Float[Array, "perturbations r"] | None = None  # their free parameters, if they have any


class Coordinates(NamedTuple):
    """The map between the terms' relative covariances and one vector of their parameters.

    Each term has a chart for each structured block, and one for each run of other blocks. A structure's coordinates
    hold only around the covariances at which they were made, and its moves are along its tangents there.
    """

    frames: list[Frame]
    charts: list[list[Chart]]

    @property
    def sizes(self) -> list[int]:
        """How many parameters each term's covariance has."""
        return [sum(chart.size for chart in charts) for charts in self.charts]

    @property
    def boxes(self) -> list[Box]:
        return [chart for chart in self._all if isinstance(chart, Box)]

    def of_terms(self, terms: slice) -> "Coordinates":
        return Coordinates(self.frames[terms], self.charts[terms])

    def facing(self, gradient: Sequence[Array], parts: Sequence[Sequence[Array]] = ()) -> "Coordinates":
        """With the gradient's matrices, which a structure needs for a step or an error, since it bends.

        `like_fisher` needs the expected and observed `parts` too, as in a `Gradient`.
        """

        def told(k: int, chart: Chart) -> Chart:
            if isinstance(chart, Cone):
                return chart
            whole, *own = (matrices[k][chart.span, chart.span] for matrices in (gradient, *parts))
            return chart._replace(gradient=whole, parts=(own[0], own[1]) if own else None)

        return self._replace(charts=[[told(k, each) for each in own] for k, own in enumerate(self.charts)])

    def parts(self, vector: Float[Array, "*batch m"]) -> list[Float[Array, "*batch m_k"]]:
        """The vector, split by term."""
        return xp.split(vector, np.cumsum(self.sizes)[:-1], axis=-1)

    def move(self, vector: Float[Array, "*batch m"]) -> list[Float[Array, "*batch q q"]]:
        """The change in each relative covariance that a vector stands for."""
        return self._joined([chart.move(part) for chart, part in self._with_parts(vector)])

    def vector(self, moves: list[Float[Array, "q q"]]) -> Float[Array, " m"]:
        """The vector that stands for these changes in the relative covariances. It undoes `move`."""
        return xp.concatenate([chart.vector(block) for chart, block in self._with_blocks(moves)])

    def entries(self, moves: list[Float[Array, "q q"]]) -> Float[Array, " entries"]:
        """The entries of these changes in the frames, which measure them even off a structure's tangents."""
        return xp.concatenate([chart.entries(block) for chart, block in self._with_blocks(moves)])

    def largest(self, moves: list[Float[Array, "q q"]]) -> Float[Array, " terms"]:
        """For each term, about the largest change in its frame of any direction's variance."""
        by_term = zip(self.charts, moves, strict=True)
        return xp.array(
            [xp.array([c.largest(move[c.span, c.span]) for c in own]).max() for own, move in by_term]
        )

    def inward_directions(self) -> Float[np.ndarray, "m m"]:
        """A basis of moves along which a difference stays positive semidefinite, once each has its `inward_signs`."""
        return scipy.linalg.block_diag(*(chart.inward() for chart in self._all))

    def inward_signs(self) -> Float[Array, " m"]:
        """-1 for a structure's parameter that is nearer to its upper bound, and otherwise 1."""
        return xp.concatenate([chart.signs() for chart in self._all])

    def slope(self, matrices: list[Float[Array, "*batch q q"]]) -> Float[Array, "*batch m"]:
        """A gradient as a vector, from its matrices."""
        return xp.concatenate([chart.slope(block) for chart, block in self._with_blocks(matrices)], axis=-1)

    def slope_of_outer(
        self, k: int, left: Float[Array, "*batch q"], right: Array
    ) -> Float[Array, "*batch m_k"]:
        """Term k's part of `slope`, for a matrix that is this outer product in its frame."""
        parts = [
            chart.slope_of_outer(left[..., chart.span], right[..., chart.span]) for chart in self.charts[k]
        ]
        return parts[0] if len(parts) == 1 else xp.concatenate(parts, axis=-1)

    def by_entry(self, vector: Float[Array, " m"]) -> Float[Array, " m"]:
        """For each entry of a covariance, the mean of the traces at the two variances that it joins."""
        return xp.concatenate([chart.by_entry(part) for chart, part in self._with_parts(vector)])

    def like_fisher(
        self, average: Float[Array, "m m"], observed: Array, expected: Array
    ) -> Float[Array, "m m"]:
        """The average information, rescaled to be near Fisher's.

        The average information grows with the ratio of `observed` to `expected`. With that ratio divided out, it
        is a safer curvature far from the optimum.
        """
        by_chart = zip(self._with_parts(observed), self._with_parts(expected), strict=True)
        scale = xp.concatenate([chart.ratios(seen, mean) for (chart, seen), (_, mean) in by_chart]) ** -0.5
        semidefinite = spectral(average, np.ones(average.shape, bool), 1)
        return semidefinite * xp.outer(scale, scale)

    def safely_bent(
        self, gradient: Float[Array, " m"], information: Float[Array, "m m"]
    ) -> Float[Array, "m m"]:
        """The information with the structures' bends, except that a bend takes away no more than half of it.

        One that would take more is far from an optimum, and shortens the step instead.
        """
        if not self.boxes:
            return information
        bends = [c.bend() if isinstance(c, Box) else xp.zeros((c.size, c.size)) for c in self._all]
        free = put(xp.ones(len(gradient), bool), self._boxed, ~self._held(gradient))
        both = xp.outer(free, free)
        values, vectors = linalg.eigh(xp.where(both, information + 2 * block_diag(*bends), 0))
        bent = (information + (vectors * xp.abs(values)[None]) @ vectors.T) / 2
        return xp.where(both, bent, xp.diag(xp.diagonal(information)))

    def along_boundary(
        self, relative: list[Float[Array, "q q"]], gradient: Float[Array, " m"], hessian: Float[Array, "m m"]
    ) -> tuple[Float[Array, " m"], Float[Array, "m m"]]:
        """The gradient and Hessian for a step that stays on any boundary against which the gradient presses.

        The boundary bends, which adds curvature, as a structure does everywhere. Without that, the Hessian at an
        optimum need not be positive.
        """
        by_chart = zip(self._with_blocks(relative), self._with_parts(gradient), strict=True)
        blocked, bends = zip(
            *(chart.boundary(block, part) for (chart, block), (_, part) in by_chart), strict=True
        )
        across = block_diag(*blocked)
        along = xp.eye(len(across)) - across
        pressed = (along + PRESSURE * across) @ gradient
        bent = hessian + block_diag(*bends)
        return xp.where(self._boxed_mask, gradient, pressed), along @ bent @ along + across

    def newton_step(
        self,
        relative: list[Float[Array, "q q"]],
        gradient: Float[Array, " m"],
        curvature: Float[Array, "m m"],
    ) -> tuple[list[Float[Array, "q q"]], Float[Array, " m"]]:
        """The next covariances, and the step to them. The curvature should have any structure's bend already."""
        cones = [(chart, block) for chart, block in self._with_blocks(relative) if isinstance(chart, Cone)]
        before = [in_frame(block, chart.frame) for chart, block in cones]
        patterns = [chart.free for chart, _ in cones]
        if self.boxes:
            return self._structured_step(relative, before, patterns, gradient, curvature)
        after = cone.newton_step(before, gradient, curvature, patterns)
        steps = [cone.pack(b - a, free) for a, b, free in zip(before, after, patterns, strict=True)]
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
        A variance of zero then counts as known, as it does in lmerTest. Structures' bends are added here.
        """
        by_chart = zip(self._with_blocks(relative), self._with_parts(gradient), strict=True)
        jacobians, bends = zip(
            *(c.unconstrained(block, part) for (c, block), (_, part) in by_chart), strict=True
        )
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

    def _structured_step(
        self,
        relative: list[Array],
        points: list[Array],
        patterns: list[Any],
        gradient: Array,
        curvature: Array,
    ) -> tuple[list[Float[Array, "q q"]], Float[Array, " m"]]:
        """`newton_step`, where the cones are at these `points`. A structure may leave zero instead."""
        order = np.argsort(self._boxed_mask, kind="stable")
        lower = xp.concatenate([chart.local.lower for chart in self.boxes])
        upper = xp.concatenate([chart.local.upper for chart in self.boxes])
        held = self._held(gradient)
        step = box.newton_step(
            points, patterns, (lower, upper), held, gradient[order], curvature[order][:, order]
        )
        step = step[np.argsort(order)]
        tidy = xp.concatenate(
            [c.local.tidy(s) if isinstance(c, Box) else s for c, s in self._with_parts(step)]
        )
        step = xp.where(gradient @ tidy < gradient @ step / 4, tidy, step)
        gain = -gradient @ step - step @ curvature @ step / 2
        # One that is all but on its bound goes the rest of the way.
        rest = xp.where(gradient[self._boxed] > 0, lower, upper)
        step = put(
            step, self._boxed, xp.where(held & (xp.abs(rest) < cone.AT_BOUNDARY), rest, step[self._boxed])
        )

        blocks = [block for _, block in self._with_blocks(relative)]
        by_chart = zip(self._with_parts(step), blocks, strict=True)
        moved = [
            c.local.after(part) if isinstance(c, Box) else old + c.move(part) for (c, part), old in by_chart
        ]
        best = moved, step
        gain = xp.maximum(ESCAPE_RATIO * gain, LEAST_GAIN)
        firsts = np.cumsum([0, *(chart.size for chart in self._all)])
        for index, chart in enumerate(self._all):
            if isinstance(chart, Box):
                escape = when(gain < STALLED, chart.escape, Escape.none(blocks[index]))
                # No vector stands for this step. The one that is given has about its length.
                own = np.arange(len(step)) == firsts[index]
                length = xp.sqrt(2 * escape.gain / xp.clip(curvature[firsts[index], firsts[index]], 1e-2, 1))
                instead = [*blocks[:index], escape.target, *blocks[index + 1 :]], own * length
                best = choose(escape.gain > gain, instead, best)
                gain = xp.maximum(gain, escape.gain)
        return self._joined(best[0]), best[1]

    @property
    def _all(self) -> list[Chart]:
        return [chart for charts in self.charts for chart in charts]

    @property
    def _boxed_mask(self) -> Bool[np.ndarray, " m"]:
        """Which coordinates are a structure's."""
        return np.repeat([isinstance(chart, Box) for chart in self._all], [chart.size for chart in self._all])

    @property
    def _boxed(self) -> np.ndarray:
        return np.flatnonzero(self._boxed_mask)

    def _held(self, gradient: Float[Array, " m"]) -> Bool[Array, " boxed"]:
        return xp.concatenate([c.held(part) for c, part in self._with_parts(gradient) if isinstance(c, Box)])

    def _with_parts(self, vector: Float[Array, "*batch m"]) -> Iterator[tuple[Chart, Array]]:
        """Each chart, and its part of the vector."""
        first = 0
        for chart in self._all:
            last = first + chart.size
            yield chart, vector[..., first:last]
            first = last

    def _with_blocks(self, matrices: list[Float[Array, "*batch q q"]]) -> Iterator[tuple[Chart, Array]]:
        """Each chart, and its block of its term's matrix."""
        for charts, matrix in zip(self.charts, matrices, strict=True):
            for chart in charts:
                yield chart, matrix[..., chart.span, chart.span]

    def _joined(self, blocks: list[Float[Array, "*batch b b"]]) -> list[Float[Array, "*batch q q"]]:
        """Each term's matrix, from a block for each chart."""
        remaining = iter(blocks)
        matrices = []
        for charts in self.charts:
            matrix = next(remaining)
            if len(charts) > 1:
                q = charts[-1].span.stop
                own = [matrix, *(next(remaining) for _ in charts[1:])]
                matrix = xp.zeros((*matrix.shape[:-2], q, q))
                for chart, block in zip(charts, own, strict=True):
                    matrix = put(matrix, (..., chart.span, chart.span), block)
            matrices.append(matrix)
        return matrices


def coordinates_at(problem: Problem, frames: list[Frame], relative: Sequence[Array]) -> Coordinates:
    """Those in these frames, around these covariances."""

    def charts(k: int, frame: Frame, free: np.ndarray) -> Iterator[Chart]:
        def within(span: slice) -> Frame:
            return Frame(frame.axes[span, span], frame.inverse[span, span])

        done = 0
        for span, shape in [*structured.shapes(problem, k), (slice(len(free), None), None)]:
            if done < span.start:
                run = slice(done, span.start)
                yield Cone(run, within(run), free[run, run])
            if shape is not None:
                local = shape.local(relative[k][span, span], within(span))
                yield Box(span, within(span), local, problem.terms[k].n_seen)
            done = span.stop

    by_term = enumerate(zip(frames, problem.patterns, strict=True))
    return Coordinates(frames, [list(charts(k, frame, free)) for k, (frame, free) in by_term])


def no_perturbations(problem: Problem) -> Perturbations:
    """Zeros, in the shapes that `Coordinates.perturbations` gives."""
    rows = 1 + sum(map(n_parameters, problem.rows.terms[: len(problem.terms)]))
    return Perturbations([xp.zeros((rows, *free.shape)) for free in problem.patterns], xp.zeros(rows))
