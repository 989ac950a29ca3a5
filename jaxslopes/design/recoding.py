"""The same fixed terms under another coding of their categories, as combinations of the fit's own columns.

Every column is a sum of *monomials*: products of covariates, and of indicators of levels other than the first.
"""

import itertools
from collections.abc import Callable
from functools import reduce
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxslopes.design import margins
from jaxslopes.design.matrix import Factor, Recipe

Coding = Literal["own", "treatment", "indicators"]
Monomial = frozenset[tuple[str, int]]


class Recoded(NamedTuple):
    columns: Float[np.ndarray, "p width"]  # the new columns are X @ columns
    terms: list[tuple[str, ...]]  # each one's term


def recode(recipe: Recipe, coding: Coding, categories: set[str]) -> Recoded | None:
    """With R's choice of columns, or with every level's indicator. None if the fit's columns do not span them."""

    def recoded(factor: Factor, by_contrasts: bool) -> np.ndarray | None:
        if factor.text not in categories:
            return None
        indicators = np.eye(2 if factor.levels is None else len(factor.levels))
        if not by_contrasts or coding == "indicators":
            return indicators
        return factor.coding(True)[0] if coding == "own" and factor.levels is not None else indicators[:, 1:]

    def fitted(factor: Factor, by_contrasts: bool) -> np.ndarray | None:
        return (
            np.eye(2)[:, 1:]
            if factor.boolean and factor.text in categories
            else factor.coding(by_contrasts)[0]
        )

    places: dict[Monomial, int] = {}
    old = [_expand(recipe, product, fitted, places) for product in recipe.products]
    new = [_expand(recipe, product, recoded, places) for product in margins.as_in_r(recipe.terms, categories)]
    before, after = (_joined(blocks, len(places)) for blocks in (old, new))
    columns = np.linalg.lstsq(before, after)[0]
    if not np.allclose(before @ columns, after, atol=1e-8):
        return None
    terms = [term for term, (_, block) in zip(recipe.terms, new, strict=True) for _ in block.T]
    return Recoded(np.where(abs(columns) > 1e-11, columns, 0), terms)


def _expand(
    recipe: Recipe,
    product: list[tuple[str, bool]],
    coding: Callable[[Factor, bool], np.ndarray | None],
    places: dict[Monomial, int],
) -> tuple[list[int], Float[np.ndarray, "monomials columns"]]:
    """It gives each new monomial a place."""
    blocks, parts = [np.ones((1, 1))], []
    for text, by_contrasts in product[::-1]:
        matrix, size = coding(recipe.factors[text], by_contrasts), recipe.factors[text].size(False)
        blocks.append(np.eye(size) if matrix is None else np.vstack([matrix[:1], matrix[1:] - matrix[:1]]))
        parts.append([[(text, i)] * (matrix is None or i > 0) for i in range(len(blocks[-1]))])
    monomials = (frozenset(itertools.chain(*each)) for each in itertools.product(*parts))
    return [places.setdefault(each, len(places)) for each in monomials], reduce(
        lambda a, b: np.kron(a, b), blocks
    )


def _joined(blocks: list[tuple[list[int], np.ndarray]], size: int) -> Float[np.ndarray, "monomials columns"]:
    whole = [np.zeros((size, block.shape[1])) for _, block in blocks]
    for out, (rows, block) in zip(whole, blocks, strict=True):
        out[rows] = block
    return np.hstack(whole)
