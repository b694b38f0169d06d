"""The paper's instances, its method, and the figures that it published."""

from __future__ import annotations

import csv
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness import ROOT

Method = dict[str, Any]
"""Keywords for `aidcore.fit`."""


@dataclass(frozen=True)
class Setting:
    """A row of one of the paper's tables, which averages several random instances."""

    problem: str
    rows: int
    features: int
    parameter: int
    """The subset's size, the ball's squared radius, or the number of components."""
    noise: float = 0.0
    """The deviation of noise added to each feature, as a share of that feature's mean size."""

    def instance(self, seed: int) -> tuple[Any, ...]:
        from sklearn.datasets import make_regression

        random = np.random.default_rng(seed)
        if self.problem == "pca-projection":
            rows = random.permutation(_sonar())[: self.rows]
            return (rows[:, random.permutation(rows.shape[1])[: self.features]],)
        informative = self.parameter if self.problem == "subset" else self.features
        features, target = make_regression(
            self.rows, self.features, n_informative=informative, noise=1.0, random_state=seed
        )
        if self.noise:
            features += random.normal(0.0, self.noise * np.abs(features).mean(axis=0), features.shape)
        return features, target

    @property
    def options(self) -> dict[str, Any]:
        if self.problem == "pca-projection":
            return {"components": self.parameter, "center": "mean"}
        return {"size" if self.problem == "subset" else "radius_squared": self.parameter, "intercept": False}

    @property
    def paper(self) -> Method:
        method: Method = {"clustering": "residual-kmeans", "decluster": "modal-sign"}
        if self.problem == "subset":
            return method | {"solver": "highs", "run": {"tolerance": 1e-4}}
        if self.problem == "sphere":
            return method | {"solver": "clarabel", "run": {"tolerance": 1e-7}}
        first = {"kind": "projection-kmeans", "clusters": self.features + 1}
        return method | {"solver": "markopoulos", "clustering": first}

    @property
    def direct(self) -> Method:
        """The paper's solver, on all rows."""
        return self.paper | {"clustering": "none"}

    @property
    def published(self) -> tuple[float, float] | None:
        """The mean rounds and clusters, if the paper gives them."""
        return (
            None if self.noise else _published().get((self.problem, self.rows, self.features, self.parameter))
        )

    @property
    def label(self) -> dict[str, Any]:
        name = "R" if self.problem == "sphere" else "p"
        return {"n": f"{self.rows:,}", "m": self.features, name: f"{self.parameter:,}"}


@cache
def _sonar() -> Any:
    return np.loadtxt(ROOT / "specs" / "data" / "sonar.csv", delimiter=",", skiprows=1, usecols=range(60))


@cache
def _published() -> dict[tuple[Any, ...], tuple[float, float]]:
    with Path(__file__).with_name("published.csv").open() as file:
        _, *lines = csv.reader(file)
    return {(line[0], *map(int, line[1:4])): (float(line[4]), float(line[5])) for line in lines}
