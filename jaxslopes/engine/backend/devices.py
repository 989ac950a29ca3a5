"""Puts the rows on their devices."""

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxslopes.engine.checks import is_traced, under_transform
from jaxslopes.engine.rows.chunks import Rows, Shards
from jaxslopes.engine.rows.copies import drop_copies


def on_device(rows: Rows) -> Rows:
    """If y is sharded by rows, every array is sharded like it."""
    traced = under_transform(rows)
    sharding = jax.typeof(rows.y).sharding if is_traced(rows.y) else getattr(rows.y, "sharding", None)
    if not isinstance(sharding, NamedSharding) or not any(sharding.spec):
        return rows if traced else drop_copies(jax.device_put(rows))
    if traced:
        return rows._replace(shards=Shards(sharding.mesh, sharding.spec[0]))
    # A mesh of our own, so that the caller's axis types do not govern the engine's arithmetic.
    return _place(rows, Mesh(np.array(sharding.mesh.devices), sharding.mesh.axis_names), sharding.spec[0])


def on_all_devices(rows: Rows) -> Rows:
    """Shards NumPy arrays over this process's devices. Rows of weight zero make up an even split."""
    devices, n = jax.local_devices(), len(rows.y)
    if len(devices) == 1:
        return on_device(rows)
    if spare := -n % len(devices):
        padded = jax.tree.map(
            lambda array: np.concatenate([array, np.repeat(array[:1], spare, axis=0)]), rows
        )
        rows = padded._replace(
            weights=np.append(np.ones(n) if rows.weights is None else rows.weights, [0] * spare)
        )
    return _place(rows, Mesh(np.array(devices), ("rows",)), "rows")


def _place(rows: Rows, mesh: Mesh, axis: str | tuple[str, ...]) -> Rows:
    return jax.device_put(rows, NamedSharding(mesh, PartitionSpec(axis)))._replace(shards=Shards(mesh, axis))
