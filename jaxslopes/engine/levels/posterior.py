"""The distribution of one term's effects given the other terms: the E-step and clubbing.

With the relative covariance `Ψ = Σ/σ² = LLᵀ` and `G = ZᵀZ`, a level's effects have covariance `σ²W`,
where `W = L (I + LᵀGL)⁻¹ Lᵀ`. Nothing inverts Ψ, so a variance of zero is no special case.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxslopes.engine.backend import linalg
from jaxslopes.engine.levels.problem import Levels
from jaxslopes.engine.levels.small import apply, gram, gram_through, inverse_cholesky, matmul, spectral, times


class Posterior(NamedTuple):
    root: Float[Array, "q q"]  # L, which is symmetric
    whitener: Float[Array, "levels q q"]  # C, with CᵀC = (I + LᵀGL)⁻¹
    half: Float[Array, "levels q q"]  # B = CLᵀ, with BᵀB = W

    @property
    def log_det(self) -> Float[Array, ""]:
        """`Σ_i log det(I + LᵀG_iL)`."""
        return -2 * jnp.log(jnp.diagonal(self.whitener, axis1=1, axis2=2)).sum()

    def shrink(self, sums: Float[Array, "levels q draws"]) -> Float[Array, "levels q draws"]:
        """`W @ sums`."""
        return times(self.half.mT, times(self.half, sums))

    def spherical(self, sums: Float[Array, "levels q draws"]) -> Float[Array, "levels q draws"]:
        """The v with `Lv = W @ sums`. Its squared norm is the penalty on those effects."""
        return times(self.whitener.mT, times(self.half, sums))


def posterior(levels: Levels, relative: Float[Array, "q q"], free: Bool[np.ndarray, "q q"]) -> Posterior:
    root = spectral(relative, free, 0.5)
    precision = jnp.eye(len(root))[None] + apply(root, apply(root, levels.ZZ).mT)
    whitener = jax.vmap(inverse_cholesky)(precision)
    return Posterior(root, whitener, jax.vmap(matmul, (0, None))(whitener, root))


def information(levels: Levels, block: Posterior) -> Float[Array, "levels q q"]:
    """`M = G - GWG`: what `ZᵀV⁻¹Z` would be in a model with this term alone."""
    half = times(block.half, levels.ZZ)
    return levels.ZZ - times(half.mT, half)


def club(levels: Levels, block: Posterior) -> Float[Array, "p p"]:
    """The Cholesky factor of `XᵀX - Σ_i X_iᵀZ_i W_i Z_iᵀX_i`, β's precision with this term integrated out."""
    return linalg.cholesky(jnp.eye(levels.ZX.shape[2]) - gram_through(block.half, levels.ZX))


def clubbed_beta(
    levels: Levels,
    block: Posterior,
    factor: Float[Array, "p p"],
    X_sums: Float[Array, "p draws"],
    Z_sums: Float[Array, "levels q draws"],
) -> Float[Array, "p draws"]:
    """The β that fits a residual r best jointly with this term, given `Xᵀr` and `Zᵀr`."""
    return linalg.cho_solve(factor, X_sums - gram(levels.ZX, block.shrink(Z_sums)))
