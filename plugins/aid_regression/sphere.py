"""Regression inside a ball."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, Self

from pydantic import model_validator

from aid_regression.linear import LinearProblem
from aid_regression.options import NotNegative, OneOrMore, listed
from aidcore.plugin import InferenceSpec, LinearModel, Run


class Sphere(LinearProblem):
    """Regression with the coefficients, the intercept aside, inside a Euclidean ball."""

    kind = "sphere"

    radius: OneOrMore[NotNegative] | None = None
    """The largest Euclidean norm of the coefficients, or a list of them."""
    radius_squared: OneOrMore[NotNegative] | None = None
    """In place of `radius`: its square, or a list of them."""

    @model_validator(mode="after")
    def _one_radius(self) -> Self:
        if (self.radius is None) == (self.radius_squared is None):
            raise ValueError("give either radius or radius_squared")
        return self

    def inference_refusal(self, inference: InferenceSpec) -> str:
        return "Standard errors do not hold in a ball, which shrinks the coefficients by an unknown amount."

    def _restrictions(self) -> frozenset[str]:
        return super()._restrictions() | {"radius"}

    def _grid(self) -> dict[str, list[Any]]:
        name = "radius_squared" if self.radius is None else "radius"
        return super()._grid() | {name: listed(getattr(self, name))}

    def _model(self, run: Run, base: LinearModel, parameters: dict[str, Any]) -> LinearModel:
        radius = parameters["radius"] if "radius" in parameters else math.sqrt(parameters["radius_squared"])
        return replace(super()._model(run, base, parameters), radius=radius)
