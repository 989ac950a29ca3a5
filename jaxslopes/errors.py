"""What the package raises and warns."""

import math
from numbers import Integral


class InputError(ValueError):
    """The data, formula or options cannot be used. The message names the cause."""


class FitWarning(UserWarning):
    """A fit was returned, but something about it needs a look."""


def is_count(value: object, least: int, below: float = math.inf) -> bool:
    """The check behind every error about an integer argument."""
    return isinstance(value, Integral) and not isinstance(value, bool) and least <= int(value) < below
