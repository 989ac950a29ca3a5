"""The coefficients of a formula for something other than the mean, such as the dispersion."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxslopes import text
from jaxslopes.design.matrices.submodel import Submodel
from jaxslopes.design.tables import levels
from jaxslopes.hypotheses import p_values
from jaxslopes.model.record.parts import Record

MOST_CELLS = 24


class Coefficients(NamedTuple):
    recipe: Submodel
    values: Float[np.ndarray, " d"]
    perturbations: Float[np.ndarray, "perturbations d"]

    @property
    def errors(self) -> Float[np.ndarray, " d"]:
        errors = np.linalg.norm(self.perturbations, axis=0)
        return np.where(errors > 0, errors, np.nan)

    def as_dict(self) -> dict[str, Any]:
        """Its entry in `Model.to_dict`."""
        columns = {"fixed": self.values, "standard_errors": self.errors}
        return {
            key: dict(zip(self.recipe.names, each.tolist(), strict=True)) for key, each in columns.items()
        }

    def lines(self) -> list[str]:
        """The summary's table, with z-tests."""
        errors = self.errors
        columns = {
            "": self.recipe.names,
            "Estimate": text.column(self.values, errors, 4),
            "Std. Error": text.column(errors, errors, 4),
            "z value": text.decimals(self.values / errors, 2),
            "Pr(>|z|)": text.p_values(p_values(self.values / errors, np.inf)),
        }
        return text.align([list(columns), *zip(*columns.values(), strict=True)], left=1)

    def by_cell(self) -> dict[str, float]:
        """The linear predictor in each combination of levels. It is empty if there are many, or any covariate."""
        variables = self.recipe.factors
        if not variables or not all(each.levels is not None or each.boolean for each in variables.values()):
            return {}
        labels = [
            ["False", "True"] if each.levels is None else list(map(levels.label, each.levels))
            for each in variables.values()
        ]
        sizes = list(map(len, labels))
        if math.prod(sizes) > MOST_CELLS:
            return {}
        codes = np.indices(sizes).reshape(len(sizes), -1)
        predictor = self.recipe.fill(dict(zip(variables, codes, strict=True)), codes.shape[1]) @ self.values
        names = (":".join(own[code] for own, code in zip(labels, cell, strict=True)) for cell in codes.T)
        return {
            name: float(value) for name, value in zip(names, predictor, strict=True) if np.isfinite(value)
        }


def dispersion(record: Record) -> Coefficients | None:
    """The dispersion's coefficients, if the model has a formula for it."""
    recipe = record.blueprint.dispersion
    residual = record.residual
    if recipe is None or residual is None:
        return None
    return Coefficients(recipe, residual.values.dispersion, residual.perturbations.dispersion)
