"""What the pilot and the Gram matrix tell about a model's rows, before any step is taken."""

from __future__ import annotations

import math

import numpy as np

from aid_partitions.band.passes import LEAST_SWAY, Sway
from aid_partitions.band.step import Stepper
from aidcore.plugin import HostArray, LinearModel, Run

_PROJECTIONS = 2  # each costs a product in every pass over all rows


class Terrain:
    def __init__(self, run: Run, model: LinearModel) -> None:
        self.run, self.model, self.stepper = run, model, Stepper(model)
        self.kink = model.loss.above + model.loss.below
        self.tail = max(min(model.loss.above, model.loss.below) / self.kink, 1e-6)
        """The share of the rows that lies on the emptier side of the fit."""
        self.width = len(model.free)
        self.gram = run.rows.gram / run.rows.count
        self.sway, self.pilot = Sway(None), run.rows.pilot
        assert self.pilot.targets is not None
        self.targets = self.pilot.targets[:, 0]
        if (whitening := self._whitening(self.gram)) is not None and not self._is_even(whitening):
            self._sway_by(whitening)
        self.noise = (
            1e-13
            * float(np.abs(np.sort(self.targets)[[len(self.targets) // 4, -len(self.targets) // 4]]).max())
            + 1e-150
        )
        """Scores below this are rounding."""

    def learn(self, curvature: HostArray) -> None:
        """Take leverage from the loss's curvature, so that rows sway more where the noise is larger."""
        if self.sway.projections is not None and (whitening := self._whitening(curvature)) is not None:
            self._sway_by(whitening)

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
                return self._levelled(x)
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
        return x if self.stepper.restricted else self._levelled(x)

    def _levelled(self, x: HostArray) -> HostArray:
        """x, with its fit raised or lowered until the quantile's share of the pilot lies below it."""
        pilot, loss = self.pilot, self.model.loss
        if loss.above == loss.below:
            return x
        residuals = np.sort(self.targets - pilot.features @ x)
        shifts = np.full(pilot.count, residuals[int(loss.above / self.kink * (pilot.count - 1))])
        step = self.stepper.step(x, pilot.features.weighted_sum(shifts), pilot.features.gram())
        return x if step is None else x + step

    def _whitening(self, metric: HostArray) -> HostArray | None:
        """Takes a row to a vector whose squared length is its leverage in `metric`, 1 on average."""
        from scipy.linalg import lapack

        free = self.model.free
        metric = metric[free][:, free]
        scales = np.sqrt(metric.diagonal())
        scales[scales == 0] = 1.0
        factor, failed = lapack.dpotrf(metric / scales / scales[:, None] + 1e-12 * np.eye(len(free)))
        whitening = np.zeros((len(self.gram), len(free)))
        whitening[free] = lapack.dtrtri(factor)[0] / scales[:, None]
        mean = np.vdot(whitening, self.gram @ whitening) * self.run.rows.count / self.run.rows.weight
        return None if failed or not 0 < mean < np.inf else whitening / math.sqrt(mean)

    def _is_even(self, whitening: HostArray) -> bool:
        squares = np.square(self.pilot.features @ whitening)
        # A direction that the pilot has missed is rare, though no row of the pilot shows it.
        seen = (np.ones(len(squares)) @ squares).min() > 0.5 * len(squares) / self.width
        return bool(seen and (squares @ np.ones(self.width)).max() < 2 + 30 / self.width)

    def _sway_by(self, whitening: HostArray) -> None:
        # A rare level is close to one whitened axis, so any mix with signs ±1 keeps its length.
        mixing = np.sign(np.sin(np.outer(np.arange(_PROJECTIONS) + 1, np.arange(self.width) ** 2) + 1.0))
        self.sway = Sway(mixing @ whitening.T * math.sqrt((1 - LEAST_SWAY) / _PROJECTIONS), self.rare(1.0))
        self.pilot = self.sway.attach(self.run.rows.pilot)[0]
