"""One round of the loop for many levels: one pass makes their aggregates, and one checks their signs."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from aidcore.backend.arrays import HostArray
from aidcore.contracts.linear import LinearModel
from aidcore.contracts.outcome import Outcome
from aidcore.contracts.run import Run
from aidcore.data.band import Band
from aidcore.data.block import Block, join
from aidcore.data.rows import Annotation
from aidcore.engine.audit import audit
from aidcore.engine.ledger import Ledger
from aidcore.engine.loop import Loop
from aidcore.engine.measure import Yardstick, bound_below
from aidcore.engine.quantiles import passes
from aidcore.engine.quantiles.focus import Focus
from aidcore.engine.quantiles.interpolation import Stretch, most_at_hand

_HOPELESS = 3  # reaches; a solution that far from its guess has surely passed some summed row
_PATIENCE = 4  # more failures than successes, after which the guesses are not worth their solves


@dataclass(frozen=True, eq=False)
class _Solved:
    """A level's optimum on its aggregate, which is its optimum on all rows if their signs agree."""

    level: int
    point: HostArray
    gap: float
    """From the audit."""
    yardstick: Yardstick
    clusters: int
    tied: bool


def solve_together(
    run: Run,
    models: Sequence[LinearModel],
    stretches: Sequence[Stretch],
    sizes: HostArray,
    leverage: Band,
) -> Iterator[tuple[int, Outcome]]:
    """The models that this proves, by position. There is one for each guess, with about `sizes` rows near it.

    The rows must be well conditioned.
    """
    rows, began, step = run.rows, time.perf_counter(), run.clock.within_limit
    brackets, (by_first, by_last) = step(partial(rows.annotate, partial(passes.bracket, stretches, leverage)))
    # Each side is summed from its own end, so that nothing is subtracted.
    sums = np.stack([by_last.cumsum(axis=0)[:-1], by_first[::-1].cumsum(axis=0)[-2::-1]], axis=1)
    guesses = [(stretch, index) for stretch in stretches for index in range(len(stretch.places))]
    solved: list[_Solved] = []
    for level, near in _bands(run, brackets, sizes):
        stretch, index = guesses[level]
        units = stretch.units(near.features @ stretch.direction, leverages := leverage.leverages(near))
        focus = Focus(near, units, leverages, sums[level])
        found = _solve(run, models[level], level, focus, stretch.guess(index))
        if found and stretch.miss(index, found.point[:, 0], near, units) < _HOPELESS:
            solved.append(found)
        if run.clock.stop or level + 1 > 2 * len(solved) + _PATIENCE:
            break
    if not solved:
        return
    levels, points = np.array([one.level for one in solved]), np.array([one.point[:, 0] for one in solved])
    noises = np.array([one.yardstick.noise for one in solved])
    checks = step(partial(rows.reduce, partial(passes.check, levels, points, noises), brackets))
    seconds = (time.perf_counter() - began) / len(solved)
    for one, (above, below, wrong) in zip(solved, checks.tolist(), strict=True):
        if wrong:
            continue
        loss, ledger = models[one.level].loss, Ledger(run)
        measured, blur = one.yardstick.of(loss.above * above + loss.below * below)
        ledger.offer(one.point, measured)
        ledger.prove(bound_below(measured, one.gap, blur))
        if ledger.proved:
            ledger.record(one.clusters)
            # No summed row is on the fit, so a short step towards a rival changes no sign.
            yield one.level, replace(ledger.outcome(), tied=one.tied, seconds=seconds)


def _bands(run: Run, brackets: Annotation, sizes: HostArray) -> Iterator[tuple[int, Block]]:
    """Each level's rows that are alone. They come to the host for a few levels at a time."""
    rows, begin = run.rows, 0
    most = most_at_hand(rows)
    while begin < len(sizes):
        end = begin + max(1, int(np.searchsorted(sizes[begin:].cumsum(), most)))
        task = partial(passes.gather, begin, end)
        blocks, parts = run.clock.within_limit(partial(rows.reduce, task, brackets))
        block, own = join(blocks), np.concatenate(parts)
        del blocks
        for level in range(begin, end):
            yield level, block.take(passes.alone(level, level + 1, own))
        begin = end
        del block  # before the next is fetched


def _solve(run: Run, model: LinearModel, level: int, focus: Focus, guess: HostArray) -> _Solved | None:
    """None if the solver proves nothing."""
    for aggregate, start in focus.aggregates(model, guess):
        loop = Loop(run, model, start)
        solution = loop.solve_aggregate(aggregate)
        point, duals = solution.point, solution.duals
        if point is None or duals is None or run.clock.stop:
            break
        yardstick = Yardstick(run.rows, model, point, aggregate)
        if focus.holds(point, yardstick.noise):
            measured = yardstick.of(aggregate.objective(model, point))[0]
            gap = loop.audited(partial(audit, aggregate, model, point, duals), measured).gap
            return _Solved(level, point, gap, yardstick, len(aggregate.weights), solution.rival is not None)
    return None
