"""What to write in place of an argument that R's packages take."""

from collections.abc import Callable
from functools import wraps
from inspect import signature
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

INSTEAD = {
    "REML": 'write method="ml" or method="reml"',
    "family": "call glmm for a binary, count or ordinal response",
    "nAGQ": 'write method="laplace" or method="quadrature"',
    "offset": "add offset(z) to the formula",
    "reml": 'write method="ml" or method="reml"',
    "random": "add a term such as (1 | g) to the formula",
    "dispformula": 'write dispersion="~ arm"',
    "vi": "name the column of known variances, as variances=",
    "V": "name the column of known variances, as variances=",
    "mods": "add the moderators to the formula",
    "ddf": 'write df="kenward-roger"',
    "newdata": "give the table as the first argument",
    "type": 'write scale="response" or scale="link"',
    "re_form": 'write exclude="all", or list the grouping factors to leave out',
    "allow_new_levels": "leave it out, as a new level always has an effect of zero",
    "nsim": "write draws=",
}


def with_hints(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Wraps a function so that the `TypeError` for one of R's keywords says what to write instead."""
    foreign = INSTEAD.keys() - signature(function).parameters.keys()

    @wraps(function)
    def checked(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        if name := next((name for name in options if name in foreign), None):
            raise TypeError(f"{function.__name__}() has no argument {name!r}; {INSTEAD[name]}")
        return function(*arguments, **options)

    return checked
