"""SciPy's LAPACK, with threads only where they help."""

import ctypes
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

import numpy as np
import scipy.linalg
from scipy import LowLevelCallable
from scipy.linalg import cython_lapack
from threadpoolctl import ThreadpoolController

# From the first order up a factorisation gains from threads, and from the second it can take a second.
THREADED, SLOW = 700, 3000


class _Threads:
    """The limit is the process's, so it is set by the first fit to start and lifted by the last to end."""

    lock, fits, most, limit = threading.Lock(), 0, 1, ExitStack()


@cache
def _pools() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_thread() -> Iterator[None]:
    """NumPy and SciPy each bring a pool of threads that spin while idle, and taking turns makes a small
    product twenty times slower. So a fit has one thread, except while SciPy works on a large matrix."""
    with _Threads.lock:
        if not _Threads.fits:
            _Threads.most = min((pool["num_threads"] for pool in _pools().info()), default=1)
            _Threads.limit.enter_context(_pools().limit(limits=1))
        _Threads.fits += 1
    try:
        yield
    finally:
        with _Threads.lock:
            _Threads.fits -= 1
            if not _Threads.fits:
                _Threads.limit.close()


@contextmanager
def _all_threads() -> Iterator[None]:
    _pools().limit(limits=_Threads.most)
    try:
        yield
    finally:
        _pools().limit(limits=1)


def lapack(name: str, *arrays: np.ndarray) -> Any:
    """Calls a routine on lower triangles. Its results are NaN if it fails."""
    order, results = len(arrays[0]), list[Any]()
    with ExitStack() as threads:
        if order >= THREADED:
            threads.enter_context(one_thread())
            threads.enter_context(_all_threads())
        if order >= SLOW and name in ("dpotrf", "dpotri"):
            *results, failure = _unlocked(name, arrays[0])
        else:
            *results, failure = getattr(scipy.linalg.lapack, name)(*arrays, lower=1)
    results = [np.full_like(result, np.nan) for result in results] if failure else results
    return results[0] if len(results) == 1 else tuple(results)


def _unlocked(name: str, matrix: np.ndarray) -> tuple[np.ndarray, int]:
    """SciPy's Python wrappers hold the interpreter's lock, so Ctrl-C would wait for them. Its C interface does not."""
    capsule = cython_lapack.__pyx_capi__[name]
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )(capsule, LowLevelCallable(capsule).signature.encode())
    result = np.asfortranarray(np.triu(matrix.T).T, float)
    order, failure = ctypes.byref(ctypes.c_int(len(matrix))), ctypes.c_int()
    routine = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 5)(pointer)
    routine(b"L", order, result.ctypes.data, order, ctypes.byref(failure))
    return result, failure.value
