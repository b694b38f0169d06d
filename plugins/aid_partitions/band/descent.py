"""Newton's method on a smoothed loss, over one set of rows.

The loss is rounded off over a window of scores that shrinks as the steps do. Rows that the remaining steps
should not reach are set aside, and taken back if the point strays. The constants were chosen on a range of
real and synthetic tables, and speed is not sensitive to any of them.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from aid_partitions.band import passes
from aid_partitions.band.terrain import Terrain
from aid_partitions.band.undecided import Undecided
from aidcore.plugin import HostArray, Rows

_STEPS, _SAMPLE_STEPS, _SETBACKS = 18, 12, 3  # then the solver is likely the quicker
_REWEIGHTINGS, _MOMENTUM = 40, 0.7
_TRUSTED = 6  # windows; the rows in the window say little about the loss further off
_SCORES = 1000  # sampled in each pass, to judge how many rows a window holds
_FEWEST_KEPT = 1500  # rows; a pass over fewer is no quicker


@dataclass(frozen=True, eq=False)
class Guess:
    """Where a descent starts."""

    x: HostArray
    fitted_to: int | None = None
    """The size of the sample on which x is already optimal, if there was one."""
    rough: bool = False
    """Whether that sample had lumps of tied or repeated rows near its fit."""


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
    def __init__(self, terrain: Terrain, rows: Rows, guess: Guess) -> None:
        x, fitted_to = guess.x, guess.fitted_to
        sizes, tail = terrain.sizes(x), terrain.tail
        self.terrain, self.x = terrain, x
        self.everything = self.undecided = Undecided(terrain, rows, sizes, np.zeros_like(x))
        self.spread = float(sizes[int(0.9 * len(sizes))])
        self.window = float(sizes[int(min(0.5, 4 * tail) * len(sizes))] or sizes.mean())
        self.expected = self.rare = math.inf
        """How far scores may still move, and the sway of the rows about which nothing is known."""
        if fitted_to and self.window > terrain.noise:
            share = 10 * math.sqrt(tail * (1 - tail) * terrain.width / fitted_to)  # ±5 standard errors
            self.expected = max(self.undecided.reach(share * rows.count), 0.3 * share * self.spread)
            self.window = self.expected / 4
            self.rare = terrain.rare(fitted_to / terrain.run.rows.count / 10)
        if self.window < 1e-6 * self.spread:
            # The point fits a lump of ties exactly. Only a real window spreads their scores by their duals.
            self.window = 0.05 * self.spread
        self.window = max(self.window, terrain.noise)
        self.near = bool(fitted_to)
        self.widest = max(self.window, 2 * self.undecided.reach(tail * rows.count), tail * self.spread)
        """A wider window would bias the fit, and the bias would widen the window."""
        self.inside = 0
        self.rough = guess.rough
        """Whether a step has overshot, as it does on lumps of tied or repeated rows."""
        self.curvature: HostArray | None = None
        self.repeats: HostArray | None = None
        """All the different scores within `expected`, once they are few."""

    def run(self, count: float, final: bool) -> bool:
        """Descend until the window holds `count` rows, ties aside, and the step fits in it.

        False if it stops sooner, with the optimum likely within `expected` of the point.
        """
        terrain, move, setbacks, closest = self.terrain, None, 0, (self.x, self.expected)
        patience = min(max(1, terrain.width // 50), 8)  # the solver's cost grows with the width's cube
        for steps in range(patience * (_STEPS if final else _SAMPLE_STEPS)):
            if terrain.run.clock.stop or self.window <= terrain.noise:
                return True
            if self._narrow(count) and move:  # values before and after differ by a constant
                move = replace(move, before=replace(move.before, value=math.inf))
            slope = self._evaluate()
            if move and (back := self._overshoot(move, slope)):
                if (setbacks := setbacks + 1) > patience * _SETBACKS:
                    break
                self.x, self.rough = self.x - back * move.step, True
                move = _Move((1 - back) * move.step, (1 - back) * move.promised, move.before)
                continue
            self.curvature = slope.curvature
            slope = _with_secant(slope, move) if move else slope
            if (found := self._newton(slope)) is None:
                break
            step, moved = found
            goal, reach = self._goal(count, final), 1.5 * max(moved, self.window)
            if self.window <= 1.6 * goal and moved <= (0.5 if final else 1.5) * self.window:
                self.x = self.x + step
                return True
            if final and self._finds_repeats(reach, most=int(count * (8 + 2.5 * steps))):
                return False
            closest = (self.x, reach) if reach < closest[1] else closest
            move = self._advance(slope, step, moved, goal)
        self.x, self.expected = closest
        self._widen(self.everything)
        return False

    def reweight(self, count: float) -> None:
        """End a descent that has not settled by reweighted least squares: slow, but no level overshoots.

        The window shrinks until it holds about `count` rows, ties aside.
        """
        terrain, rows, ahead = self.terrain, self.everything.rows, self.x
        boost, first = terrain.run.rows.count / rows.count, 0.4 * terrain.tail
        for share in np.geomspace(first, min(first, count / rows.count), _REWEIGHTINGS):
            sizes = terrain.sizes(ahead)
            spread = float(sizes[int(0.9 * len(sizes))] or sizes.mean())
            self.window = float(max(sizes[int(share * len(sizes))], 0.3 * share * spread))
            if self.window <= terrain.noise or terrain.run.clock.stop:
                break
            smoothing = passes.Smoothing(terrain.model.loss, self.window, first * spread)
            pull, curvature = rows.reduce(partial(passes.majorant, terrain.sway, ahead, smoothing))
            ridge = terrain.gram * (1e-6 * terrain.run.rows.count / spread)
            if (step := terrain.stepper.step(ahead, boost * pull, boost * curvature + ridge)) is None:
                break
            self.x, ahead = ahead + step, ahead + step + _MOMENTUM * (ahead + step - self.x)
        self._widen(self.everything)

    def _narrow(self, count: float) -> bool:
        before = self.undecided
        reach = max(self.expected, 3 * self.window, before.reach(max(3 * count, _FEWEST_KEPT)))
        self.undecided = before.narrowed(self.x, reach, self.rare)
        return self.undecided is not before

    def _widen(self, wider: Undecided) -> None:
        self.undecided = wider
        if wider is self.everything:
            wider.sizes = self.terrain.sizes(self.x)

    def _evaluate(self) -> _Slope:
        terrain, undecided = self.terrain, self.undecided
        thin = max(1, int(undecided.within(self.window) / (30 * terrain.width + 1000)))
        stride = (undecided.rows.count // _SCORES) | 1
        smoothing = passes.Smoothing(terrain.model.loss, self.window, self.widest)
        task = partial(passes.derivatives, terrain.sway, self.x, smoothing, stride, thin)
        value, pull, rounding, curvature, inside, sampled = undecided.rows.reduce(task)
        self.inside, undecided.sizes = int(inside), np.sort(np.concatenate(sampled))
        if undecided is self.everything:
            self.spread = float(undecided.sizes[int(0.9 * len(undecided.sizes))])
        total = terrain.run.rows.count
        boost = total / self.everything.rows.count
        # A share of the Gram matrix stands in for directions that no row in the window has.
        floor = 0.1 * terrain.kink * terrain.tail / max(self.spread, self.window) * total
        return _Slope(
            boost * float(value - undecided.settled @ self.x) + terrain.model.penalty(self.x),
            boost * (pull + undecided.settled),
            boost * rounding,
            boost * curvature + floor * terrain.gram,
        )

    def _overshoot(self, move: _Move, slope: _Slope) -> float:
        """The share of the last step to take back, if it went well past the minimum along it."""
        rate = float(slope.pull @ move.step) - self._penalty_change(self.x - move.step, move.step)
        if rate < 0 and slope.value - move.before.value - 1e-13 * abs(slope.value) > move.promised:
            return 0.75
        return min(0.9, rate / (rate - move.promised)) if rate < -0.8 * move.promised else 0.0

    def _newton(self, slope: _Slope) -> tuple[HostArray, float] | None:
        """The next step, kept within reason, and how far it moves the scores."""
        step = self.terrain.stepper.step(self.x, slope.pull, slope.curvature)
        if step is None:
            return None
        longest = _TRUSTED * self.window if self.near or self.rough else 10 * max(self.spread, self.window)
        moved = self.terrain.moved(step)
        return (step, moved) if moved <= longest else (step * (longest / moved), longest)

    def _goal(self, count: float, final: bool) -> float:
        """The window to end on."""
        undecided, window, crowded = self.undecided, self.window, self.inside >= 4 * count
        goal = undecided.reach(count) if crowded else window * count / max(self.inside, 1)
        if not final:  # ties in a sample say little about where the ties of all rows are
            return max(goal, 0.3 * count / self.everything.rows.count * self.spread)
        beyond = min(3 * window, undecided.band.reach if undecided.band else math.inf)
        if crowded and beyond > 1.5 * window:
            # Ties fill the window if the scores just beyond it are much sparser. Then only the others count.
            untied = (undecided.within(beyond) - undecided.within(window)) * window / (beyond - window)
            if untied < self.inside / 8:
                return window * min(1.0, count / max(untied, 1.0))
        return max(goal, self.terrain.noise)

    def _finds_repeats(self, reach: float, most: int) -> bool:
        """Repeated rows share a score. If the undecided rows have few scores, the solver can take all."""
        if self.undecided.has_repeats(reach, most):
            scores, complete = self.undecided.distinct_scores(self.x, reach, most)
            if complete and len(scores) <= most:
                self.repeats, self.expected = scores, reach
        return self.repeats is not None

    def _advance(self, slope: _Slope, step: HostArray, moved: float, goal: float) -> _Move | None:
        """Take the step and resize the window. Returns the move, if the next pass can judge it."""
        terrain, window, move = self.terrain, self.window, None
        wanted = max(goal, (0.5 if self.rough else 0.15) * moved, window / 10)
        self.window = min(wanted, 3 * window, self.widest)
        if self.rough and moved < window and self.window < window:
            # Tied rows' residuals shrink with the window. Follow them, lest they fall out of it.
            pull = slope.pull + (1 - self.window / window) * slope.rounding
            followed = terrain.stepper.step(self.x, pull, slope.curvature)
            step = step if followed is None else followed
        elif (promised := float(slope.pull @ step) - self._penalty_change(self.x, step)) > 0:
            move = _Move(step, promised, slope)
        self.x, self.expected = self.x + step, 0.7 * moved

        band = self.undecided.band
        if not band or (strayed := terrain.moved(self.x - band.x)) <= 1.3 * band.reach:
            return move
        self.x = band.x + (self.x - band.x) * min(1.0, 1.5 * band.reach / strayed)
        self.expected, self.window = 3 * band.reach, min(max(self.window, 0.4 * band.reach), self.widest)
        self._widen(self.undecided.covering(self.x, 0.0))
        return None

    def _penalty_change(self, x: HostArray, step: HostArray) -> float:
        return self.terrain.model.penalty(x + step) - self.terrain.model.penalty(x)


def _with_secant(slope: _Slope, move: _Move) -> _Slope:
    """If the last step fell well short, correct the curvature along it by the damped BFGS formula."""
    change, bent = move.before.pull - slope.pull, slope.curvature @ move.step
    seen, modelled = float(change @ move.step), float(bent @ move.step)
    if not (seen < 0.7 * modelled and modelled > 0):
        return slope
    if seen < (least := 0.4 * modelled):
        change, seen = bent + (change - bent) * ((modelled - least) / (modelled - seen)), least
    curvature = slope.curvature + np.outer(change, change / seen) - np.outer(bent, bent / modelled)
    return replace(slope, curvature=curvature)
