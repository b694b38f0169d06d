"""Deciding on which side of a cutoff a regression's optimum lies, without solving it.

The objective is Σ max(highᵢ·rᵢ, lowᵢ·rᵢ) over the residuals r = b − Mx. Its kinks are rounded off over a
window h. With u = stiffness·r/h, and `end` the slope on u's side of zero, the smoothed slope is

    d = u·(1 − t/2) while t = u/(2·end) < 1, and d = end beyond.

With c = stiffness·(1 − t) in the window and 0 outside it, Newton's step is h·s, where (MᵀcM)s = Mᵀd. Then
d − c·Ms balances, and is a dual point once it is scaled into the box low ≤ d ≤ high. The curvature c fades
towards the window's edge, so the box is left only by the square of the step. The steps end as soon as a dual
point is above the cutoff, or a primal one below it. No proof rests on this file: the audit makes the bounds.

Smoothing as a way to the L1 fit is from Madsen and Nielsen (SIAM J. Optimization 3, 1993).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from aidcore.plugin import HostArray, compiled_kernels

_UNSMOOTHED = 1e6  # times the stiffest row: a cut stays outside every window
_KERNELS = "aid_regression.search._newton"


class Terms(NamedTuple):
    """One target's objective. Every array is contiguous."""

    columns: HostArray
    """M, transposed."""
    targets: HostArray
    low: HostArray
    high: HostArray
    stiffness: HostArray
    """One over each row's weight, so that the window is the same for light rows and heavy ones."""
    gram: HostArray
    """Mᵀ·stiffness·M, with a positive diagonal."""
    window: float
    """The first h, for each unit of the objective."""


class _Tuning(NamedTuple):
    """The first three gave the least work on the tables of the benchmark."""

    bias: float = 0.5  # of the distance to the cutoff: what smoothing may take off the objective
    crowd: float = 2.0  # rows to a column, from which the window shrinks no further
    shrink: float = 0.6
    blind: float = 1e-11  # of a column's squared length: a smaller pivot is rounding, and is damped
    balanced: float = 1e-18  # the same for the square of an imbalance, relative to its terms
    settled: float = 1.5  # times the smoothing's share of the gap: further steps would gain little
    least_damping: float = 1e-6  # of the same length: with less, rounding would move a redundant column
    most_steps: int = 30  # nearly all nodes take under five


TUNING = _Tuning()


class Verdicts(NamedTuple):
    """An entry or a row for each node."""

    points: HostArray
    duals: HostArray
    primal_values: HostArray
    dual_values: HostArray
    steps: HostArray


def judge(
    terms: Terms, supports: HostArray, starts: HostArray, cutoffs: HostArray, accuracies: HostArray
) -> Verdicts:
    """Step on each support. Below its cutoff, a node goes on until its two values are within its accuracy."""
    points, count = np.ascontiguousarray(starts * supports), len(supports)
    duals, reports = np.empty((count, len(terms.targets))), np.empty((count, 3))
    if kernels := compiled_kernels(_KERNELS):
        kernels.judge(
            terms, TUNING, supports.astype(np.int8, "C"), points, cutoffs, accuracies, duals, reports
        )
    else:
        for node, support in enumerate(supports):
            points[node, support], duals[node], reports[node] = _judge(
                terms, support, points[node, support], cutoffs[node], accuracies[node]
            )
    return Verdicts(points, duals, *reports.T)


def judge_with_cuts(terms: Terms, cuts: HostArray, *nodes: HostArray) -> tuple[Verdicts, HostArray]:
    """`judge`, where each node adds the loss max(r, 0) of a row of its own, and those rows' duals.

    A row of `cuts` holds the features and the target. The other `nodes` are `judge`'s arguments.
    """
    own = terms._replace(
        columns=np.pad(terms.columns, ((0, 0), (0, 1))),
        targets=np.append(terms.targets, 0.0),
        low=np.append(terms.low, 0.0),
        high=np.append(terms.high, 1.0),
        stiffness=np.append(terms.stiffness, _UNSMOOTHED * terms.stiffness.max()),
    )
    parts = []
    for at, cut in enumerate(cuts):
        own.columns[:, -1], own.targets[-1] = cut[:-1], cut[-1]
        parts.append(judge(own, *(values[at : at + 1] for values in nodes)))
    found = Verdicts(*map(np.concatenate, zip(*parts, strict=True)))
    shares = np.where(found.dual_values > 0, np.clip(found.duals[:, -1], 0.0, 1.0), 0.0)
    return found._replace(duals=found.duals[:, :-1]), shares


def invert(gram: HostArray, supports: HostArray) -> HostArray:
    """For each support, the inverse of that part of a positive definite matrix, with zeros around it."""
    if kernels := compiled_kernels(_KERNELS):
        inverses = np.empty((len(supports), *gram.shape))
        kernels.invert(gram, supports.astype(np.int8, "C"), inverses.reshape(-1, len(gram)))
        return inverses
    pairs = supports[:, :, None] & supports[:, None, :]
    return np.asarray(np.linalg.inv(np.where(pairs, gram, np.eye(len(gram)))) * pairs)


class _Smoothed:
    """The slopes and curvatures at some residuals. A limit that is missed counts at its smoothed slope."""

    def __init__(self, terms: Terms, r: HostArray, h: float) -> None:
        u = r * terms.stiffness / h
        ends = np.where(u > 0, terms.high, terms.low)
        self.inside = np.flatnonzero(np.abs(u) < 2 * np.abs(ends))
        t = u[self.inside] / (2 * ends[self.inside])
        self.d, self.curve = ends, (1 - t) * terms.stiffness[self.inside]
        self.d[self.inside] = u[self.inside] * (1 - t / 2)
        slopes = np.where(r > 0, terms.high, terms.low)
        self.value = float(np.where(np.isinf(slopes), self.d, slopes) @ r)
        self.bias = self.value - float(self.d @ r)


def _judge(
    terms: Terms, support: HostArray, x: HostArray, cutoff: float, accuracy: float
) -> tuple[HostArray, HostArray, tuple[float, float, int]]:
    columns, lengths = terms.columns[support], terms.gram.diagonal()[support]
    r, fewest = terms.targets - x @ columns, TUNING.crowd * len(x)
    at = _Smoothed(terms, r, math.inf)
    h, best, dual, length, steps = terms.window * at.value, np.zeros(len(r)), 0.0, 1.0, 0
    damping = 1.0
    while h > 0 and steps < TUNING.most_steps:
        at = _Smoothed(terms, r, h)
        if at.value < cutoff and at.value - dual <= accuracy:
            break
        bias = TUNING.bias * (accuracy if at.value < cutoff else at.value - cutoff)
        for turn in range(TUNING.most_steps):
            # A narrow window must follow the point, so it shrinks only a little, and after a whole step.
            waits = 3 * len(at.inside) < len(r) and (length < 1 or turn > (steps > 0))
            if at.bias <= bias or len(at.inside) <= fewest or waits:
                break
            at = _Smoothed(terms, r, h := h * TUNING.shrink)
        steps += 1
        step, d = _balance(terms, columns, lengths, at, damping)
        if d @ r > dual:
            best, dual = d, float(d @ r)
        if dual >= cutoff or (at.value < cutoff and at.value - dual <= accuracy):
            break
        if len(at.inside) <= fewest and at.value - dual <= TUNING.settled * at.bias:
            break
        move = h * step @ columns
        length = _step_length(terms, r, h, move, float(move @ at.d))
        damping = min(max(damping * TUNING.shrink**3 / length**2, TUNING.least_damping), 1.0)
        x, r = x + length * h * step, r - length * move
    return x, best, (at.value, dual, steps)


def _balance(
    terms: Terms, columns: HostArray, lengths: HostArray, at: _Smoothed, damping: float
) -> tuple[HostArray, HostArray]:
    """The formula's s, and its dual point, which is zero if the window's rows cannot balance the rest.

    A direction that none of them sees, such as a rare level's, gets `damping` for its curvature.
    """
    window = columns[:, at.inside]
    factor, step, left = (window * at.curve) @ window.T, columns @ at.d, 0.0
    for j, length in enumerate(lengths):
        factor[j:, j] -= factor[j:, :j] @ factor[j, :j]
        step[j] -= factor[j, :j] @ step[:j]
        if not factor[j, j] > TUNING.blind * length:
            factor[j, j], left = damping * length, max(left, step[j] ** 2 / length)
        factor[j:, j] /= math.sqrt(factor[j, j])
        step[j] /= factor[j, j]
    step, d = np.linalg.solve(np.tril(factor).T, step), at.d.copy()
    d[at.inside] -= at.curve * (step @ window)
    ends = np.where(d > 0, terms.high, terms.low)
    beyond = np.abs(d) > np.abs(ends)
    if not (left <= TUNING.balanced * (at.d**2 / terms.stiffness).sum() and ends[beyond].all()):
        return step, np.zeros(len(d))
    return step, d / (d[beyond] / ends[beyond]).max(initial=1.0)


def _step_length(terms: Terms, r: HostArray, h: float, move: HostArray, first: float) -> float:
    """Shortened by secants, until the loss rises at its end at most half as fast as it `first` fell."""
    length = 1.0
    for _ in range(TUNING.most_steps):
        slope = float(move @ _Smoothed(terms, r - length * move, h).d)
        if not slope < -first / 2:
            break
        length *= max(first / (first - slope), 0.1)
    return length
