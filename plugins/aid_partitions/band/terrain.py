"""What the pilot and the Gram matrix tell about a model's rows, before any step is taken."""

from __future__ import annotations

import math

import numpy as np

from aid_partitions.band.passes import LEAST_SWAY, Sway, gram
from aid_partitions.band.step import Stepper
from aidcore.plugin import HostArray, LinearModel, Run

_PROJECTIONS = 6


class Terrain:
    def __init__(self, run: Run, model: LinearModel, surveyed: bool = False) -> None:
        """If `surveyed`, a pass finds the exact Gram matrix even where the pilot seems to show it well."""
        self.surveyed = surveyed
        self.run, self.model, self.stepper = run, model, Stepper(model)
        self.kink = model.loss.above + model.loss.below
        self.tail = max(min(model.loss.above, model.loss.below) / self.kink, 1e-6)
        """The share of the rows that lies on the emptier side of the fit."""
        self.width = len(model.free)
        self.gram = (run.rows.reduce(gram) if surveyed else run.rows.gram) / run.rows.count
        self.sway = Sway(self._projections(), self.rare(1.0))
        self.pilot = self.sway.attach(run.rows.pilot)[0]
        assert self.pilot.targets is not None
        self.targets = self.pilot.targets[:, 0]
        self.noise = 1e-13 * float(np.abs(np.sort(self.targets)[[len(self.targets) // 4, -len(self.targets) // 4]]).max()) + 1e-150
        """Scores below this are rounding."""

    def rare(self, leverage: float) -> float:
        """The sway of a row with this leverage."""
        return leverage * self.run.rows.count / self.width + LEAST_SWAY

    def sizes(self, x: HostArray) -> HostArray:
        """The pilot's absolute scores, sorted."""
        return np.sort(np.abs(self.sway.scores(self.pilot, x)[0]))

    def moved(self, step: HostArray) -> float:
        """Nearly the largest change that a step makes to a score."""
        changes, sway = np.abs(self.pilot.features @ step), self.sway.of(self.pilot)
        return float((changes if sway is None else changes / sway).max())

    def first_point(self, start: HostArray | None) -> HostArray:
        """The start, made feasible; or reweighted least squares on the pilot, from its median."""
        pilot, free, x = self.pilot, self.model.free, np.zeros(len(self.gram))
        if start is not None:
            x[free] = start[free, 0]
            if not self.stepper.restricted:
                return x
        elif self.model.intercept:
            x[0] = np.sort(self.targets)[pilot.count // 2]
        count = self.run.rows.count
        for share in (0.9, 0.7):
            residuals = self.targets - pilot.features @ x
            sizes = np.abs(residuals)
            floor = np.sort(sizes)[int(share * pilot.count)] or sizes.mean()
            if floor == 0:
                break
            weights = pilot.weigh(self.kink / 2 * count / pilot.count / np.maximum(sizes, floor))
            curvature = pilot.features.gram(weights) + self.gram * (1e-6 * count / floor)
            step = self.stepper.step(x, pilot.features.weighted_sum(weights * residuals), curvature)
            x = x if step is None else x + step
        return x

    def _projections(self) -> HostArray | None:
        from scipy.linalg import lapack

        free = self.model.free
        moments = self.gram[np.ix_(free, free)]
        scales = np.sqrt(moments.diagonal())
        scales[scales == 0] = 1.0
        factor, failed = lapack.dpotrf(moments / scales / scales[:, None] + 1e-12 * np.eye(len(free)))
        if failed:
            return None
        whitening = np.zeros((len(self.gram), len(free)))
        whitening[free] = lapack.dtrtri(factor)[0] / scales[:, None] / math.sqrt(len(free))
        whitening *= math.sqrt(self.run.rows.weight / self.run.rows.count)
        squares = np.square(self.run.rows.pilot.features @ whitening)
        # A direction that the pilot has missed is rare, though no row of the pilot shows it.
        if squares.mean(axis=0).min() > 0.5 / len(free) and squares.sum(axis=1).max() < 2 + 30 / len(free):
            return None
        whitening *= math.sqrt(1 - LEAST_SWAY)
        if len(free) <= _PROJECTIONS + 2:
            return whitening
        mixing = np.random.default_rng(self.run.seed).integers(0, 2, (len(free), _PROJECTIONS)) * 2.0 - 1
        return np.asarray(whitening @ mixing / math.sqrt(_PROJECTIONS))
