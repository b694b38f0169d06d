"""From the separate fits to the joint one, in variables in which float64 can prove it.

All levels share one change of variables, so their order is the same in the new variables as in the old.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial, reduce
from operator import add

import numpy as np

from aidcore.backend.arrays import HostArray
from aidcore.contracts.linear import LinearModel
from aidcore.contracts.outcome import Measurement, Outcome
from aidcore.contracts.run import Run
from aidcore.engine.ledger import Ledger
from aidcore.engine.measure import measure
from aidcore.engine.optimize import in_coordinates
from aidcore.engine.ordered.crossings import Crossings, lifted
from aidcore.engine.ordered.loop import OrderedLoop, Setting
from aidcore.engine.ordered.relaxation import OrderedSolver
from aidcore.engine.precondition.coordinates import Coordinates
from aidcore.engine.precondition.storing import STORING, stored, with_restated_rounding

_SLACK = 1e-12  # of a row's mean loss: a crossing that gains a thousandth of the default tolerance at most
_COUNTED = 1e3  # slacks: separate fits that pass through one row may miss each other there by this much
_PARTED = 4  # times their error: how far apart stored levels may have to be put, at as many times its cost
_TRIES, _WIDER = 6, 4  # of storing; each parts the levels by this times more, to reach another float


def optimize_ordered(
    run: Run, models: Sequence[LinearModel], separate: Sequence[Outcome], solver: OrderedSolver
) -> tuple[Outcome, int | None]:
    """Minimise the sum of the models' objectives, with no model predicting below the one before at any row.

    Parameters
    ----------
    run : Run
        Its rows have one target. Its decluster rule is used, but each model is clustered by a band.
    models : sequence of LinearModel
        Two or more, from the lowest to the highest. They differ only in their losses, whose slopes are
        positive and have one sum. They may have a support, a penalty, bounds and constraints.
    separate : sequence of Outcome
        What `optimize` gave for each model by itself.
    solver : callable
        `solver(aggregates, models, rows, request)` minimises over an aggregate for each model, subject to
        `rows[k] @ (x[k + 1] - x[k]) >= 0`. Its `Solution` has a column for each model, but for `duals.rows`,
        which is one column: an entry for each cluster of each aggregate, and then one for each of `rows`.

    Returns
    -------
    Outcome
        Its point has a column for each model.
    int or None
        At how many rows the separate fits are out of order, if the limits left time to count them.
    """
    ledger, crossed = Ledger(run), None
    ledger.prove(
        reduce(add, (math.inf if own.status == "infeasible" else own.bound or 0.0 for own in separate))
    )
    found = [(own.point, own.measurement) for own in separate if own.point is not None and own.measurement]
    if len(found) == len(models):
        points, measurements = zip(*found, strict=True)
        joint = _Joint(run, models, reduce(add, measurements), ledger, solver)
        with ledger:
            joint.solve(np.hstack(points))
        with ledger:
            joint.fall_back(np.hstack(points))
        crossed = joint.crossed
    if not ledger.iterations:
        ledger.record(sum(own.clusters for own in separate))
    outcome = ledger.outcome()
    return replace(outcome, seconds=outcome.seconds + sum(own.seconds for own in separate)), crossed


class _Joint:
    def __init__(
        self,
        run: Run,
        models: Sequence[LinearModel],
        apart: Measurement,
        ledger: Ledger,
        solver: OrderedSolver,
    ) -> None:
        self.run, self.models, self.apart, self.ledger = run, models, apart, ledger
        self.entries = run.rows.weight * len(models)
        slack = (_SLACK * apart.scale + apart.rounding) / self.entries
        self.setting = Setting(ledger, solver, run.rows.count, slack)
        self.crossed: int | None = None

    def solve(self, start: HostArray) -> None:
        run, ledger = self.run, self.ledger
        first = run.clock.within_limit(partial(Coordinates.of, run.rows, self.models[0]))
        crossings = self.crossings(start, exact=first._basis is not None or not first._well_conditioned)
        self.crossed = crossings.count
        if crossings.deepest.max() <= self.setting.slack:
            ledger.offer(start, self.apart)
        elif self.apart.objective <= self.apart.rounding:  # an exact fit suits every level
            self.fall_back(start)
        elif not crossings.count and (moved := lifted(self.models[0], start, crossings.deepest)) is not None:
            ledger.offer(moved, self.measured(moved))
        if ledger.proved:
            return
        for coordinates in self.choices(first, start):
            loop = self.loop(coordinates, start if ledger.point is None else ledger.point)
            if coordinates._basis is None:
                loop.hold(crossings)
            loop.iterate(None, None, None)
            if ledger.proved or ledger.limit:
                break

    def fall_back(self, start: HostArray) -> None:
        """Levels that are all the same are in order, whatever the rows and the limits."""
        if self.ledger.point is None:
            same = start[:, [len(self.models) // 2] * len(self.models)]
            self.ledger.offer(same, self.measured(same))

    def choices(self, first: Coordinates, start: HostArray) -> Iterator[Coordinates]:
        """If rounding stands in the way of a proof, the middle level's residuals become the targets."""
        yield first
        origin = start[:, [len(self.models) // 2]]
        again = self.run.clock.within_limit(partial(Coordinates.of, self.run.rows, self.models[0], origin))
        if again._basis is not None:
            yield again

    def loop(self, coordinates: Coordinates, start: HostArray) -> OrderedLoop:
        run, basis = self.run, coordinates._basis
        if basis is not None:
            run = in_coordinates(run, coordinates)
            start = coordinates.model.snap(basis.inverse @ (start - coordinates._origin))
        models = [replace(coordinates.model, loss=model.loss) for model in self.models]
        keep = partial(self.keep, coordinates)
        return OrderedLoop(run, models, start, coordinates._well_conditioned, self.setting, keep)

    def keep(self, coordinates: Coordinates, z: HostArray | None, found: Measurement | None) -> None:
        """Enter a point that is in order, as the user's coefficients. Rounding those must not disorder it."""
        assert z is not None
        if coordinates._basis is None:
            self.ledger.offer(z, found or self.measured(z))
            return
        error = STORING / _PARTED * self.run.tolerance * self.apart.scale / self.entries
        for attempt in range(_TRIES):
            with np.errstate(all="ignore"):  # what overflows is not feasible
                point = stored(coordinates, self.models[0], z, error)
            if point is None:
                return
            crossings = self.crossings(point, exact=True)
            depths = crossings.deepest
            if depths.max() <= self.setting.slack:
                break
            if (z := lifted(coordinates.model, z, 2 * _WIDER**attempt * depths)) is None:
                if depths.max() > min(crossings.rounding, _COUNTED * self.setting.slack):
                    return
                break
        else:
            if (point := lifted(self.models[0], crossings.point, depths)) is None:
                return
        self.ledger.offer(point, with_restated_rounding(self.measured(point)))

    def crossings(self, point: HostArray, exact: bool) -> Crossings:
        rows = self.run.rows
        return Crossings.of(rows, point, _COUNTED * self.setting.slack, rows.count, exact)

    def measured(self, point: HostArray) -> Measurement:
        levels = enumerate(self.models)
        return reduce(add, (measure(self.run.rows, model, point[:, [level]]) for level, model in levels))
