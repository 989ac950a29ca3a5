"""Wald tests of fixed effects by name."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

from jaxslopes.design.matrix import Factor, Recipe
from jaxslopes.errors import InputError, warn
from jaxslopes.hypotheses import WaldTest, wald
from jaxslopes.model.record import Record


def by_name(record: Record, hypotheses: str | Sequence[str | Mapping[str, float]]) -> WaldTest:
    recipe, fixed = record.blueprint.fixed, record.fixed
    names = [name for name, dropped in zip(recipe.names, fixed.dropped, strict=True) if not dropped]
    contrasts: list[Mapping[str, float]] = []
    terms = {}
    for each in [hypotheses] if isinstance(hypotheses, str | Mapping) else hypotheses:
        if not isinstance(each, str | Mapping):
            raise InputError(
                'a hypothesis is a name, or a combination such as {"x1": 1, "x2": -1}, and not a row of numbers'
            )
        if isinstance(each, Mapping):
            contrasts.append(each)
            continue
        terms[each] = [product for product in recipe.products if _is_called(each, product)]
        of_term = [name for name in replace(recipe, products=terms[each]).names if name in names]
        contrasts += [{name: 1} for name in ([each] if each in names else of_term or [each])]
    if unknown := [name for contrast in contrasts for name in contrast if name not in names]:
        raise InputError(
            f"there is no fixed effect or term {unknown[0]!r}; the effects are {', '.join(names[:20])}"
        )
    untested = set(names) - {name for contrast in contrasts for name in contrast}
    for term, products in terms.items():
        if products:
            _review(term, products[-1], recipe, untested)
    matrix = [[contrast.get(name, 0) for name in recipe.names] for contrast in contrasts]
    return wald(matrix, fixed.beta, fixed.root, fixed.spread)


def _is_called(term: str, product: list[tuple[str, bool]]) -> bool:
    """In any order, and with any spaces."""

    def pieces(text: str) -> list[str]:
        return sorted(re.sub(r"[\s`]", "", text).split(":"))

    return bool(product) and pieces(term) == pieces(":".join(text for text, _ in product))


def _review(term: str, product: list[tuple[str, bool]], recipe: Recipe, untested: set[str]) -> None:
    """Warns if the test is not the one that an ANOVA table would show for this term."""
    own = {text for text, _ in product}
    if len(own) == 1 and recipe.factors[product[0][0]].levels is not None and not product[0][1]:
        warn(
            f"the model has no intercept, so this tests that the mean of every level of {term} is zero, and not that "
            f"they are equal; for that, fit with an intercept and call wald({term!r})"
        )
    for larger in (each for each in recipe.products if own < {text for text, _ in each}):
        others = [recipe.factors[text] for text, _ in larger if text not in own]
        at_baseline = [factor.name for factor in others if _has_baseline(factor)]
        if at_baseline and untested & set(replace(recipe, products=[larger]).names):
            interaction = ":".join(recipe.factors[text].name for text, _ in larger)
            warn(
                f"the model has {interaction}, so this tests {term} only at the baseline of {at_baseline[0]}. For its "
                f"average effect, as in a Type III table, fit with C({at_baseline[0]}, contr.sum); for any effect "
                f"at all, call wald({[term, interaction]})"
            )
            return


def _has_baseline(factor: Factor) -> bool:
    return factor.boolean or (factor.levels is not None and factor.contrast.kind in ("treatment", "SAS"))
