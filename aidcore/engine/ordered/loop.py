"""The loop's steps for ordered levels. `Loop.iterate` drives them, and a `Loop` takes each level's share."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add
from typing import Any

import numpy as np

from aidcore.backend.arrays import Array, HostArray
from aidcore.contracts.linear import LinearModel
from aidcore.contracts.outcome import Measurement
from aidcore.contracts.partition import Aggregate, Partition
from aidcore.contracts.run import Disagreement, Run
from aidcore.contracts.solver import Request, Solution
from aidcore.data.block import Block
from aidcore.engine.band.survey import Survey
from aidcore.engine.ledger import Ledger
from aidcore.engine.loop import Loop
from aidcore.engine.ordered.approach import approach
from aidcore.engine.ordered.bands import bands_around
from aidcore.engine.ordered.crossings import Crossings, lifted
from aidcore.engine.ordered.relaxation import OrderedSolver, Relaxation

_BAND = (250, 20)  # rows in a level's band, as a + b·columns: a little more than a single fit keeps
_LONG = 200  # rows to a cluster, from which measuring all levels costs more than solving again
_UNMEASURED = 3  # rounds in a row that may then only add constraints
_FEW_MORE = 1.1  # times the constraints so far: the next ones then hardly move the optimum
_ROUGH = 1e-4  # of the loss of a stand-in's rows: the gap to reach, beside a far larger sampling error
_STEPS = 20  # about how many times a solve factorises its normal matrix


@dataclass(frozen=True, eq=False)
class Partitions:
    """One for each level. Their labels are stored in a byte each if they fit, since all are kept at once."""

    levels: list[Partition]

    @property
    def clusters(self) -> int:
        return sum(partition.clusters for partition in self.levels)


@dataclass(frozen=True, eq=False)
class Setting:
    """What the loops of one fit share, whatever their variables."""

    ledger: Ledger
    solver: OrderedSolver
    count: int
    """How many of the rows are the table's. Any others stand for a penalty."""
    slack: float
    """A crossing too shallow to matter."""


class OrderedLoop(Loop):
    """`keep` enters a point that is in order in the ledger. It is given the point's measurement, if known."""

    def __init__(
        self,
        run: Run,
        models: Sequence[LinearModel],
        start: HostArray,
        forgive: bool,
        setting: Setting,
        keep: Callable[[HostArray, Measurement | None], None],
    ) -> None:
        super().__init__(run, models[0], start, forgive)
        self.models, self.setting, self.keep, self.ledger = models, setting, keep, setting.ledger
        self.centre = self.latest = start
        """Where the bands lie, and the last solution."""
        self.unmeasured = 0
        self.held = [np.empty((0, len(start)))] * (len(models) - 1)

    @property
    def holding(self) -> int:
        return sum(map(len, self.held))

    def hold(self, crossings: Crossings) -> bool:
        """Impose the order at rows that break it, and say whether there were any."""
        before, self.held = self.holding, crossings.added_to(self.held, self.setting.slack)
        return self.holding > before

    def crossings(self, point: HostArray) -> Crossings:
        return Crossings.of(self.run.rows, point, self.setting.slack, self.setting.count)

    def cluster(self) -> Any:
        run, size = self.run, _BAND[0] + _BAND[1] * len(self.models[0].free)
        if not self.holding:
            self.hold(self.crossings(self.centre))
        with np.errstate(all="ignore"):  # a step that overflows is dropped
            survey = Survey(run, self.models[0], is_part=True)
            for point in approach(survey, self.centre, size, self._step):
                self.centre = self.latest = point
            bands = bands_around(survey, self.centre, size)
            return Partitions([self._packed(Partition.of(run.rows, band)) for band in bands])

    def solve(self, partition: Any) -> Solution:
        self.relaxation = Relaxation([own.aggregate for own in partition.levels], self.models, self.held)
        return self._solved(self.relaxation, replace(self.request(), start=self.latest))

    def measure(self, partition: Any, solution: Solution) -> Any:
        """Enter the solution in the ledger. Unless it is the last, return each level's disagreement."""
        if (point := solution.point) is None:
            return None
        self.latest, crossings = point, self.crossings(point)
        ordered = None if (crossed := self.hold(crossings)) else self._ordered(crossings)
        long = self.setting.count * len(self.models) > _LONG * partition.clusters
        if crossed and long and self.unmeasured < _UNMEASURED and not self._ran_away(partition, point):
            self.unmeasured += 1
            return partition, []
        self.unmeasured = 0
        point, found, bounds, disagreements = point if ordered is None else ordered, [], [], []
        for level, (model, own) in enumerate(zip(self.models, partition.levels, strict=True)):
            # With no gap claimed, the level's bound is its aggregate's objective. The audit finds the gap.
            loop = Loop(self.run, model, None)
            mixed = loop.measure(own, Solution(point[:, [level]], gap=0.0))
            if loop.ledger.best is None:
                return None
            found.append(loop.ledger.best)
            bounds.append(loop.ledger.bound)
            disagreements.append(mixed and replace(mixed, anchor=self.centre[:, [level]]))
            self.blurred |= loop.blurred and not crossed
        measurement = reduce(add, found)
        if ordered is not None:
            self.keep(ordered, measurement)
        if solution.duals is not None:
            gap = self.audited(partial(self.relaxation.gap, point, solution.duals), measurement)
            if math.isfinite(gap):
                self.ledger.prove(reduce(add, bounds) - gap)
        return (partition, disagreements) if crossed or any(disagreements) else None

    def split(self, disagreement: Any) -> Any:
        partitions, levels = disagreement
        for level, mixed in enumerate(levels):
            if mixed:
                partitions.levels[level] = self._packed(super().split(self._unpacked(mixed)))
                levels[level] = None  # which frees its old labels
        return partitions

    def keep_guesses(self) -> None:
        """A loop that ends unproved still leaves its last solution, put in order."""
        if not self.ledger.proved:
            point = self.models[0].snap(self.latest)
            if (ordered := self._ordered(self.crossings(point))) is not None:
                self.keep(ordered, None)

    def _step(self, stand_ins: list[Aggregate], start: HostArray) -> HostArray:
        """Constraints that are still missing would move the optimum, so a step repeats if it finds many."""
        residuals = [np.abs(own.residuals(x[:, None])) for own, x in zip(stand_ins, start.T, strict=True)]
        gap = _ROUGH * sum(len(own) * float(np.median(own)) for own in residuals)
        for _ in range(_UNMEASURED):
            request, before = (
                Request(tolerance=_ROUGH, gap=gap or None, seconds=self.run.clock.remaining, start=start),
                self.holding,
            )
            if (point := self._solved(Relaxation(stand_ins, self.models, self.held), request).point) is None:
                break
            self.hold(self.crossings(start := point))
            if self.holding <= _FEW_MORE * before:
                break
        return start

    def _ran_away(self, partitions: Partitions, point: HostArray) -> bool:
        """Whether some level went half way to the sum of the rows above or below its band."""
        for level, own in enumerate(partitions.levels):
            before, after = own.aggregate.residuals(
                np.column_stack([self.centre[:, level], point[:, level]])
            ).T
            if (np.abs(after - before) > np.abs(before) / 2)[:2].any():
                return True
        return False

    def _solved(self, relaxation: Relaxation, request: Request) -> Solution:
        clusters = sum(len(aggregate.weights) for aggregate in relaxation.aggregates)
        operations = _STEPS * (clusters * len(self.centre) ** 2 + math.pow(self.centre.size, 3))
        return self.run.clock._wait_for(
            partial(relaxation.solve, self.setting.solver, request), operations=operations
        )

    def _ordered(self, crossings: Crossings) -> HostArray | None:
        """The point itself if it is in order, or else with its intercepts apart. None if neither will do."""
        point, depths = crossings.point, crossings.deepest
        if depths.max() > self.setting.slack:
            if (moved := lifted(self.models[0], point, depths)) is not None:
                return moved
            if depths.max() > crossings.rounding:
                return None
        return None if self.models[0].contains(point) is False else point

    def _packed(self, partition: Partition) -> Partition:
        fits = len(partition.sizes) < np.iinfo(np.int8).max
        return self._with_labels(partition, "int8") if fits else partition

    def _unpacked(self, mixed: Disagreement) -> Disagreement:
        return replace(mixed, partition=self._with_labels(mixed.partition, "int32"))

    def _with_labels(self, partition: Partition, dtype: str) -> Partition:
        return replace(partition, labels=self.run.rows.annotate(partial(_cast, dtype), partition.labels)[0])


def _cast(dtype: str, block: Block, labels: Array) -> tuple[Array, None]:
    return block.xp.astype(labels, getattr(block.xp, dtype), copy=False), None
