"""Optimising one model: the loop, run in variables in which float64 can prove its answer.

A well-conditioned table takes one run on the rows as they are. Otherwise the run is in new variables. If
rounding still stands in the way of a proof, the residuals at the best point become the targets, and the loop
runs again. Whatever a run finds is stored as the user's coefficients, and measured on the user's rows.
A sparse run does the same, with a change of variables that stays sparse.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from aidcore.backend.arrays import HostArray
from aidcore.contracts.linear import LinearModel
from aidcore.contracts.model import Model
from aidcore.contracts.outcome import Outcome, Round
from aidcore.contracts.partition import Partition
from aidcore.contracts.run import Run
from aidcore.data.sparse import as_dense
from aidcore.engine.ledger import Ledger
from aidcore.engine.loop import Loop
from aidcore.engine.measure import measure
from aidcore.engine.precondition.change import restricted
from aidcore.engine.precondition.coordinates import Coordinates, partialled, restate
from aidcore.engine.precondition.storing import STORING, stored, with_restated_rounding
from aidcore.engine.pricing import Prices
from aidcore.engine.working_set import generate_columns, has_many_columns

_DENSE_RESORT = 1500  # columns, up to which a sparse run that ends unproved goes on as a dense one
_SOLVING = 1 / 4  # of the tolerance: what a loop in new variables may use, which leaves the rest for storing


def optimize(
    run: Run,
    model: Model,
    *,
    start: HostArray | None = None,
    partition: Partition | None = None,
    bound: float | None = None,
    cutoff: float | None = None,
    working_set: bool = False,
) -> Outcome:
    """Optimise `model` on the run's rows.

    `start` is a guess, and `partition` replaces the clustering. `bound` is one that is already proved.
    A minimum is given up, as `feasible`, once its bound reaches `cutoff`.

    A partition is of the rows as they are. If they are so ill-conditioned that it leads to no proof, the loop
    starts again in other variables, from the run's clustering.

    `working_set` lets a lasso of one target be solved on a few columns at a time, if it has many and none of
    `partition`, `bound` and `cutoff` is given. The other plugins then see rows and models of fewer columns.
    """
    if not isinstance(model, LinearModel):
        return Loop(run, model, start).iterate(partition, bound, cutoff)
    if working_set and (partition, bound, cutoff) == (None, None, None) and has_many_columns(run, model):
        return generate_columns(run, model, start, _solve_priced)
    return _Attempts(run, model, math.inf if cutoff is None else cutoff).make(start, partition, bound)


def in_coordinates(run: Run, coordinates: Coordinates) -> Run:
    """The run on the restated rows, with the share of the tolerance that a loop may use there."""
    return replace(run, rows=coordinates.rows, tolerance=_SOLVING * run.tolerance)


def restored(run: Run, model: LinearModel, coordinates: Coordinates, outcome: Outcome) -> Outcome:
    """The outcome of a run `in_coordinates`, stored as the user's coefficients and measured on their rows."""
    attempts = _Attempts(run, model, math.inf)
    with attempts.ledger:
        attempts.enter(coordinates, outcome)
    found = attempts.outcome(None)
    return replace(found, seconds=found.seconds + outcome.seconds)


def _solve_priced(run: Run, model: LinearModel, start: HostArray | None, prices: Prices | None) -> Outcome:
    return _Attempts(run, model, math.inf, prices).make(start, None, None)


class _Attempts:
    def __init__(self, run: Run, model: LinearModel, cutoff: float, prices: Prices | None = None) -> None:
        self.run, self.model, self.cutoff, self.prices = run, model, cutoff, prices
        self.ledger = Ledger(run)
        self.trace: list[Round] = []
        self.tied = self.blurred = False

    def make(self, start: HostArray | None, partition: Partition | None, bound: float | None) -> Outcome:
        ledger, kept = self.ledger, None
        ledger.prove(bound or 0.0)
        with ledger:
            for coordinates in self.choices(given=partition is not None):
                plain = coordinates._origin is None
                outcome = self.attempt(coordinates, start if plain else None, partition if plain else None)
                kept = outcome.partition if plain else None
                if coordinates._partialling and coordinates._partialling.ambiguous:
                    outcome = replace(outcome, tied=outcome.status == "optimal")
                if plain and not self.trace and (outcome.status != "feasible" or self.cut_off(outcome.bound)):
                    return outcome
                self.enter(coordinates, outcome)
                # Without restrictions, no run can find better coefficients to store than a proved one.
                final = outcome.status == "optimal" and not restricted(self.model).any()
                if ledger.proved or ledger.limit or final or self.cut_off(ledger.bound):
                    break
        if ledger.point is None and self.run.clock.stop:  # before any loop had begun
            unstarted = Loop(self.run, self.model, start)
            unstarted.keep_guesses()
            if unstarted.ledger.point is not None and unstarted.ledger.best:
                ledger.offer(unstarted.ledger.point, unstarted.ledger.best)
        return self.outcome(kept)

    def outcome(self, kept: Partition | None) -> Outcome:
        ledger, clusters = self.ledger, self.trace[-1].clusters if self.trace else 0
        return replace(
            ledger.outcome(),
            clusters=clusters,
            trace=tuple(self.trace),
            tied=self.tied and ledger.proved,
            partition=kept,
        )

    def cut_off(self, bound: float | None) -> bool:
        return bound is not None and bound >= self.cutoff

    def choices(self, given: bool) -> Iterator[Coordinates]:
        """Each is found only after the last has failed. A `given` partition is of the rows as they are."""
        rows, model, held = self.run.rows, self.model, np.zeros(len(self.model.names), dtype=bool)
        if model.bounds is not None and self.run.solver.refusal(frozenset({"linear", "constraints"})):
            held = np.isfinite(model.bounds[0]) | np.isfinite(model.bounds[1])
        step = self.run.clock.within_limit
        if self.run.sparse:
            yield step(partial(partialled, rows, model, None))
            if self.ledger.point is not None:
                yield step(partial(partialled, rows, model, self.ledger.point))
            if len(held) > _DENSE_RESORT or (model.absorbed and model.l1_penalty):
                return
            rows, given = rows.view(as_dense), False
            self.run = replace(self.run, rows=rows, sparse=False)
        first = step(partial(restate, rows, model, None, held))
        if given and first._origin is not None:
            yield Coordinates(rows, model, _well_conditioned=False)
        yield first
        # Limits and penalties that bind are easiest to meet on the coefficients themselves.
        tied = restricted(model)
        for keep in (tied, held) if (tied != held).any() else (held,):
            origin = np.zeros((len(held), 1)) if self.ledger.point is None else self.ledger.point
            again = step(partial(restate, rows, model, origin, keep))
            changed = again._basis is not None and again._basis.differs.any()
            if changed or first._basis is not None or (self.blurred and again._basis is not None):
                yield again

    def attempt(
        self, coordinates: Coordinates, start: HostArray | None, partition: Partition | None
    ) -> Outcome:
        run, done = self.run, self.ledger.iterations
        if coordinates._origin is not None or done:
            show, most = run.progress, run.max_iterations
            run = replace(
                in_coordinates(run, coordinates),
                max_iterations=most and most - done,
                progress=show and (lambda entry: show(self.continued(entry, done))),
            )
            if coordinates._origin is not None and coordinates._origin.any():
                start = np.zeros_like(coordinates._origin)
        loop = Loop(run, coordinates.model, start, forgive=coordinates._well_conditioned)
        loop.observe = self.prices.observer(run.rows) if self.prices else None
        outcome = loop.iterate(partition, None if done else self.ledger.bound, self.cutoff)
        self.blurred |= loop.blurred
        return outcome

    def enter(self, coordinates: Coordinates, outcome: Outcome) -> None:
        """Keep what a run found, in the user's terms."""
        ledger, point, found = self.ledger, outcome.point, outcome.measurement
        if point is not None and found and coordinates._origin is not None:
            loss, entries = self.model.loss, self.run.rows.weight * point.shape[1]
            error = STORING * self.run.tolerance * found.scale / entries / max(loss.above, loss.below)
            with np.errstate(all="ignore"):  # what overflows is not feasible
                if coordinates._partialling:
                    point = coordinates._partialling.coefficients(coordinates._origin, point)
                else:
                    point = stored(coordinates, self.model, point, error)
            if point is not None:
                found = with_restated_rounding(measure(self.run.rows, self.model, point))
        if point is not None and found and ledger.offer(point, found):
            self.tied = outcome.tied
        # That nothing is feasible is believed only of limits that were not restated.
        if outcome.status == "infeasible" and ledger.best is None and not coordinates._moved_limits:
            ledger.prove(math.inf)
        ledger.prove(outcome.bound or 0.0)
        self.trace += [self.continued(entry, ledger.iterations) for entry in outcome.trace]
        ledger.iterations += outcome.iterations

    def continued(self, entry: Round, done: int) -> Round:
        """A later run's round, as one of the whole fit."""
        if not self.trace:
            return entry
        last = self.trace[-1]
        objectives = [value for value in (entry.objective, last.objective) if value is not None]
        return Round(
            done + entry.iteration,
            entry.clusters,
            min(objectives, default=None),
            max(entry.bound or 0.0, last.bound or 0.0),
            last.seconds + entry.seconds,
        )
