"""Anderson mixing: extrapolates a fixed-point iteration from its last few steps."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxslopes.engine.backend import linalg

DEPTH = 10


class History(NamedTuple):
    """A ring of the map's last outputs, each with its residual `output - input` in a suitable norm."""

    outputs: Float[Array, "depth size"]
    residuals: Float[Array, "depth norm"]
    steps: Int[Array, ""]  # set it to zero to forget


def empty(size: int, norm: int) -> History:
    return History(jnp.zeros((DEPTH, size)), jnp.zeros((DEPTH, norm)), jnp.zeros((), int))


def mix(
    history: History, output: Float[Array, " size"], residual: Float[Array, " norm"]
) -> tuple[History, Float[Array, " size"]]:
    """Records a step. Returns the affine combination of outputs whose residual is least."""
    known = (jnp.arange(DEPTH) < history.steps)[:, None]
    differences = jnp.where(known, history.residuals - residual[None], 0)
    products = differences @ differences.T
    # Early residuals dwarf late ones, so scale each to unit length before regularising.
    lengths = jnp.sqrt(jnp.where(jnp.diagonal(products) > 0, jnp.diagonal(products), 1))
    factor = linalg.cholesky(products / jnp.outer(lengths, lengths) + 1e-12 * jnp.eye(DEPTH))
    weights = -linalg.cho_solve(factor, differences @ residual / lengths) / lengths
    mixed = output + weights @ jnp.where(known, history.outputs - output[None], 0)
    slot = history.steps % DEPTH
    outputs, residuals = history.outputs.at[slot].set(output), history.residuals.at[slot].set(residual)
    return History(outputs, residuals, history.steps + 1), mixed
