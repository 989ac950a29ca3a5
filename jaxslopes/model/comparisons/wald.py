"""Wald tests of fixed effects by name."""

import re
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from jaxslopes.design.functions import algebra
from jaxslopes.design.matrices.matrix import Recipe, Variable
from jaxslopes.errors import InputError, warn
from jaxslopes.hypotheses import Sampling, WaldTest, wald
from jaxslopes.model.record.parts import Record


def by_name(record: Record, hypotheses: Any, sampling: Sampling) -> WaldTest:
    """A joint test of hypotheses that are names of coefficients or terms, combinations, or a matrix."""
    recipe = record.blueprint.fixed
    fixed = record.fixed
    if (numbers := _matrix(hypotheses)) is not None:
        if numbers.shape[1] != np.sum(~fixed.dropped):
            raise InputError(
                f"a matrix needs a column for each of the {np.sum(~fixed.dropped)} rows of fixef(), and this has {numbers.shape[1]}"
            )
        matrix = np.zeros((len(numbers), len(fixed.beta)))
        matrix[:, ~fixed.dropped] = numbers
        return wald(matrix, sampling)
    places: dict[str, list[int]] = {}
    for j, name in enumerate(recipe.names):
        places.setdefault(name, []).append(j)
    names = dict.fromkeys(
        name for name, dropped in zip(recipe.names, fixed.dropped, strict=True) if not dropped
    )
    contrasts: list[Mapping[str, float]] = []
    terms = {}
    many = isinstance(hypotheses, Iterable) and not isinstance(hypotheses, str | Mapping)
    for each in hypotheses if many else [hypotheses]:
        if isinstance(each, Mapping) and all(isinstance(value, Real) for value in each.values()):
            contrasts.append(each)
            continue
        if not isinstance(each, str):
            raise InputError(
                'a hypothesis is a name, or a combination such as {"x1": 1, "x2": -1}; or give all as one matrix of numbers'
            )
        own = []
        for term in (term for term in recipe.terms if term and _pieces(":".join(term)) == _pieces(each)):
            terms[each] = term
            own = [name for name in recipe.of_term(term).names if name in names]
        contrasts += [{name: 1} for name in ([each] if each in names else own or [each])]
    if unknown := [name for contrast in contrasts for name in contrast if name not in names]:
        raise InputError(
            f"there is no fixed effect or term {unknown[0]!r}; the effects are {', '.join(list(names)[:20])}"
        )
    untested = set(names) - {name for contrast in contrasts for name in contrast}
    for name, term in terms.items():
        _review(name, term, recipe, untested)
    matrix = np.zeros((len(contrasts), len(fixed.beta)))
    for row, contrast in zip(matrix, contrasts, strict=True):
        for name, weight in contrast.items():
            row[places[name]] = weight
    return wald(matrix, sampling)


def _matrix(hypotheses: Any) -> np.ndarray | None:
    """The hypotheses as a matrix, or None if they are not numbers."""
    try:
        matrix = np.asarray(hypotheses)
    except ValueError:
        return None
    return (
        np.atleast_2d(matrix)
        if matrix.dtype.kind in "biuf" and matrix.ndim in (1, 2) and matrix.size
        else None
    )


def _pieces(term: str) -> list[str]:
    """A term's factors, in a form that ignores their order and any spaces."""
    return sorted(re.sub(r"[\s`]", "", term).split(":"))


def _review(name: str, term: tuple[str, ...], recipe: Recipe, untested: set[str]) -> None:
    """Warns if the test is not the one that an ANOVA table would show for this term."""
    for product in recipe.of_term(term).products:
        if all(recipe.factors[text].levels is not None and not coded for text, coded in product):
            warn(
                f"the model has no intercept, so this tests that the mean of every level of {name} is zero, and not "
                f"that they are equal; for that, fit with an intercept and call wald({name!r})"
            )
    for larger in (each for each in recipe.terms if set(term) < set(each)):
        others = [recipe.factors[text] for text in larger if text not in term]
        at_baseline = [factor.name for factor in others if _has_baseline(factor)]
        if at_baseline and untested & set(recipe.of_term(larger).names):
            interaction = ":".join(recipe.factors[text].name for text in larger)
            warn(
                f"the model has {interaction}, so this tests {name} only at the baseline of {at_baseline[0]}. For its "
                f"average effect, call anova(), or fit with C({at_baseline[0]}, contr.sum); for any effect "
                f"at all, call wald({[name, interaction]})"
            )
            return


def _has_baseline(factor: Variable) -> bool:
    """Whether the factor's coding compares its levels with one of them."""
    return factor.boolean or (factor.levels is not None and factor.contrast.kind in algebra.INDICATORS)
