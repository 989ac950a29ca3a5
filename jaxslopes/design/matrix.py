"""One side of a formula as a matrix, with the recipe to make it again from new rows."""

import itertools
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxslopes.design import algebra, levels, limits
from jaxslopes.design.expression import Expression
from jaxslopes.design.functions import Category, Contrast, is_numeric, numbers
from jaxslopes.errors import InputError

# Columns are written this many rows at a time, so that a row-major matrix is filled within the cache.
BLOCK_ENTRIES = 2**16
# Text that is all numbers is taken for categories only if it has at most this many.
FEW_CODES = 20
# A number, perhaps with separators, a currency or a percent sign; or a date.
QUANTITY = (
    r"[-+]?[$€£]? ?[-+]?[\d.,]*\d[.,]?([eE][-+]?\d+)? ?[%€]?|\d{1,4}[-/]\d\d?[-/]\d{1,4}([T ][\d:.+Z-]+)?"
)


@dataclass(eq=False)
class Factor:
    """A variable or a call, with all that it learnt from the training rows."""

    text: str
    state: dict[str, Any] = field(default_factory=dict)
    width: int = 0  # of a basis such as poly(); 0 for a single column
    levels: pd.Index | None = None  # of a category
    contrast: Contrast = Contrast()

    def learn(self, table: pd.DataFrame) -> np.ndarray:
        """Numbers, or a category's codes."""
        value = Expression(self.text).evaluate(table, self.state)
        if isinstance(value, pd.Series) and not is_numeric(value) and value.dtype.kind not in "mM":
            codes, self.levels = _categories(Category(value, Contrast()), self.name, asked=False)
        elif isinstance(value, Category):
            (codes, self.levels), self.contrast = _categories(value, self.name, asked=True), value.contrast
        else:
            values = self._numbers(value, len(table))
            self.width = values.shape[1] if values.ndim == 2 else 0
            if not np.isfinite(values).all():
                place = tuple(np.argwhere(~np.isfinite(values))[0])
                raise InputError(
                    f"{self.name} is {values[place]} in row {table.index[place[0]] + 1}; correct or remove that row"
                )
            return values
        return codes

    def apply(self, table: pd.DataFrame) -> np.ndarray:
        value = Expression(self.text).evaluate(table, self.state)
        if self.levels is None:
            values = self._numbers(value, len(table))
            if values.shape[1:] != (self.width,) * bool(self.width):
                raise InputError(f"{self.name} does not give the columns that it gave the fit")
            return values
        values = value.values if isinstance(value, Category) else pd.Series(value)
        codes = levels.find(self.levels, values)
        if (codes < 0).any():
            raise InputError(
                f"{self.name} is {levels.label(values.iloc[codes.argmin()])!r} in row {table.index[codes.argmin()] + 1}, "
                f"a level that the fit never saw; it knows {', '.join(map(levels.label, self.levels[:12]))}"
            )
        return codes

    @property
    def name(self) -> str:
        return Expression(self.text).name

    def size(self, by_contrasts: bool) -> int:
        return max(self.width if self.levels is None else len(self.levels) - by_contrasts, 1)

    def coding(self, by_contrasts: bool) -> tuple[Float[np.ndarray, "levels size"] | None, list[str]]:
        """Each level's row of the matrix, for a category, and the columns' names."""
        name = self.name
        if self.levels is None:
            return None, [f"{name}[{i + 1}]" for i in range(self.width)] or [name]
        labels = [levels.label(level) for level in self.levels]
        if not by_contrasts:
            return np.eye(len(labels)), [f"{name}[{label}]" for label in labels]
        if len(labels) == 1:
            return np.zeros((1, 1)), [name]  # a constant, which the fit drops and names
        if self.contrast.base not in (None, *labels):
            raise InputError(f"{name} has no level {self.contrast.base!r}; it has {', '.join(labels[:12])}")
        matrix, suffixes = algebra.coding(self.contrast.kind, labels, self.contrast.base)
        return matrix, [name + suffix for suffix in suffixes]

    def _numbers(self, value: Any, rows: int) -> np.ndarray:
        if not isinstance(value, pd.Series | np.ndarray) or value.ndim not in (1, 2) or len(value) != rows:
            raise InputError(f"{self.name} in the formula does not give a number for each row")
        return numbers(value)


@dataclass(frozen=True, eq=False)
class Recipe:
    factors: dict[str, Factor]
    products: list[list[tuple[str, bool]]]  # each factor's text, and whether it is coded by its contrasts

    @property
    def width(self) -> int:
        return sum(
            math.prod(self.factors[text].size(coded) for text, coded in each) for each in self.products
        )

    @property
    def reads(self) -> list[str]:
        return [column for text in self.factors for column in Expression(text).columns]

    @property
    def names(self) -> list[str]:
        names = []
        for product in self.products:
            parts = [self.factors[text].coding(coded)[1] for text, coded in product]
            names += [":".join(each) or "Intercept" for each in _first_fastest(parts)]
        return names

    def apply(self, table: pd.DataFrame) -> Float[np.ndarray, "rows width"]:
        return self.fill({text: factor.apply(table) for text, factor in self.factors.items()}, len(table))

    def fill(self, values: dict[str, np.ndarray], rows: int) -> Float[np.ndarray, "rows width"]:
        matrix, block = np.empty((rows, self.width)), max(BLOCK_ENTRIES // max(self.width, 1), 1024)
        codings = {key: self.factors[key[0]].coding(key[1])[0] for each in self.products for key in each}
        for start in range(0, rows, block):
            out, column = matrix[start : start + block], 0
            for product in self.products:
                result = np.ones((1, 1))
                for position, key in enumerate(product):
                    part, coding = values[key[0]][start : start + block], codings[key]
                    part = part.reshape(len(out), -1) if coding is None else coding[part]
                    result = (
                        (part[:, :, None] * result[:, None, :]).reshape(len(out), -1) if position else part
                    )
                out[:, column : column + result.shape[1]] = result
                column += result.shape[1]
        return matrix


def learn(terms: list[tuple[str, ...]], factors: dict[str, Factor], limit: int, what: str) -> Recipe:
    """The recipe for these terms, from factors that have seen the training rows."""
    used = {text: factors[text] for term in terms for text in term}
    categories = {text: len(factor.levels) for text, factor in used.items() if factor.levels is not None}
    remedy = ""
    if categories:
        largest = max(categories, key=lambda text: categories[text])
        name = used[largest].name
        remedy = (
            f"{name} has {categories[largest]:,} categories, and if it is an id it belongs in (1 | {name})"
        )
    # Every term has at least these columns, and knowing that is quicker than coding them.
    limits.enforce(
        sum(math.prod(used[text].size(True) for text in term) for term in terms), limit, what, remedy
    )
    recipe = Recipe(used, algebra.full_rank(terms, set(categories)))
    limits.enforce(recipe.width, limit, what, remedy)
    return recipe


def _first_fastest(parts: list[list[str]]) -> list[tuple[str, ...]]:
    return [each[::-1] for each in itertools.product(*parts[::-1])]


def _categories(category: Category, name: str, asked: bool) -> tuple[np.ndarray, pd.Index]:
    """Levels are sorted, unless the formula or a pandas Categorical gives their order."""
    values = category.values
    codes, found = levels.encode(values)
    order = category.levels
    if order is None and isinstance(values.dtype, pd.CategoricalDtype):
        order = list(values.cat.categories)
    elif not asked and pd.api.types.is_string_dtype(found) and _has_strays(codes, found):
        numbers(values)  # raises, and shows the row
    if (codes < 0).any():
        raise InputError(
            f"{name} is missing in row {values.index[codes.argmin()] + 1}; correct or remove that row"
        )
    if order is not None:
        positions = pd.unique(levels.find(found, pd.Series(order, dtype=object)))
        positions = positions[positions >= 0]
        if len(positions) < len(found):
            raise InputError(
                f"the levels given in {name} leave out {levels.label(found.delete(positions)[0])!r}"
            )
        return np.argsort(positions)[codes], found[positions]
    return codes, found


def _has_strays(codes: np.ndarray, found: pd.Index) -> bool:
    """Whether text is really numbers. A few whole numbers, perhaps with common words such as a grade K, are codes."""
    like_numbers = np.asarray(found.str.strip().str.fullmatch(QUANTITY))
    words = np.sum(~like_numbers[codes])
    are_codes = len(found) <= FEW_CODES and found[like_numbers].str.fullmatch(r"\d+").all()
    return words < len(codes) / 2 and not (are_codes and (words == 0 or words >= max(len(codes) / 10, 3)))
