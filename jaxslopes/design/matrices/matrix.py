"""One side of a formula as a matrix, with the recipe to make it again from new rows."""

import itertools
import math
import re
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxslopes import memory
from jaxslopes.design import limits
from jaxslopes.design.formula.expression import Expression
from jaxslopes.design.formula.terms import Terms
from jaxslopes.design.functions import algebra
from jaxslopes.design.functions.factors import Contrast, Factor, Indicators, as_factor, known_codes
from jaxslopes.design.matrices import margins
from jaxslopes.design.tables import levels, spelling
from jaxslopes.design.tables.values import is_boolean, is_numeric, numbers, refuse_disguises, refuse_objects
from jaxslopes.errors import InputError

# Columns are written this many rows at a time, so that a row-major matrix is filled within the cache.
BLOCK_ENTRIES = 2**16


@dataclass(eq=False)
class Variable:
    """One variable of a formula, which is a column or a call, with all that it learnt from the training rows."""

    text: str
    state: dict[str, Any] = field(default_factory=dict)
    width: int = 0  # of a basis such as poly(); 0 for a single column
    levels: pd.Index | None = None  # of a factor
    contrast: Contrast = Contrast()
    suffixes: list[str] = field(default_factory=list)  # of a basis's columns, if they are not numbered
    constants: list[str] = field(default_factory=list)  # words such as pi that named no column of the table
    boolean: bool = False
    legacy: bool = False  # it was saved in format 1

    @cached_property
    def expression(self) -> Expression:
        return Expression(self.text, self.legacy)

    @property
    def name(self) -> str:
        return self.text[1:-1] if re.fullmatch(r"`[^`]*`", self.text) else self.text

    @property
    def reads(self) -> list[str]:
        """The table's columns that it is computed from."""
        named_like_constants = [word for word in self.expression.constants if word not in self.constants]
        return self.expression.columns + named_like_constants

    def learn(self, table: pd.DataFrame, kind: str = "treatment") -> np.ndarray:
        """Learns from the training rows, and returns their numbers, or their codes if this is a factor.

        `kind` is a factor's contrast, unless the formula names one.
        """
        self.constants = [word for word in self.expression.constants if word not in table]
        value = self.expression.evaluate(table, self.state)
        labelled = isinstance(value, Factor) or (isinstance(value, pd.Series) and not is_numeric(value))
        if labelled or (kind != "treatment" and is_boolean(value)):
            values = self._learn_levels(value, table, kind)
            wrong = values < 0
        else:
            if isinstance(value, Indicators):
                several = len(value.labels) > 1
                self.suffixes = value.labels if several else []
                value = value.matrix if several else value.matrix[:, 0]
            values = self._numbers(value, len(table))
            self.boolean = is_boolean(value)
            self.width = values.shape[1] if values.ndim == 2 else 0
            wrong = ~np.isfinite(values)
        if wrong.any():
            place = tuple(np.argwhere(wrong)[0])
            shown = values[place] if self.levels is None else "missing"
            raise InputError(
                f"{self.name} is {shown} in row {table.index[place[0]] + 1}; correct or remove that row"
            )
        return values

    def _learn_levels(self, value: Factor | pd.Series, table: pd.DataFrame, kind: str) -> np.ndarray:
        """Settles a factor's levels and contrast, and returns its codes."""
        factor = self._as_factor(value, table)
        if factor.contrast == Contrast() and not factor.contrast.chosen:
            factor = replace(factor, contrast=Contrast(kind))
        unasked = isinstance(value, pd.Series) and factor.order is None
        if unasked:
            refuse_objects(factor.values)
        codes, self.levels = factor.learn(self.name)
        if unasked and pd.api.types.is_string_dtype(self.levels) and codes.min() >= 0:
            refuse_disguises(factor.values, codes, self.levels)
        if factor.contrast.kind not in algebra.CONTRASTS:
            raise InputError(f"there is no contrast {factor.contrast.kind!r}, as {self.name} needs")
        if len(self.levels) <= limits.FIXED_COLUMNS + 1:
            self.contrast = factor.contrast.settled(list(map(levels.label, self.levels)), self.name)
            if factor.order is None or factor.values.dtype == "category":
                spelling.review_levels(self.name, self.levels, are_ids=False)
        return codes

    def apply(self, table: pd.DataFrame) -> np.ndarray:
        """The numbers or codes of new rows. A code is -1 where a function such as `cut` gives no value."""
        value = self.expression.evaluate(table, self.state)
        if self.levels is not None:
            return known_codes(self.levels, self._as_factor(value, table).values, self.name)
        if isinstance(value, Indicators):
            value = value.matrix if self.width else value.matrix[:, 0]
        values = self._numbers(value, len(table))
        if values.shape[1:] != (self.width,) * bool(self.width):
            raise InputError(f"{self.name} does not give the columns that it gave the fit")
        return values

    def size(self, by_contrasts: bool) -> int:
        """How many columns it has in a product."""
        return max(self.width if self.levels is None else len(self.levels) - by_contrasts, 1)

    def coding(self, by_contrasts: bool) -> tuple[Float[np.ndarray, "levels size"] | None, list[str]]:
        """A factor's row of the matrix for each level, or None for numbers, and the columns' names."""
        name = self.name
        if self.levels is None:
            return None, [f"{name}[{each}]" for each in self.suffixes or range(1, self.width + 1)] or [name]
        labels = [levels.label(level) for level in self.levels]
        if not by_contrasts:
            return np.eye(len(labels)), [f"{name}[{label}]" for label in labels]
        if len(labels) == 1:
            return np.zeros((1, 1)), [name]  # a constant, which the fit drops and names
        matrix, suffixes = algebra.coding(self.contrast.kind, labels, self.contrast.base)
        return matrix, [name + suffix for suffix in suffixes]

    def _as_factor(self, value: Any, table: pd.DataFrame) -> Factor:
        """The value as a factor with a name and the table's index, for messages to cite."""
        values = value.values if isinstance(value, Factor) else value
        if not isinstance(values, pd.Series | np.ndarray) or values.shape != (len(table),):
            raise InputError(f"{self.name} in the formula does not give a label for each row")
        factor = as_factor(value)
        named = factor.values.set_axis(table.index).rename(factor.values.name or self.name)
        return replace(factor, values=named)

    def _numbers(self, value: Any, rows: int) -> np.ndarray:
        if not isinstance(value, pd.Series | np.ndarray) or value.ndim not in (1, 2) or len(value) != rows:
            raise InputError(f"{self.name} in the formula does not give a number for each row")
        return numbers(value)


@dataclass(frozen=True, eq=False)
class Recipe:
    """The columns of one matrix, as products of variables."""

    factors: dict[str, Variable]
    products: margins.Products
    terms: Terms = field(default_factory=list)  # as the formula has them; one may take several products

    @property
    def width(self) -> int:
        return sum(
            math.prod(self.factors[text].size(coded) for text, coded in each) for each in self.products
        )

    @property
    def reads(self) -> list[str]:
        return [column for variable in self.factors.values() for column in variable.reads]

    @cached_property
    def _pieces(self) -> list[tuple[str, ...]]:
        """For each column, the names of the variables' own columns that are multiplied to make it."""
        parts = ([self.factors[text].coding(coded)[1] for text, coded in each] for each in self.products)
        return [column for each in parts for column in _first_fastest(each)]

    @property
    def names(self) -> list[str]:
        return [":".join(pieces) or "Intercept" for pieces in self._pieces]

    @property
    def keys(self) -> list[frozenset[str]]:
        """A key for each column, which is equal for two that are one product, in whichever order it is written."""
        return list(map(frozenset, self._pieces))

    def of_term(self, term: tuple[str, ...]) -> "Recipe":
        """The recipe for one term's columns.

        A product belongs to the first term that differs from it only by having more factors.
        """

        def owner(product: list[tuple[str, bool]]) -> tuple[str, ...] | None:
            own = {text for text, _ in product}
            larger = (each for each in self.terms if own <= set(each))
            return next(
                (t for t in larger if all(self.factors[f].levels is not None for f in set(t) - own)), None
            )

        return replace(self, products=[each for each in self.products if owner(each) == term])

    def apply(self, table: pd.DataFrame) -> Float[np.ndarray, "rows width"]:
        return self.fill({text: variable.apply(table) for text, variable in self.factors.items()}, len(table))

    def fill(self, values: dict[str, np.ndarray], rows: int) -> Float[np.ndarray, "rows width"]:
        """The matrix, from each variable's numbers or codes."""
        matrix = memory.aligned((rows, self.width))
        block = max(BLOCK_ENTRIES // max(self.width, 1), 1024)
        codings = {key: self.factors[key[0]].coding(key[1])[0] for each in self.products for key in each}
        # The code -1 picks a last row of NaN.
        codings = {key: c if c is None else np.vstack([c, c[:1] * np.nan]) for key, c in codings.items()}
        for start in range(0, rows, block):
            out = matrix[start : start + block]
            column = 0
            for product in self.products:
                result = np.ones((1, 1))
                for position, key in enumerate(product):
                    part = values[key[0]][start : start + block]
                    coding = codings[key]
                    part = part.reshape(len(out), -1) if coding is None else coding[part]
                    if position:
                        result = (part[:, :, None] * result[:, None, :]).reshape(len(out), -1)
                    else:
                        result = part
                out[:, column : column + result.shape[1]] = result
                column += result.shape[1]
        return matrix


def limit_width(terms: Terms, variables: dict[str, Variable], limit: int, what: str) -> str:
    """Refuses terms that have too many columns however they are coded. Returns advice for having fewer."""
    used = {text: variables[text] for term in terms for text in term}
    n_levels = {text: len(variable.levels) for text, variable in used.items() if variable.levels is not None}
    remedy = ""
    if n_levels:
        largest = max(n_levels, key=lambda text: n_levels[text])
        name = used[largest].name
        remedy = f"{name} has {n_levels[largest]:,} categories, and if it is an id it belongs in (1 | {name})"
    width = sum(math.prod(used[text].size(True) for text in term) for term in terms)
    limits.enforce(width, limit, what, remedy)
    return remedy


def learn(
    terms: Terms, variables: dict[str, Variable], limit: int, what: str, diagonal: bool = False
) -> Recipe:
    """The recipe for these terms, from variables that have seen the training rows."""
    remedy = limit_width(terms, variables, limit, what)
    used = {text: variables[text] for term in terms for text in term}
    factors = {text for text, variable in used.items() if variable.levels is not None}
    booleans = {text for text, variable in used.items() if variable.boolean}
    recipe = Recipe(used, margins.code(terms, factors, booleans, diagonal), terms)
    limits.enforce(recipe.width, limit, what, remedy)
    return recipe


def _first_fastest(parts: list[list[str]]) -> list[tuple[str, ...]]:
    """Every choice of one name from each part, with the first part varying fastest."""
    return [each[::-1] for each in itertools.product(*parts[::-1])]
