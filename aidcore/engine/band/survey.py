"""What a pilot sample and the Gram matrix tell about a model's rows, before any step is taken."""

from __future__ import annotations

import math

import numpy as np

from aidcore.backend.arrays import HostArray
from aidcore.backend.gram import Factor
from aidcore.contracts.linear import LinearModel
from aidcore.contracts.run import Run
from aidcore.data.band import FLOOR, Band
from aidcore.data.block import Block
from aidcore.data.rows import Rows
from aidcore.engine.band.samples import Influences, at_hand, draw
from aidcore.engine.band.step import Stepper

_LEAST_TAIL = 1e-6  # stands in for a loss with a slope of zero
_NOISE, _TINY = 1e-13, 1e-150  # of a typical target: some hundred roundings; and a size whose square is safe
_PROJECTIONS = 2  # each costs a product in every pass
_SINGULAR = 1e-12  # of the diagonal, added so that a repeated column still has a Cholesky factor
_PRIOR = 0.2  # of a typical Hessian, lest a direction that a sample lacks take all the leverage
_CLOSELY = 16, 0.01, 0.1  # projections, prior and floor. With fewer, chance would put rows on so low a floor
_JUDGED = 2000  # rows of the pilot that show whether leverage is even
_UNSEEN = 0.5  # of its due: a direction with less in the pilot is rare, though no row there shows it
_EVEN = 5, 60  # a·m + b: with no whitened row of a larger squared length, leverage costs more than it saves
_SEEN_WEIGHT = 0.7  # of the mean weight: if the pilot's is less, heavy rows hide elsewhere
_SKEWED = 4  # a mean square of weights whose mean is 1: a plain sample is worth that many times fewer rows
_NEGLIGIBLE = 1e-3  # of the tolerance: the share of all influence that rows too light to matter have
_DWARFED = 10  # a typical leverage: a few rows then have most weight, and must not set the scores' unit
_LEAST_SAMPLE, _PER_COLUMN, _PER_COLUMN_IN_TAIL = 1000, 10, 3  # rows
_SAMPLE_SCALE, _LEAST_GROWTH = 1.5, 4
_AT_HAND = 0.01  # of all rows: a sample or a band that may come to the host
_REWEIGHTINGS = (0.9, 0.7)  # the shares of the pilot that count by least squares in each of the first steps
_FAR_BETTER = 0.7  # of a start's loss on the pilot; fitting ten rows to a column gains a tenth by chance
_RIDGE = 1e-9  # of the Gram matrix, for directions that the pilot lacks


class Survey:
    """With `is_part`, the rows are those near a fit, so that about half lie on each side of it."""

    def __init__(self, run: Run, model: LinearModel, is_part: bool = False) -> None:
        rows, loss = run.rows, model.loss
        self.run, self.model, self.stepper = run, model, Stepper(model)
        self.width, self.kink = len(model.free), loss.above + loss.below
        self.tail = 0.5 if is_part else max(min(loss.above, loss.below) / self.kink, _LEAST_TAIL)
        """The share of the rows that lies on the emptier side of the fit."""
        self.pilot, self.weight, self.gram = rows.pilot, rows.weight, rows.gram / rows.weight
        self.count, self.light = rows.count, 0.0
        """How many rows matter, and the influence that they need for that."""
        whitening, self._floor = self._whitening(self.gram), FLOOR
        self.projections: HostArray | None = None
        """None if all rows have about the same leverage."""
        if whitening is not None and not self._is_even(whitening):
            self.projections = Band.projections_for(whitening, _PROJECTIONS)
        self.by_weight = self._is_skewed()
        """Whether samples are drawn by weight, so that each has about the weight of all rows."""
        if self.by_weight:
            self.samples = self._draw_by_weight()
        else:
            sizes = [] if is_part else self._sample_sizes()
            self.samples = [self.at_hand(rows.sample(size, run.seed + 1)) for size in sizes]
        self._probes = self._draw_probes()
        self.light /= self._find_leverages()
        assert self.pilot.targets is not None
        self._targets = self.pilot.targets[:, 0]
        ordered = np.sort(self._targets)
        self._middle, quarter = ordered[len(ordered) // 2], len(ordered) // 4
        self.noise = _NOISE * float(max(abs(ordered[quarter]), abs(ordered[-1 - quarter]))) + _TINY
        """Scores below this are rounding."""

    def band(self, x: HostArray, reach: float, hat: float = math.inf) -> Band:
        """The rows within `reach` of x, and those that make up more than the share `hat` of their own fit."""
        heavy = self.weight * (hat / self.width + 1 / self.count)
        return Band(x, reach, self.projections, heavy, self.light, self._floor)

    def leverage(self, count: int) -> Band:
        """A band that only gives leverages, from `count` projections if they are uneven."""
        whitening = None if self.projections is None else self._whitening(self.gram)
        return Band(np.empty(0), 0.0, None if whitening is None else Band.projections_for(whitening, count))

    def at_hand(self, rows: Rows) -> Rows:
        return at_hand(rows, max(2 * _LEAST_SAMPLE, _AT_HAND * self.run.rows.count), self.pilot)

    def learn(self, hessian: HostArray, closely: bool = False) -> None:
        """Take leverage from the loss's Hessian, so that rows have more of it where the noise is larger.

        With `closely`, it follows the noise down to where that nearly vanishes, at some cost in every pass.
        """
        if self.projections is None and not closely:
            return
        count, prior, floor = _CLOSELY if closely else (_PROJECTIONS, _PRIOR, FLOOR)
        typical = np.nanmedian((hessian.diagonal() / self.gram.diagonal())[self.model.free])
        if (whitening := self._whitening(hessian + prior * typical * self.gram)) is not None:
            self.projections, self._floor = Band._projections_for(whitening, count, floor), floor
            self._find_leverages()

    def sizes(self, x: HostArray) -> HostArray:
        """The pilot's absolute scores, sorted."""
        sizes = np.abs(self._residuals(x))
        if self.projections is not None:
            sizes /= self._leverages
        sizes.sort()
        return np.asarray(sizes)

    def moved(self, step: HostArray) -> float:
        """Nearly the largest change that a step makes to a score."""
        moves = np.abs(self._probes.features @ step)
        if self.projections is not None:
            moves /= self._probe_leverages
        return float(moves[moves.argmax()])

    def first_point(self, start: HostArray | None) -> HostArray:
        """Reweighted least squares on the pilot, from the start or the median; or a good start itself."""
        free, x = self.model.free, np.zeros(len(self.gram))
        if start is not None:
            x[free] = start[free, 0]
        elif self.model.intercept:
            x[0] = self._middle
        if self.stepper.restricted:
            return self._reweighted(x, _REWEIGHTINGS)
        if start is None:
            return self._levelled(self._reweighted(x, _REWEIGHTINGS))
        # Where a start's error dwarfs the noise, the loss is a cone, around which Newton's steps circle.
        points = self._levelled(x), self._levelled(self._reweighted(x, _REWEIGHTINGS[:1]))
        given, refitted = (self.pilot.weigh(self.model.loss(self._residuals(x))).sum() for x in points)
        return points[int(refitted < _FAR_BETTER * given)]

    def _residuals(self, x: HostArray) -> HostArray:
        return np.asarray(self._targets - self.pilot.features @ x)

    def _reweighted(self, x: HostArray, shares: tuple[float, ...]) -> HostArray:
        pilot = self.pilot
        weights = pilot.weigh(np.ones(pilot.count))
        weights *= self.kink / 2 * self.weight / weights.sum()
        for share in shares:
            sizes = np.abs(residuals := self._residuals(x))
            floor = np.sort(sizes)[int(share * pilot.count)] or sizes.mean()
            if floor == 0:
                break
            curvatures = weights / np.maximum(sizes, floor)
            hessian = pilot.features.gram(curvatures) + self.gram * (_RIDGE * self.weight / floor)
            step = self.stepper.step(x, -pilot.features.weighted_sum(curvatures * residuals), hessian)
            x = x if step is None else x + step
        return x

    def _levelled(self, x: HostArray) -> HostArray:
        """x, with its fit raised or lowered until the quantile's share of the pilot lies below it."""
        pilot, loss = self.pilot, self.model.loss
        if loss.above == loss.below:
            return x
        residuals = np.sort(self._residuals(x))
        shifts = np.full(pilot.count, residuals[int(loss.above / self.kink * (pilot.count - 1))])
        step = self.stepper.step(x, -pilot.features.weighted_sum(shifts), pilot.features.gram())
        return x if step is None else x + step

    def _sample_sizes(self) -> list[int]:
        """A fit to k of n rows leaves about n·√(m/k) undecided. That and k balance at k = (m·n²)^⅓."""
        least = max(_LEAST_SAMPLE, self.width * max(_PER_COLUMN, _PER_COLUMN_IN_TAIL / self.tail))
        sizes = [self.count]
        while True:
            size = int(max(least, _SAMPLE_SCALE * math.cbrt(self.width * sizes[0] ** 2)))
            if size * _LEAST_GROWTH >= sizes[0]:
                return sizes[:-1]
            sizes.insert(0, size)

    def _is_skewed(self) -> bool:
        if self.pilot.weights is None:
            return False
        weights = self.pilot.weights * (self.count / self.weight)
        return not (weights.mean() > _SEEN_WEIGHT and np.square(weights).mean() < _SKEWED)

    def _draw_by_weight(self) -> list[Rows]:
        """The samples. It also finds which rows matter, and replaces the pilot."""
        run = self.run
        influences, samples = Influences(run.rows, self._unplaced), [run.rows]
        self.light, self.count = influences.negligible(_NEGLIGIBLE * run.tolerance * self.tail, self.width)
        for size in reversed(self._sample_sizes()):
            samples.insert(0, self.at_hand(influences.draw(samples[0], size, run.seed)))
        wanted = min(self.pilot.count, self.count)
        source = next((sample for sample in samples if sample.count >= wanted), run.rows)
        pilot = influences.draw(source, wanted, run.seed + 1).collect()
        self.pilot = pilot if pilot.count else self.pilot
        return samples[:-1]

    def _whitening(self, metric: HostArray) -> HostArray | None:
        """Takes a row to a vector whose squared length is its leverage in `metric`, `width` on average."""
        free = self.model.free
        is_whole = len(free) == len(metric)
        factor = Factor(metric if is_whole else metric[np.ix_(free, free)], _SINGULAR)
        if not factor.least_pivot:
            return None
        whitening = factor.whitening
        if not is_whole:
            whitening = np.zeros((len(metric), len(free)))
            whitening[free] = factor.whitening
        mean = np.vdot(whitening, self.gram.dot(whitening)) / self.width
        return whitening / math.sqrt(mean) if 0 < mean < np.inf else None

    def _is_even(self, whitening: HostArray) -> bool:
        stride = -(-self.pilot.count // _JUDGED)
        squares = np.square(self.pilot.features.map(lambda array: array[::stride]) @ whitening)
        seen = (np.ones(len(squares)) @ squares).min() > _UNSEEN * len(squares)
        return bool(seen and (squares @ np.ones(self.width)).max() < _EVEN[0] * self.width + _EVEN[1])

    @property
    def _unplaced(self) -> Band:
        """A band that only gives leverages."""
        return Band(np.empty(0), 0.0, self.projections, _floor=self._floor)

    def _draw_probes(self) -> Block:
        """Rows that show how far a step goes. Drawn by leverage, they hold the levels that a pilot misses."""
        if self.projections is None or self.by_weight:
            return self.pilot
        source = self.samples[-1] if self.samples else self.run.rows
        threshold = self.weight / self.count * source.count / self.pilot.count
        probes = draw(source, self._unplaced, threshold, self.run.seed).collect()
        return probes if probes.count else self.pilot

    def _find_leverages(self) -> float:
        """Those of the pilot and the probes. Returns the factor by which it had to shrink them all."""
        self._leverages, shrunk = self._unplaced.leverages(self.pilot), 1.0
        if self.by_weight and self.projections is not None and np.median(self._leverages) > _DWARFED:
            shrunk = float(np.median(self._leverages))
            self.projections = self.projections / math.sqrt(shrunk)
            self._leverages = self._unplaced.leverages(self.pilot)
        is_pilot = self._probes is self.pilot
        self._probe_leverages = self._leverages if is_pilot else self._unplaced.leverages(self._probes)
        return shrunk
