"""What the maketables package looks for in a model, to set it in LaTeX, Word or HTML."""

from typing import Any

import numpy as np
import pandas as pd

from jaxslopes.model.record.parts import Record
from jaxslopes.model.refits import parameters
from jaxslopes.model.reports import estimates

COLUMNS = {
    "estimate": "b",
    "std_error": "se",
    "statistic": "t",
    "p_value": "p",
    "lower": "ci95l",
    "upper": "ci95u",
}

LABELS = {
    "N": "Observations",
    "ll": "Log-likelihood",
    "aic": "AIC",
    "bic": "BIC",
    "r2_marginal": "Marginal R²",
    "r2_conditional": "Conditional R²",
}


class ForMaketables:
    _record: Record

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        return pd.DataFrame(estimates.fixed_effects(self._record))[list(COLUMNS)].rename(columns=COLUMNS)

    @property
    def __maketables_depvar__(self) -> str:
        return self._record.blueprint.response.strip("`")

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return [key for key in _statistics(self._record) if key not in LABELS or key == "N"]

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return LABELS

    def __maketables_stat__(self, key: str) -> Any:
        return _statistics(self._record).get(key)


def _statistics(record: Record) -> dict[str, Any]:
    """The numbers that go under a table's coefficients.

    The variances come last, since maketables appends those that only a later model has.
    """
    facts = record.facts
    found: dict[str, Any] = {"N": facts.n_obs, "ll": facts.log_likelihood, **estimates.criteria(record)}
    found |= {f"r2_{name}": value for name, value in estimates.r_squared(record).items()}
    found["REML log-likelihood" if facts.method == "reml" else "Log-likelihood"] = facts.log_likelihood
    found |= {f"Levels of {group.name}": len(group.levels[0]) for group in record.blueprint.groups}
    variances = [each for each in parameters.parameters(record, None) if each.kind != "fixed"]
    for each in sorted(variances, key=lambda each: bool(each.columns)):
        found["Residual sd" if each.kind == "sigma" else each.name.replace(" | ", "; ")] = (
            parameters.estimate(record, each)
        )
    return {key: value for key, value in found.items() if value is not None and not np.isnan(value)}
