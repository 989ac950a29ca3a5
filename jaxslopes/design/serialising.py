"""A blueprint as JSON's types, and back. `docs/saving.md` describes the layout."""

from typing import Any

import numpy as np
import pandas as pd

from jaxslopes.design import algebra, limits
from jaxslopes.design.blueprint import Blueprint, Group, Part
from jaxslopes.design.categories import Contrast
from jaxslopes.design.grid import Axis
from jaxslopes.design.matrix import Factor, Recipe

KINDS = {"i": "integer", "f": "float", "b": "boolean", "M": "date"}
TYPES = {"integer": int, "float": float, "boolean": bool, "date": str, "text": str}


def to_json(blueprint: Blueprint) -> dict[str, Any]:
    groups = [
        {
            "factors": group.factors,
            "levels": list(map(_from_levels, group.levels)),
            "parts": [
                {"recipe": _from_recipe(part.recipe), "diagonal": part.diagonal} for part in group.parts
            ],
        }
        for group in blueprint.groups
    ]
    recipes = {"fixed": _from_recipe(blueprint.fixed), "offsets": _from_recipe(blueprint.offsets)}
    axes = (
        None
        if blueprint.axes is None
        else {name: [_from_levels(axis.values), axis.limits] for name, axis in blueprint.axes.items()}
    )
    added = {"axes": axes, "response_state": blueprint.response_state}
    return {"formula": blueprint.formula, "weights": blueprint.weights, **recipes, "groups": groups, **added}


def from_json(saved: dict[str, Any], legacy: bool) -> Blueprint:
    """The file is not trusted. Anything amiss raises. `legacy` is for format 1."""
    groups = []
    limits.enforce(len(saved["groups"]), limits.RANDOM_TERMS, "the number of random terms")
    for each in saved["groups"]:
        parts = [
            Part(_recipe(p["recipe"], limits.TERM_COLUMNS, legacy), typed(p["diagonal"], bool))
            for p in each["parts"]
        ]
        group = Group(
            [typed(name, str) for name in each["factors"]], list(map(_levels, each["levels"])), parts
        )
        limits.enforce(sum(group.blocks), limits.TERM_COLUMNS, "the number of random columns")
        if not (
            len(group.levels) == len(group.factors) and group.index.is_unique and len(group.index) and parts
        ):
            raise ValueError("a grouping factor's levels are inconsistent")
        groups.append(group)
    fixed, offsets = (_recipe(saved[name], limits.FIXED_COLUMNS, legacy) for name in ("fixed", "offsets"))
    axes, state = (typed(saved.get(name), dict | None) for name in ("axes", "response_state"))
    axes = axes and {
        name: Axis(_levels(values), [typed(each, float) for each in ends])
        for name, (values, ends) in axes.items()
    }
    recipes = [fixed, offsets, *(part.recipe for group in groups for part in group.parts)]
    if axes is not None and set(axes) != {name for recipe in recipes for name in recipe.reads}:
        raise ValueError("its reference grid is inconsistent")
    _check_state(state or {})
    return Blueprint(
        typed(saved["formula"], str), typed(saved["weights"], str | None), fixed, offsets, groups, axes, state
    )


def typed(value: Any, kind: Any) -> Any:
    if not isinstance(value, kind):
        raise TypeError(f"a value has the wrong type, {type(value).__name__}")
    return value


def _from_recipe(recipe: Recipe) -> dict[str, Any]:
    factors = [
        {
            "text": factor.text,
            "state": factor.state,
            "width": factor.width,
            "levels": None if factor.levels is None else _from_levels(factor.levels),
            "contrast": [factor.contrast.kind, factor.contrast.base],
            "suffixes": factor.suffixes,
            "constants": factor.constants,
            "boolean": factor.boolean,
            "legacy": factor.legacy,
        }
        for factor in recipe.factors.values()
    ]
    return {"factors": factors, "products": recipe.products, "terms": recipe.terms}


def _check_state(states: dict[str, Any]) -> None:
    for value in (value for state in states.values() for value in state.values()):
        if not isinstance(value, list) or set(map(type, value)) != {str}:
            limits.enforce(np.asarray(value, float).size, 4 * limits.BASIS_COLUMNS, "the size of a basis")


def _factor(saved: dict[str, Any]) -> Factor:
    kind, base = saved["contrast"]
    _check_state(saved["state"])
    levels = None if saved["levels"] is None else _levels(saved["levels"])
    if kind not in algebra.CONTRASTS or not (levels is None or (len(levels) and levels.is_unique)):
        raise ValueError("a category is inconsistent")
    factor = Factor(
        typed(saved["text"], str),
        saved["state"],
        typed(saved["width"], int),
        levels,
        Contrast(kind, typed(base, str | None)),
        [typed(each, str) for each in typed(saved["suffixes"], list)],
        [typed(each, str) for each in typed(saved["constants"], list)],
        typed(saved["boolean"], bool),
        typed(saved["legacy"], bool),
    )
    if len(factor.suffixes) not in (0, factor.width) or factor.width < 0 or not factor.reads:
        raise ValueError("a factor's columns are inconsistent")
    return factor


def _recipe(saved: dict[str, Any], limit: int, legacy: bool) -> Recipe:
    added = {"suffixes": [], "constants": [], "boolean": False, "legacy": True} if legacy else {}
    factors = {each["text"]: _factor(each | added) for each in saved["factors"]}
    products = [[(text, typed(coded, bool)) for text, coded in each] for each in saved["products"]]
    terms = ([text for text, _ in each] for each in products) if legacy else saved["terms"]
    recipe = Recipe(factors, products, [tuple(factors[text].text for text in term) for term in terms])
    limits.enforce(
        max(map(len, recipe.products), default=0), limits.INTERACTION, "the size of an interaction"
    )
    limits.enforce(recipe.width, limit, "the number of columns")
    return recipe


def _from_levels(levels: pd.Index) -> dict[str, Any]:
    kind = KINDS.get(levels.dtype.kind, "text")
    return {
        "kind": kind,
        "values": [each.isoformat() for each in levels] if kind == "date" else levels.tolist(),
    }


def _levels(saved: dict[str, Any]) -> pd.Index:
    kind, values = TYPES[saved["kind"]], typed(saved["values"], list)
    if set(map(type, values)) - {kind}:
        raise TypeError("a level has the wrong type")
    return (
        pd.to_datetime(values, format="ISO8601") if saved["kind"] == "date" else pd.Index(values, dtype=kind)
    )
