"""Marginal means that no one linear predictor gives: those that count a zero part, and those of truncated counts.

As in emmeans, the mean is found at every point of the grid, and then averaged. Its errors are by the delta method,
over the coefficients of all parts.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Bool, Float
from scipy import special

from jaxslopes.design.matrices import grid
from jaxslopes.design.matrices.grid import Axis, Cells
from jaxslopes.design.matrices.matrix import Recipe
from jaxslopes.model.comparisons.sampling import broken_aliases
from jaxslopes.model.record import distribution, separation, submodels, views
from jaxslopes.model.record.distribution import Distribution
from jaxslopes.model.record.parts import Record

# Of central differences in a linear predictor.
WIDTH = 1e-4
NONE = Recipe({}, [])


class Predictor(NamedTuple):
    """One part's linear predictor at every point of the grid."""

    columns: Float[np.ndarray, "points d"]  # for its rows of the joint covariance
    values: Float[np.ndarray, " points"]  # NaN where the data do not determine it
    infinite: Bool[np.ndarray, " points"]  # and its error matters to the mean


def parts(record: Record, scale: str) -> dict[str, Record]:
    """The parts on which a mean on this scale depends, with any zero part last."""
    fit = record.generalised
    names = ["zero"] if scale == "zero" else [views.MAIN]
    if scale in ("response", "conditional") and fit and fit.truncated and "dispersion" in fit.submodels:
        names.append("dispersion")
    if scale == "response" and views.has_zero_part(record):
        names.append("zero")
    return {name: views.of_part(record, name) for name in names}


def applies(record: Record, scale: str) -> bool:
    """Whether the mean on this scale is more than the inverse link of one linear predictor."""
    fit = record.generalised
    truncated = fit is not None and fit.truncated
    return (scale == "response" and views.has_zero_part(record)) or (scale == "conditional" and truncated)


def marginal(record: Record, scale: str, axes: dict[str, Axis], names: list[str]) -> Cells:
    """A cell for each combination of `names`, averaged over the other axes.

    Its offset is the mean, and its row of X is that mean's error, in independent parts of variance 1. The row is NaN
    if the mean rests on an infinite estimate, and the offset is too if the data do not determine it.
    """
    fit = record.generalised
    assert fit
    used = parts(record, scale)
    reads = dict.fromkeys(name for each in used.values() for name in each.blueprint.covariates([]))
    every = [*names, *(name for name in reads if name not in names)]
    predictors = {name: _predictor(name, each, axes, every) for name, each in used.items()}

    def mean(moved: str = "", step: float = 0.0) -> Float[np.ndarray, " points"]:
        at = {name: np.nan_to_num(each.values) + step * (name == moved) for name, each in predictors.items()}
        return Distribution(fit, at.get("dispersion"), at.get("zero")).mean(at[views.MAIN])

    labels = grid.marginal(NONE, NONE, axes, names, None).labels

    def averaged(values: np.ndarray) -> np.ndarray:
        return values.reshape(len(values) // len(labels), len(labels), *values.shape[1:]).mean(axis=0)

    slopes = []
    for name, each in predictors.items():
        slope = (mean(name, WIDTH) - mean(name, -WIDTH)) / (2 * WIDTH)
        slopes.append(averaged(slope[:, None] * each.columns))
    errors = np.hstack(slopes) @ _joint_root(record, list(used)).T
    absent = averaged(np.any([np.isnan(each.values) for each in predictors.values()], axis=0)) > 0
    infinite = averaged(np.any([each.infinite for each in predictors.values()], axis=0)) > 0
    errors[absent | infinite] = np.nan
    return Cells(labels, errors, np.where(absent, np.nan, averaged(mean())), np.zeros((len(labels), 0)))


def interval(record: Record, mean: np.ndarray, reach: np.ndarray) -> dict[str, np.ndarray]:
    """Limits that are symmetric on the log scale, or for a share on the logit scale, so that they stay in its range."""
    assert record.generalised
    ends = {"lower": -reach, "upper": reach}
    with np.errstate(all="ignore"):
        if distribution.family_of(record.generalised).plain.multiplicative:
            return {name: mean * np.exp(step / mean) for name, step in ends.items()}
        return {
            name: special.expit(special.logit(mean) + step / (mean * (1 - mean)))
            for name, step in ends.items()
        }


def _predictor(name: str, part: Record, axes: dict[str, Axis], names: list[str]) -> Predictor:
    _, X, offset, _ = grid.marginal(part.blueprint.fixed, part.blueprint.offsets, axes, names, None)
    values = np.where(broken_aliases(part, X).any(axis=1), np.nan, X @ part.fixed.beta + offset)
    if part.part:  # at its limit, such a part leaves a simpler model with errors of its own
        return Predictor(X[:, ~part.fixed.dropped], values, np.zeros(len(X), bool))
    # Where a hurdle is certain to be passed, the mean is the other part's.
    return Predictor(X, values, separation.infinite(part, X) & ((name == views.MAIN) | (values > 0)))


def _joint_root(record: Record, names: list[str]) -> Float[np.ndarray, "errors coefficients"]:
    """A root of the covariance of these parts' coefficients, in this order. A hurdle's are independent of the rest."""
    fit = record.generalised
    assert fit
    places = {views.MAIN: slice(len(record.fixed.beta)), **submodels.places(fit)}
    own = [name for name in names if name in places]
    root = record.fixed.root
    if len(own) > 1:
        chosen = np.concatenate([np.arange(len(fit.parameter_covariance))[places[name]] for name in own])
        root = views.root_of(fit.parameter_covariance[np.ix_(chosen, chosen)])
    return (
        scipy.linalg.block_diag(root, record.hurdle.fixed.root) if record.hurdle and "zero" in names else root
    )
