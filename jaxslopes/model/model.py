"""A fitted model, with names on its numbers."""

from typing import Any

import pandas as pd

from jaxslopes.design.build import Group
from jaxslopes.engine.infer import Inference
from jaxslopes.engine.solution import Solution
from jaxslopes.model.summary import summarise


class Model:
    """What `lmm` returns."""

    def __init__(
        self,
        formula: str,
        n_obs: int,
        fixed: list[str],
        groups: list[Group],
        solution: Solution,
        inference: Inference,
    ) -> None:
        self.formula, self.n_obs, self.method = formula, n_obs, solution.method
        self.converged = bool(inference.converged)
        self._fixed, self._groups, self._solution, self._inference = fixed, groups, solution, inference

    def fixef(self) -> pd.DataFrame:
        """The fixed effects, with their standard errors and tests."""
        inference = self._inference
        columns = {
            "estimate": self._solution.beta,
            "std_error": inference.standard_errors,
            "statistic": inference.statistics,
            "p_value": inference.p_values,
        }
        return pd.DataFrame(columns, index=self._fixed)[~self._solution.dropped]

    def ranef(self) -> dict[str, pd.DataFrame]:
        """Each grouping factor's predicted effects, one row a level."""
        return {
            group.name: pd.DataFrame(effects, index=group.levels, columns=group.columns)
            for group, effects in zip(self._groups, self._solution.effects, strict=True)
        }

    def to_dict(self) -> dict[str, Any]:
        """The main results as plain data, ready for JSON."""
        fixed, random = self.fixef(), []
        for group, covariance in zip(self._groups, self._solution.covariances, strict=True):
            start = 0
            for names, _ in group.parts:
                block = covariance[start : start + len(names), start : start + len(names)]
                random.append({"group": group.name, "columns": list(names), "covariance": block.tolist()})
                start += len(names)
        return {
            "formula": self.formula,
            "method": self.method,
            "converged": self.converged,
            "iterations": int(self._solution.iterations),
            "n_obs": self.n_obs,
            "log_likelihood": None,
            "log_likelihood_se": None,
            "sigma2": float(self._solution.sigma2),
            "singular": bool(self._solution.singular.any()),
            "fixed": fixed["estimate"].to_dict(),
            "standard_errors": fixed["std_error"].to_dict(),
            "random": random,
        }

    def summary(self) -> str:
        """The fit as text, laid out as lme4 does."""
        return summarise(self.to_dict(), self.fixef(), self._groups)

    def __repr__(self) -> str:
        return self.summary()
