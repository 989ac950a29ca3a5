"""Chooses how `lmm` is run: on NumPy, on NumPy with compiled passes, or all compiled."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from operator import call
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxslopes import memory
from jaxslopes.engine.backend.arrays import using
from jaxslopes.engine.backend.compiling import forked, jit_call, on_jax
from jaxslopes.engine.backend.devices import on_all_devices
from jaxslopes.engine.backend.interrupts import in_background
from jaxslopes.engine.backend.passes import as_blocks, as_chunks, with_level_order
from jaxslopes.engine.backend.threads import one_thread
from jaxslopes.engine.term import Rows, width
from jaxslopes.errors import InputError

# On a CPU: the seconds that it takes to compile the passes, and the share of their time on NumPy that it saves.
COMPILE_SECONDS, SAVING = 1.4, 0.08
# On a GPU all is compiled, which takes about this long.
WHOLE_SECONDS = 10.0
# SciPy needs its own copy of each Z. Past this many entries, the memory counts for more than the time.
MAX_COPIED = 1.6e7
# In a fit that is predicted to take this long, a single call into NumPy could keep Ctrl-C waiting.
LONG_SECONDS = 3.0


class Run(NamedTuple):
    rows: Rows
    call: Callable[..., Any]  # `call(function, *arguments)`, for a function that loops or takes a pass
    jit: bool


def shard(rows: Rows, all_devices: bool, jit: bool | None) -> Rows:
    if all_devices and jit is False:
        raise InputError("all_devices needs compiled code, so it cannot go with jit=False (--no-jit)")
    return (
        on_jax(lambda: on_all_devices(rows)) if all_devices and on_jax(jax.local_device_count) > 1 else rows
    )


@contextmanager
def running(
    rows: Rows, jit: bool | None, in_passes: float, in_all: float, fixed_weights: bool = True
) -> Iterator[Run]:
    """`in_passes` and `in_all` are the predicted seconds on NumPy."""
    large = len(rows.y) * sum(map(width, rows.terms)) >= MAX_COPIED
    if jit is None and forked():
        jit = False
    worthwhile = large or SAVING * in_passes > COMPILE_SECONDS
    long = jit or (jit is None and (worthwhile or in_all > WHOLE_SECONDS))
    if rows.place is not None or (long and on_jax(jax.default_backend) != "cpu"):
        placed = rows if rows.place is not None else on_jax(lambda: jax.device_put(rows))
        yield Run(placed, lambda *given: on_jax(lambda: jit_call(*given)), True)
        return
    jit = worthwhile if jit is None else jit
    memory.keep_freed_arrays()
    with using(np), one_thread():
        rows = rows._replace(place=as_blocks(rows) if jit else list(as_chunks(rows)))
        rows = in_background(with_level_order, rows) if jit and fixed_weights else rows
        yield Run(rows, in_background if large or in_all > LONG_SECONDS else call, jit)
