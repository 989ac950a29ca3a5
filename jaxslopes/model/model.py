"""A fitted model, with names on its numbers."""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxslopes.errors import InputError, is_count, warn
from jaxslopes.hypotheses import WaldTest
from jaxslopes.model import distribution, new_rows, plots, reports, storage, wald
from jaxslopes.model.record import Record, Training
from jaxslopes.model.summary import Summary, summarise

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Model:
    """What `lmm`, `glmm` and `load` return.

    Attributes:
        formula, method, solver, n_obs, converged, singular, sigma2: As the summary shows them.
        jit: Whether the fit ran compiled code.
        log_likelihood, log_likelihood_se, aic, bic: None for `vem` and `backfit`.
        family, link: `"gaussian"` and `"identity"` for a linear model. In any other, `sigma2` is 1.
        shape: Of a negative binomial response, and otherwise None.
    """

    def __init__(self, record: Record, training: Training | None) -> None:
        self._record, self._training, facts = record, training, record.facts
        self.formula, self.method, self.solver = record.blueprint.formula, facts.method, facts.solver
        self.n_obs, self.converged, self.singular = facts.n_obs, facts.converged, facts.singular
        self.sigma2, self.log_likelihood = facts.sigma2, facts.log_likelihood
        self.log_likelihood_se, self.jit = facts.log_likelihood_se, facts.jit
        self.aic, self.bic = reports.criteria(record).values()
        fit = record.generalised
        self.family, self.link = (fit.family, fit.link) if fit else ("gaussian", "identity")
        self.shape = fit.parameters[0] if fit and fit.family == "negative_binomial" else None

    def summary(self) -> Summary:
        """The fit as text."""
        return summarise(self._record)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def to_dict(self) -> dict[str, Any]:
        """The main results as plain data, ready for JSON."""
        return reports.as_dict(self._record)

    def fixef(self, *, level: float = 0.95) -> pd.DataFrame:
        """The fixed effects, with standard errors, tests and confidence intervals."""
        return reports.fixed_effects(self._record, level)

    def vcov(self) -> pd.DataFrame:
        """The covariance of the fixed effects."""
        names, kept = self._record.blueprint.fixed.names, ~self._record.fixed.dropped
        return pd.DataFrame(self._record.fixed.covariance, index=names, columns=names).loc[kept, kept]

    def varcorr(self) -> pd.DataFrame:
        """Each variance and covariance, with its standard error and Monte Carlo error."""
        return reports.variance_components(self._record)

    def ranef(self) -> dict[str, pd.DataFrame]:
        """Each grouping factor's predicted effects, one row a level."""
        return self._by_level([random.effects for random in self._record.random])

    def ranef_se(self) -> dict[str, pd.DataFrame]:
        """Their conditional standard deviations, given the data and the fixed effects."""
        return self._by_level(
            [np.sqrt(np.einsum("iaa->ia", r.variances).clip(0)) for r in self._record.random]
        )

    def conditional_variances(self) -> dict[str, np.ndarray]:
        """Each level's conditional covariance, of shape (levels, q, q), in the order of `ranef`."""
        groups = zip(self._record.blueprint.groups, self._record.random, strict=True)
        return {group.name: random.variances.copy() for group, random in groups}

    def coef(self) -> dict[str, pd.DataFrame]:
        """Each level's coefficients: the fixed effects plus its own."""
        fixed, coefficients = self.fixef()["estimate"], {}
        recipe = self._record.blueprint.fixed
        spelt = dict(zip(recipe.keys, recipe.names, strict=True))
        for group, (name, effects) in zip(self._record.blueprint.groups, self.ranef().items(), strict=True):
            effects.columns = [
                spelt.setdefault(*each) for each in zip(group.keys, group.columns, strict=True)
            ]
            effects = effects.T.groupby(level=0, sort=False).sum().T
            columns = fixed.index.union(effects.columns, sort=False)
            coefficients[name] = effects.reindex(columns=columns, fill_value=0) + fixed.reindex(
                columns, fill_value=0
            )
        return coefficients

    def fitted(self, *, index: str | None = None) -> pd.Series:
        """The response's mean for each row used. An ordinal category counts as its number, or else as its rank.

        Args:
            index: `"labels"` for the table's own index, so that the result aligns with it, or `"positions"` to
                count from 0. The default is positions, with a warning if the two differ.
        """
        fit, eta = self._record.generalised, self._rows().predictor
        values = distribution.moments(fit, eta)[0] if fit else eta
        return pd.Series(values, index=self._index(index), name="fitted", copy=True)

    def residuals(self, *, index: str | None = None, kind: str = "response", seed: int = 0) -> pd.Series:
        """For each row used, with the same choice of `index` as `fitted`.

        Args:
            kind: `"response"` for the response less `fitted`; `"pearson"` for that over its standard deviation; or
                `"quantile"` for residuals that are standard normal if the model is right.
            seed: Fixes the quantile residuals of a discrete response, which are random.
        """
        if kind not in ("response", "pearson", "quantile") or not is_count(seed, 0):
            raise InputError(
                f'kind must be "response", "pearson" or "quantile", and seed an integer of at least 0, not {kind!r} and {seed!r}'
            )
        values = reports.residuals(self._record, self._rows(), kind, seed)
        return pd.Series(values, index=self._index(index), name="residual")

    def ratios(self, *, level: float = 0.95) -> pd.DataFrame:
        """The exponentials of the fixed effects, with intervals: odds, rate or hazard ratios, by the link."""
        return reports.ratios(self._record, level)

    def thresholds(self, *, level: float = 0.95) -> pd.DataFrame:
        """An ordinal model's thresholds, with standard errors and intervals."""
        return reports.thresholds(self._record, level)

    def overdispersion(self) -> reports.Overdispersion:
        """Tests whether counts vary more than their family allows, by the sum of squared Pearson residuals."""
        if (test := reports.overdispersion(self._record)) is None:
            raise InputError(
                "only counts, and binomial responses with several trials, can show overdispersion"
            )
        return test

    def r_squared(self) -> dict[str, float]:
        """The share of variance in the fixed effects (`marginal`), and with the random ones (`conditional`)."""
        return reports.r_squared(self._record)

    def ols(self) -> pd.DataFrame:
        """What OLS would report, with its naivety and inefficiency and the combinations that maximise them."""
        return reports.ols_comparison(self._record)

    def wald(self, hypotheses: str | Sequence[str | Mapping[str, float]]) -> WaldTest:
        """Tests that all are zero: coefficients by name, every column of a term, or combinations as dicts."""
        return wald.by_name(self._record, hypotheses)

    def predict(
        self,
        new: Any,
        *,
        exclude: str | Sequence[str] = (),
        interval: str | None = None,
        level: float = 0.95,
        scale: str = "response",
        average: bool = False,
    ) -> Any:
        """One value for each row of `new`, in order: NaN where a covariate is missing.

        A new or missing id has an effect of zero.

        Args:
            exclude: Grouping factors to leave out, or `"all"`. Their columns are not needed.
            interval: `"confidence"` for the row's mean, or `"prediction"` for a new response. The result is then a
                DataFrame of `prediction`, `std_error`, `lower` and `upper`, and not an array.
            scale: `"response"` for the mean, or `"link"` for the linear predictor. On the first, an ordinal model
                gives a DataFrame with each category's probability.
            average: Average a generalised model's mean over all that is uncertain in the row's effects, those of
                new levels included, in place of taking them at their predicted values.
        """
        return new_rows.predict(self._record, new, exclude, interval, level, scale, average)

    def simulate(self, new: Any, *, draws: int = 1, seed: int = 0, conditional: bool = False) -> np.ndarray:
        """Responses for the rows of `new` at the fitted parameters, of shape (rows, draws).

        Every level gets new effects in each draw, unless `conditional` keeps those that the fit predicted.
        A `cbind` response gives the successes, and an ordinal one each category's number, or else its rank.
        """
        return new_rows.simulate(self._record, new, draws, seed, conditional)

    def plot(self, kind: str = "effects", *, group: str | None = None, column: str | None = None) -> "Figure":
        """A matplotlib figure of `"effects"`, `"lines"`, `"residuals"`, `"convergence"` or `"ols"`.

        `group` and `column` choose what the first two show. By default it is the first factor that has any.
        """
        if kind == "residuals":
            return plots.residuals(self._record, self._rows())
        return plots.draw(self._record, kind, group, column)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes one file of plain data, with no training rows, for `jaxslopes.load`."""
        storage.save(self._record, path)

    def _by_level(self, arrays: list[np.ndarray]) -> dict[str, pd.DataFrame]:
        return {
            group.name: pd.DataFrame(array, index=group.index, columns=group.columns, copy=True)
            for group, array in zip(self._record.blueprint.groups, arrays, strict=True)
        }

    def _rows(self) -> Training:
        if self._training is None:
            raise InputError("a saved model holds no training rows; call predict on the data, and subtract")
        return self._training

    def _index(self, index: str | None) -> Any:
        rows, labels = self._rows().rows, self._rows().labels
        if index not in (None, "labels", "positions"):
            raise InputError(f'index must be "labels" or "positions", not {index!r}')
        if index is None and not labels.equals(pd.RangeIndex(len(labels))):
            warn(
                "the result is indexed by position, and the table has another index, so pandas would align the two "
                'wrongly; choose index="labels" or index="positions"'
            )
        return labels[rows.to_numpy()] if index == "labels" else rows.to_numpy()


def load(path: str | os.PathLike[str]) -> Model:
    """Opens a model that `Model.save` wrote, in this release or an earlier one."""
    return Model(storage.read(path), None)
