"""`xp`, which is `jax.numpy` or NumPy, and the operations that the two spell differently."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import ModuleType
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array

_library: ContextVar[ModuleType] = ContextVar("library", default=jnp)


class _Namespace:
    def __getattr__(self, name: str) -> Any:
        return getattr(_library.get(), name)


if TYPE_CHECKING:
    xp = jnp
else:
    xp = _Namespace()


@contextmanager
def using(library: ModuleType) -> Iterator[None]:
    """As in JAX, arithmetic that fails gives NaN in silence. The driver looks for it."""
    token = _library.set(library)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _library.reset(token)


def on_numpy() -> bool:
    return _library.get() is np


def stop_gradient(array: Any) -> Any:
    return jax.lax.stop_gradient(array)


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def under_transform(*trees: Any) -> bool:
    """Also true inside a `jit` that has closed over the trees, where any new array is a tracer."""
    return is_traced(trees, jax.device_put(np.int32(0)))


def zeros(shape: tuple[int, ...]) -> Array:
    """For reading only. On NumPy it takes no memory."""
    return xp.broadcast_to(xp.zeros(()), shape)


def any_nonzero(*tables: Array) -> Array:
    """NumPy would read all of a table even after it had found one, and all of `zeros`."""
    if not on_numpy():
        return jnp.array([table.any() for table in tables]).any()
    return np.bool_(any(a[:16].any() or (any(a.strides) and a.any()) for a in map(np.asarray, tables)))  # type: ignore[return-value]


def put(array: Any, index: Any, values: Any) -> Array:
    """`array` with `values` at `index`. NumPy overwrites it, so the caller must own it and use only the result."""
    if not on_numpy():
        return array.at[index].set(values)
    array[index] = values
    return array


def add_at(array: Any, index: Array, values: Array) -> Array:
    """Like `put`, but it adds, and an index may repeat."""
    if not on_numpy():
        return array.at[index].add(values)
    np.add.at(array, index, values)
    return array


def slice_at(array: Array, start: Any, size: int) -> Array:
    if on_numpy():
        return array[start : start + size]
    return jax.lax.dynamic_slice_in_dim(array, start, size, allow_negative_indices=False)


def block_diag(*blocks: Any) -> Array:
    return (scipy.linalg if on_numpy() else jax.scipy.linalg).block_diag(*blocks)


def flatten(tree: Any) -> tuple[Array, Callable[[Array], Any]]:
    """A pytree's arrays as one vector, and the way back."""
    leaves, structure = jax.tree.flatten(tree)

    def unflatten(vector: Array) -> Any:
        parts = xp.split(vector, np.cumsum([leaf.size for leaf in leaves])[:-1])
        return jax.tree.unflatten(structure, [a.reshape(b.shape) for a, b in zip(parts, leaves, strict=True)])

    return xp.concatenate([leaf.ravel() for leaf in leaves]), unflatten
