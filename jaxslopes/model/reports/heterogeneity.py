"""How far a meta-analysis's studies differ, beyond their known sampling variances."""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxslopes.model.record.mean_variances import mean_variances
from jaxslopes.model.record.parts import Record


class Heterogeneity(NamedTuple):
    tau2: float  # the variance that all random terms add to a row
    i2: float  # the share of a typical row's variance that is not sampling error
    q: float  # Cochran's
    df: int
    p_value: float


def heterogeneity(record: Record) -> Heterogeneity | None:
    """What the fixed effects leave, as metafor gives it. It is None unless the residuals are independent and known.

    I² is τ² over τ² plus Higgins and Thompson's typical variance. With no random term it is `(Q - df) / Q`.
    """
    if not (record.residual and record.residual.heterogeneity):
        return None
    q, typical = record.residual.heterogeneity
    df = record.facts.n_obs - int(np.sum(~record.fixed.dropped))
    tau2 = float(mean_variances(record).random)
    i2 = tau2 / (tau2 + typical) if record.random else 1 - df / max(q, df)
    return Heterogeneity(tau2, i2, q, df, float(special.chdtrc(df, q)))
