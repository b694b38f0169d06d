"""The steps of a fit by reconstruction or Procrustes. Each bound comes from the loop, on its own model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from aid_orthogonal.budget import Budget
from aid_orthogonal.fitting import newton, splitting
from aid_orthogonal.fitting.instance import Instance
from aid_orthogonal.fitting.misfit import minimise
from aid_orthogonal.fitting.passes import approach, bound_at
from aid_orthogonal.fitting.starts import best_starts, first_guess
from aid_orthogonal.models import Alignment, Hull, Orbit
from aid_orthogonal.search import Search
from aidcore.plugin import (
    Aggregate,
    Block,
    Clustering,
    HostArray,
    LinearModel,
    Model,
    Outcome,
    Request,
    Run,
    Solution,
    Solver,
    create,
    optimize,
)

_STARTS = 40
_STARTS_BEFORE_BRANCHING = 3
_FINALISTS = 4
_PATTERNED = 8  # columns up to which many rows share the signs of their residuals
_GATHERED = 2**20  # residuals that may be searched on the host, if their sums fail
_WIDEST = 2000  # columns whose eigenvalues are affordable


def search_orbit(search: Search[Orbit]) -> Outcome:
    model, budget = search.model, search.budget
    with search.ledger:
        sample = Instance.of(search.sample, model)
        search.offer(first_guess(sample, budget.share(0.05)))
        search.step()
        branches = bool(model.charts())
        summable = search.whole or model.width <= _PATTERNED
        gathers = branches and not search.whole and search.run.rows.count * model.width <= _GATHERED
        if budget:
            _start(search, sample, _STARTS_BEFORE_BRANCHING if branches else _STARTS)
        if budget and not search.whole and model.width <= _WIDEST:
            approach(search)
        if budget and summable and (branches or not search.whole):
            _minimise(search, budget.share(0.8 if branches and not gathers else 0.25), search.run.clustering)
        if budget and gathers:  # sums say little where the targets have little to do with the features
            _minimise(search, budget.share(0.9), create("clustering", "none"))
        if budget and isinstance(model, Alignment):
            _regress(search, model, budget.share(0.5))
        if budget.affords(20 * splitting.step_work(sample)):
            _relax(search, sample, summable)
    return search.ledger.outcome()


def good_point(
    instance: Instance, count: int, random: np.random.Generator, budget: Budget, first: HostArray
) -> tuple[HostArray, float]:
    """The best of several starts after the local step, and the bound that its multipliers give."""
    starts = best_starts(instance, first, count, random, budget.share(0.45))
    points, bound = starts[:1], 0.0
    for start in starts[: min(_FINALISTS, 1 + count // 10)]:
        if budget.affords(15 * newton.step_work(instance.model, len(instance.sizes))):
            point, multipliers = newton.polish(instance, start, budget)
            points.append(point)
            bound = max(bound, instance.bound(multipliers))
    return min(points, key=instance.value), bound


class _Routine(Solver):
    """A function as the solver of an inner loop. Asked twice about one aggregate, it has no more to say."""

    kind = "orthogonal-search"
    handles = frozenset[str]()
    function: Callable[[Aggregate, HostArray], Solution]
    seen: list[Any]

    def solve(self, aggregate: Aggregate, model: Model, request: Request) -> Solution:
        if request.start is None or any(aggregate is earlier for earlier in self.seen):
            return Solution(None)
        self.seen[:] = [aggregate]
        return self.function(aggregate, request.start)


def _loop(
    run: Run, model: Model, start: HostArray, function: Callable[[Aggregate, HostArray], Solution]
) -> Outcome:
    inner = run.nested(solver=_Routine(function=function, seen=[]), tolerance=0.9 * run.tolerance)
    return optimize(inner, model, start=start)


def _start(search: Search[Orbit], sample: Instance, count: int) -> None:
    point, bound = good_point(sample, count, search.random, search.budget.share(0.6), search.point)
    search.offer(point)
    search.step(sample.absolute(bound) if search.whole else None)


def _minimise(search: Search[Orbit], budget: Budget, clustering: Clustering) -> None:
    """The loop on the problem itself: an aggregate's global minimum is a lower bound."""
    model = search.model

    def solve(aggregate: Aggregate, start: HostArray) -> Solution:
        clusters = len(aggregate.weights)
        if not budget.affords(15 * newton.step_work(model, clusters)):
            return Solution(None)
        budget.spend(_round_work(search))
        gap = search.ledger.allowance / 2
        return minimise(Instance.of(aggregate, model), start, gap, budget, search.reporter(clusters))

    outcome = _loop(replace(search.run, clustering=clustering), model, search.point, solve)
    if outcome.point is not None:
        search.offer(outcome.point)
    search.step(outcome.bound, outcome.clusters)


def _regress(search: Search[Orbit], model: Alignment, budget: Budget) -> None:
    """Each target's free regression is a relaxation too, and a tight one when most entries fit exactly."""
    run, width = search.run, len(search.point)
    exact = np.abs(search.block.residuals(search.point)) < 1e-9
    count = min(run.rows.count, 5000 + 30 * width)
    if exact.mean() < 0.25 or not budget.take(model.width * (2e7 + 10 * count * width**2)):
        return
    linear = LinearModel(names=tuple(map(str, range(width))), intercept=model.reach is not None)
    methods = {"clustering": "band", "decluster": "isolate", "solver": "interior-point"}
    inner = run.nested(
        tolerance=run.tolerance / 100, **{part: create(part, kind) for part, kind in methods.items()}
    )
    bounds, columns = [], []
    for column in range(model.width):
        outcome = optimize(replace(inner, rows=run.rows.view(partial(_one_target, column))), linear)
        if outcome.point is None or outcome.bound is None or run.clock.stop:
            return
        bounds.append(outcome.bound)
        columns.append(outcome.point)
    search.offer(model.nearest(np.hstack(columns)))
    search.step(sum(bounds))


def _relax(search: Search[Orbit], sample: Instance, summable: bool) -> None:
    """The convex hull's optimum is a lower bound, and the point nearest to it one more start."""
    model, budget = search.model, search.budget.share(0.7)
    run = search.run if summable else replace(search.run, clustering=create("clustering", "none"))
    relaxed = model.coefficients(search.point)

    def solve(aggregate: Aggregate, start: HostArray) -> Solution:
        instance = Instance.of(aggregate, model)
        if not budget.affords(20 * splitting.step_work(instance)):
            return Solution(None)
        budget.spend(_round_work(search))
        share = budget if len(aggregate.weights) == run.rows.count else budget.share(0.3)
        point, bound = splitting.relax(instance, start, search.ledger.allowance / 2, share)
        return Solution(point, gap=max(0.0, float(np.abs(instance.residuals(point)).sum()) - bound))

    if not search.whole:
        relaxed = splitting.relax(sample, relaxed, 1e-4 * sample.value(search.point), budget.share(0.3))[0]
        bound_at(search, relaxed)
    if budget and (summable or run.rows.count * model.width <= _GATHERED / 4):
        outcome = _loop(run, Hull(orbit=model), relaxed, solve)
        relaxed = relaxed if outcome.point is None else outcome.point
        search.step(outcome.bound, outcome.clusters)
    if search.budget:
        search.offer(good_point(sample, 1, search.random, search.budget, model.nearest(relaxed))[0])
        search.step()


def _round_work(search: Search[Orbit]) -> float:
    """The passes of one round of a loop."""
    return 100.0 * search.run.rows.count * search.model.width


def _one_target(column: int, block: Block) -> Block:
    assert block.targets is not None
    return replace(block, targets=block.targets[:, column : column + 1])
