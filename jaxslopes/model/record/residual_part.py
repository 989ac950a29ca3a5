"""Makes the part of a record that describes correlated, unequal or known residuals."""

import numpy as np
from jaxtyping import Bool, Float
from scipy import sparse

from jaxslopes.design.matrices.build import Design
from jaxslopes.engine.analysis import Analysis, Correlation, ResidualParameters
from jaxslopes.model.record.parts import Residual


def residual_part(design: Design, analysis: Analysis) -> Residual | None:
    """It is None if the residuals are independent, with one variance to estimate."""
    if design.residuals is None:
        return None
    assert analysis.residuals is not None
    correlation = design.residuals.correlation
    known = bool(design.residuals.known)
    values, perturbations = (ResidualParameters(*map(np.asarray, each)) for each in analysis.residuals)
    return Residual(
        values=values,
        perturbations=perturbations,
        determined=_determined(correlation),
        known=known,
        heterogeneity=_heterogeneity(design, analysis) if known and correlation is None else [],
    )


def _determined(correlation: Correlation | None) -> Bool[np.ndarray, "v v"]:
    """`Residual.determined`. A correlation is determined if some series has a pair of rows to show it."""
    if correlation is None:
        return np.zeros((0, 0), bool)
    if correlation.name != "us":
        return np.full((1, 1), np.bincount(correlation.series).max() > 1)
    places = correlation.series, correlation.times.astype(int)
    shape = correlation.series.max() + 1, correlation.n_visits
    seen = sparse.csr_array((np.ones(len(correlation.series)), places), shape=shape)
    return (seen.T @ seen).toarray() > 0


def _heterogeneity(design: Design, analysis: Analysis) -> list[float]:
    """Cochran's Q, which is `yᵀPy`, and the typical sampling variance, `(n - p) / tr P`.

    P is `W - WX(XᵀWX)⁻¹XᵀW`, where W holds the inverses of the known variances.
    """
    weights = design.weights
    assert weights is not None
    kept = ~np.asarray(analysis.solution.dropped)
    df = len(weights) - kept.sum()
    if df < 1:
        return []
    roots = np.sqrt(weights)
    columns: Float[np.ndarray, "rows kept"] = design.X @ np.asarray(analysis.whitening[0])[:, kept]
    orthonormal = np.linalg.qr(roots[:, None] * columns)[0]
    left = roots * design.y
    left -= orthonormal @ (orthonormal.T @ left)
    leverages = np.einsum("np,np->n", orthonormal, orthonormal)
    return [float(left @ left), float(df / (weights @ (1 - leverages)))]
