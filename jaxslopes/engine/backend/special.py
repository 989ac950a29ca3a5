"""`special`, which is SciPy's special functions or JAX's."""

from typing import Any

import jax.numpy as jnp
import jax.scipy.special
import scipy.special

from jaxslopes.engine.backend.arrays import on_numpy


class _Special:
    def __getattr__(self, name: str) -> Any:
        return getattr(scipy.special if on_numpy() else jax.scipy.special, name)

    def betaln(self, a: Any, b: Any) -> Any:
        """JAX's is out by 1e-6 for arguments near 10, which over a million rows would show in a log-likelihood."""
        if on_numpy():
            return scipy.special.betaln(a, b)
        small, large, total = jnp.minimum(a, b), jnp.maximum(a, b), a + b
        direct = self.gammaln(large) - self.gammaln(total)
        stirling = small * (1 - jnp.log(total)) - (large - 0.5) * jnp.log1p(small / large)
        stirling += (1 / large - 1 / total) / 12 - (large**-3.0 - total**-3.0) / 360
        return self.gammaln(small) + jnp.where(large < 300, direct, stirling)


special = _Special()
