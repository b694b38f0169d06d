"""A list of lasso penalties as a path: which penalties to try, and what each fit hands to the next.

With every slope at zero, let d be the slope of each row's loss. Zero stays optimal for as long as the penalty
is at least the largest |Σ w·d·a| of any column a. An automatic path runs down from there, evenly on a log
scale (Friedman, Hastie and Tibshirani, 2010).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce
from operator import add

import numpy as np

from aid_regression.interior.compiled import MOST_WORK
from aid_regression.targets import one_target
from aidcore.plugin import (
    Array,
    Band,
    Block,
    Clustering,
    Design,
    HostArray,
    Labelling,
    Ledger,
    LinearModel,
    Loss,
    Measurement,
    Model,
    Outcome,
    Run,
    create,
    find_band,
    measure,
    optimize,
    standardize,
)

PENALTIES = 30  # a tenth of a decade apart, within which a held-out loss hardly changes
# The last penalty over the first. With no more rows than columns, a smaller one would fit every row exactly.
_DEPTH, _WIDE_DEPTH = 1e-3, 0.05
# Rounded to these digits, the first stays above the penalty at which a slope enters.
_DIGITS, _ABOVE = 3, 1.01
_TIED = 1e-9  # of a target: the default tolerance

_MOVES = 2.5  # times the typical move of a prediction: few rows further from the fit change sides
_LEAST_ROWS, _MOST_ROWS, _SPARE_ROWS = 3, 8, 300  # in a band: for each coefficient in use, and beside those
_MOST_SHARE = 0.8  # of all rows; a wider band saves nothing


def automatic_penalties(run: Run, models: list[LinearModel]) -> list[float]:
    """Falling penalties, from one at which each of these models, but for its limits, has no slopes."""
    largest = max(
        _entry_penalty(run.nested(rows=run.rows.view(partial(one_target, target))), model)
        for model in models
        for target in range(len(run.columns.targets))
    )
    depth = _DEPTH if run.rows.count > len(models[0].names) - models[0].absorbed else _WIDE_DEPTH
    penalties = (largest or 1.0) * _ABOVE * np.geomspace(1.0, depth, PENALTIES)
    return [float(f"{penalty:.{_DIGITS}g}") for penalty in penalties]


def _entry_penalty(run: Run, model: LinearModel) -> float:
    """Rows that lie on the fit share what it takes to balance the others."""
    point, loss = np.zeros((len(model.names), 1)), model.loss
    if model.absorbed:
        effects = np.arange(len(point)) >= len(point) - model.absorbed
        null = LinearModel(loss=loss, names=model.names, support=effects, absorbed=model.absorbed)
        found = optimize(run, null).point
        point = point if found is None else found
    elif model.intercept:
        null = LinearModel(loss=loss, names=model.names[:1], intercept=True)
        found = optimize(replace(run, rows=run.rows.view(_intercept_alone), sparse=False), null).point
        point[0] = 0.0 if found is None else found[0]
    (off, tied), (imbalance, ties) = run.rows.reduce(partial(_loss_slopes, loss, point))
    share = -imbalance / ties if ties and (model.intercept or model.absorbed) else 0.0
    return float(np.abs(off + share * tied)[model.slopes].max(initial=0.0))


def _intercept_alone(block: Block) -> Block:
    return replace(block, features=Design(block.features.numbers[:, :0], intercept=True))


def _loss_slopes(loss: Loss, point: HostArray, block: Block) -> tuple[Array, Array]:
    """Σ w·d·a over the rows off the fit and Σ w·a over those on it, and the same for a column of ones."""
    xp, residuals = block.xp, block.residuals(point)[:, 0]
    assert block.targets is not None
    tied = xp.astype(xp.abs(residuals) <= _TIED * xp.abs(block.targets[:, 0]), xp.float64)
    slopes = xp.astype(residuals > 0, xp.float64) * (loss.above + loss.below) - loss.below
    weights = xp.stack([block.weigh(slopes * (1 - tied)), block.weigh(tied)])
    return block.features.weighted_sum(weights), xp.sum(weights, axis=1)


class Path:
    """Leads from each fit of a list to the next. They are all made on `run`, between `begin` and `end`.

    With `standardized`, that run's columns are in units of their spread. With `plain`, the fits are lassos of
    one target that nothing else restricts, so that each band can be laid around the last fit.
    """

    def __init__(self, run: Run, base: LinearModel, standardized: bool, plain: bool) -> None:
        self._given, self._spreads = run, None
        if standardized:
            rows, self._spreads = run.clock.within_limit(
                partial(standardize, run.rows, base.slopes, run.sparse)
            )
            run = replace(run, rows=rows)
        self._band = _AroundStart()
        if plain and not run.sparse and run.clustering == create("clustering", "band"):
            run = replace(run, clustering=self._band)
        self.run = run
        self._found: list[tuple[LinearModel, HostArray]] = []
        """The first fit with the present loss, and the last two."""

    def begin(self, model: LinearModel) -> tuple[LinearModel, HostArray | None]:
        """The model in the run's units, and a start."""
        found, start = self._found, None
        if found and model.l1_penalty and found[-1][0].loss != model.loss:
            start, self._found = found[0][1], []  # of the same penalty
        elif found:
            start = found[-1][1]
        self._band._reach = _MOVES * self._expected_move(model)
        if self._spreads is None:
            return model, start
        spreads, bounds, limits = self._spreads, model.bounds, model.constraints
        return replace(
            model,
            bounds=bounds and (bounds[0] * spreads, bounds[1] * spreads),
            constraints=limits and replace(limits, matrix=limits.matrix / spreads),
        ), start

    def end(self, model: LinearModel, outcome: Outcome, losses: Sequence[Loss] = ()) -> Outcome:
        """What was found for the `model` that `begin` was given, in the table's own units.

        A joint fit of quantiles has `losses`, one for each column of its point.
        """
        if outcome.point is None or outcome.measurement is None:
            return outcome
        self._found = [*self._found[:1], *self._found[1:][-1:], (model, outcome.point)]
        if self._spreads is None:
            return outcome
        # Dividing rounded the table. What that changes in the objective is taken from the bound as well.
        point, scaled = model.snap(outcome.point / self._spreads[:, None]), outcome.measurement
        penalty, ledger = model.penalty(point * self._spreads[:, None]), Ledger(self._given)
        parts = [(loss, point[:, [at]]) for at, loss in enumerate(losses)] or [(model.loss, point)]
        measured = reduce(
            add,
            (measure(self._given.rows, replace(model, loss=loss, l1_penalty=0.0), x) for loss, x in parts),
        )
        measured = Measurement(measured.objective + penalty, scaled.scale, scaled.rounding)
        ledger.offer(point, measured)
        ledger.prove((outcome.bound or 0.0) - abs(ledger.lead(scaled.objective)))
        own = ledger.outcome()
        status = "feasible" if outcome.status == "optimal" and not ledger.proved else outcome.status
        return replace(
            outcome, status=status, point=point, measurement=measured, bound=own.bound, gap=own.gap
        )

    def _expected_move(self, model: LinearModel) -> float:
        """How far a typical prediction will move, if the path goes on as it went. Infinite if unknown."""
        if len(self._found) < 2 or self.run.clustering is not self._band:
            return math.inf
        (earlier, x0), (later, x1) = self._found[-2:]
        if earlier.l1_penalty == later.l1_penalty or not earlier.loss == later.loss == model.loss:
            return math.inf
        share = abs((model.l1_penalty - later.l1_penalty) / (later.l1_penalty - earlier.l1_penalty))
        return share * float(np.sqrt(np.mean((self.run.rows.pilot.features @ (x1 - x0)) ** 2))) or math.inf


class _AroundStart(Clustering):
    """A band around the last fit of a path if the next is near, which saves the descent that finds one."""

    kind = "band"

    _reach: float = math.inf
    """Set before each fit."""

    def cluster(self, run: Run, model: Model, start: HostArray | None) -> Labelling:
        assert isinstance(model, LinearModel)
        rows, reach = run.rows, self._reach
        if start is not None and start.any() and math.isfinite(reach):
            sizes, used = np.sort(np.abs(rows.pilot.residuals(start)[:, 0])), int(np.count_nonzero(start))
            share = len(sizes) / rows.count
            count = max(sizes.searchsorted(reach) / share + used, _LEAST_ROWS * used + _SPARE_ROWS)
            most = max(_MOST_ROWS * used + _SPARE_ROWS, MOST_WORK / len(start) ** 2)
            if count < min(most, _MOST_SHARE * rows.count):
                return Labelling(Band(start[:, 0], float(sizes[int(count * share)])), 2)
        return find_band(run, model, start)
