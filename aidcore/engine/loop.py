"""Aggregate and iterative disaggregate (Park, arXiv 1703.04864, Algorithm 1)."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from aidcore.backend.arrays import HostArray
from aidcore.contracts.linear import LinearModel
from aidcore.contracts.model import Model
from aidcore.contracts.outcome import Measurement, Outcome
from aidcore.contracts.partition import Aggregate, Partition
from aidcore.contracts.run import Disagreement, Run
from aidcore.contracts.solver import Duals, Request, Solution
from aidcore.data.rows import too_large_to_square
from aidcore.engine.audit import Audited, audit
from aidcore.engine.ledger import Ledger
from aidcore.engine.measure import ROUNDING, ClusterGaps, bound_below, measure, measure_clusters
from aidcore.engine.pricing import Observer
from aidcore.errors import DataError
from aidcore.registry.faults import fault, on_behalf_of

T = TypeVar("T")

_ACCURACIES = (1e-1, 1e-3, 1e-5)  # the solver's share of the tolerance, tightened when it is the obstacle
_FACTORISATIONS = 10  # about what a solve costs, in Gram matrices of its aggregate
_MIXED = 1 / 4  # of the tolerance: what the clusters that are left whole may keep open between them
_AUDIT = 1 / 16  # of the tolerance: the audit's slack
_FEW_DISSENTERS = 1 / 20  # for each cluster; with more, the start may be a better point than the solution
_OVERSHOOT = 1e-7  # of the scale: a solver whose bound passes a measured objective by more is at fault
_LARGEST = math.sqrt(np.finfo(np.float64).max)  # of a feature, whose square must be finite
_LENIENCE = 10  # times an estimate of rounding, lest a sound solver be accused; squared for its own objective


class Loop:
    """The steps of one loop, each with the checks that hold a plugin to its contract."""

    def __init__(self, run: Run, model: Model, start: HostArray | None, forgive: bool = True) -> None:
        self.run, self.model, self.start, self.forgive = run, model, start, forgive
        self.ledger = Ledger(run, maximize=model.maximize)
        self.accuracy = 0
        self.start_measured = self.tied = self.on_trust = False
        self.offered: HostArray | None = None
        """The last point from a plugin's call that has not yet returned."""
        self.observe: Observer | None = None
        self.blurred = False
        """Whether rounding is as large as the gap that is left, so that no further round could close it."""

    def iterate(self, partition: Partition | None, bound: float | None, cutoff: float | None) -> Outcome:
        ledger = self.ledger
        if bound is not None:
            self.on_trust = bool(bound)
            ledger.prove(bound)
        with ledger:
            partition = partition or self.run.clock.within_limit(self.cluster)
            while True:
                solution = self.solve(partition)
                disagreement = self.measure(partition, solution)
                ledger.record(partition.clusters)
                if ledger.proved or ledger.limit or self.blurred:
                    break
                if cutoff is not None and ledger.bound >= cutoff:
                    return replace(ledger.outcome(), partition=partition)
                if disagreement:
                    partition = self.run.clock.within_limit(partial(self.split, disagreement))
                elif not self.tighten(solution):
                    break
        self.keep_guesses()
        return replace(ledger.outcome(), tied=self.tied and ledger.proved, partition=partition)

    def cluster(self) -> Partition:
        with on_behalf_of(self.run.clustering):
            labelling = self.run.clustering.cluster(
                replace(self.run, offer=self.offer), self.model, self.start
            )
            self.offered = None
            if labelling.point is not None:
                self.start = labelling.point
            return (Partition._sparse if self.run.sparse else Partition.of)(self.run.rows, labelling)

    def request(self) -> Request:
        run, best = self.run, self.ledger.best
        tolerance = run.tolerance * _ACCURACIES[self.accuracy]
        return Request(
            tolerance=tolerance,
            gap=tolerance * best.scale if best else None,
            seconds=run.clock.remaining,
            start=self._anchor(),
            best=float(best.objective) if best else None,
            seed=run.seed,
            offer=self.offer,
        )

    def solve(self, partition: Partition) -> Solution:
        return self.solve_aggregate(partition.aggregate)

    def solve_aggregate(self, aggregate: Aggregate) -> Solution:
        run, request = self.run, self.request()
        clusters, width = aggregate.features.shape
        if isinstance(self.model, LinearModel):
            _refuse_overflow(aggregate)
        with on_behalf_of(run.solver):
            solution = run.clock._wait_for(
                partial(run.solver.solve, aggregate, self.model, request),
                operations=_FACTORISATIONS * clusters * width**2,
            )
            self.offered = None
            self._check(solution, aggregate)
        if solution.interrupted:
            run.clock.interrupted = True
        return solution

    def measure(self, partition: Partition, solution: Solution) -> Disagreement | None:
        """Enter the solution in the ledger, and find the clusters that keep the gap open."""
        ledger, model, point = self.ledger, self.model, solution.point
        # Summing rows can only lower the loss, so an aggregate bounds a maximum only if it sums none.
        bounds = not model.maximize or partition.clusters == self.run.rows.count
        if point is None:
            if bounds and solution.bound is not None:
                self.on_trust = True
                ledger.prove(solution.bound)
                self._check_bound()
            return None
        measurement, gaps = measure_clusters(self.run.rows, model, point, partition, solution.rival)
        if ledger.offer(point, measurement):
            self.tied = solution.rival is not None and gaps.rival_holds
        aggregate = partition.aggregate
        audited = self._audit(aggregate, solution, measurement)
        gap = audited.gap if audited else None
        if bounds and not audited:
            gap = self._claimed_gap(aggregate, solution, measurement)
        bound = 0.0
        # An objective that has overflowed would give an infinite bound, which says that nothing is feasible.
        if gap is not None and math.isfinite(gap) and math.isfinite(measurement.objective):
            ledger.prove(bound := self._bound(measurement, gaps, gap))
        if self.observe:
            self.observe(partition, audited, bound)
        self._check_bound()
        scale = (ledger.best or measurement).scale
        self.blurred = gaps.blur > _MIXED * ledger.allowance and gaps.total <= gaps.blur
        mixed = gaps.shares > _MIXED * self.run.tolerance * scale / max(1, len(gaps.shares))
        mixed &= partition.sizes > 1  # a single row differs from its sum only by rounding
        if not mixed.any():
            return None
        if gap is not None and gap > scale:  # the solver missed a far row, and the blur is that miss's
            self.blurred = False
        if gaps.rows > _FEW_DISSENTERS * partition.clusters:
            self.keep_start()
        anchor = self._anchor()
        return Disagreement(
            partition=partition,
            mixed=mixed,
            signs=gaps.signs,
            dissenters=gaps.rows,
            coefficients=model.coefficients(point),
            anchor=model.coefficients(point if anchor is None else anchor),
        )

    def split(self, disagreement: Disagreement) -> Partition:
        rule, before = self.run.decluster, disagreement.partition
        with on_behalf_of(rule):
            after = before.refined(self.run.rows, rule.split(self.run, disagreement))
        if after.clusters <= before.clusters:
            raise fault(rule, "split none of the clusters whose signs disagree")
        return after

    def tighten(self, solution: Solution) -> bool:
        """All signs agree and the gap is still open: ask more of the solver, if that can help."""
        self.accuracy += 1
        proves = any(proof is not None for proof in (solution.duals, solution.gap, solution.bound))
        return (
            proves
            and solution.point is not None
            and not self.model.maximize
            and self.accuracy < len(_ACCURACIES)
        )

    def keep_start(self) -> None:
        """Measure the guess, but only once it is needed: most loops end in their first round."""
        if self.start is None or self.start_measured or self.ledger.proved:
            return
        self.start_measured = True
        if self.model.contains(self.start):
            self.tied &= not self.ledger.offer(self.start, measure(self.run.rows, self.model, self.start))
            self._check_bound()

    def offer(self, point: HostArray) -> None:
        self.offered = point

    def keep_guesses(self) -> None:
        """At the end, measure what a call that was cut off has offered. A time limit always leaves a fit."""
        model, run = self.model, self.run
        self.keep_start()
        guess = self.offered
        if isinstance(model, LinearModel):
            if guess is None and self.ledger.point is None and run.clock.stop == "time_limit":
                targets = run.rows.pilot.targets
                assert targets is not None
                guess = np.zeros((len(model.names), targets.shape[1]))
            guess = None if guess is None else model.snap(guess)
        if guess is not None:
            self.start, self.start_measured = guess, False
            self.keep_start()

    def audited(self, check: Callable[[float, bool], T], measured: Measurement) -> T:
        """Call an audit as `check(slack, forgive)`."""
        slack = _AUDIT * self.run.tolerance * measured.scale + measured.rounding
        with np.errstate(all="ignore"):  # what overflows proves nothing
            return self.run.clock.within_limit(partial(check, slack, self.forgive))

    def _anchor(self) -> HostArray | None:
        return self.start if self.ledger.point is None else self.ledger.point

    def _audit(self, aggregate: Aggregate, solution: Solution, measured: Measurement) -> Audited | None:
        model, point, duals = self.model, solution.point, solution.duals
        if point is None or duals is None or not isinstance(model, LinearModel):
            return None
        return self.audited(partial(audit, aggregate, model, point, duals), measured)

    def _claimed_gap(self, aggregate: Aggregate, solution: Solution, measured: Measurement) -> float | None:
        """How far the aggregate's optimum may be from the solution, on the solver's word."""
        model, point = self.model, solution.point
        assert point is not None
        if solution.gap is not None:
            gap, size = solution.gap, measured.scale
        elif solution.bound is not None:
            size = aggregate.objective(model, point)
            gap = solution.bound - size if model.maximize else size - solution.bound
        else:
            return None
        self.on_trust = True
        terms = float((abs(aggregate.features) @ np.abs(model.coefficients(point))).sum())
        if gap < -(_OVERSHOOT * size + _LENIENCE**2 * (measured.rounding + ROUNDING * terms)):
            raise fault(
                self.run.solver, f"claimed a bound that passes its own point's objective by {-gap:.3g}"
            )
        return max(gap, 0.0) if math.isfinite(gap) else None

    def _bound(self, measured: Measurement, gaps: ClusterGaps, gap: float) -> float:
        """The objective less the clusters' gaps and the solver's, so no huge sum is taken from another."""
        if self.model.maximize:
            return measured.objective + gap
        return bound_below(measured, gaps.total + gap, gaps.blur)

    def _check_bound(self) -> None:
        ledger, best = self.ledger, self.ledger.best
        if not (self.on_trust and best):
            return
        tolerance = min(self.run.tolerance, _OVERSHOOT)  # a loose one excuses no false bound
        slack = (_OVERSHOOT + _LENIENCE * tolerance) * best.scale + _LENIENCE * best.rounding
        if ledger.lead(ledger.bound) < -slack:
            claimed, reached = float(ledger.bound), float(best.objective)
            raise fault(self.run.solver, f"claimed the bound {claimed!r}, but {reached!r} was reached")

    def _check(self, solution: Solution, aggregate: Aggregate) -> None:
        solver = self.run.solver
        if not isinstance(solution, Solution):
            raise fault(solver, f"returned a {type(solution).__name__}, not a Solution")
        if any(value is not None and math.isnan(value) for value in (solution.bound, solution.gap)):
            raise fault(solver, "returned a bound or a gap that is not a number")
        if solution.point is None:
            if solution.bound == math.inf and _plainly_feasible(self.model):
                raise fault(solver, "claimed that no point is feasible, but the one nearest zero is")
            return
        shape, width = self.model.coefficients(solution.point).shape, aggregate.features.shape[1]
        outputs = shape[-1] if aggregate.targets is None else aggregate.targets.shape[1]
        if shape != (width, outputs):
            raise fault(
                solver, f"returned coefficients of shape {shape}, not features × outputs ({width}, {outputs})"
            )
        if not np.isfinite(solution.point).all() or self.model.contains(solution.point) is False:
            raise fault(solver, "returned a point that is not feasible")
        if solution.duals is not None and not _fit_the_model(solution.duals, self.model, aggregate, outputs):
            raise fault(solver, "returned duals of the wrong shape, or for a model that is not a LinearModel")


def _refuse_overflow(aggregate: Aggregate) -> None:
    """A far value that no sample held shows here first. It is often a code for a missing value."""
    features, targets = aggregate.features, aggregate.targets
    with np.errstate(all="ignore"):
        if not (abs(features) @ np.ones(features.shape[1]) <= _LARGEST * aggregate.weights).all():
            raise too_large_to_square()
        if targets is not None and not math.isfinite(np.abs(targets).sum()):
            raise DataError(
                "The target's values add up to more than float64 holds, which is 1.8e308. Change its units, "
                "or drop the rows in which such a value stands for a missing one."
            )


def _fit_the_model(duals: Duals, model: Model, aggregate: Aggregate, outputs: int) -> bool:
    if not isinstance(model, LinearModel):
        return False
    limits = 0 if duals.limits is None else len(model.linear_limits().lower)
    counts = (len(aggregate.weights), limits, len(model.names), len(model.names))
    parts = (duals.rows, duals.limits, duals.penalty, duals.ball)
    return all(
        part is None or part.shape == (count, outputs) for part, count in zip(parts, counts, strict=True)
    )


def _plainly_feasible(model: Model) -> bool:
    return isinstance(model, LinearModel) and bool(
        model.contains(model.snap(np.zeros((len(model.names), 1))))
    )
