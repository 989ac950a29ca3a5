"""Puts the rows on their devices."""

from dataclasses import replace

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxslopes.engine.backend.arrays import is_traced, under_transform
from jaxslopes.engine.backend.passes import Shards
from jaxslopes.engine.term import Rows


def on_device(rows: Rows) -> Rows:
    """If y is sharded by rows, every array is sharded like it."""
    traced = under_transform(rows)
    sharding = jax.typeof(rows.y).sharding if is_traced(rows.y) else getattr(rows.y, "sharding", None)
    if not isinstance(sharding, NamedSharding) or not any(sharding.spec):
        return rows if traced else jax.device_put(rows)
    if traced:
        return rows._replace(place=Shards(sharding.mesh, sharding.spec[0]))
    # A mesh of our own, so that the caller's axis types do not govern the engine's arithmetic.
    return _place(rows, Mesh(np.array(sharding.mesh.devices), sharding.mesh.axis_names), sharding.spec[0])


def on_all_devices(rows: Rows) -> Rows:
    """Shards NumPy arrays over this process's devices. Rows of weight zero make up an even split."""
    devices, n = jax.local_devices(), len(rows.y)
    if spare := -n % len(devices):
        weights = np.append(np.ones(n) if rows.weights is None else rows.weights, [0] * spare)
        rows = jax.tree.map(lambda array: np.concatenate([array, np.repeat(array[:1], spare, axis=0)]), rows)
        rows = rows._replace(weights=weights)
    return _place(rows, Mesh(np.array(devices), ("rows",)), "rows")


def with_host_ids(rows: Rows) -> Rows | None:
    """The rows with their ids in NumPy, unless those are traced, on other hosts or out of range."""
    if any(is_traced(t.ids) or not getattr(t.ids, "is_fully_addressable", True) for t in rows.terms):
        return None
    terms = [replace(term, ids=np.asarray(term.ids)) for term in rows.terms]
    if not all(term.ids.min() >= 0 and term.ids.max() < term.n_levels for term in terms):
        return None
    return rows._replace(
        terms=tuple(t if t.ids.dtype.kind == "i" else replace(t, ids=t.ids.astype(int)) for t in terms)
    )


def device_memory() -> float | None:
    """Of a GPU, in bytes."""
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")


def _place(rows: Rows, mesh: Mesh, axis: str | tuple[str, ...]) -> Rows:
    return jax.device_put(rows, NamedSharding(mesh, PartitionSpec(axis)))._replace(place=Shards(mesh, axis))
