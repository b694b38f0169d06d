"""The proof for one component: branch and bound on cones, over fewer and fewer rows.

A grid's cells stand in for the rows until the cones are as fine as the grid can judge. From then on each
group of neighbouring cones keeps only the rows whose sign may change inside it.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np

from aid_orthogonal.budget import Budget
from aid_orthogonal.grid import Grid
from aid_orthogonal.linalg import polar
from aid_orthogonal.models import Projection
from aid_orthogonal.projection.ascent import dispersion, nie
from aid_orthogonal.projection.cones import Cones, Evaluate
from aid_orthogonal.projection.dispersion import Cells, Region, Unsettled
from aid_orthogonal.projection.spectral import Spectrum
from aid_orthogonal.search import Search
from aidcore.plugin import HostArray

MOST_DIMENSIONS = 8
_WAVE_WORK = 3e8
_FEW_ROWS = 1000  # are not worth collapsing
_ROWS_PER_CELL = 100
_CELLS = (500, 30_000)  # the fewest that are worth a pass, and the most
_GROUP = 256  # cones; a larger group is halved if that lets its parts collapse
_WORTHWHILE = 0.5  # the largest share of its rows that a collapse may keep


def essential_dimensions(search: Search[Projection], spectrum: Spectrum) -> int:
    """How many axes matter. By Cauchy–Schwarz the others add only their span, in quadrature."""
    negligible = math.sqrt(search.ledger.allowance * search.objective) / 2
    return max(1, int(np.count_nonzero(spectrum.spans > negligible)))


class ConeSearch:
    def __init__(
        self, search: Search[Projection], spectrum: Spectrum, budget: Budget, aggregate: bool
    ) -> None:
        self.search, self.budget, self.aggregate = search, budget, aggregate
        self.size = essential_dimensions(search, spectrum)
        self.basis = spectrum.axes[:, : self.size]
        self.beyond = float(spectrum.spans[self.size :].max(initial=0.0))
        self.closed = 0.0
        """The bound over all cones that were given up."""
        self.waiting: list[tuple[Cones, Unsettled]] = []
        self.home: Unsettled | None = None
        """The rows from which the best point came, if this search found it."""

    def run(self) -> None:
        search, rows = self.search, self.search.run.rows
        everything = Unsettled(search.block if search.whole else rows, np.zeros(len(self.basis)))
        grid = Grid.of(self.size, min(rows.count / _ROWS_PER_CELL, _CELLS[1]))
        if self.aggregate and grid.cells >= _CELLS[0] and grid.cuts > 2:
            cones = self._on_cells(Cells.of(rows, self.basis, grid))
            self._resume(cones, everything)
        else:
            self._refine(Cones.hemisphere(self.size, partial(self._evaluate, everything)), everything)
        while self.waiting and self.budget:
            self._resume(*self.waiting.pop())
        if self.home is not None and search.ledger.limit is None:
            self._polish(self.home)

    def _on_cells(self, cells: Cells) -> Cones:
        """The cones that the grid cannot rule out."""

        def evaluate(directions: HostArray) -> HostArray:
            self.budget.spend(len(directions) * cells.work)
            return cells.values(directions)

        cones, sums = Cones.hemisphere(self.size, evaluate), cells.sums.T
        parked: list[Cones] = []
        reserve = 0.7 * self.budget.left
        self._offer_if_better(sums, self.basis.T @ self.search.point)
        while len(cones) and self.budget.affords(reserve):
            self._offer_if_better(sums, cones.vertices[cones.values.argmax(), :, None])
            # Splitting is of no use once a cone's own error, about edge²/8, is below the grid's.
            error = max(cones.values.max() / self.search.objective - 1, 0.0)
            parked.append(self._wave(cones, cells.work, math.sqrt(2 * error), evaluate))
            self._report([cones, *parked], cells.count)
        return Cones.joined([cones, *parked])

    def _offer_if_better(self, sums: HostArray, start: HostArray) -> None:
        point = nie(sums, polar(start), self.budget)
        if not self.search.ledger.settles(dispersion(sums, point)):
            self.search.offer(self.basis @ point)

    def _resume(self, cones: Cones, rows: Unsettled) -> None:
        self._prune(cones)
        if not len(cones) or not self.budget:
            self.closed = max(self.closed, cones.bound)
            self._report([cones], rows.count)
            return
        narrowed = self._narrowed(cones, rows)
        if narrowed is not None:
            self._refine(cones.revalued(partial(self._evaluate, narrowed)), narrowed)

    def _refine(self, cones: Cones, rows: Unsettled) -> None:
        while True:
            self._prune(cones)
            self._report([cones], rows.count)
            if not len(cones) or not self.budget:
                self.closed = max(self.closed, cones.bound)
                return
            narrowed = self._narrowed(cones, rows)
            if narrowed is None:
                return
            rows = narrowed
            finest = self._wave(cones, rows.work, 0.0, partial(self._evaluate, rows))
            self.closed = max(self.closed, finest.bound)

    def _narrowed(self, cones: Cones, rows: Unsettled) -> Unsettled | None:
        """The rows that these cones need. None if they were instead put back as two groups."""
        if not self.aggregate or rows.count <= _FEW_ROWS:
            return rows
        region = self._collapsing(cones, rows)
        if region is not None:
            self.budget.spend(10 * rows.work)
            return rows.collapsed(region)
        if len(cones) > _GROUP:
            centres = cones.vertices[cones.corners[:, 0]]
            nearby = np.argpartition(-centres @ centres[cones.bounds.argmax()], _GROUP // 2)[: _GROUP // 2]
            if self._collapsing(cones.subset(nearby), rows, _WORTHWHILE / 2) is not None:
                self.waiting += [(group, rows) for group in cones.halves()]
                return None
        return rows

    def _collapsing(self, cones: Cones, rows: Unsettled, share: float = _WORTHWHILE) -> Region | None:
        self.budget.spend(3e5 + 500 * len(cones))
        region = Region.around(cones.directions() @ self.basis.T)
        return region if region is not None and rows.share(region) <= share else None

    def _wave(self, cones: Cones, work: float, finest: float, evaluate: Evaluate) -> Cones:
        most = int(np.clip(_WAVE_WORK / (work + 1), 32, 10_000))
        self.budget.spend(1e6 + 200 * len(cones) + 250 * self.size**2 * min(most, len(cones)))
        fine = cones.split(most, finest, evaluate)
        self._prune(cones)
        return fine

    def _evaluate(self, rows: Unsettled, vertices: HostArray) -> HostArray:
        """Exact values, the highest of which may be the best point so far."""
        self.budget.spend(len(vertices) * rows.work)
        directions, ledger = vertices @ self.basis.T, self.search.ledger
        values = rows.values(directions)
        top = float(values.max())
        if ledger.best is not None and ledger.lead(top) > 0:
            ledger.offer(directions[values.argmax(), :, None], replace(ledger.best, objective=top, scale=top))
            self.home = rows
        return values

    def _polish(self, rows: Unsettled) -> None:
        """Move from the best corner to the fixed point beside it."""
        point = self.search.point
        for _ in range(100):
            before, point = point, polar(rows.pull(point))
            if np.array_equal(before, point) or rows.count > 100 * _FEW_ROWS:
                break
        self.search.offer(point)

    def _prune(self, cones: Cones) -> None:
        enough = self.search.objective + 0.9 * self.search.ledger.allowance
        self.closed = max(self.closed, cones.drop(np.hypot(cones.bounds, self.beyond) <= enough))

    def _report(self, groups: list[Cones], clusters: int) -> None:
        groups = groups + [cones for cones, _ in self.waiting]
        bound = max(self.closed, *(cones.bound for cones in groups))
        self.search.step(math.hypot(bound, self.beyond), clusters)
