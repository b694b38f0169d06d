"""Newton's method on a smoothed loss, over one set of rows.

The loss is rounded off over a window of scores that shrinks as the steps do (K. Madsen and H. B. Nielsen,
SIAM J. Optim. 3, 1993). Rows that the remaining steps should not reach are set aside, and are taken back if
the point strays.

Rows that the optimum passes through, its *ties*, never leave the window: each has a residual proportional
to the window and to its dual value. With the gradient g, its part gᵢ from inside the window, and the Hessian
H, the step −H⁻¹(s·g + (1 − s)·gᵢ) follows them as the window shrinks by the factor s. At s = 0 it puts them
on the fit, which tells them from rows that are merely near.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from aidcore.backend.arrays import HostArray
from aidcore.data.rows import Rows
from aidcore.engine.band.smoothing import Smoothing
from aidcore.engine.band.survey import Survey
from aidcore.engine.band.undecided import Undecided

ALWAYS_ALONE = 1 / 12
"""A hat value, as of a level with twelve rows. A row with a larger one is never set aside."""

# The first window.
_SPREAD = 0.9  # the quantile of the absolute scores that stands for their size
_FIRST_SHARE = 4  # tails' worth of rows are in the first window, up to a half of all
_STANDARD_ERRORS = 4.6  # of a sample's fit, within which the optimum of more rows lies
_WINDOWS_IN_REACH = 4
_SPARSEST = 0.3  # but for ties, a share s of the scores would span at least this times s of the spread
_UNKNOWN = 10  # rows; a sample with fewer of a level says nothing of it
_ON_TIES, _TIED_WINDOW = 1e-6, 0.05  # of the spread: a window that holds only ties, and one to use instead

# Steps. Their lengths are in windows.
_STEPS, _SAMPLE_STEPS = 25, 15  # then the solver is likely the quicker
_COLUMNS_PER_PATIENCE, _MOST_PATIENCE = 50, 8  # more steps on wide tables, where a solve costs most
_SETTLED, _SAMPLE_SETTLED = 2.0, 1.0  # the last step, which is taken, and leaves a small part of itself to go
_SETTLED_BY_WEIGHT = 0.5  # a window of very unequal rows is worth few, so its step is less exact
_NEAR_GOAL = 1.6  # times the goal: the last window
_TRUSTED, _TRUSTED_AFAR = 6, 10  # the longest step; in spreads if there has been no fit yet
_DAMPING, _DAMPING_UP, _DAMPING_DOWN = 0.003, 4, 2  # the least, and its factors after long and short steps
_DAMPING_BY_HAT = 4  # so a level of four rows or fewer takes no step past them
_FLOOR = 0.02  # of a typical Hessian: the Gram matrix stands in for directions that no chosen row has
_HESSIAN_ROWS, _HESSIAN_ROWS_PER_COLUMN = 1000, 20  # enough for a relative error of a few tenths
_ROWS_PER_LEVEL = 12  # chosen for it wherever they lie, lest a level with an empty window have no curvature
_SCORES = 1000  # sampled in each pass, to judge how many rows a window holds

# The next window, and the rows to keep.
_SHRINK, _LEAST_SHRINK, _GROW = 10.0, 1.5, 3  # factors for one step
_REGROWN = 1.5  # a window that must grow so much had shrunk too fast
_COVER, _CAREFUL_COVER = 0.3, 0.5  # of the last step, before and after that has happened
_KEPT_WINDOWS, _FEWEST_KEPT = 3, 1500  # windows, and rows
_STRAYED = 1.45  # of a band's reach: a point this far out widens the band
_LEASH = 1.5  # and is first drawn back to this far
_MARGIN = 1.5  # times the step or the window: how far off the optimum of an unsettled descent may be

# Ties.
_ON_THE_FIT = 0.3  # windows, after the step to s = 0, which is only as exact as the Hessian
_LEAST_TIES = 10  # rows of the pilot
_MOSTLY_TIES = 4  # times the other rows in the window
_REPEATS, _MORE_REPEATS = 8, 2.5  # times the goal: so many different rows go to the solver; more at each step


@dataclass(frozen=True, eq=False)
class Guess:
    """Where a descent starts."""

    x: HostArray
    fitted_to: int | None = None
    """The size of the sample on which x is already optimal, if there was one."""
    window: float = 0.0
    """If x belongs to a window that ties fill, that window."""


class Descent:
    """`settled` is the gradient of the loss of rows that are not among `rows`, and keep their signs."""

    def __init__(self, survey: Survey, rows: Rows, guess: Guess, settled: HostArray | None = None) -> None:
        x, tail, count = guess.x, survey.tail, min(rows.count, survey.count)
        sizes = survey.sizes(x)
        self.survey, self.x = survey, x
        self.undecided = Undecided(
            survey, rows, count, sizes, np.zeros_like(x) if settled is None else settled
        )
        self._everything = self.undecided
        self._weight = survey.weight * (1.0 if survey.by_weight else count / survey.count)
        self._spread = float(sizes[int(_SPREAD * len(sizes))])
        self._short = _SETTLED_BY_WEIGHT if survey.by_weight else _SETTLED
        self._is_near = bool(guess.fitted_to) or settled is not None

        window = float(sizes[int(min(0.5, _FIRST_SHARE * tail) * len(sizes))] or sizes.mean())
        self.expected = self._hat = math.inf
        """How far scores may still move, and the hat value above which nothing is known of a row."""
        if guess.fitted_to and window > survey.noise:
            share = 2 * _STANDARD_ERRORS * math.sqrt(tail * (1 - tail) * survey.width / guess.fitted_to)
            self.expected = max(self.undecided.reach(share * count), _SPARSEST * share * self._spread)
            window, self._hat = self.expected / _WINDOWS_IN_REACH, guess.fitted_to / survey.count / _UNKNOWN
        if window < _ON_TIES * self._spread:  # only a real window spreads the ties' scores by their duals
            window = _TIED_WINDOW * self._spread
        self.window = max(window, guess.window, survey.noise)
        # A wider window would bias the fit, and the bias would widen the window.
        self._widest = max(self.window, 2 * self.undecided.reach(tail * count), tail * self._spread)

        self._last, self._damping, self._shrink = (x, self.window), _DAMPING, _SHRINK
        self.is_tied = False
        self.hessian: HostArray | None = None
        self.repeats: HostArray | None = None
        """All the different scores within `expected`, once they are few."""

    def run(self, count: float, final: bool) -> bool:
        """Descend until the window holds `count` rows, ties aside, and the step fits in it.

        False if it stops sooner, with the optimum likely within `expected` of the point.
        """
        survey, closest = self.survey, (self.x, self.expected)
        patience = min(max(1, survey.width // _COLUMNS_PER_PATIENCE), _MOST_PATIENCE)
        for steps in range(patience * (_STEPS if final else _SAMPLE_STEPS)):
            if survey.run.clock.stop or self.window <= survey.noise:
                return True
            survey.run.offer(self.x[:, None])
            fewest = self.undecided.reach(max(_KEPT_WINDOWS * count, _FEWEST_KEPT))
            kept = max(self.expected, _KEPT_WINDOWS * self.window, fewest)
            self.undecided = self.undecided.narrowed(self.x, kept, min(self._hat, ALWAYS_ALONE))
            self._evaluate()
            if (step := self._step(1.0)) is None:
                break
            if (trusted := self._trusted(step, adapt=steps > 0)) is None:
                continue
            step, moved = trusted
            goal, reach = self._goal(count, final), _MARGIN * max(moved, self.window)
            is_short = moved <= (self._short if final else _SAMPLE_SETTLED) * self.window
            has_settled = is_short and self.window <= _NEAR_GOAL * goal
            if final and (self.is_tied or not has_settled):
                most = int(count * (_REPEATS + _MORE_REPEATS * steps))
                self.repeats = self.undecided.repeats(self.x, reach, most)
                if self.repeats is not None:
                    self.expected = reach
                    return False
            if has_settled:
                self.x = self.x + step
                return True
            closest = (self.x, reach) if reach < closest[1] else closest
            self._advance(step, moved, goal)
        self.x, self.expected = closest
        self._widen(self._everything)
        return False

    def _evaluate(self) -> None:
        """One pass for the derivatives at the point, scaled up to stand for all rows."""
        survey, undecided, mean_weight = self.survey, self.undecided, self._weight / self._everything.count
        enough = _HESSIAN_ROWS + _HESSIAN_ROWS_PER_COLUMN * survey.width
        smoothing = Smoothing(
            band=survey.band(self.x, self.window),
            loss=survey.model.loss,
            widest=self._widest,
            last_point=self._last[0],
            last_window=self._last[1],
            damping=self._damping,
            gain=_DAMPING_BY_HAT * survey.width / self._weight,
            thinning=max(1.0, undecided.within(self.window) / enough),
            rarity=_ROWS_PER_LEVEL * survey.width / self._weight,
            mean_weight=mean_weight,
            stride=undecided.count // _SCORES | 1,
        )
        (gradient, inner), hessian, inside, sampled = undecided.rows.reduce(smoothing.derivatives)
        if len(sizes := np.concatenate(sampled)):
            sizes.sort()
            undecided.sizes = sizes
        if undecided is self._everything and not survey.by_weight:
            self._spread = float(undecided.sizes[int(_SPREAD * len(undecided.sizes))])
        boost = survey.weight / self._weight
        typical = survey.kink * survey.tail * survey.weight / max(self._spread, self.window)
        self._gradient, self._inner = boost * (gradient + undecided.settled), boost * inner
        self.hessian, self._inside = boost * hessian + _FLOOR * typical * survey.gram, float(inside)

    def _step(self, shrunk: float) -> HostArray | None:
        """Newton's step for a window of `shrunk` times the present one, if the same rows stay inside."""
        assert self.hessian is not None
        gradient = self._gradient if shrunk == 1 else shrunk * self._gradient + (1 - shrunk) * self._inner
        return self.survey.stepper.step(self.x, gradient, self.hessian, shrunk)

    def _trusted(self, step: HostArray, adapt: bool) -> tuple[HostArray, float] | None:
        """The step, kept within reason, and how far it moves the scores. None if it needs more damping."""
        moved, damping = self.survey.moved(step), self._damping
        longest = _TRUSTED * self.window if self._is_near else _TRUSTED_AFAR * max(self._spread, self.window)
        if moved <= longest:
            self._damping = max(_DAMPING, damping / (_DAMPING_DOWN if moved < self.window else 1))
            return step, moved
        if adapt:
            self._damping = min(1.0, damping * max(_DAMPING_UP, moved / longest))
            # One direction with an empty window would take the whole step, and drag the band after it.
            if moved > _DAMPING_UP * longest and damping < 1:
                return None
        return step * (longest / moved), longest

    def _goal(self, count: float, final: bool) -> float:
        """The window to end on."""
        window, inside = self.window, self._inside
        untied = self._untied() if inside >= 2 * count else inside
        self.is_tied = _MOSTLY_TIES * untied < inside
        if self.is_tied:
            return window * min(1.0, count / max(untied, 1.0))
        goal = self.undecided.reach(count) if inside >= 4 * count else window * count / max(inside, 1)
        # Ties in a sample say little about where the ties of all rows are.
        return max(
            goal, self.survey.noise if final else _SPARSEST * count / self._everything.count * self._spread
        )

    def _untied(self) -> float:
        """About how many of the rows in the window are not ties."""
        window, undecided = self.window, self.undecided
        is_peaked = undecided.within(3 * window) < 2 * undecided.within(window)
        if not is_peaked or (limit := self._step(0.0)) is None:
            return self._inside
        sizes = self.survey.sizes(self.x + limit)
        ties, within = sizes.searchsorted([_ON_THE_FIT * window, window])
        if ties < _LEAST_TIES:
            return self._inside
        last = min(max(within, ties + _LEAST_TIES), len(sizes) - 1)
        density = max(last - ties, 1) / len(sizes) / (max(sizes[last], window) - _ON_THE_FIT * window)
        return float(density * window * self._everything.count)

    def _advance(self, step: HostArray, moved: float, goal: float) -> None:
        """Take the step and resize the window."""
        window, is_careful = self.window, self._shrink < _SHRINK
        wanted = max(goal, (_CAREFUL_COVER if is_careful else _COVER) * moved, window / self._shrink)
        if wanted > _REGROWN * window and window < self._last[1]:
            self._shrink = max(_LEAST_SHRINK, math.sqrt(self._shrink))
        self._last, self.window = (self.x, window), min(wanted, _GROW * window, self._widest)
        if (self.is_tied or is_careful) and max(self.window, moved) < window:
            following = self._step(self.window / window)
            step = step if following is None else following
        self.x, self.expected = self.x + step, moved

        band = self.undecided.band
        if band and (strayed := self.survey.moved(self.x - band.point)) > _STRAYED * band.reach:
            self.x = band.point + (self.x - band.point) * min(1.0, _LEASH * band.reach / strayed)
            self.expected = 2 * _LEASH * band.reach
            self.window = min(max(self.window, _LEASH * band.reach / _WINDOWS_IN_REACH), self._widest)
            self._widen(self.undecided.covering(self.x, 0.0))

    def _widen(self, wider: Undecided) -> None:
        self.undecided = wider
        if wider is self._everything:
            wider.sizes = self.survey.sizes(self.x)
