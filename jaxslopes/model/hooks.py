"""What the maketables package looks for in a model, to set it in LaTeX, Word or HTML."""

from typing import Any

import numpy as np
import pandas as pd

from jaxslopes.model import reports
from jaxslopes.model.record import Record
from jaxslopes.model.refits import parameters

COLUMNS = {
    "estimate": "b",
    "std_error": "se",
    "statistic": "t",
    "p_value": "p",
    "lower": "ci95l",
    "upper": "ci95u",
}


class ForMaketables:
    _record: Record

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        return pd.DataFrame(reports.fixed_effects(self._record))[list(COLUMNS)].rename(columns=COLUMNS)

    @property
    def __maketables_depvar__(self) -> str:
        return self._record.blueprint.response.strip("`")

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return [
            key for key in _statistics(self._record) if key not in ("bic", "r2_marginal", "r2_conditional")
        ]

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        labels = {key: key.replace(" | ", "; ") for key in _statistics(self._record)}
        labels |= {
            "N": "Observations",
            "ll": "Log-likelihood",
            "aic": "AIC",
            "bic": "BIC",
            "sigma": "Residual sd",
        }
        return labels | {"r2_marginal": "Marginal R²", "r2_conditional": "Conditional R²"}

    def __maketables_stat__(self, key: str) -> Any:
        return _statistics(self._record).get(key)


def _statistics(record: Record) -> dict[str, Any]:
    variances = (each for each in parameters.parameters(record, None) if each.kind != "fixed")
    found: dict[str, Any] = {each.name: parameters.estimate(record, each) for each in variances}
    found |= {f"Levels of {group.name}": len(group.levels[0]) for group in record.blueprint.groups}
    found |= {"N": record.facts.n_obs, "ll": record.facts.log_likelihood, **reports.criteria(record)}
    found |= {f"r2_{name}": value for name, value in reports.r_squared(record).items()}
    return {key: value for key, value in found.items() if value is not None and not np.isnan(value)}
