"""The same fixed terms under another coding of their factors, as combinations of the fit's own columns.

Every column is a sum of *monomials*: products of covariates, and of indicators of levels other than the first.
"""

import itertools
from collections.abc import Callable
from functools import reduce
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxslopes import sparsity
from jaxslopes.design.matrices import margins
from jaxslopes.design.matrices.matrix import Recipe, Variable

Coding = Literal["own", "treatment", "indicators"]
Monomial = frozenset[tuple[str, int]]


class Recoded(NamedTuple):
    columns: Float[np.ndarray, "p width"]  # the new columns are X @ columns
    terms: list[tuple[str, ...]]  # each one's term


def recode(recipe: Recipe, coding: Coding, factors: set[str]) -> Recoded | None:
    """The terms under another coding, as combinations of the fit's columns, or None if those do not span them.

    The new columns are R's choice, or else every level's indicator.
    """

    def recoded(variable: Variable, by_contrasts: bool) -> np.ndarray | None:
        if variable.text not in factors:
            return None
        indicators = np.eye(2 if variable.levels is None else len(variable.levels))
        if not by_contrasts or coding == "indicators":
            return indicators
        if coding == "own" and variable.levels is not None:
            return variable.coding(True)
        return indicators[:, 1:]

    def fitted(variable: Variable, by_contrasts: bool) -> np.ndarray | None:
        if variable.boolean and variable.text in factors:
            return np.eye(2)[:, 1:]
        return variable.coding(by_contrasts)

    places: dict[Monomial, int] = {}
    old = [_expand(recipe, product, fitted, places) for product in recipe.products]
    new = [_expand(recipe, product, recoded, places) for product in margins.as_in_r(recipe.terms, factors)]
    before, after = (_joined(blocks, len(places)) for blocks in (old, new))
    columns = sparsity.least_squares(before, after)
    if not np.allclose(sparsity.product(before, columns), after, atol=1e-8):
        return None
    terms = [term for term, (_, block) in zip(recipe.terms, new, strict=True) for _ in block.T]
    return Recoded(np.where(abs(columns) > 1e-11, columns, 0), terms)


def _expand(
    recipe: Recipe,
    product: list[tuple[str, bool]],
    coding: Callable[[Variable, bool], np.ndarray | None],
    places: dict[Monomial, int],
) -> tuple[list[int], Float[np.ndarray, "monomials columns"]]:
    """A product's columns as sums of monomials: the monomials' places, and their coefficients.

    Each new monomial is added to `places`.
    """
    blocks = [np.ones((1, 1))]
    parts = []
    for text, by_contrasts in product[::-1]:
        matrix = coding(recipe.factors[text], by_contrasts)
        size = recipe.factors[text].size(False)
        blocks.append(np.eye(size) if matrix is None else np.vstack([matrix[:1], matrix[1:] - matrix[:1]]))
        parts.append([[(text, i)] * (matrix is None or i > 0) for i in range(len(blocks[-1]))])
    monomials = (frozenset(itertools.chain(*each)) for each in itertools.product(*parts))
    rows = [places.setdefault(each, len(places)) for each in monomials]
    return rows, reduce(lambda a, b: np.kron(a, b), blocks)


def _joined(blocks: list[tuple[list[int], np.ndarray]], size: int) -> Float[np.ndarray, "monomials columns"]:
    """The products' coefficients side by side, with a row for each of `size` monomials."""
    whole = [np.zeros((size, block.shape[1])) for _, block in blocks]
    for out, (rows, block) in zip(whole, blocks, strict=True):
        out[rows] = block
    return np.hstack(whole)
