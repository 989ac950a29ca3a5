"""The mixed-model equations at given covariances, as the iterative solver holds them, and requests to solve them.

The unknowns are β and each term's spherical effects v, with `u = Lv`.
"""

from typing import NamedTuple

from jaxtyping import Bool, Float, Int

from jaxslopes.engine.backend import Array, times, xp, zeros
from jaxslopes.engine.levels.posterior import Posterior, information, posterior
from jaxslopes.engine.levels.problem import Problem
from jaxslopes.engine.levels.small import gram_through
from jaxslopes.engine.solvers.interface import Covariances, Tables
from jaxslopes.engine.solvers.iterative import dense as block
from jaxslopes.engine.solvers.iterative.dense import Dense


class System(NamedTuple):
    problem: Problem
    dense: Dense
    relative: Covariances
    blocks: list[Posterior]  # each term's own equations, level by level
    precisions: dict[int, Float[Array, "d d"]]  # of the dense block, with one other term integrated out

    @property
    def largest(self) -> int:
        return self.problem.rows.by_size[0]

    @property
    def rest(self) -> list[int]:
        """The terms that conjugate gradients iterate on."""
        return [k for k in self.problem.rows.by_size[1:] if k in self.dense.ZF]

    @property
    def large_roots(self) -> dict[int, Float[Array, "q q"]]:
        """The L of each term that is not in the dense block."""
        return {k: self.blocks[k].root for k in self.dense.ZF}

    @property
    def penalised(self) -> Bool[Array, " d"]:
        """Which of the dense block's unknowns are random effects."""
        return xp.arange(len(self.dense.FF)) >= len(self.problem.XX)

    def scale(self, vectors: Float[Array, "d columns"]) -> Float[Array, "d columns"]:
        """From the dense block's spherical effects to its effects, or from its sums to their equations."""
        return block.scale(self.problem, self.dense, [each.root for each in self.blocks], vectors)

    def precision(self, products: Float[Array, "d d"]) -> Float[Array, "d d"]:
        """The dense block's equations, from the products of its columns."""
        return self.scale(self.scale(products).T) + xp.diag(self.penalised.astype(float))

    def alone(self) -> list[Float[Array, "levels q q"]]:
        """What each level's `Z_iᵀV⁻¹Z_i` would be if its term were the only one. A flat term just has its `Z_iᵀZ_i`."""
        count = self.problem.rows.n_random
        random = map(information, self.problem.terms[:count], self.blocks)
        return [*random, *(levels.ZZ for levels in self.problem.terms[count:])]


class Vector(NamedTuple):
    fixed: Float[Array, "p columns"]
    random: Tables


class Request(NamedTuple):
    """For a response w, `rhs` is `Xᵀw` and each `LᵀZᵀw`. A response `Zc` may be given as `offset = c`."""

    rhs: Vector
    offset: Tables
    guess: Tables  # of the spherical effects
    held: Int[Array, ""]  # this many of the dense block's first unknowns are held at zero
    tol: Float[Array, ""]
    # A column also stops once the squared norm of its residual, or its energy, is under one of these.
    residual: Array | float = 0.0
    energy: Array | float = 0.0

    def with_random(self, tables: dict[int, Array]) -> "Request":
        """With these terms' right-hand sides in place of its own."""
        random = [tables.get(k, old) for k, old in enumerate(self.rhs.random)]
        return self._replace(rhs=self.rhs._replace(random=random))


def preconditioned(problem: Problem, dense: Dense, relative: Covariances) -> System:
    """Factorises each term's own equations, and finds the dense block's beside each large term."""
    blocks = [posterior(*each) for each in zip(problem.terms, relative, problem.patterns, strict=True)]
    system = System(problem, dense, relative, blocks, {})
    clubs = {k: dense.beside(k) for k in dense.ZF}
    left = {k: FF - gram_through(blocks[k].half, ZF) for k, (FF, ZF) in clubs.items()}
    return system._replace(precisions={k: system.precision(products) for k, products in left.items()})


def blank(problem: Problem, tol: Array | float, held: Array | int = 0, columns: int = 1) -> Request:
    """A request whose every part is zero."""
    tables = [zeros((*levels.Zy.shape, columns)) for levels in problem.terms]
    rhs = Vector(xp.zeros((len(problem.XX), columns)), tables)
    return Request(rhs, tables, tables, xp.asarray(held, int), xp.asarray(tol, float))


def of_effects(system: System, empty: Request, effects: Tables) -> Request:
    """A request for the response `Σ Z_k effects[k]`, guessing that each term fits its own part alone."""
    guess = list(empty.guess)
    for k in system.rest:
        guess[k] = system.blocks[k].spherical(times(system.problem.terms[k].ZZ, effects[k]))
    return empty._replace(offset=effects, guess=guess)
