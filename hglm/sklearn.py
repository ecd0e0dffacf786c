"""Mixed models as scikit-learn estimators. They need the extra: ``pip install "hglm[sklearn]"``."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

from hglm._support.typing import Array
from hglm.errors import DataError, FormulaError, ModelError
from hglm.formula.table import Table
from hglm.model import HGLM

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_consistent_length, check_is_fitted, column_or_1d
except ImportError as error:
    message = "hglm.sklearn needs scikit-learn: pip install 'hglm[sklearn]'"
    raise ModuleNotFoundError(message, name="sklearn") from error

__all__ = ["HGLMClassifier", "HGLMRegressor"]


class _Estimator(BaseEstimator):  # type: ignore[misc]
    def __init__(
        self,
        formula: str,
        *,
        family: Any = None,
        link: Any = None,
        random_dist: Any = "normal",
        method: str = "auto",
        reml: bool = False,
        marginal: bool = False,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        self.formula, self.family, self.link, self.random_dist = formula, family, link, random_dist
        self.method, self.reml, self.marginal, self.options = method, reml, marginal, options

    def _fit(self, X: Any, y: Any, sample_weight: Any, family: Any) -> Self:
        if not isinstance(self.formula, str) or "~" in self.formula.strip().removeprefix("~"):
            raise FormulaError(
                'The formula is a right-hand side, such as "x + (1|g)", since fit takes the '
                f"response as y; got {self.formula!r:.60}."
            )
        check_consistent_length(X, y, sample_weight)
        table = _columns(X)
        self.n_features_in_ = table.shape[1]
        self.feature_names_in_ = np.array(table.columns, object)
        response = "y"
        while response in table:
            response += "_"
        options = {"missing": "raise", "context": {}, **(self.options or {})}
        if sample_weight is not None:
            options["freq_weights"] = np.asarray(sample_weight)
        self.results_ = HGLM.from_formula(
            f"{response} ~ {self.formula.strip().removeprefix('~')}",
            table.assign(**{response: y}),
            family=family,
            link=self.link,
            random_dist=self.random_dist,
            **options,
        ).fit(self.method, self.reml, progress=False)
        return self

    def _predict(self, X: Any) -> Array:
        check_is_fitted(self, "results_")
        values: Array = self.results_.predict(_columns(X), marginal=self.marginal).to_numpy()
        if count := np.isnan(values.reshape(len(values), -1)).any(axis=1).sum():
            raise DataError(
                f"{count:,} of {len(values):,} rows have no prediction, as when a value is "
                "missing. Fill those in first, with an imputer say."
            )
        return values.copy()


class HGLMRegressor(RegressorMixin, _Estimator):  # type: ignore[misc]
    """A mixed model that predicts the mean of a response.

    Parameters
    ----------
    formula : str
        A right-hand side in the columns of X, such as ``"x + (1|g)"``. X is a table that holds the
        groups too. The columns of an array are x0, x1 and so on.
    family, link, random_dist
        As for `hglm.hglm`. The default family is gaussian.
    method, reml
        As for `HGLM.fit`.
    marginal : bool
        With False, a group that the fit saw gets its predicted effect, and a new one the effect 0.
        With True, predictions are averaged over the groups, which suits new ones.
    options : dict, optional
        Other arguments of `hglm.hglm`, such as `exposure`, `zero_inflation`, or the `context` that
        holds your own functions. Missing values are refused, unless it has ``missing="drop"``.

    Attributes
    ----------
    results_ : HGLMResults
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model. `sample_weight` counts repeats of each row, as `freq_weights` does."""
        family = "gaussian" if self.family is None else self.family
        if isinstance(family, str) and family.lower() == "ordinal":
            raise ModelError("An ordinal response has no mean. Use HGLMClassifier.")
        return self._fit(X, column_or_1d(y, warn=True), sample_weight, family)

    def predict(self, X: Any) -> Array:
        """Give each row's mean."""
        return self._predict(X)


class HGLMClassifier(ClassifierMixin, _Estimator):  # type: ignore[misc]
    """A mixed model that predicts one of two classes, or of several that are ordered.

    Parameters
    ----------
    formula, link, random_dist, method, reml, marginal, options
        As for `HGLMRegressor`.
    family : {"binomial", "ordinal"}, optional
        The default is binomial. Ordinal classes are numbers, or a pandas categorical in its order.

    Attributes
    ----------
    classes_ : ndarray
        Sorted, as the columns of `predict_proba` are.
    results_ : HGLMResults
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model. `sample_weight` counts repeats of each row, as `freq_weights` does."""
        labels = column_or_1d(y, warn=True)
        check_classification_targets(labels)
        self.classes_, codes = np.unique(labels, return_inverse=True)
        if self.family == "ordinal":
            is_categorical = isinstance(getattr(y, "dtype", None), pd.CategoricalDtype)
            ordered = pd.Categorical(y).remove_unused_categories() if is_categorical else labels
            return self._fit(X, ordered, sample_weight, "ordinal")
        if self.family not in (None, "binomial"):
            raise ModelError(f'family must be "binomial" or "ordinal"; got {self.family!r:.60}.')
        if len(self.classes_) != 2:
            raise DataError(
                f"The binomial family needs two classes, but y has {len(self.classes_)}. For "
                'several that are ordered, use family="ordinal".'
            )
        return self._fit(X, codes, sample_weight, "binomial")

    def predict_proba(self, X: Any) -> Array:
        """Give the probability of each of `classes_`."""
        chances, levels = self._predict(X), self.results_.model.family.levels
        if levels is None:
            return np.column_stack([1 - chances, chances])
        table = pd.DataFrame(chances, columns=list(levels))
        return np.asarray(table.reindex(columns=self.classes_, fill_value=0.0))

    def predict(self, X: Any) -> Array:
        """Give each row's likeliest class."""
        places = self.predict_proba(X).argmax(axis=1)
        return np.asarray(self.classes_[places])


def _columns(X: Any) -> pd.DataFrame:
    if isinstance(X, np.ndarray | list) and np.ndim(X) == 2:
        return pd.DataFrame(X).add_prefix("x").infer_objects()
    if isinstance(X, pd.DataFrame):
        return X
    table = Table(X)
    return pd.DataFrame({name: table.raw(name) for name in table.names})
