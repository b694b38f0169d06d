"""The M, r, low, high and d of the formula in `bound`, for one model or for several kept in order."""

from __future__ import annotations

from typing import Any

import numpy as np

from aidcore.backend.arrays import HostArray
from aidcore.backend.gram import EPSILON
from aidcore.backend.sparse.columns import indicators, is_sparse, stacked
from aidcore.contracts.linear import LinearModel
from aidcore.contracts.partition import Aggregate
from aidcore.contracts.solver import Duals
from aidcore.engine.audit.bound import Terms


def model_terms(
    features: HostArray, residuals: HostArray, model: LinearModel, x: HostArray, duals: Duals, target: int
) -> tuple[Terms, HostArray]:
    """One target's terms, and their multipliers d."""

    def part(matrix: HostArray, r: HostArray, low: object, high: object, d: HostArray) -> list[HostArray]:
        return [matrix, r, np.full(len(r), low), np.full(len(r), high), d]

    def given(values: HostArray | None, count: int) -> HostArray:
        return np.zeros(count) if values is None else values[:, target]

    def axes() -> Any:
        places = np.searchsorted(free, slopes)
        return indicators(places, len(free)) if is_sparse(features) else np.eye(len(free))[places]

    free, loss = model.free, model.loss
    matrix = features if len(free) == len(x) else features[:, free]
    slopes = model.free_slopes if model.l1_penalty or model.radius is not None else free[:0]
    parts = [part(matrix, residuals, -float(loss.below), float(loss.above), duals.rows[:, target])]
    if model.l1_penalty:
        size = float(model.l1_penalty)
        parts.append(part(axes(), -x[slopes], -size, size, given(duals.penalty, len(x))[slopes]))
    if model.bounds is not None or model.constraints is not None:
        limits = model.linear_limits()
        d = given(duals.limits, len(limits.lower))
        ends, equal = np.where(d > 0, limits.lower, limits.upper), limits.lower == limits.upper
        used = np.isfinite(ends) & (equal | (d != 0))
        low, high = np.where(equal | (d < 0), -np.inf, 0.0), np.where(equal | (d > 0), np.inf, 0.0)
        rows = limits.matrix[used]
        misses = np.abs(ends[used] - rows @ x) + EPSILON * (np.abs(rows) @ np.abs(x))
        parts.append(part(rows[:, free], misses, low[used], high[used], d[used]))
    ball = slice(sum(len(rows[1]) for rows in parts), None)
    if model.radius is not None:
        parts.append(part(axes(), -x[slopes], -np.inf, np.inf, given(duals.ball, len(x))[slopes]))
    matrix, r, low, high, d = parts[0]
    if len(parts) > 1:
        matrices, *vectors = zip(*parts, strict=True)
        matrix = stacked(list(matrices), axis=0) if is_sparse(features) else np.concatenate(matrices)
        r, low, high, d = map(np.concatenate, vectors)
    return Terms(matrix, r, low, high, ball, model.radius or 0.0), d


def ordered_terms(
    levels: list[tuple[Aggregate, LinearModel, Duals]],
    order: list[tuple[HostArray, HostArray]],
    point: HostArray,
) -> tuple[Terms, HostArray]:
    """The same for a sum of models. M has their rows along its diagonal, and the limits of `order` below."""
    axes, free, parts = np.eye(len(levels)), levels[0][1].free, []
    for axis, x, (aggregate, model, duals) in zip(axes, point.T, levels, strict=True):
        own, d = model_terms(aggregate.features, aggregate.residuals(x[:, None])[:, 0], model, x, duals, 0)
        parts.append((np.kron(axis, own.matrix), own.residuals, own.low, own.high, d))
    for axis, step, (rows, d) in zip(np.diff(axes, axis=0), np.diff(point).T, order, strict=True):
        rows, d = rows[d > 0], d[d > 0]
        misses = np.abs(rows @ step) + EPSILON * (np.abs(rows) @ np.abs(step))
        parts.append((np.kron(axis, rows[:, free]), misses, np.zeros(len(d)), np.full(len(d), np.inf), d))
    matrix, r, low, high, d = map(np.concatenate, zip(*parts, strict=True))
    return Terms(matrix, r, low, high, slice(len(r), None), 0.0), d
