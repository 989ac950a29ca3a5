"""Mixed models as scikit-learn estimators. X is a table that holds the ids beside the covariates."""

from typing import Any, Self

import numpy as np
from jaxtyping import Float

from jaxslopes.design.formula import syntax
from jaxslopes.design.tables.columns import column_names
from jaxslopes.engine.analysis import FAMILIES, Family
from jaxslopes.errors import InputError
from jaxslopes.model.fitting import glmm, lmm

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.utils.validation import check_is_fitted
except ImportError:
    raise ImportError(
        'this needs scikit-learn: install it, or install jaxslopes with its "sklearn" extra'
    ) from None

__all__ = ["MixedClassifier", "MixedRegressor"]

RESPONSE = ".response"
WEIGHT = ".weight"


class _Mixed(BaseEstimator):
    formula: str

    def _fit(self, X: Any, y: np.ndarray, sample_weight: Any) -> Self:
        """Fits `model_` to X's columns, with the response and any weights added under names of their own."""
        if not isinstance(self.formula, str) or "~" in syntax.TOKEN.findall(self.formula):
            raise InputError(
                f"give only the formula's right side, such as 'x + (1 | user)', not {self.formula!r}"
            )
        if isinstance(X, np.ndarray):
            raise InputError(
                'X must be a table with named columns; in a Pipeline, call set_output(transform="pandas")'
            )
        names = column_names(X)
        table = {name: X[name] for name in names} | {RESPONSE: y}
        options = {name: value for name, value in self.get_params().items() if value is not None}
        formula = f"{RESPONSE} ~ {options.pop('formula')}"
        if sample_weight is not None:
            table[WEIGHT] = np.asarray(sample_weight)
            options["weights"] = WEIGHT
            formula += f" - {WEIGHT}" * ("." in syntax.TOKEN.findall(self.formula))
        if options["family"] == "gaussian":
            del options["family"]
        self.model_ = (glmm if "family" in options else lmm)(formula, table, **options, progress=False)
        self.feature_names_in_ = np.array(names, object)
        self.n_features_in_ = len(names)
        return self


class MixedRegressor(RegressorMixin, _Mixed):
    """A linear mixed model, or one for counts. After `fit`, `model_` is what `lmm` or `glmm` returned.

    Args:
        formula: The right side of an lme4 formula, such as `"x + (1 | user)"`.
        family: `"gaussian"`, `"poisson"` or `"negative_binomial"`.
        method: As in `lmm` or `glmm`, like the other options. None is their default.

    Examples:
        >>> from jaxslopes.sklearn import MixedRegressor
        >>> estimator = MixedRegressor("Days + (1 | Subject)").fit(sleep[["Days", "Subject"]], sleep.Reaction)
        >>> round(estimator.score(sleep, sleep.Reaction), 2)
        0.73
    """

    def __init__(
        self,
        formula: str,
        *,
        family: str = "gaussian",
        method: str | None = None,
        solver: str = "auto",
        seed: int = 0,
        tol: float = 1e-6,
    ) -> None:
        self.formula = formula
        self.family = family
        self.method = method
        self.solver = solver
        self.seed = seed
        self.tol = tol

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        family = _family(self.family)
        if family.has_trials or family.has_thresholds:
            raise InputError(f"for the {self.family} family, use MixedClassifier")
        return self._fit(X, _column(y), sample_weight)

    def predict(self, X: Any) -> Float[np.ndarray, " rows"]:
        """Each row's mean. For counts it is averaged over what is uncertain in the effects."""
        check_is_fitted(self)
        return self.model_.predict(X, average=True)


class MixedClassifier(ClassifierMixin, _Mixed):
    """A mixed model for two classes, or for ordered ones. After `fit`, `model_` is what `glmm` returned.

    Args:
        formula: The right side of an lme4 formula, such as `"x + (1 | user)"`.
        family: `"binomial"`, or `"ordinal"` for numbers or an ordered categorical.
        link: As in `glmm`, like the other options.

    Examples:
        >>> from jaxslopes.sklearn import MixedClassifier
        >>> estimator = MixedClassifier("Days + (1 | Subject)").fit(sleep, sleep.Reaction > 300)
        >>> estimator.predict_proba(sleep).shape
        (180, 2)
    """

    def __init__(
        self,
        formula: str,
        *,
        family: str = "binomial",
        link: str | None = None,
        method: str = "ep",
        solver: str = "auto",
        seed: int = 0,
        tol: float = 1e-6,
    ) -> None:
        self.formula = formula
        self.family = family
        self.link = link
        self.method = method
        self.solver = solver
        self.seed = seed
        self.tol = tol

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        labels = _column(y)
        order = getattr(getattr(y, "dtype", None), "ordered", False) and y.dtype.categories
        self.classes_, codes = np.unique(labels, return_inverse=True)
        family = _family(self.family)
        if not (family.has_thresholds or (family.has_trials and len(self.classes_) == 2)):
            raise InputError(
                f'y has {len(self.classes_)} classes; use family="binomial" for two, or "ordinal" for ordered ones'
            )
        if len(self.classes_) > 2 and order is False and labels.dtype.kind not in "iuf":
            raise InputError("ordinal classes must be numbers, or an ordered categorical")
        # scikit-learn keeps classes sorted, which need not be their order.
        self._ranks = (
            np.arange(len(self.classes_))
            if order is False
            else order.get_indexer(self.classes_).argsort().argsort()
        )
        return self._fit(X, self._ranks[codes], sample_weight)

    def predict_proba(self, X: Any) -> Float[np.ndarray, "rows classes"]:
        """Each class's probability, averaged over what is uncertain in the effects."""
        check_is_fitted(self)
        found = np.asarray(self.model_.predict(X, average=True))
        return (found if found.ndim == 2 else np.column_stack([1 - found, found]))[:, self._ranks]

    def predict(self, X: Any) -> np.ndarray:
        """The likeliest class."""
        probabilities = self.predict_proba(X)
        if (missing := np.isnan(probabilities[:, 0])).any():
            raise InputError(f"row {missing.argmax() + 1} has a missing covariate, so it has no class")
        return self.classes_[probabilities.argmax(axis=1)]


def _family(name: Any) -> type[Family]:
    """The family of this name. For any other name it is the base class, which has neither trials nor thresholds."""
    return FAMILIES[name].load() if isinstance(name, str) and name in FAMILIES else Family


def _column(y: Any) -> np.ndarray:
    """y as a vector, even if it was given as a table of one column."""
    y = np.asarray(y)
    return y[:, 0] if y.shape[1:] == (1,) else y
