"""Newton's method on a smoothed loss, on ever larger samples and then on ever fewer undecided rows."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from aid_partitions.band import passes
from aid_partitions.band.passes import Band, Sway
from aid_partitions.band.step import Stepper
from aidcore.plugin import HostArray, LinearModel, Rows, Run

_STEPS = 40
_PROJECTIONS = 6
_SCORES = 1000  # sampled in each pass, to judge how many rows a window holds
_SHRINK = 0.25  # the most that the window shrinks in a step, if ties fill it


@dataclass(frozen=True, eq=False)
class Position:
    x: HostArray
    window: float
    sizes: HostArray
    """A sorted sample of the absolute scores of `rows` near x."""
    rows: Rows

    def reach(self, count: float) -> float:
        """The absolute score below which `count` of the rows lie."""
        place = count / self.rows.count * len(self.sizes)
        index = min(max(int(place), min(8, len(self.sizes) - 1)), len(self.sizes) - 1)
        return float(self.sizes[index] * min(1.0, place / max(index, 1)))

    def within(self, reach: float) -> float:
        """About how many rows have an absolute score below `reach`."""
        return float(np.searchsorted(self.sizes, reach, side="right") / len(self.sizes) * self.rows.count)


class Steering:
    def __init__(self, run: Run, model: LinearModel) -> None:
        self.run, self.model, self.stepper = run, model, Stepper(model)
        self.above, self.below = model.loss.above, model.loss.below
        self.tail = max(min(self.above, self.below) / (self.above + self.below), 1e-6)
        self.width = len(model.free)
        self.gram = run.rows.gram / run.rows.count
        self.sway = Sway(self._projections())
        self.pilot = self.sway.attach(run.rows.pilot)

    def rare(self, leverage: float) -> float:
        """The sway of a row with this leverage."""
        return math.sqrt(leverage * self.run.rows.count / self.width)

    def approach(self, start: HostArray | None, count: int) -> Position:
        """A point that minimises the loss smoothed over a window of about `count` rows."""
        rows = self.run.rows
        least = max(1000, 10 * self.width, 3 * self.width / self.tail)
        sizes = [rows.count]
        while (size := int(max(least, 1.5 * (self.width * sizes[0] ** 2) ** (1 / 3)))) < sizes[0] / 3:
            sizes.insert(0, size)
        position = self._first(start)
        for size in sizes[:-1]:
            sample = rows.sample(size, self.run.seed + 1)
            if self.sway.projections is not None:
                sample = sample.select(partial(_attached, self.sway))[0]
            wide = min(3 * math.sqrt(self.width * size), self.tail * size)
            position = self._descend(sample, position, max(wide, 3 * self.width), final=False)
        return self._descend(rows, position, count, final=True)

    def _projections(self) -> HostArray | None:
        free = self.model.free
        gram = self.gram[np.ix_(free, free)]
        scales = np.sqrt(gram.diagonal())
        scales[scales == 0] = 1.0
        values, vectors = np.linalg.eigh(gram / scales / scales[:, None])
        kept = values > 1e-13 * max(values[-1], 1.0)
        if not kept.any():
            return None
        whitening = np.zeros((len(self.gram), kept.sum()))
        whitening[free] = vectors[:, kept] / np.sqrt(values[kept] * kept.sum()) / scales[:, None]
        whitened = self.run.rows.pilot.features @ whitening
        # A direction that the pilot has missed is rare, though no row in it shows that.
        spread = np.linalg.eigvalsh(whitened.T @ whitened * (kept.sum() / len(whitened)))
        if spread[0] > 0.3 and np.einsum("ij,ij->i", whitened, whitened).max() < 2 + 30 / kept.sum():
            return None
        if kept.sum() <= _PROJECTIONS + 2:
            return whitening
        signs = np.random.default_rng(self.run.seed).choice([-1.0, 1.0], (kept.sum(), _PROJECTIONS))
        return np.asarray(whitening @ signs / math.sqrt(_PROJECTIONS))

    def _first(self, start: HostArray | None) -> Position:
        """The start, or reweighted least squares on the pilot from its median."""
        pilot, x = self.pilot, np.zeros(len(self.gram))
        assert pilot.targets is not None
        targets = pilot.targets[:, 0]
        if start is not None:
            x[self.model.free] = start[self.model.free, 0]
        elif self.model.intercept:
            x[0] = np.median(targets)
        share = pilot.count / self.run.rows.count
        for quantile in (0.9, 0.7) if start is None or self.stepper.restricted else ():
            residuals = targets - pilot.features @ x
            sizes = np.abs(residuals)
            floor = (
                np.partition(sizes, int(quantile * len(sizes)))[int(quantile * len(sizes))] or sizes.mean()
            )
            if floor == 0:
                break
            weights = pilot.weigh(1 / np.maximum(sizes, floor)) / share
            curvature = pilot.features.gram(weights) + self.gram * (1e-6 * self.run.rows.count / floor)
            step = self.stepper.step(x, pilot.features.weighted_sum(weights * residuals), curvature)
            x = x if step is None else x + step
        sizes = np.sort(np.abs(self.sway.scores(pilot, x)[0]))
        window = float(sizes[len(sizes) // 2] or sizes.mean())
        return Position(x, window, sizes, self.run.rows)

    def _moved(self, step: HostArray, rare: float) -> float:
        """Nearly the largest change of a score, judged on the pilot."""
        changes, sway = np.abs(self.pilot.features @ step), self.sway.of(self.pilot)
        return float((changes if sway is None else np.where(sway > rare, 0.0, changes / sway)).max())

    def _descend(self, everything: Rows, position: Position, count: float, final: bool) -> Position:
        x, known = position.x, position.rows.count
        boost = self.run.rows.count / everything.count  # a sample stands for all rows against a penalty
        sizes = position.sizes
        position = Position(x, position.window, sizes, everything)
        noise = 1e-13 * float(np.median(np.abs(self.pilot.targets[:, 0]))) + 1e-150  # type: ignore[index]
        spread = float(sizes[int(0.9 * len(sizes))])
        if position.window <= noise:
            return Position(x, noise, sizes, everything)
        if known < everything.count:
            # What a fit to the last sample leaves open, by the asymptotic theory.
            fraction = 8 * math.sqrt(self.tail * (1 - self.tail) * self.width / known)
            expected = max(position.reach(fraction * everything.count), 0.3 * fraction * spread)
            window, rare = 0.25 * expected, self.rare(known / self.run.rows.count / 10)
        else:
            expected, window, rare = math.inf, position.window, math.inf
        settled: HostArray | float = 0.0
        band: Band | None = None
        last: tuple[HostArray, float] | None = None
        inside = count
        for _ in range(_STEPS):
            if self.run.clock.stop:
                break
            rows = position.rows
            reach = max(expected, 3 * window, position.reach(4 * count))
            if (
                rows.count > 8000
                and position.within(reach) < 0.25 * rows.count
                and not (band and reach > band.reach)
            ):
                narrower = Band(self.sway, x, reach, rare)
                kept, pull = rows.select(partial(passes.narrow, narrower, self.above, self.below))
                if kept.count >= 2 * self.width:
                    rows, band, settled = kept, narrower, settled + pull
            thin = max(1, int(max(inside, position.within(window) / 2) / (30 * self.width + 1000)))
            stride = max(1, rows.count // _SCORES) | 1
            task = partial(
                passes.slope_and_curvature, self.sway, x, window, self.above, self.below, stride, thin
            )
            pull, rounding, curvature, inside, sampled = rows.reduce(task)
            pull = (pull + settled) * boost
            position = Position(x, window, np.sort(np.concatenate(sampled)), rows)
            if band is None:
                spread = float(position.sizes[int(0.9 * len(position.sizes))])

            if last is not None:
                step, promised = last
                slope = float(pull @ step) - self._penalty_change(x - step, step)
                if slope < -0.8 * promised:  # well past the minimum along the step: go back towards it
                    back = min(0.9, slope / (slope - promised))
                    x, last = x - back * step, ((1 - back) * step, (1 - back) * promised)
                    continue

            density = (self.above + self.below) * self.tail / max(spread, window) * self.run.rows.count
            curvature = curvature * boost + self.gram * (0.05 * density)
            step = self.stepper.step(x, pull, curvature)
            if step is None:
                break
            moved = self._moved(step, rare)
            goal = max(
                window * count / max(inside, 1) if inside < 4 * count else position.reach(count), noise
            )
            if not final:
                goal = max(goal, 0.3 * count / everything.count * spread)
            arrived = window <= 1.6 * goal
            if moved <= (0.5 if final else 1.0) * window and arrived:
                x = x + step
                break
            next_window = min(
                max(goal, 0.15 * moved, (0.1 if inside < 0.1 * rows.count else _SHRINK) * window), 4 * window
            )
            if next_window < window and moved < window:
                # Tied rows' residuals shrink with the window. Follow them, lest they fall out of it.
                followed = self.stepper.step(
                    x, pull + (1 - next_window / window) * boost * rounding, curvature
                )
                step, last = step if followed is None else followed, None
            else:
                promised = float(pull @ step) - self._penalty_change(x, step)
                last = (step, promised) if promised > 0 else None
            x, window, expected = x + step, next_window, 0.7 * moved
            if band and (strayed := self._moved(x - band.x, rare)) > 1.3 * band.reach:
                x = band.x + (x - band.x) * min(1.0, 2 * band.reach / strayed)
                expected, last, settled = 2 * band.reach, None, 0.0
                window, band = max(window, 0.25 * band.reach), None
                position = Position(
                    x, window, np.sort(np.abs(self.sway.scores(self.pilot, x)[0])), everything
                )
        if final:
            return Position(x, window, position.sizes, position.rows)
        return Position(x, window, np.sort(np.abs(self.sway.scores(self.pilot, x)[0])), everything)

    def _penalty_change(self, x: HostArray, step: HostArray) -> float:
        return self.model.penalty(x + step) - self.model.penalty(x)


def _attached(sway: Sway, block: passes.Block) -> tuple[passes.Block, None]:
    return sway.attach(block), None
