"""Median and quantile regression."""

from __future__ import annotations

from aid_regression.linear import LinearProblem


class Regression(LinearProblem):
    """Median or quantile regression, with an optional lasso penalty and constraints."""

    kind = "regression"
