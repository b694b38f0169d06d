"""Newton's method on a smoothed loss, over one set of rows.

The loss is rounded off over a window of scores that shrinks as the steps do. Rows that the remaining steps
should not reach are set aside, and taken back if the point strays.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from aid_partitions.band import passes
from aid_partitions.band.passes import Band
from aid_partitions.band.terrain import Terrain
from aidcore.plugin import HostArray, Rows

import os
DEBUG = os.environ.get("D")
P = lambda k, v: float(os.environ.get(k, v))
_STEPS = 30
_SCORES = 1000  # sampled in each pass, to judge how many rows a window holds
_WORTH_NARROWING = 6000  # rows


@dataclass(frozen=True, eq=False)
class _Slope:
    """What a pass finds at one point, scaled up to stand for all rows."""

    value: float
    pull: HostArray
    rounding: HostArray
    curvature: HostArray


@dataclass(frozen=True, eq=False)
class _Move:
    step: HostArray
    promised: float
    """The rate at which the loss fell at the start of the step."""
    before: _Slope


class Descent:
    def __init__(self, terrain: Terrain, rows: Rows, x: HostArray, fitted_to: int | None) -> None:
        """`fitted_to` is the size of the sample on which x is already optimal, if there was one."""
        self.terrain, self.everything, self.x = terrain, rows, x
        self._widen()
        self.spread = float(self.sizes[int(0.9 * len(self.sizes))])
        self.window = float(self.sizes[int(min(0.5, 4 * terrain.tail) * len(self.sizes))] or self.sizes.mean())
        self.expected = self.rare = math.inf
        """How far scores may still move, and the sway of the rows about which nothing is known."""
        if fitted_to and self.window > terrain.noise:
            share = 8 * math.sqrt(terrain.tail * (1 - terrain.tail) * terrain.width / fitted_to)
            self.expected = max(self.reach(share * rows.count), 0.3 * share * self.spread)
            self.window = P("W0", 0.25) * self.expected
            self.rare = terrain.rare(fitted_to / terrain.run.rows.count / 10)
        self.window = max(self.window, terrain.noise)
        self.inside = self.within(self.window)
        self.rough = False
        """Whether a step has overshot, as it does on lumps of tied or repeated rows."""
        self.lost = False
        """Whether a step overshot by far, as it does when a row with far features goes unnoticed."""
        self.repeats: tuple[float, HostArray] | None = None
        """A reach that the optimum should lie within, and all the different scores there, if they are few."""

    def reach(self, count: float) -> float:
        """The absolute score below which about `count` rows lie."""
        place = count / self.rows.count * len(self.sizes)
        index = min(max(int(place), 8), len(self.sizes) - 1)
        return float(self.sizes[index] * min(1.0, place / max(index, 1)))

    def within(self, reach: float) -> float:
        """About how many rows have an absolute score below `reach`."""
        return float(self.sizes.searchsorted(reach, side="right") / len(self.sizes) * self.rows.count)

    def run(self, count: float, final: bool) -> None:
        """Descend until the window holds `count` rows, ties aside, and the step fits in it."""
        terrain, move, setbacks = self.terrain, None, 0
        for _ in range(_STEPS):
            if terrain.run.clock.stop or self.window <= terrain.noise:
                return
            reach = max(self.expected, P("R3", 3) * self.window, self.reach(3 * count))
            if self._narrow(reach):
                move = move and _Move(move.step, move.promised, _Slope(math.inf, *list(vars(move.before).values())[1:]))
            slope = self._evaluate()
            if move and (back := self._overshoot(move, slope)):
                if DEBUG: print("  back", back)
                setbacks += 1
                self.lost = self.lost or setbacks == 4
                if self.lost and not terrain.surveyed:
                    return
                self.x = self.x - back * move.step
                move, self.rough = _Move((1 - back) * move.step, (1 - back) * move.promised, move.before), True
                continue
            step, setbacks = terrain.stepper.step(self.x, slope.pull, slope.curvature), 0
            if step is None:
                return
            moved = terrain.moved(step)
            if moved > (longest := 10 * max(self.spread, self.window)):
                step, moved = step * (longest / moved), longest
            goal = self._goal(count, final)
            if DEBUG: print(f"  n={self.rows.count} window={self.window:.3g} inside={self.inside}/{count:.0f} moved={moved:.3g} goal={goal:.3g}")
            if self.window <= P("ARR", 1.6) * goal and moved <= (P("FIN", 0.5) if final else P("INT", 1.5)) * self.window:
                self.x = self.x + step
                return
            if final and self._has_few_scores(max(moved, self.window), count):
                return
            move = self._advance(slope, step, moved, goal)

    def _evaluate(self) -> _Slope:
        terrain, rows = self.terrain, self.rows
        thin = max(1, int(self.within(self.window) / (30 * terrain.width + 1000)))
        stride = (rows.count // _SCORES) | 1
        task = partial(passes.derivatives, terrain.sway, self.x, self.window, terrain.model.loss, stride, thin)
        value, pull, rounding, curvature, inside, sampled = rows.reduce(task)
        self.inside, self.sizes = int(inside), np.sort(np.concatenate(sampled))
        if self.band is None:
            self.spread = float(self.sizes[int(0.9 * len(self.sizes))])
        total = terrain.run.rows.count
        boost = total / self.everything.count
        # A share of the Gram matrix stands in for directions that no row in the window has.
        floor = P("FL", 0.05) * terrain.kink * terrain.tail / max(self.spread, self.window) * total
        return _Slope(
            boost * float(value - self.settled @ self.x) + terrain.model.penalty(self.x),
            boost * (pull + self.settled),
            boost * rounding,
            boost * curvature + floor * terrain.gram,
        )

    def _overshoot(self, move: _Move, slope: _Slope) -> float:
        """The share of the last step to take back, if it went well past the minimum along it."""
        rate = float(slope.pull @ move.step) - self._penalty_change(self.x - move.step, move.step)
        rise = slope.value - move.before.value - 1e-13 * abs(slope.value)
        if rate < 0 and rise > move.promised:
            return 0.75
        return min(0.9, rate / (rate - move.promised)) if rate < -P("OV", 0.8) * move.promised else 0.0

    def _goal(self, count: float, final: bool) -> float:
        """The window to end on."""
        goal = self.window * count / max(self.inside, 1) if self.inside < 4 * count else self.reach(count)
        if not final:  # ties in a sample say little about where the ties of all rows are
            return max(goal, 0.3 * count / self.everything.count * self.spread)
        if self.inside >= 4 * count:
            # Ties fill the window if the scores just beyond it are much sparser. Then only others count.
            beyond = min(3 * self.window, self.band.reach if self.band else math.inf)
            untied = (self.within(beyond) - self.within(self.window)) * self.window / max(beyond - self.window, 1e-300)
            if beyond > 1.5 * self.window and untied < self.inside / 8:
                return self.window * min(1.0, count / max(untied, 1.0))
        return max(goal, self.terrain.noise)

    def _advance(self, slope: _Slope, step: HostArray, moved: float, goal: float) -> _Move | None:
        terrain, window = self.terrain, self.window
        lag = P("LAGR", 0.7) if self.rough else P("LAG", 0.15)
        self.window = min(max(goal, lag * moved, P("SH", 0.1) * window), 3 * window)
        if self.window < window and moved < window and self.rough:
            # Tied rows' residuals shrink with the window. Follow them, lest they fall out of it.
            pull = slope.pull + (1 - self.window / window) * slope.rounding
            followed = terrain.stepper.step(self.x, pull, slope.curvature)
            step, move = step if followed is None else followed, None
        else:
            promised = float(slope.pull @ step) - self._penalty_change(self.x, step)
            move = _Move(step, promised, slope) if promised > 0 else None
        self.x, self.expected = self.x + step, P("EXP", 0.7) * moved
        if self.band and (strayed := terrain.moved(self.x - self.band.x)) > P("STRAY", 1.3) * self.band.reach:
            if DEBUG: print("  strayed", strayed, self.band.reach)
            band, self.rough = self.band, True
            self.x = band.x + (self.x - band.x) * min(1.0, 1.5 * band.reach / strayed)
            self.expected, self.window = 2 * band.reach, max(self.window, 0.4 * band.reach)
            self._widen()
            return None
        return move

    def _narrow(self, reach: float) -> bool:
        rows = self.rows
        if rows.count < _WORTH_NARROWING or self.within(reach) > P("NAR", 0.25) * rows.count:
            return False
        band = Band(self.terrain.sway, self.x, reach, self.rare)
        kept, pull = rows.select(partial(passes.narrow, band, self.terrain.model.loss))
        if kept.count < 2 * self.terrain.width:
            return False
        if DEBUG: print("  narrow", kept.count, reach)
        self.rows, self.band, self.settled = kept, band, self.settled + pull
        self.sizes = self.sizes[: max(1, self.sizes.searchsorted(reach, side="right"))]
        return True

    def _widen(self) -> None:
        self.rows, self.settled, self.sizes = self.everything, np.zeros_like(self.x), self.terrain.sizes(self.x)
        self.band: Band | None = None

    def _has_few_scores(self, moved: float, count: float) -> bool:
        """Repeated rows share a score. If the undecided rows have few scores, the solver can take them all."""
        reach = P("RR", 1.5) * moved
        sizes = self.sizes[: self.sizes.searchsorted(reach, side="right")]
        repeated = np.count_nonzero(sizes[1:] - sizes[:-1] <= 1e-8 * reach)
        most = int(P("MOST", 8) * count)
        if repeated < max(3, len(sizes) ** 2 / (4 * most + len(sizes)) / 2):
            return False
        covered = not self.band or reach + self.terrain.moved(self.x - self.band.x) <= self.band.reach
        scores, complete = distinct_scores(self.rows if covered else self.everything, Band(self.terrain.sway, self.x, reach, math.inf), most)
        if DEBUG: print("  distinct", len(scores), complete, reach)
        if complete and len(scores) <= most:
            self.repeats = reach, scores
        return self.repeats is not None

    def _penalty_change(self, x: HostArray, step: HostArray) -> float:
        return self.terrain.model.penalty(x + step) - self.terrain.model.penalty(x)


def distinct_scores(rows: Rows, band: Band, most: int) -> tuple[HostArray, bool]:
    """The different scores in the band, sorted, and whether that is all of them."""
    found, thinned = rows.reduce(partial(passes.distinct_scores, band, most))
    scores = np.sort(np.concatenate(found))
    return scores[np.diff(scores, prepend=-np.inf) > 1e-8 * band.reach], not thinned
