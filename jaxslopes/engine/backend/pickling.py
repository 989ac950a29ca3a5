"""Results that survive `pickle` and `copy` in float64. Left alone, JAX rounds arrays that it unpickles with x64 off."""

from typing import Any

import jax


class Float64Pickle:
    """A base for results whose arrays are pickled as NumPy's, and put back on the device with x64 on."""

    def __getstate__(self) -> dict[str, Any]:
        return jax.tree.map(lambda a: a if isinstance(a, str) else jax.device_get(a), vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        with jax.enable_x64(True):
            vars(self).update(jax.tree.map(lambda a: a if isinstance(a, str) else jax.device_put(a), state))
