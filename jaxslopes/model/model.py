"""A fitted model, with names on its numbers."""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxslopes.errors import InputError, is_count, warn
from jaxslopes.hypotheses import Sampling, WaldTest
from jaxslopes.model import distribution, new_rows, plots, reports, singular, storage
from jaxslopes.model.comparisons import anova_table, means, sampling, wald
from jaxslopes.model.comparisons.means import Names, Request
from jaxslopes.model.hooks import ForMaketables
from jaxslopes.model.record import Record, Training
from jaxslopes.model.refits import intervals, random_terms, source, updating
from jaxslopes.model.summary import Summary, summarise

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Model(ForMaketables):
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
        self._adjusted: Sampling | None = None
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

    def fixef(self, *, level: float = 0.95, df: str = "satterthwaite", data: Any = None) -> pd.DataFrame:
        """The fixed effects, with standard errors, tests and confidence intervals. `df` and `data` are as in `anova`."""
        return reports.fixed_effects(self._record, level, self._sampling(df, data))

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

    def wald(self, hypotheses: Any, *, df: str = "satterthwaite", data: Any = None) -> WaldTest:
        """An F-test that several combinations of the fixed effects are all zero.

        Args:
            hypotheses: Names of coefficients or of terms; combinations as dicts, such as `[{"x1": 1, "x2": -1}]`; or
                a matrix with a column for each row of `fixef()`.
            df: As in `anova`, as is `data`.

        Returns:
            `statistic`, `df`, `denominator_df` and `p_value`, as a named tuple. It also has the attribute `estimate`.
        """
        return wald.by_name(self._record, hypotheses, self._sampling(df, data))

    def anova(self, *, type: int = 3, df: str = "satterthwaite", data: Any = None) -> pd.DataFrame:
        """A test of each fixed term, as lmerTest makes it, whatever the contrasts of the fit.

        Args:
            type: 3 tests each term beside all others, and 2 beside all that do not contain it.
            df: `"satterthwaite"`, or `"kenward-roger"` for a linear fit by REML.
            data: The table that was fitted. Only a loaded model needs it, and only for Kenward and Roger's method.
        """
        return anova_table.anova_table(self._record, self._sampling(df, data), type)

    def means(
        self,
        factors: Names = None,
        *,
        by: Names = None,
        at: Mapping[str, Any] | None = None,
        slope: str | None = None,
        scale: str = "link",
        level: float = 0.95,
        df: str = "satterthwaite",
        data: Any = None,
    ) -> pd.DataFrame:
        """Estimated marginal means, as emmeans gives them. One that the data do not determine is NaN.

        Other categories are averaged over with equal weights, and covariates are held at their means.

        Args:
            factors: A column of the table, or a list of them. There is a mean for each combination of levels.
            by: More such columns, which vary more slowly.
            at: Values or levels to use for any column, such as `{"x": [1, 2]}`.
            slope: A covariate. The result is then the mean's slope in it, as from `emtrends`.
            scale: `"response"` transforms a generalised model's means back, after they are averaged.
            df: As in `anova`, as is `data`.
        """
        return means.means(
            self._record, self._sampling(df, data), Request(factors, by, at, slope, level, scale)
        )

    def contrasts(
        self,
        factors: Names,
        *,
        by: Names = None,
        at: Mapping[str, Any] | None = None,
        slope: str | None = None,
        control: Any = None,
        custom: Mapping[str, Sequence[float]] | None = None,
        adjust: str | None = None,
        scale: str = "link",
        level: float = 0.95,
        df: str = "satterthwaite",
        data: Any = None,
    ) -> pd.DataFrame:
        """Compares the marginal means within each group of `by`: by default, every pair. Other options are as in `means`.

        Args:
            control: A level with which to compare each of the others. For several factors, a level of each.
            custom: For each contrast's name, its weight on each mean, in the order of `means(factors)`.
            adjust: `"tukey"`, `"dunnett"`, `"sidak"`, `"holm"`, `"bonferroni"` or `"none"`. The default is Tukey's for
                pairs, Dunnett's against a control, and none for custom contrasts.
            scale: `"response"` gives a generalised model's odds or rate ratios.
        """
        request = Request(factors, by, at, slope, level, scale)
        return means.contrasts(self._record, self._sampling(df, data), request, control, custom, adjust)

    def confint(
        self,
        parameters: Names = None,
        *,
        method: str = "profile",
        level: float = 0.95,
        draws: int = 500,
        seed: int = 0,
        data: Any = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Confidence intervals for the standard deviations, correlations and fixed effects.

        Args:
            parameters: Some of the result's names, such as `"x"` or `"sd(Intercept | g)"`. By default, all.
            method: `"profile"` for the profile likelihood; `"bootstrap"` for percentiles of `draws` parametric refits;
                or `"wald"`, which needs no refit and suits factors with many levels.
            data: The table that was fitted. Only a loaded model needs it.
        """
        return intervals.confint(
            self._record, self._training, parameters, method, level, draws, seed, data, progress
        )

    def ranova(self, *, data: Any = None, progress: bool | None = None) -> pd.DataFrame:
        """A likelihood-ratio test of each random term, which allows for a variance's lower bound of zero."""
        source.require_likelihood(self._record, "ranova")
        return random_terms.ranova(source.source(self._record, self._training, data, "ranova"), progress)

    def principal_components(self) -> dict[str, pd.DataFrame]:
        """Of each grouping factor's covariance: their standard deviations, shares of the variance, and loadings."""
        return singular.principal_components(self._record)

    def simpler_formula(self) -> str | None:
        """For a singular fit, the formula that the summary advises. None if there is none to try."""
        return singular.advice(self._record)[1]

    def update(self, formula: str | None = None, *, data: Any = None, **options: Any) -> "Model":
        """Fits the model again with changes, and returns the new fit.

        Args:
            formula: A dot stands for the old side, as in `". ~ . - x + (1 | item)"`.
            data: Another table. Without it, the fit's own is used, unless that has changed.
            **options: Any of `lmm`'s or `glmm`'s. The others stay as they were.
        """
        from jaxslopes.model.fitting import glmm, lmm  # which import this module

        arguments = updating.arguments(self._record, self._training, formula, data, options)
        return (glmm if "family" in arguments else lmm)(**arguments)

    def predict(
        self,
        new: Any,
        *,
        exclude: str | Sequence[str] = (),
        interval: str | None = None,
        level: float = 0.95,
        scale: str = "response",
        average: bool = False,
        given: Any = None,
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
            given: A table of rows with the response, from which levels that the fit never saw get their effects.
                Known levels, the fixed effects and the variances stay as they were fitted.
        """
        return new_rows.predict(self._record, new, exclude, interval, level, scale, average, given)

    def simulate(self, new: Any, *, draws: int = 1, seed: int = 0, conditional: bool = False) -> np.ndarray:
        """Responses for the rows of `new` at the fitted parameters, of shape (rows, draws).

        Every level gets new effects in each draw, unless `conditional` keeps those that the fit predicted.
        A `cbind` response gives the successes, and an ordinal one each category's number, or else its rank.
        """
        return new_rows.simulate(self._record, new, draws, seed, conditional)

    def plot(
        self, kind: str = "effects", *, group: str | None = None, column: str | None = None, **options: Any
    ) -> "Figure":
        """A matplotlib figure of `"effects"`, `"lines"`, `"means"`, `"residuals"`, `"convergence"` or `"ols"`.

        Args:
            group: The grouping factor for the first two. By default it is the first that has anything to show.
            column: Its random column to show, or the factor whose means to show.
            **options: For `"means"`, those of `means`, such as `by`.
        """
        if kind == "means":
            return plots.means(
                self._record, self.means(column, **options), options.get("slope"), options.get("scale")
            )
        if options:
            raise InputError(f'{next(iter(options))} is an option only of plot("means")')
        if kind == "residuals":
            return plots.residuals(self._record, self._rows())
        return plots.draw(self._record, kind, group, column)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes one file of plain data, with no training rows, for `jaxslopes.load`."""
        storage.save(self._record, path)

    def _sampling(self, df: str, data: Any) -> Sampling:
        if str(df).lower() not in ("satterthwaite", "kenward-roger"):
            raise InputError(f'df must be "satterthwaite" or "kenward-roger", not {df!r}')
        if df.lower() == "satterthwaite":
            return sampling.usual(self._record)
        if self._adjusted is None or data is not None:
            self._adjusted = source.kenward_roger(self._record, self._training, data)
        return self._adjusted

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
