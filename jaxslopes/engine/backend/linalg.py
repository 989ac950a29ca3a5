"""Factorisations, which read only a matrix's lower triangle and give NaN where they fail."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array, lax
from jaxtyping import Float
from threadpoolctl import ThreadpoolController

from jaxslopes.engine.backend.arrays import on_numpy

# From this order up, a factorisation gains from threads.
THREADED = 700


@cache
def _pools() -> tuple[ThreadpoolController, int]:
    pools = ThreadpoolController().select(user_api="blas")
    return pools, min((pool["num_threads"] for pool in pools.info()), default=1)


def blas_threads(order: int) -> AbstractContextManager[Any]:
    """NumPy and SciPy each bring a pool of threads that spin while idle, and taking turns makes a small
    product twenty times slower. So a fit has one thread, except while SciPy works on a large matrix."""
    pools, most = _pools()
    return nullcontext() if 0 < order < THREADED else pools.limit(limits=most if order else 1)


def _either(with_jax: Callable[..., Any], with_scipy: Callable[..., Any]) -> Callable[..., Any]:
    """On a CPU, jaxlib 0.10 spreads a batched LAPACK call over XLA's threads and waits on one of those threads.

    As many such calls at once as there are cores deadlock. So under a caller's `vmap`, a CPU takes one at a time.
    """
    unbatched = jax.custom_batching.custom_vmap(with_jax)

    @unbatched.def_vmap
    def batch(size: int, batched: list[bool], *arguments: Array) -> tuple[Any, Any]:
        each = zip(arguments, batched, strict=True)
        stacks = [a if is_stack else jnp.broadcast_to(a, (size, *a.shape)) for a, is_stack in each]
        in_turn = lambda *stacks: lax.map(lambda one: unbatched(*one), stacks)  # noqa: E731
        result = lax.platform_dependent(*stacks, cpu=in_turn, default=jax.vmap(with_jax))
        return result, jax.tree.map(lambda _: True, result)

    def call(*arrays: Array) -> Any:
        if not arrays[-1].size:
            return arrays[-1]
        if not on_numpy():
            return unbatched(*arrays)
        with blas_threads(len(arrays[0])):
            return with_scipy(*arrays)

    return call


def _lapack(name: str, *arrays: np.ndarray) -> Any:
    *results, failure = getattr(scipy.linalg.lapack, name)(*arrays, lower=1)
    results = [np.full_like(result, np.nan) for result in results] if failure else results
    return results[0] if len(results) == 1 else tuple(results)


def _lower_inverse(factor: Float[Array, "n n"]) -> Float[Array, "n n"]:
    return jax.scipy.linalg.solve_triangular(factor, jnp.eye(len(factor)), lower=True)


def _cho_solve(factor: Float[Array, "n n"], rhs: Float[Array, " n *columns"]) -> Float[Array, " n *columns"]:
    return jax.scipy.linalg.cho_solve((factor, True), rhs)


def _least_squares(matrix: np.ndarray, rhs: np.ndarray) -> np.ndarray:
    finite = np.isfinite(matrix).all() and np.isfinite(rhs).all()
    return np.linalg.lstsq(matrix, rhs, rcond=1e-12)[0] if finite else np.nan * rhs


cholesky = _either(partial(lax.linalg.cholesky, symmetrize_input=False), partial(_lapack, "dpotrf"))
cho_solve = _either(_cho_solve, partial(_lapack, "dpotrs"))
# The lower triangle of the inverse of the matrix that was factorised.
cho_inverse = _either(lambda L: jnp.tril(_cho_solve(L, jnp.eye(len(L)))), partial(_lapack, "dpotri"))
invert_lower = _either(_lower_inverse, partial(_lapack, "dtrtri"))
eigh = _either(
    lambda matrix: tuple(jnp.linalg.eigh(matrix, symmetrize_input=False)),
    lambda matrix: _lapack("dsyevd", matrix),
)
least_squares = _either(lambda matrix, rhs: jnp.linalg.lstsq(matrix, rhs, rcond=1e-12)[0], _least_squares)
