"""The sums of products of a sparse matrix's columns."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int
from scipy import sparse

from jaxslopes.engine.backend.arrays import on_numpy
from jaxslopes.engine.backend.products import sparse_product


def sparse_gram(
    rows: Int[Array, " m"], columns: Int[Array, " m"], values: Float[Array, " m"], shape: tuple[int, int]
) -> Float[Array, "width width"]:
    """`AᵀA` for the matrix with these entries, which may repeat. A is never dense."""
    if on_numpy():
        matrix = sparse.csr_array((values, (rows, columns)), shape=shape)
        return (matrix.T @ matrix).toarray()
    height, width = shape

    def product(unit: Array) -> Array:
        column = sparse_product(rows, columns, values, unit[:, None], height)
        return sparse_product(columns, rows, values, column, width)[:, 0]

    return lax.map(product, jnp.eye(width))
