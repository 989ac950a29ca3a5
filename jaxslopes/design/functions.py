"""The functions that a formula may call. Nothing else can be reached."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxslopes.design import algebra, limits
from jaxslopes.design.levels import NUMBER, label
from jaxslopes.errors import InputError


@dataclass(frozen=True)
class Contrast:
    kind: str = "treatment"
    base: str | None = None


@dataclass(frozen=True, eq=False)
class Category:
    """Values that the formula asks to treat as categories."""

    values: pd.Series
    contrast: Contrast
    levels: list[Any] | None = None


def is_numeric(values: pd.Series) -> bool:
    kinds = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")
    return values.dtype.kind in "biuf" or (
        values.dtype == object and pd.api.types.infer_dtype(values) in kinds
    )


def numbers(value: Any) -> Float[np.ndarray, "*rows"]:
    """As floats, or an error that shows the first value that is not a number."""
    if isinstance(value, pd.Series) and is_numeric(value):
        return value.to_numpy(float, na_value=np.nan) if value.dtype != float else value.to_numpy()
    if isinstance(value, pd.Series):
        if value.dtype.kind in "mM":
            raise InputError(
                f"column {value.name!r} holds dates or times; turn it into numbers, or wrap it in C()"
            )
        wrong = value[~value.astype(str).str.strip().str.fullmatch(NUMBER.pattern).to_numpy(bool)]
        if wrong.empty:
            raise InputError(
                f"column {value.name!r} holds numbers as text or categories; convert it, or wrap it in C()"
            )
        raise InputError(
            f"column {value.name!r} must be numeric, but row {wrong.index[0] + 1} holds {str(wrong.iloc[0])[:40]!r}; "
            "correct it or, if the column is categorical, wrap it in C()"
        )
    if not isinstance(value, np.ndarray | np.generic | int | float):
        raise TypeError("a number is needed")
    return np.asarray(value, float)


def _category(values: Any, contrasts: Any = None, *, levels: list[Any] | None = None) -> Category:
    if isinstance(values, Category):
        values, levels = values.values, levels or values.levels
    if (
        np.ndim(values) != 1
        or not isinstance(contrasts, Contrast | None)
        or not isinstance(levels, list | None)
    ):
        raise TypeError("it takes a column, then perhaps a contrast such as contr.sum and levels=[...]")
    return Category(pd.Series(values), contrasts or Contrast(), levels)


def _treatment(base: Any = None, *, reference: Any = None) -> Contrast:
    base = reference if base is None else base
    return Contrast(base=None if base is None else label(base))


def _count(value: Any) -> int:
    if not isinstance(value, float) or value < 1 or not value.is_integer():
        raise TypeError("a degree or df must be a positive whole number")
    limits.enforce(value, limits.BASIS_COLUMNS, "the degree or df of a basis")
    return int(value)


def _scale(state: dict[str, Any], x: Any, center: bool = True, scale: bool = True) -> np.ndarray:
    if not isinstance(center, bool) or not isinstance(scale, bool):
        raise TypeError("center and scale must be TRUE or FALSE")
    return algebra.standardise(numbers(x), state, center, scale)


def _poly(state: dict[str, Any], x: Any, degree: float = 1.0, raw: bool = False) -> np.ndarray:
    x = numbers(x)
    if not state and not raw and len(pd.unique(x)) <= _count(degree):
        raise ValueError("the degree must be less than the number of distinct values")
    return algebra.polynomials(x, state, _count(degree), bool(raw))


def _bs(
    state: dict[str, Any],
    x: Any,
    df: Any = None,
    knots: Any = None,
    degree: float = 3.0,
    intercept: bool = False,
) -> np.ndarray:
    if knots is not None:
        knots = sorted(map(float, np.atleast_1d(knots)))
        _count(float(len(knots)))
    size = None if df is None else _count(df)
    return algebra.splines(
        numbers(x), state, df=size, knots=knots, degree=_count(degree), include_intercept=intercept
    )


def _elementwise(function: Callable[..., Any], arity: int, *arguments: Any) -> np.ndarray:
    if len(arguments) != arity:
        raise TypeError(f"it takes {arity} argument{'s' * (arity > 1)}")
    return function(*map(numbers, arguments))


CONSTANTS: dict[str, Any] = {"TRUE": True, "FALSE": False, "True": True, "False": False}
CONSTANTS |= {f"contr.{kind}": Contrast(kind) for kind in algebra.CONTRASTS}
CONSTANTS |= {kind.title(): Contrast(kind) for kind in algebra.CONTRASTS if kind != "SAS"}

# These learn from the training rows, and are given a dict in which to remember.
LEARNING: dict[str, Callable[..., Any]] = {
    "scale": _scale,
    "center": partial(_scale, scale=False),
    "poly": _poly,
    "bs": _bs,
}

_UNARY = (
    "log",
    "log2",
    "log10",
    "log1p",
    "exp",
    "expm1",
    "sqrt",
    "abs",
    "sign",
    "sin",
    "cos",
    "tan",
    "floor",
)
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: partial(_elementwise, getattr(np, name), 1) for name in _UNARY},
    "pmin": partial(_elementwise, np.minimum, 2),
    "pmax": partial(_elementwise, np.maximum, 2),
    "ifelse": partial(_elementwise, np.where, 3),
    "I": lambda x: x,
    "offset": numbers,
    "c": lambda *values: list(values),
    "C": _category,
    "factor": _category,
    "as.factor": _category,
    "relevel": lambda values, ref: _category(values, _treatment(ref)),
    "contr.treatment": _treatment,
    "Treatment": _treatment,
}
