"""What the package raises and warns."""

import math
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral

_quiet = ContextVar("quiet", default=False)
_part = ContextVar("part", default="")


class InputError(ValueError):
    """The data, formula or options cannot be used. The message names the cause.

    Examples:
        >>> jaxslopes.lmm("Reaction ~ Day + (1 | Subject)", sleep)
        Traceback (most recent call last):
        jaxslopes.errors.InputError: the data have no column 'Day'; did you mean 'Days'?
    """


class FitWarning(UserWarning):
    """A fit was returned, but something about it needs a look.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(action="ignore", category=jaxslopes.FitWarning):
        ...     model.update(max_sweeps=1).converged
        False
    """


def warn(message: str) -> None:
    """Gives a `FitWarning` that points to the first line outside this package."""
    if _quiet.get():
        return
    frame = sys._getframe()
    depth = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("jaxslopes."):
        frame = frame.f_back
        depth += 1
    warnings.warn(_part.get() + message, FitWarning, stacklevel=depth)


@contextmanager
def quietly() -> Iterator[None]:
    """Drops this thread's `FitWarning`s within the block.

    `warnings.catch_warnings` would change the filters of all threads, and for good if two such blocks overlapped.
    """
    token = _quiet.set(True)
    try:
        yield
    finally:
        _quiet.reset(token)


@contextmanager
def about(part: str | None) -> Iterator[None]:
    """Begins each `FitWarning` and `InputError` within the block with the part of the model that it is about."""
    if part is None:
        yield
        return
    token = _part.set(prefix := f"in {part}, ")
    try:
        yield
    except InputError as error:
        raise InputError(f"{prefix}{error}") from None
    finally:
        _part.reset(token)


def is_count(value: object, least: int, below: float = math.inf) -> bool:
    """Whether the value is an integer, and no boolean, with `least ≤ value < below`."""
    return isinstance(value, Integral) and not isinstance(value, bool) and least <= int(value) < below
