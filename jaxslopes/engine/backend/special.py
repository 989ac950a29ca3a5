"""`special`, which is SciPy's special functions or JAX's."""

from typing import Any

import jax.scipy.special
import scipy.special

from jaxslopes.engine.backend.arrays import on_numpy


class _Special:
    def __getattr__(self, name: str) -> Any:
        return getattr(scipy.special if on_numpy() else jax.scipy.special, name)


special = _Special()
