"""One level's band, aggregated once more around a better guess, so that the solver sees a few hundred rows.

The guess improves by Newton's steps on the loss with its kink rounded off, as in `band/smoothing.py`. The
band is so narrow that the residuals' density is about even across it, so a window's rows are in proportion
to its width. With m columns, a step with k rows in its window leaves an error of about √(m·k)/2 rows.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from aidcore.backend.arrays import HostArray
from aidcore.contracts.linear import LinearModel
from aidcore.contracts.partition import Aggregate
from aidcore.data.block import Block
from aidcore.engine.band.step import Stepper
from aidcore.engine.band.undecided import gradient_of

_KEPT, _SPARE = 5, 50  # rows to keep, as a·√(m·k) + b: five errors on each side
_WORTH_A_STEP = 0.7  # of the rows; a step that would keep more costs more than it saves
_EARLIER = 0.3  # of a Hessian; from counting the solves on tables with rare levels
_RARE = 4  # a leverage that few rows can have, since the mean is 1
_GROWTH = 3  # of the rows that are kept, after a summed one has changed sides


class Focus:
    """`sums` are the cluster sums of the rows below the band and above it. A row's score is its residual
    over its entry in `units`."""

    def __init__(self, band: Block, units: HostArray, leverages: HostArray, sums: HostArray) -> None:
        self._band, self._units, self._leverages, self._sums = band, units, leverages, sums

    def aggregates(self, model: LinearModel, x: HostArray) -> Iterator[tuple[Aggregate, HostArray]]:
        """Ever larger aggregates, up to the whole band, each with a start."""
        band, (x, count) = self._band, self._approach(model, x)
        scores = self._residuals(x) / self._units
        # A rare level's window may take in its whole tail. The smoothed fit then says nothing of its sides.
        tail = min(model.loss.above, model.loss.below) / (model.loss.above + model.loss.below)
        is_rare = self._leverages * count > tail * (band.count + self._sums[:, 0].sum())
        sizes = np.where(is_rare & (self._leverages > _RARE), -1.0, np.abs(scores))
        count += int(np.count_nonzero(sizes < 0))
        while True:
            reach = np.partition(sizes, count)[count] if count < band.count else np.inf
            near = ~(sizes > reach)
            self._sides = np.where(near, 0.0, np.sign(scores))
            yield self._aggregate(near), x[:, None]
            if near.all():
                return
            count *= _GROWTH

    def holds(self, point: HostArray, noise: float) -> bool:
        """Whether the rows that the last aggregate summed are on their sides by more than `noise`."""
        return bool(((self._sides * self._residuals(point[:, 0]) > noise) | (self._sides == 0)).all())

    def _residuals(self, x: HostArray) -> HostArray:
        return np.asarray(self._band.residuals(x[:, None])[:, 0])

    def _approach(self, model: LinearModel, x: HostArray) -> tuple[HostArray, int]:
        """A better guess, and how many rows may still change sides."""
        band, loss, count, width = self._band, model.loss, self._band.count // 2, len(model.free)
        if count < _KEPT**2 * width + _SPARE:
            return x, band.count
        kink, lean = (loss.above + loss.below) / 2, (loss.above - loss.below) / 2
        scores, stepper = self._residuals(x) / self._units, Stepper(model)
        window = float(np.partition(np.abs(scores), count)[count])
        outside, hessian = gradient_of(self._sums, loss), None
        while True:
            chosen = band.take(inside := np.flatnonzero(np.abs(scores) < window))
            latest = chosen.features.gram(chosen.weigh(kink / (window * self._units[inside])))
            # A wider window's stands in for the directions that this one lacks.
            hessian = latest if hessian is None else (1 - _EARLIER) * latest + _EARLIER * hessian
            slopes = band.weigh(lean + kink * np.clip(scores / window, -1.0, 1.0))
            if (step := stepper.step(x, outside - band.features.weighted_sum(slopes), hessian)) is None:
                return x, band.count
            x, kept = x + step, int(_KEPT * math.sqrt(width * count)) + _SPARE
            if kept > _WORTH_A_STEP * count:
                return x, kept
            scores, window, count = self._residuals(x) / self._units, window * kept / count, kept

    def _aggregate(self, near: HostArray) -> Aggregate:
        """A row for each side that has any, and then those that are `near`."""
        band = self._band
        sums = self._sums + band._cluster_sums(np.where(near, -1, self._sides > 0), 2)
        sums, alone = sums[sums[:, 0] > 0], band.take(np.flatnonzero(near))
        return Aggregate(
            np.concatenate([sums[:, 3:], alone.weigh(alone.features.dense())]),
            np.concatenate([sums[:, 2:3], alone.weigh(alone.targets)]),
            np.concatenate([sums[:, 1], alone.weigh(np.ones(alone.count))]),
        )
