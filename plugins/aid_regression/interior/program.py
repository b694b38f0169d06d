"""One target's aggregate in the form that the interior-point method solves.

Minimise Σ max(high·r, low·r) over the residuals r = targets − matrix @ x. Its dual is to maximise
targets·d with matrixᵀd = 0 and low ≤ d ≤ high. A lasso term is one more such row. So is a linear limit,
with a slope of zero on its allowed side and a steep one beyond: that relaxes the problem, so bounds stay
valid, and with a steep enough slope it has the same solution (an exact penalty: Nocedal and Wright,
"Numerical Optimization", 2006, section 17.2).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from aid_regression.interior.scaling import (
    column_scales,
    divide_rows,
    excess_lengths,
    gram_of,
    laid_out,
    row_lengths,
    whiten,
)
from aidcore.plugin import Aggregate, Constraints, Duals, HostArray, LinearModel

Rows: TypeAlias = tuple[HostArray, HostArray, HostArray, HostArray]
"""A matrix, and for each of its rows the target and the slopes `low` and `high`."""

RANK = 1e-11
"""Directions that move the scaled rows less than this are rounding: a sum of 1e5 rows has as much."""
IMBALANCE = 1e-12
"""The share of the duals' total by which they may fail to balance: a thousandth of the default tolerance."""


@dataclass(frozen=True, eq=False)
class Program:
    """The columns are the model's free coefficients. Each row's weight lies in its slopes."""

    matrix: Any
    targets: HostArray
    low: HostArray
    high: HostArray
    limits: slice
    """The rows that stand for bounds and constraints."""
    pins: HostArray
    """For each row, the one coefficient that it holds at a value when its residual is zero, or −1."""
    pinned_at: HostArray
    whitened: Any
    """`matrix @ basis`, with independent and, unless sparse, orthonormal columns."""
    basis: HostArray
    """Maps a step in whitened coordinates to a step in the coefficients."""
    ball: HostArray | None
    """The ball is ‖ball · x‖ ≤ 1, entry by entry."""
    lengths: HostArray
    """What each row was divided by."""

    @property
    def heavy_rows(self) -> int:
        """How many rows may be far heavier than the others, beyond those that any band has."""
        return 0

    def residuals(self, x: HostArray) -> HostArray:
        return np.asarray(self.targets - self.matrix @ x)

    def duals(self, slacks: HostArray) -> HostArray:
        """d, from the nearer of its two ends."""
        return np.asarray(np.where(slacks[0] < slacks[1], self.high - slacks[0], self.low + slacks[1]))

    def in_ball(self, x: HostArray, share: float = 1.0) -> bool:
        """Whether x is within this share of the radius, if there is one."""
        return self.ball is None or bool(np.linalg.norm(self.ball * x) <= share)

    def only(self, rows: HostArray) -> Program:
        """Some rows of a `plain_program`."""
        names = "matrix", "targets", "low", "high", "pins", "pinned_at", "lengths"
        parts = {name: getattr(self, name)[rows] for name in names}
        return replace(self, limits=slice(len(rows), None), whitened=parts["matrix"], **parts)

    def rows(self, positions: HostArray) -> HostArray:
        """Some whitened rows, dense."""
        rows = self.whitened[positions]
        return rows if isinstance(rows, np.ndarray) else np.asarray(rows.toarray())

    def gram(self, weights: HostArray) -> HostArray:
        return gram_of(self.whitened * np.sqrt(weights)[:, None])


@dataclass(frozen=True, eq=False)
class Certificate:
    """A point x, and a feasible dual point given by its slacks high − d and d − low."""

    x: HostArray
    slacks: HostArray
    ball_dual: HostArray | None = None
    rival: HostArray | None = None

    def gap(self, program: Program, x: HostArray, excess: bool = False) -> float:
        """How far the objective at x lies above the dual's. With `excess`, broken limits are charged for."""
        residuals = program.residuals(x)
        terms = np.where(residuals > 0, self.slacks[0], -self.slacks[1]) * residuals
        if not excess:
            limits = program.limits
            terms[limits] = -self.duals(program)[limits] * residuals[limits]
        gap = float(terms.sum())
        if self.ball_dual is not None and program.ball is not None:
            gap += float(np.linalg.norm(self.ball_dual) + self.ball_dual @ (program.ball * x))
        return gap

    def duals(self, program: Program) -> HostArray:
        return program.duals(self.slacks)


def middle(values: HostArray) -> float:
    """A median, at a fraction of NumPy's fixed cost."""
    return float(np.partition(values, len(values) // 2)[len(values) // 2])


def placed(model: LinearModel, x: HostArray) -> HostArray:
    """The free coefficients as a point of the model."""
    if model.support is None:
        return x[:, None]
    point = np.zeros((len(model.names), 1))
    point[model.support, 0] = x
    return point


def has_limits(model: LinearModel) -> bool:
    return model.bounds is not None or model.constraints is not None


def loss_rows(aggregate: Aggregate, model: LinearModel) -> Rows:
    """The clusters' rows and then the lasso's, on the free coefficients."""
    assert aggregate.targets is not None
    features, targets = aggregate.features, aggregate.targets[:, 0]
    if model.support is not None:
        features = features[:, model.support]
    low, high = (
        np.full(len(targets), -model.loss.below, float),
        np.full(len(targets), model.loss.above, float),
    )
    if not model.l1_penalty:
        return features, targets, low, high
    axes = np.eye(features.shape[1])[model.free >= model.intercept]
    slope = np.full(len(axes), model.l1_penalty, float)
    return _stacked((features, targets, low, high), (axes, np.zeros(len(axes)), -slope, slope))


def build(aggregate: Aggregate, model: LinearModel, steepness: float, by_totals: bool = False) -> Program:
    """`steepness` is the slope beyond a limit, in units of the sum of all other slopes.

    Columns are scaled by their typical entries, or `by_totals`.
    """
    free, count, rows = model.free, len(aggregate.weights), loss_rows(aggregate, model)
    first_limit, slopes = len(rows[0]), free >= model.intercept
    columns = column_scales(rows[0][:count], aggregate.weights, by_totals)
    matrix, values, low, high = _stacked(rows, *limit_rows(model)) if has_limits(model) else rows

    pins, pinned_at = np.full(len(values), -1), np.zeros(len(values))
    if len(values) > count and len(free):
        single = count + np.flatnonzero(np.count_nonzero(matrix[count:], axis=1) == 1)
        pins[single] = np.abs(matrix[single]).argmax(axis=1)
        pinned_at[single] = values[single] / matrix[single, pins[single]]

    scaled = laid_out(matrix) * (1 / columns)
    lengths = row_lengths(abs(scaled) @ np.ones(len(free)), first_limit)
    scaled = divide_rows(scaled, lengths)
    if 0 < first_limit < len(values) and (excess := excess_lengths(scaled, first_limit, RANK)).max() > 1:
        scaled, lengths = divide_rows(scaled, excess), lengths * excess
    low, high, limits = low * lengths, high * lengths, slice(first_limit, None)
    if first_limit < len(values):
        steep = steepness * ((high - low)[:first_limit].sum() or 1.0)
        low[limits], high[limits] = np.sign(low[limits]) * steep, np.sign(high[limits]) * steep

    ball = slopes / model.radius if model.radius else None
    whitened, basis = whiten(scaled, None if ball is None else slopes, RANK)
    unscaled = scaled * columns
    return Program(
        unscaled if isinstance(unscaled, np.ndarray) else unscaled.tocsr(),
        values / lengths,
        low,
        high,
        limits,
        pins,
        pinned_at,
        whitened,
        basis / columns[:, None],
        ball,
        lengths,
    )


def plain_program(rows: Rows) -> Program:
    """Rows that are only brought to one length. That is cheap, and enough for steps that prove nothing."""
    matrix, targets, low, high = rows
    count, width = matrix.shape
    sizes = np.abs(matrix)
    totals = sizes.sum(axis=0)
    lengths = row_lengths(sizes @ (1 / np.where(totals > 0, totals, np.inf)), count)
    matrix = np.divide(matrix, lengths[:, None], out=sizes)
    return Program(
        matrix=matrix,
        targets=targets / lengths,
        low=low * lengths,
        high=high * lengths,
        limits=slice(count, None),
        pins=np.full(count, -1),
        pinned_at=np.zeros(count),
        whitened=matrix,
        basis=np.eye(width),
        ball=None,
        lengths=lengths,
    )


def model_duals(program: Program, model: LinearModel, duals: HostArray, ball: HostArray | None) -> Duals:
    """The program's dual point, in the model's terms."""
    duals, limits = duals / program.lengths, None
    if has_limits(model):
        masks = _limit_masks(model.linear_limits())
        limits = np.zeros((len(masks[0]), 1))
        np.add.at(limits[:, 0], np.nonzero(masks)[1], duals[program.limits])
    push = None if ball is None or program.ball is None else placed(model, ball * program.ball)
    return replace(loss_duals(model, duals[: program.limits.start]), limits=limits, ball=push)


def loss_duals(model: LinearModel, duals: HostArray) -> Duals:
    """The duals of `loss_rows`, in the model's terms."""
    if not model.l1_penalty:
        return Duals(duals[:, None])
    slopes, penalty = model.free_slopes, np.zeros((len(model.names), 1))
    count = len(duals) - len(slopes)
    penalty[slopes, 0] = duals[count:]
    return Duals(duals[:count, None], penalty=penalty)


def _stacked(*parts: Rows) -> Rows:
    matrix, targets, low, high = map(np.concatenate, zip(*parts, strict=True))
    return matrix, targets, low, high


def _limit_masks(limits: Constraints) -> HostArray:
    """Which limits are equations, which others have a lower end, and which an upper."""
    equal = limits.lower == limits.upper
    return np.array([equal, ~equal & np.isfinite(limits.lower), ~equal & np.isfinite(limits.upper)])


def limit_rows(model: LinearModel) -> list[Rows]:
    limits = model.linear_limits()
    matrix, (equal, floor, ceiling) = limits.matrix[:, model.free], _limit_masks(limits)
    rows = []
    for chosen, values, low, high in (
        (equal, limits.lower, -1.0, 1.0),
        (floor, limits.lower, 0.0, 1.0),
        (ceiling, limits.upper, -1.0, 0.0),
    ):
        rows.append((matrix[chosen], values[chosen], np.full(chosen.sum(), low), np.full(chosen.sum(), high)))
    return rows
