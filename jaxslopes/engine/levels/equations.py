"""The mixed-model equations at given covariances, as the iterative solver holds them.

The unknowns are β and each term's spherical effects v, with `u = Lv`.
"""

from typing import NamedTuple

from jaxtyping import Bool, Float, Int

from jaxslopes.engine.backend import Array, xp, zeros
from jaxslopes.engine.levels import dense as block
from jaxslopes.engine.levels.dense import Dense
from jaxslopes.engine.levels.posterior import Posterior, posterior
from jaxslopes.engine.levels.problem import Problem
from jaxslopes.engine.levels.small import gram_through

COSTLY_ROWS = 100_000


class Equations(NamedTuple):
    problem: Problem
    dense: Dense
    blocks: list[Posterior]
    precisions: dict[int, Float[Array, "d d"]]  # of the dense block, with one other term integrated out

    @property
    def largest(self) -> int:
        return self.problem.rows.by_size[0]

    @property
    def rest(self) -> list[int]:
        """The terms that conjugate gradients iterate on."""
        return [k for k in self.problem.rows.by_size[1:] if k in self.dense.ZF]

    def scale(self, vectors: Float[Array, "d columns"]) -> Float[Array, "d columns"]:
        """From the dense block's spherical effects to its effects, or from its sums to their equations."""
        return block.scale(self.problem, self.dense, [each.root for each in self.blocks], vectors)

    def precision(self, products: Float[Array, "d d"]) -> Float[Array, "d d"]:
        return self.scale(self.scale(products).T) + xp.diag(self.penalised.astype(float))

    @property
    def penalised(self) -> Bool[Array, " d"]:
        return xp.arange(len(self.dense.Fy)) >= len(self.problem.ols)


class Vector(NamedTuple):
    fixed: Float[Array, "p columns"]
    random: list[Float[Array, "levels q columns"]]


class Request(NamedTuple):
    """For a response w, `rhs` is `Xᵀw` and each `LᵀZᵀw`. A response `Zc` may be given as `offset = c`."""

    rhs: Vector
    offset: list[Float[Array, "levels q columns"]]
    guess: list[Float[Array, "levels q columns"]]  # of the spherical effects
    held: Int[Array, ""]  # this many of the dense block's first unknowns are held at zero
    tol: Float[Array, ""]
    # A column also stops once the squared norm of its residual, or its energy, is under one of these.
    residual: Array | float = 0.0
    energy: Array | float = 0.0


def mixed_model_equations(problem: Problem, dense: Dense, relative: list[Float[Array, "q q"]]) -> Equations:
    blocks = [posterior(*each) for each in zip(problem.terms, relative, problem.patterns, strict=True)]
    equations = Equations(problem, dense, blocks, {})
    left = {k: dense.FF - gram_through(blocks[k].half, ZF) for k, ZF in dense.ZF.items()}
    return equations._replace(precisions={k: equations.precision(products) for k, products in left.items()})


def blank(problem: Problem, tol: Array | float, held: Array | int = 0, columns: int = 1) -> Request:
    """A request whose every part is zero."""
    tables = [zeros((*levels.Zy.shape, columns)) for levels in problem.terms]
    rhs = Vector(xp.zeros((len(problem.ols), columns)), tables)
    return Request(rhs, tables, tables, xp.asarray(held, int), xp.asarray(tol, float))


def slack(problem: Problem) -> float:
    """The share of an allowed error that a solve may use. Where passes cost little, it keeps on for far less."""
    return min(len(problem.rows.y) / COSTLY_ROWS, 1) ** 3
