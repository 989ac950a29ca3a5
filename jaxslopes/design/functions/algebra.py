"""What formulaic does for us: contrasts, the coding of terms, and polynomials. The only module that imports it.

formulaic evaluates Python, so it never sees a formula's own text, only placeholders.
"""

from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.transforms import basis_spline, poly
from formulaic.transforms import contrasts as codings
from jaxtyping import Float

CONTRASTS = {
    "treatment": codings.TreatmentContrasts,
    "SAS": codings.SASContrasts,
    "sum": codings.SumContrasts,
    "helmert": codings.HelmertContrasts,
    "poly": codings.PolyContrasts,
    "diff": codings.DiffContrasts,
}
INDICATORS = ("treatment", "SAS")  # the contrasts in which each column marks one level


def full_rank(terms: list[tuple[str, ...]], factors: set[str]) -> list[list[tuple[str, bool]]]:
    """Products of variables that span the terms without overlap. True marks a factor coded by its contrasts."""
    names = {text: f"f{i}" for i, text in enumerate(dict.fromkeys(text for term in terms for text in term))}
    if not factors:
        return [[(text, False) for text in term] for term in terms]
    sample = {name: pd.Categorical([0, 1]) if text in factors else [0.0, 1.0] for text, name in names.items()}
    formula = Formula([":".join(names[text] for text in term) or "1" for term in terms], _ordering="none")
    matrix = formula.get_model_matrix(pd.DataFrame(sample), output="numpy", context={})
    structure = matrix.model_spec.structure
    originals = {name: text for text, name in names.items()}
    return [
        [(originals[each.factor.expr], each.reduced) for each in scoped.factors]
        for term in structure
        for scoped in term.scoped_terms
    ]


def coding(kind: str, labels: list[str], base: str | None) -> Float[np.ndarray, "levels levels-1"]:
    """The contrast matrix."""
    return _contrasts(kind, base).get_coding_matrix(labels, reduced_rank=True).to_numpy(float)


def suffixes(kind: str, labels: list[str], base: str | None) -> list[str]:
    """A suffix for the name of each of the contrast matrix's columns."""
    contrasts = _contrasts(kind, base)
    pattern = contrasts.get_factor_format(labels, True)
    return [pattern.format(name="", field=field) for field in contrasts.get_coding_column_names(labels, True)]


def baseline(kind: str, labels: list[str], base: str | None) -> int:
    """The place of the level that has no column, for one of the `INDICATORS`."""
    return labels.index(base) if base is not None else len(labels) - 1 if kind == "SAS" else 0


def _contrasts(kind: str, base: str | None) -> Any:
    return CONTRASTS[kind]() if base is None else CONTRASTS[kind](base=base)


def polynomials(
    x: np.ndarray, state: dict[str, Any], degree: int, raw: bool
) -> Float[np.ndarray, "rows degree"]:
    """Orthogonal polynomials of x, or its powers if `raw`.

    It fills an empty `state` with plain data, and follows a filled one.
    """
    inner = {key: dict(enumerate(values)) for key, values in state.items()}
    values = np.asarray(poly(x, degree=degree, raw=raw, _state=inner))
    state.update({key: [float(table[i]) for i in sorted(table)] for key, table in inner.items()})
    return values


def legacy_splines(
    x: np.ndarray, state: dict[str, Any], degree: int, intercept: bool
) -> Float[np.ndarray, "rows df"]:
    """`bs` for models saved in format 1. It jumps at a boundary with which a knot ties."""
    columns = basis_spline(
        x, degree=degree, include_intercept=intercept, extrapolation="extend", _state=state
    )
    return np.column_stack([columns[key] for key in columns])
