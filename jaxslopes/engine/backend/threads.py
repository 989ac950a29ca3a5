"""Python's threads in place of BLAS's.

BLAS threads spin while they wait for each other. That makes small products twenty times slower, and a
factorisation up to a hundred times slower when another process is using a core. Python's threads do not spin.
"""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

from jaxslopes.engine.backend.interrupts import check_interrupt

_limiting = threading.Lock()  # held while the limit is set
_allowed = [1]  # the threads that BLAS had
_nested = ContextVar("nested", default=False)


@cache
def _pools() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_thread() -> Iterator[None]:
    """Limits BLAS to one thread within the block.

    The limit is the whole process's. If fits overlap, only the first sets it, or the last to end would leave it
    set.
    """
    with ExitStack() as stack:
        if _limiting.acquire(blocking=False):
            stack.callback(_limiting.release)
            _allowed[0] = min((pool["num_threads"] for pool in _pools().info()), default=1)
            stack.enter_context(_pools().limit(limits=1))
        yield


def in_parallel(work: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
    """`map`, on as many threads as BLAS had. The results come in order, so their sum does not depend on that."""
    if min(_allowed[0], len(items)) == 1 or _nested.get():
        yield from map(work, items)
        return
    context = copy_context()
    context.run(_nested.set, True)
    with ThreadPoolExecutor(_allowed[0]) as pool:
        for result in pool.map(lambda item: context.copy().run(work, item), items):
            check_interrupt()
            yield result
