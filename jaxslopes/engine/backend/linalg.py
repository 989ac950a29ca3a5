"""The library's factorisations, made safe under a caller's `vmap`.

On a CPU, jaxlib 0.10 spreads a batched LAPACK call over XLA's threads and waits for them on one of those
threads. As many such calls at once as there are cores deadlock. So there, a batch is run one matrix at a time.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.linalg as library
from jax import Array, lax
from jaxtyping import Float, Int


def _unbatched(function: Callable[..., Any]) -> Callable[..., Any]:
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def batch(size: int, batched: list[bool], *arguments: Array) -> tuple[Any, Any]:
        stacks = [
            a if is_stack else jnp.broadcast_to(a, (size, *a.shape))
            for a, is_stack in zip(arguments, batched, strict=True)
        ]
        result = lax.platform_dependent(
            *stacks,
            cpu=lambda *stacks: lax.map(lambda each: wrapped(*each), stacks),
            default=jax.vmap(function),
        )
        return result, jax.tree.map(lambda _: True, result)

    return wrapped


@_unbatched
def cholesky(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    return jnp.linalg.cholesky(matrix)


@_unbatched
def cho_solve(factor: Float[Array, "n n"], rhs: Float[Array, " n *columns"]) -> Float[Array, " n *columns"]:
    return library.cho_solve((factor, True), rhs)


@_unbatched
def invert_lower(factor: Float[Array, "n n"]) -> Float[Array, "n n"]:
    return library.solve_triangular(factor, jnp.eye(len(factor)), lower=True)


@_unbatched
def invert_upper(factor: Float[Array, "n n"]) -> Float[Array, "n n"]:
    return library.solve_triangular(factor, jnp.eye(len(factor)))


@_unbatched
def eigh(matrix: Float[Array, "n n"]) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    values, vectors = jnp.linalg.eigh(matrix)
    return values, vectors


@_unbatched
def least_squares(matrix: Float[Array, "n n"], rhs: Float[Array, " n"]) -> Float[Array, " n"]:
    return jnp.linalg.lstsq(matrix, rhs, rcond=1e-12)[0]


@_unbatched
def _lu(matrix: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Int[Array, " n"]]:
    return library.lu_factor(matrix)


_lu_solve = _unbatched(lambda lu, pivots, rhs: library.lu_solve((lu, pivots), rhs))
_lu_solve_transposed = _unbatched(lambda lu, pivots, rhs: library.lu_solve((lu, pivots), rhs, trans=1))


def solve_with_log_det(
    matrix: Float[Array, "n n"], rhs: Float[Array, "n columns"]
) -> tuple[Float[Array, "n columns"], Float[Array, ""]]:
    """Both have exact first derivatives, for which the factorisation is not differentiated.

    Solves must not go through the inverse, which would square the condition number in the deviance's gradient.
    """
    if not len(matrix):
        return rhs, jnp.zeros(())
    fixed = lax.stop_gradient(matrix)
    factors = _lu(fixed)
    solution = lax.custom_linear_solve(
        lambda x: matrix @ x,
        rhs,
        lambda _, b: _lu_solve(*factors, b),
        lambda _, b: _lu_solve_transposed(*factors, b),
    )
    log_det = jnp.log(jnp.abs(jnp.diagonal(factors[0]))).sum()
    return solution, log_det + jnp.vdot(_lu_solve(*factors, jnp.eye(len(matrix))).T, matrix - fixed)
