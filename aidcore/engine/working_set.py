"""Column generation for the lasso: columns are brought in as they are needed, as the loop brings in rows.

The model is solved on a working set of its columns, with the other coefficients at zero. Its dual point
prices the others, and the dearest join the set. When no price is above the penalty, the bound holds for all
columns (Dantzig and Wolfe, 1960; for the size of the set, Massias, Gramfort and Salmon, 2018).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np

from aidcore.backend.arrays import HostArray
from aidcore.contracts.linear import LinearModel
from aidcore.contracts.outcome import Outcome
from aidcore.contracts.run import Run
from aidcore.data.block import Block
from aidcore.data.design import Design
from aidcore.data.rows import STORED, Rows, changed_rows
from aidcore.data.slopes import with_multipliers
from aidcore.data.sparse import SparseDesign, sparse_matrix
from aidcore.engine.ledger import Ledger
from aidcore.engine.measure import measure
from aidcore.engine.pricing import Prices

Solve: TypeAlias = Callable[[Run, LinearModel, HostArray | None, Prices | None], Outcome]
"""Optimises a model from a start, and shows its loops to the prices."""

_MANY = 48  # optional columns; with fewer, one solve on all costs about what two on a part do
_FIRST, _SPARE = 24, 8  # columns that may always join in one round, and that join whatever their price
_GROWTH = 0.75  # of the columns in use: how many may join in one round
_NEAR = 0.85  # of the penalty: a column at this price is often needed one round later
_MOST = 0.7  # of all columns; a larger set saves less than its copy and a further round cost


def has_many_columns(run: Run, model: LinearModel) -> bool:
    """Whether the model is a convex lasso with enough columns to gain from a working set."""
    others = model.integer, model.radius, model.size, model.callback
    if type(model) is not LinearModel or not model.l1_penalty or any(part is not None for part in others):
        return False
    # A sparse solver is quick on all columns for as long as they are fewer than the rows.
    return int(_optional(model).sum()) >= max(_MANY, run.sparse * run.rows.count / 2)


def generate_columns(run: Run, model: LinearModel, start: HostArray | None, solve: Solve) -> Outcome:
    """Optimise a model of one target. Each working set is one iteration."""
    ledger, step, penalty = Ledger(run), run.clock.within_limit, model.l1_penalty
    optional, tied, is_tall = _optional(model), False, run.rows.count > 2 * len(model.free)
    required = np.isin(np.arange(len(optional)), model.free) & ~optional
    point = model.snap(_level(run.rows, model) if start is None else start)
    with ledger:
        chosen, most = required | (point[:, 0] != 0), _MOST * len(model.free)
        if run.sparse and not model.absorbed:  # a working set's columns become dense
            most = min(most, STORED / run.rows.count)
        if np.count_nonzero(chosen) <= most:
            chosen = _grown(chosen, optional, step(partial(Prices(run.rows, model).guessed, point)) / penalty)
        while True:
            prices, before = Prices(run.rows, model), ledger.best
            if np.count_nonzero(chosen) > most:
                chosen = required | optional
                outcome = solve(run.nested(), model, point, None)
            else:
                rows = step(partial(changed_rows, run.rows, partial(_narrowed_block, chosen), chosen.sum()))
                narrowed = run.nested(rows=rows, sparse=run.sparse and bool(model.absorbed))
                outcome = solve(narrowed, _narrowed_model(model, chosen), point[chosen], prices)
            if outcome.point is not None and outcome.measurement:
                point = _widened(outcome.point, chosen)
                tied = outcome.tied if ledger.offer(point, outcome.measurement) else tied
            outside, ratios = optional & ~chosen, None
            if outcome.status == "infeasible":  # no optional column has a part in a constraint
                ledger.prove(math.inf)
            elif not outside.any():
                ledger.prove(outcome.bound or 0.0)
            elif (found := step(prices.proved)) is not None:
                ratios = np.nan_to_num(found / penalty, nan=math.inf)
                ledger.prove(prices.bound / max(1.0, ratios[outside].max()))
            ledger.record(outcome.clusters)
            if ledger.proved or ledger.limit or ledger.bound == math.inf or not outside.any():
                break
            # A solver that gives no duals can prove only the whole, and a tall table may need it all.
            if ratios is None or (is_tall and np.mean(ratios[outside] > 1) > _MOST):
                chosen = required | optional
            elif (ratios[outside] <= 1).all():
                break
            else:
                # Columns leave only after a real gain, so that no set comes back.
                if before is None or -ledger.lead(before.objective) > ledger.allowance:
                    chosen &= required | (point[:, 0] != 0) | (ratios > _NEAR)
                chosen = _grown(chosen, outside, ratios)
    if ledger.point is None and run.clock.stop and model.contains(point):
        ledger.offer(point, measure(run.rows, model, point))
    return replace(ledger.outcome(), tied=tied and ledger.proved)


def _optional(model: LinearModel) -> HostArray:
    """A mask of the penalised coefficients that can be zero, whatever the others are."""
    mask = np.zeros(len(model.names), dtype=bool)
    mask[model.slopes] = True if model.support is None else model.support[model.slopes]
    if model.bounds is not None:
        mask &= (model.bounds[0] <= 0) & (model.bounds[1] >= 0)
    if model.constraints is not None:
        mask &= ~model.constraints.matrix.any(axis=0)
    return mask


def _level(rows: Rows, model: LinearModel) -> HostArray:
    """About the best fit with no slopes."""
    point, loss, targets = np.zeros((len(model.names), 1)), model.loss, rows.pilot.targets
    if model.intercept and targets is not None:
        point[0] = np.sort(targets[:, 0])[int(loss.above / (loss.above + loss.below) * (len(targets) - 1))]
    return point


def _grown(chosen: HostArray, candidates: HostArray, ratios: HostArray) -> HostArray:
    """`chosen`, with the dearest candidates. `ratios` are prices over the penalty."""
    places = np.flatnonzero(candidates & ~chosen)
    wanted = np.count_nonzero(ratios[places] > _NEAR) + _SPARE
    count = min(wanted, max(_FIRST, int(_GROWTH * np.count_nonzero(chosen))))
    grown = chosen.copy()
    grown[places[np.argsort(-ratios[places], kind="stable")[:count]]] = True
    return grown


def _widened(point: HostArray, chosen: HostArray) -> HostArray:
    if len(point) == len(chosen):
        return point
    whole = np.zeros((len(chosen), 1))
    whole[chosen] = point
    return whole


def _narrowed_model(model: LinearModel, chosen: HostArray) -> LinearModel:
    bounds, limits = model.bounds, model.constraints
    return replace(
        model,
        names=tuple(model.names[place] for place in np.flatnonzero(chosen)),
        intercept=model.intercept and bool(chosen[0]),
        support=None,
        bounds=None if bounds is None else (bounds[0][chosen], bounds[1][chosen]),
        constraints=limits and replace(limits, matrix=limits.matrix[:, chosen]),
    )


def _narrowed_block(chosen: HostArray, block: Block) -> Block:
    """Factors stay as codes: a level that is left out joins the reference."""
    design, xp = block.features, block.xp
    intercept, wanted = design.intercept and bool(chosen[0]), chosen[int(design.intercept) :]
    if isinstance(design, SparseDesign):
        numbers = sparse_matrix(replace(design, intercept=False))[:, wanted].toarray()
        return replace(block, features=Design(numbers, intercept=intercept))
    places = np.arange(len(wanted)) if design.order is None else design.order
    kept, first = wanted[places], design.numbers.shape[1]
    picks = np.flatnonzero(kept[:first])
    # np.take would first copy a whole column-major array.
    numbers = design.numbers[:, picks] if xp is np else xp.take(design.numbers, block.asarray(picks), axis=1)
    codes, levels, multipliers = [], [], []
    for factor, (old, count) in enumerate(zip(design.codes, design.levels, strict=True)):
        own, first = kept[first : first + count - 1], first + count - 1
        if own.any():
            codes.append(xp.take(block.asarray(np.append(0, np.cumsum(own) * own)), old))
            levels.append(int(own.sum()) + 1)
            multipliers.append(design.multiplier(factor))
    order = None if design.order is None else (np.cumsum(wanted) - 1)[places[kept]]
    narrowed = Design(numbers, tuple(codes), tuple(levels), order, intercept)
    return replace(block, features=with_multipliers(narrowed, multipliers))
