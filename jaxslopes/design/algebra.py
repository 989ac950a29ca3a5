"""What formulaic does for us: expanding terms, contrasts and bases. The only module that imports it.

formulaic evaluates Python, so it never sees a formula's own text. Each variable and call is replaced by a
placeholder first, and `expression.py` evaluates them.
"""

import re
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.transforms import basis_spline, poly, scale
from formulaic.transforms import contrasts as codings
from jaxtyping import Float

from jaxslopes.design import limits
from jaxslopes.design.formula import tokens
from jaxslopes.errors import InputError

CONTRASTS = {
    "treatment": codings.TreatmentContrasts,
    "SAS": codings.SASContrasts,
    "sum": codings.SumContrasts,
    "helmert": codings.HelmertContrasts,
    "poly": codings.PolyContrasts,
    "diff": codings.DiffContrasts,
}


def expand(text: str) -> list[tuple[str, ...]]:
    """The terms of one side of a formula, each as its factors' text. The intercept has none."""
    factors: dict[str, str] = {}
    disguised = _disguise(text, factors)
    try:
        _count(DefaultFormulaParser().get_ast(disguised))
        terms = [[factor.expr for factor in term.factors] for term in Formula(disguised)]
    except (FormulaicError, ValueError, TypeError, IndexError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(
            f"cannot read {text!r} in the formula: an operator lacks a term, or cannot take it"
        ) from None
    originals = {placeholder: original for original, placeholder in factors.items()}
    if any(name not in originals for term in terms if term != ["1"] for name in term):
        raise InputError(f"cannot read {text!r} in the formula: use I() for arithmetic, as in I(2 * x)")
    limits.enforce(
        max(map(len, terms), default=0), limits.INTERACTION, "the number of factors in an interaction"
    )
    return [tuple(originals[name] for name in term if name != "1") for term in terms]


def full_rank(terms: list[tuple[str, ...]], categorical: set[str]) -> list[list[tuple[str, bool]]]:
    """Products of factors that span the terms without overlap. True marks a factor coded by its contrasts."""
    names = {text: f"f{i}" for i, text in enumerate(dict.fromkeys(text for term in terms for text in term))}
    if not categorical:
        return [[(text, False) for text in term] for term in terms]
    sample = {
        name: pd.Categorical([0, 1]) if text in categorical else [0.0, 1.0] for text, name in names.items()
    }
    formula = Formula([":".join(names[text] for text in term) or "1" for term in terms], _ordering="none")
    structure = formula.get_model_matrix(
        pd.DataFrame(sample), output="numpy", context={}
    ).model_spec.structure
    originals = {name: text for text, name in names.items()}
    return [
        [(originals[each.factor.expr], each.reduced) for each in scoped.factors]
        for term in structure
        for scoped in term.scoped_terms
    ]


def coding(
    kind: str, labels: list[str], base: str | None
) -> tuple[Float[np.ndarray, "levels levels-1"], list[str]]:
    """The contrast matrix, and a suffix for each column's name."""
    contrasts = CONTRASTS[kind]() if base is None else CONTRASTS[kind](base=base)
    matrix = contrasts.get_coding_matrix(labels, reduced_rank=True)
    pattern = contrasts.get_factor_format(labels, True)
    return matrix.to_numpy(float), [pattern.format(name="", field=field) for field in matrix.columns]


def standardise(
    x: np.ndarray, state: dict[str, Any], centre: bool, rescale: bool
) -> Float[np.ndarray, " rows"]:
    """Like the next two, it fills an empty `state` with plain data, and follows a filled one."""
    values = scale(x, center=centre, scale=rescale, _state=state)
    state.update({key: None if value is None else float(value) for key, value in state.items()})
    return np.asarray(values)


def polynomials(
    x: np.ndarray, state: dict[str, Any], degree: int, raw: bool
) -> Float[np.ndarray, "rows degree"]:
    inner = {key: dict(enumerate(values)) for key, values in state.items()}
    values = np.asarray(poly(x, degree=degree, raw=raw, _state=inner))
    state.update({key: [float(table[i]) for i in sorted(table)] for key, table in inner.items()})
    return values


def splines(x: np.ndarray, state: dict[str, Any], **options: Any) -> Float[np.ndarray, "rows df"]:
    columns = basis_spline(x, extrapolation="extend", _state=state, **options)
    state.update({key: np.asarray(value, float).tolist() for key, value in state.items()})
    return np.column_stack([columns[key] for key in columns])


def _disguise(text: str, factors: dict[str, str]) -> str:
    pieces = []
    for token in tokens(text):
        if token.startswith("("):
            pieces.append(f"({_disguise(token[1:-1], factors)})")
        elif re.fullmatch(r"\d{1,3}|[-+*/:^]|\*\*|%in%", token):
            pieces.append(token)
        elif re.match(r"`|(?!\d+(\.\d*)?$)[\w.]", token) and token != ".":
            name = f"`{token}`" if re.fullmatch(r"[\w.]+", token) else token
            pieces.append(factors.setdefault(name, f"f{len(factors)}"))
        else:
            raise InputError(
                f"cannot read {token!r} in the formula; use I() for arithmetic, and backticks for names"
            )
    return " ".join(pieces)


def _count(node: Any) -> float:
    """A bound on the terms that formulaic would make, found before it makes them."""
    sizes: dict[int, float] = {}
    order = [node]
    for each in order:
        order += getattr(each, "args", [])
    for each in reversed(order):
        parts = [sizes[id(child)] for child in getattr(each, "args", [])]
        symbol, size = each.operator.symbol if parts else "", max(sum(parts), 1)
        if symbol in ("^", "**"):
            size = parts[0] ** min(int(str(each.args[1])), 50)
        elif symbol in ("*", ":"):
            size = parts[0] * parts[1] + size * (symbol == "*")
        limits.enforce(size, limits.EXPANSION, "the number of terms that the formula expands to")
        sizes[id(each)] = size
    return sizes[id(node)]
