"""What the `estimators` share: from scikit-learn's arguments to `aidcore.fit`, and back to its attributes."""

from __future__ import annotations

import math
import re
import warnings
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_scalar
from sklearn.utils.validation import _check_sample_weight, check_is_fitted, validate_data

import aidcore
from aidcore.plugin import HostArray

_SPARSE = ["csr", "csc", "coo"]
_FEW_ROWS = 1000  # up to which sorting them costs little beside the fit
_FEW_COLUMNS = 100  # of a sparse matrix with few rows, which then fills less than a megabyte


class Regressor(RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """Minimises the weighted mean of the pinball loss, plus `alpha`·Σ|coef_|."""

    _kind: ClassVar[str]
    quantile: float
    alpha: float
    fit_intercept: bool

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the coefficients, and prove them optimal.

        Parameters
        ----------
        X : array, sparse matrix or data frame of shape (n_samples, n_features)
            The features, all numbers.
        y : array of shape (n_samples,)
            The target.
        sample_weight : array of shape (n_samples,), default=None
            A weight of zero or more for each row.

        Returns
        -------
        self
            The fitted estimator.
        """
        check_scalar(self.alpha, "alpha", Real, min_val=0, max_val=math.inf, include_boundaries="left")
        result, total = self._solve(*self._checked(X, y, sample_weight), [float(self.alpha)])
        self._store(result, total)
        return self

    def predict(self, X: Any) -> HostArray:
        """Return the fitted quantile for each row of `X`, as an array of shape (n_samples,)."""
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse=_SPARSE, reset=False)
        return np.asarray(X @ self.coef_ + self.intercept_)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _checked(self, X: Any, y: Any, weights: Any) -> tuple[Any, HostArray, HostArray | None]:
        check_scalar(self.quantile, "quantile", Real, min_val=0, max_val=1, include_boundaries="neither")
        check_scalar(self.fit_intercept, "fit_intercept", (bool, np.bool_))
        X, y = validate_data(self, X, y, accept_sparse=_SPARSE, dtype=np.float64, y_numeric=True)
        if weights is not None:
            weights = _check_sample_weight(weights, X, dtype=np.float64, ensure_non_negative=True)
        return X, y, weights

    def _solve(
        self, X: Any, y: HostArray, weights: HostArray | None, alphas: list[float] | None
    ) -> tuple[aidcore.Result, float]:
        """A fit for each of `alphas`, or of an automatic path; and the total weight."""
        total = len(y) if weights is None else float(weights.sum())
        penalties = [alpha * total for alpha in alphas or ()]
        X, y, weights = _canonical(X, y, weights)
        result = aidcore.fit(
            self._kind,
            X,
            y,
            weights=weights,
            quantile=float(self.quantile),
            l1_penalty=penalties[0] if len(penalties) == 1 else penalties or "auto",
            intercept=bool(self.fit_intercept),
            run={name: value for name, value in self._limits().items() if value not in (None, math.inf)},
            **self._options(),
        )
        if result.status != "optimal":
            warnings.warn(
                f"{type(self).__name__} ended as {result.status!r} before it proved its fit optimal. "
                "The best fit found is kept: compare objective_ with bound_, or raise the limit.",
                ConvergenceWarning,
                stacklevel=3,
            )
        return result, total

    def _options(self) -> dict[str, Any]:
        """The problem's options, beyond those that all estimators have."""
        return {}

    def _limits(self) -> dict[str, Any]:
        """Keys of a spec's `run`."""
        return {"tolerance": self.tol, "max_iterations": self.max_iter, "time_limit": self.time_limit}

    def _store(self, result: aidcore.Result, total: float) -> None:
        fit = result.fits[0]
        # A limit may come before any point is found. Zero is feasible for all three problems.
        coefficients = np.zeros(len(fit.names)) if fit.coefficients is None else fit.coefficients
        self.coef_ = coefficients[int(self.fit_intercept) :].copy()
        self.intercept_ = float(coefficients[0]) if self.fit_intercept else 0.0
        self.status_, self.gap_, self.n_iter_ = fit.status, fit.gap, fit.iterations
        self.objective_ = None if fit.objective is None else fit.objective / total
        self.bound_ = None if fit.bound is None else fit.bound / total
        own = {f"'x{at + 1}'": repr(name) for at, name in enumerate(getattr(self, "feature_names_in_", ()))}
        self.warnings_ = tuple(
            re.sub(r"'x\d+'", lambda found: own.get(found[0], found[0]), text) for text in result.warnings
        )


def _canonical(
    features: Any, target: HostArray, weights: HostArray | None
) -> tuple[Any, HostArray, HostArray | None]:
    """A small table often has several optima. With its rows sorted and its repeats merged, the choice among
    them depends neither on the rows' order nor on whether a repeat was given as a weight."""
    if len(target) > _FEW_ROWS:
        return features, target, weights
    if not isinstance(features, np.ndarray):
        if features.shape[1] > _FEW_COLUMNS:
            return features, target, weights
        features = features @ np.eye(features.shape[1])
    rows = np.ascontiguousarray(np.column_stack([features, target]), np.float64)
    if features.shape[1] <= _FEW_COLUMNS:
        rows, places = np.unique(rows, axis=0, return_inverse=True)
    else:  # long rows are far quicker to compare as bytes
        distinct, places = np.unique(rows.view(f"V{rows[0].nbytes}").ravel(), return_inverse=True)
        rows = distinct.view(np.float64).reshape(len(distinct), -1)
    return rows[:, :-1], rows[:, -1], np.bincount(places.ravel(), weights)
