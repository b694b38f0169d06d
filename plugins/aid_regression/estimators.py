"""scikit-learn estimators for `regression`, `subset` and `sphere`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any, Self

import numpy as np

import aidcore
from aidcore import SpecError
from aidcore.plugin import HostArray, Loss, require, suggest

require("sklearn", extra="sklearn", purpose="aid_regression.estimators")

from sklearn.model_selection import check_cv  # noqa: E402
from sklearn.utils import check_scalar  # noqa: E402

from aid_regression.regressor import Regressor  # noqa: E402

__all__ = ["QuantileRegressor", "QuantileRegressorCV", "SphereRegressor", "SubsetRegressor"]

_SAME_LOSS = 1e-9  # held-out losses within this share are equal, and the larger penalty wins
_SOLVERS = ("highs", "highs-ds", "highs-ipm", "interior-point", "revised simplex")
_LIMITS = {"maxiter": "max_iterations", "time_limit": "time_limit"}


class QuantileRegressor(Regressor):
    """Exact quantile regression, with the parameters of `sklearn.linear_model.QuantileRegressor`.

    Parameters
    ----------
    quantile : float, default=0.5
        The level to predict, strictly between 0 and 1.
    alpha : float, default=1.0
        The multiplier of Σ|coef_|, beside the weighted mean of the pinball loss. Use 0 for no penalty.
    fit_intercept : bool, default=True
        Whether to fit an intercept, which is not penalised.
    solver : str, default="highs"
        Any of scikit-learn's names. They all stand for the same optimum, which aidcore finds in its own way.
    solver_options : dict, default=None
        `maxiter` limits the rounds, and `time_limit` the seconds. Other keys tune `linprog`, and are unused.

    Attributes
    ----------
    coef_, intercept_, n_features_in_, feature_names_in_, n_iter_
        As in scikit-learn.
    status_ : str
        "optimal" if that was proved. Any other status comes with a `ConvergenceWarning`.
    objective_, bound_, gap_ : float
        The objective reached, a proved lower bound on it, and their relative distance.
    warnings_ : tuple of str
        Notes on the fit, such as a dropped column or a solution that is not unique.

    Examples
    --------
    >>> from aid_regression.estimators import QuantileRegressor
    >>> model = QuantileRegressor(alpha=0).fit([[0], [1], [2], [3], [4]], [1, 3, 50, 7, 9])
    >>> model.status_, model.predict([[10]]).round(6).tolist()
    ('optimal', [21.0])
    """

    _kind = "regression"

    def __init__(
        self,
        *,
        quantile: float = 0.5,
        alpha: float = 1.0,
        fit_intercept: bool = True,
        solver: str = "highs",
        solver_options: dict[str, Any] | None = None,
    ) -> None:
        self.quantile = quantile
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.solver = solver
        self.solver_options = solver_options

    def _limits(self) -> dict[str, Any]:
        if self.solver not in _SOLVERS:
            raise SpecError(f"solver: {self.solver!r} is unknown. {suggest(str(self.solver), _SOLVERS)}")
        options = {} if self.solver_options is None else self.solver_options
        check_scalar(options, "solver_options", dict)
        return {ours: options.get(name) for name, ours in _LIMITS.items()}


class QuantileRegressorCV(Regressor):
    """`QuantileRegressor`, with the `alpha` whose held-out pinball loss is least.

    Parameters
    ----------
    quantile, fit_intercept
        As for `QuantileRegressor`.
    alphas : array of float, default=None
        The penalties to try. By default 30, from the least that leaves every coefficient at zero downwards.
    cv : int, splitter or iterable of (train, test) positions, default=None
        As in scikit-learn. By default, five folds of consecutive rows.
    standardize : bool, default=False
        Whether to penalise each coefficient in units of its column's standard deviation.

    Attributes
    ----------
    alpha_ : float
        The penalty that was chosen. The attributes of `QuantileRegressor` are those of its fit to all rows.
    alphas_ : array of shape (n_alphas,)
        The penalties that were tried, in falling order.
    loss_path_ : array of shape (n_alphas, n_splits)
        The weighted mean of the pinball loss on each split's test rows.

    Examples
    --------
    >>> import numpy as np
    >>> from aid_regression.estimators import QuantileRegressorCV
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(100, 4))
    >>> model = QuantileRegressorCV(alphas=[1.0, 0.01]).fit(X, 3 * X[:, 0] + rng.normal(size=100))
    >>> model.alpha_, model.loss_path_.shape
    (0.01, (2, 5))
    """

    _kind = "regression"

    def __init__(
        self,
        *,
        quantile: float = 0.5,
        alphas: Any = None,
        cv: Any = None,
        fit_intercept: bool = True,
        standardize: bool = False,
    ) -> None:
        self.quantile = quantile
        self.alphas = alphas
        self.cv = cv
        self.fit_intercept = fit_intercept
        self.standardize = standardize

    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None) -> Self:
        """Fit a path to each split's training rows, and then the best penalty to all rows.

        The arguments are those of `QuantileRegressor.fit`. `groups` goes to a splitter such as `GroupKFold`.
        """
        X, y, weights = self._checked(X, y, sample_weight)
        X = X if isinstance(X, np.ndarray) else X.tocsr()
        weights = np.ones(len(y)) if weights is None else weights
        splits = list(check_cv(self.cv).split(X, y, groups))
        alphas = self._alphas(X, y, weights)
        losses, totals = np.zeros((len(alphas), len(splits))), np.zeros(len(splits))
        for at, (train, test) in enumerate(splits):
            if weights[train].any() and weights[test].any():
                fits = self._solve(X[train], y[train], weights[train], alphas)[0].fits
                path = np.column_stack([np.asarray(fit.coefficients) for fit in fits])
                predictions = X[test] @ path[int(self.fit_intercept) :] + self.fit_intercept * path[0]
                losses[:, at] = weights[test] @ Loss.quantile(self.quantile)(y[test, None] - predictions)
                totals[at] = weights[test].sum()
        if not totals.any():
            raise SpecError("cv: no split has both training and test rows with any weight. Use other splits.")
        summed = losses.sum(axis=1)
        self.alphas_, self.loss_path_ = np.array(alphas), losses / np.where(totals > 0, totals, np.nan)
        self.alpha_ = alphas[int(np.argmax(summed <= summed.min() * (1 + _SAME_LOSS)))]
        self._store(*self._solve(X, y, weights, [self.alpha_]))
        return self

    def _alphas(self, X: Any, y: HostArray, weights: HostArray) -> list[float]:
        if self.alphas is None:
            result, total = self._solve(X, y, weights, None)
            return [fit.parameters["l1_penalty"] / total for fit in result.fits]
        if np.ndim(self.alphas) != 1 or not len(self.alphas):
            raise SpecError("alphas: give a list of penalties, or None for an automatic one.")
        for alpha in self.alphas:
            check_scalar(alpha, "alphas", Real, min_val=0, max_val=math.inf, include_boundaries="left")
        return sorted(map(float, self.alphas), reverse=True)

    def _options(self) -> dict[str, Any]:
        check_scalar(self.standardize, "standardize", (bool, np.bool_))
        return {"standardize": bool(self.standardize)}

    def _limits(self) -> dict[str, Any]:
        return {}


class SubsetRegressor(Regressor):
    """Quantile regression on the best `size` features, proved best among all subsets.

    Parameters
    ----------
    size : int, default=1
        The most features to use, not counting `keep`.
    keep : list of str or int, default=None
        Features that are always in, by name or position.
    quantile, alpha, fit_intercept
        As for `QuantileRegressor`, except that `alpha` is 0 by default.
    tol : float, default=None
        The relative gap that counts as a proof. By default, the problem's own.
    max_iter : int, default=None
        The most steps of the search.
    time_limit : float, default=None
        The most seconds.

    Attributes
    ----------
    support_ : array of bool
        Which features are used. The other attributes are those of `QuantileRegressor`.

    Examples
    --------
    >>> import numpy as np
    >>> from aid_regression.estimators import SubsetRegressor
    >>> X = np.random.default_rng(0).normal(size=(50, 4))
    >>> SubsetRegressor(size=2).fit(X, X @ [3, 0.1, 0, -2]).support_.tolist()
    [True, False, False, True]
    """

    _kind = "subset"

    def __init__(
        self,
        size: int = 1,
        *,
        keep: Sequence[str | int] | None = None,
        quantile: float = 0.5,
        alpha: float = 0.0,
        fit_intercept: bool = True,
        tol: float | None = None,
        max_iter: int | None = None,
        time_limit: float | None = None,
    ) -> None:
        self.size = size
        self.keep = keep
        self.quantile = quantile
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.tol = tol
        self.max_iter = max_iter
        self.time_limit = time_limit

    def _options(self) -> dict[str, Any]:
        check_scalar(self.size, "size", Integral, min_val=0)
        return {"size": int(self.size), "keep": [f"x{place + 1}" for place in self._kept()]}

    def _kept(self) -> list[int]:
        names = list(getattr(self, "feature_names_in_", ()))
        places = set()
        for feature in () if self.keep is None else np.atleast_1d(np.array(self.keep, dtype=object)):
            if isinstance(feature, bool | np.bool_):
                raise SpecError("keep: give names or positions, not a mask. np.flatnonzero converts one.")
            if not isinstance(feature, str):
                check_scalar(feature, "keep", Integral, min_val=0, max_val=self.n_features_in_ - 1)
            elif feature not in names:
                advice = suggest(feature, names) if names else "Give its position, or fit a data frame."
                raise SpecError(f"keep: {feature!r} is not a feature. {advice}")
            places.add(names.index(feature) if isinstance(feature, str) else int(feature))
        return sorted(places)

    def _store(self, result: aidcore.Result, total: float) -> None:
        super()._store(result, total)
        self.support_ = self.coef_ != 0
        self.support_[self._kept()] = True


class SphereRegressor(Regressor):
    """Quantile regression with ‖coef_‖₂ at most `radius`.

    Parameters
    ----------
    radius : float, default=1.0
        The largest Euclidean norm of the coefficients. The intercept is free.
    quantile, alpha, fit_intercept, tol, max_iter, time_limit
        As for `SubsetRegressor`. The attributes are those of `QuantileRegressor`.

    Examples
    --------
    The best slope without the limit would be 2.

    >>> from aid_regression.estimators import SphereRegressor
    >>> model = SphereRegressor(radius=1.5).fit([[0], [1], [2], [3], [4]], [1, 3, 5, 7, 9])
    >>> model.status_, model.coef_.round(4).tolist()
    ('optimal', [1.5])
    """

    _kind = "sphere"

    def __init__(
        self,
        radius: float = 1.0,
        *,
        quantile: float = 0.5,
        alpha: float = 0.0,
        fit_intercept: bool = True,
        tol: float | None = None,
        max_iter: int | None = None,
        time_limit: float | None = None,
    ) -> None:
        self.radius = radius
        self.quantile = quantile
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.tol = tol
        self.max_iter = max_iter
        self.time_limit = time_limit

    def _options(self) -> dict[str, Any]:
        check_scalar(self.radius, "radius", Real, min_val=0)
        return {"radius": float(self.radius)}
