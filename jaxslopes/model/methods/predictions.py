"""A model's methods that give a value for each row."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxslopes.errors import InputError, is_count, warn
from jaxslopes.model.methods.from_r import with_hints
from jaxslopes.model.prediction import new_rows, simulating
from jaxslopes.model.record.distribution import Distribution
from jaxslopes.model.record.parts import Record, Training
from jaxslopes.model.refits.residuals import normalised, quantile_residuals
from jaxslopes.model.reports import estimates, robust


class Predictions:
    _record: Record
    _training: Training | None

    def fitted(self, *, index: str | None = None) -> pd.Series:
        """The response's mean for each row used, with any zeros. An ordinal category counts as its number or rank.

        Args:
            index: `"labels"` for the table's own index, so that the result aligns with it, or `"positions"` to
                count from 0. The default is positions, with a warning if the two differ.

        Examples:
            >>> model.fitted().head(2).round(1).tolist()
            [253.7, 273.3]
        """
        values = self._rows().predictor
        if self._record.generalised:
            values = Distribution.of_fit(self._record, self._rows()).mean(values)
        return pd.Series(values, index=self._index(index), name="fitted", copy=True)

    @with_hints
    def residuals(self, *, index: str | None = None, kind: str = "response", seed: int = 0) -> pd.Series:
        """For each row used, with the same choice of `index` as `fitted`.

        Args:
            kind: `"response"` for the response less `fitted`; `"pearson"` for that over the row's own standard
                deviation; `"normalised"` for those with any `correlation` taken out too, by holding each against the
                earlier ones of its series; or `"quantile"` for residuals that are standard normal if the model is
                right. Those hold each response against what all other rows predict for it, and are NaN if the
                others say nothing of it.
            seed: Fixes the quantile residuals of a discrete response, which are random.

        Examples:
            >>> model.residuals().head(2).round(1).tolist()
            [-4.1, -14.6]
        """
        if kind not in ("response", "pearson", "normalised", "normalized", "quantile") or not is_count(
            seed, 0
        ):
            raise InputError(
                'kind must be "response", "pearson", "normalised" or "quantile", and seed an integer of at least 0, '
                f"not {kind!r} and {seed!r}"
            )
        if kind == "quantile":
            values = quantile_residuals(self._record, self._rows(), seed)
        elif kind in ("normalised", "normalized"):
            values = normalised(self._record, self._rows())
        else:
            values = estimates.residuals(self._record, self._rows(), kind)
        return pd.Series(values, index=self._index(index), name="residual")

    @with_hints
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
        df: str | float = "satterthwaite",
    ) -> Any:
        """One value for each row of `new`, in order: NaN where a covariate is missing.

        A new or missing id has an effect of zero.

        Args:
            level: The intervals' coverage.
            exclude: Grouping factors to leave out, or `"all"`, from a hurdle too. Their columns are not needed.
            interval: `"confidence"` for the row's mean, or `"prediction"` for a new response. The result is then a
                DataFrame of `prediction`, `std_error`, `lower` and `upper`, and not an array. A prediction interval
                has each row's own residual variance, so it needs the columns that this depends on: those of
                `weights`, `dispersion` or `variances`, and the visit under a `us` correlation.
            scale: `"response"` for the mean, or `"link"` for the linear predictor. On the first, an ordinal model
                gives a DataFrame with each category's probability. With `zero_inflation` or a `hurdle`, that mean
                counts the zeros; `"zero"` gives the probability of a zero from that part, and `"conditional"` the
                mean without it, which for a hurdle is the mean above zero. Each needs only the columns that it
                depends on.
            average: Average a generalised model's mean over all that is uncertain in the row's effects, those of
                new levels included, in place of taking them at their predicted values.
            given: A table of rows with the response, from which levels that the fit never saw get their effects.
                Known levels, the fixed effects and the variances stay as they were fitted. With `correlation`, a
                row in the same series as given rows also gets the mean and variance of its residual given theirs,
                whether or not the fit saw that series. For one that it saw, give its fitted rows too.
            df: The intervals' degrees of freedom, in place of Satterthwaite's. `math.inf` gives normal intervals,
                as metafor does.

        Examples:
            >>> model.predict({"Days": [5, 5], "Subject": [308, "new"]}).round(1).tolist()
            [352.0, 303.7]
        """
        if interval:
            robust.warn_not_robust(
                self._record, "a prediction's interval", "means(at=) gives robust ones for means"
            )
        return new_rows.predict(self._record, new, exclude, interval, level, scale, average, given, df)

    @with_hints
    def simulate(self, new: Any, *, draws: int = 1, seed: int = 0, conditional: bool = False) -> np.ndarray:
        """Responses for the rows of `new` at the fitted parameters, of shape (rows, draws).

        Every level gets new effects in each draw, unless `conditional` keeps those that the fit predicted.
        Residuals are always new, with each row's own variance and any correlation within its series.
        So are the zeros of `zero_inflation` or a `hurdle`. The rows need the columns of those and of `dispersion`.
        A `cbind` response gives the successes, and an ordinal one each category's number, or else its rank.

        Examples:
            >>> model.simulate(sleep, draws=3).shape
            (180, 3)
        """
        return simulating.simulate(self._record, new, draws, seed, conditional)

    def _rows(self) -> Training:
        """The training rows, which a loaded model lacks."""
        if self._training is None:
            raise InputError("a saved model holds no training rows; call predict on the data, and subtract")
        return self._training

    def _index(self, index: str | None) -> Any:
        """The index for a result with a value for each row used."""
        rows = self._rows().rows
        labels = self._rows().labels
        if index not in (None, "labels", "positions"):
            raise InputError(f'index must be "labels" or "positions", not {index!r}')
        if index is None and not labels.equals(pd.RangeIndex(len(labels))):
            warn(
                "the result is indexed by position, and the table has another index, so pandas would align the two "
                'wrongly; choose index="labels" or index="positions"'
            )
        return labels[rows.to_numpy()] if index == "labels" else rows.to_numpy()
