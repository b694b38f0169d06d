"""Smoothed steps and bounds on all rows, each from one pass, for tables too long for the host."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from aid_orthogonal.fitting.instance import drawn_in
from aid_orthogonal.fitting.newton import Tangent, step_work
from aid_orthogonal.linalg import EPSILON
from aid_orthogonal.models import Orbit
from aid_orthogonal.search import Search
from aidcore.plugin import Block, HostArray

_PASSES = 10
_FAILURES = 3
_NEAR = 30  # residuals within the smoothing for each degree of freedom, at the least


def approach(search: Search[Orbit]) -> None:
    """Carry a point that suits the sample to the optimum on all rows, nearly."""
    model, rows, budget = search.model, search.run.rows, search.budget.share(0.6)
    misfit = _misfit(search, model.coefficients(search.point))
    finest = misfit * _NEAR * model.freedom / (rows.count * model.width)
    smoothing, point, value, failures = max(misfit / 8, finest), search.point, np.inf, 0
    tangent, step = None, np.zeros(model.freedom)
    for _ in range(_PASSES):
        if failures == _FAILURES or not model.freedom or not budget.take(step_work(model, rows.count // 4)):
            break
        reached, pull, moments = _survey(search, model.coefficients(point), smoothing, True)
        if tangent is None or reached < value:
            tangent, value = Tangent(model, point), reached
            step = tangent.step(pull, moments)[0]
            smoothing = max(smoothing / 2, finest)
        else:
            step, failures = step / 3, failures + 1
        point = tangent.moved(step)
    if tangent is None:
        bound_at(search, model.coefficients(point))
    else:
        search.offer(tangent.point)


def bound_at(search: Search[Orbit], coefficients: HostArray) -> None:
    """Prove what the signs of the residuals at these coefficients can."""
    _survey(search, coefficients, _misfit(search, coefficients) / 100, False)


def _survey(
    search: Search[Orbit], coefficients: HostArray, smoothing: float, curved: bool
) -> tuple[float, HostArray, Any]:
    model, rows = search.model, search.run.rows
    value, height, pull, moments = rows.reduce(partial(_smoothed, model, coefficients, smoothing, curved))
    bound = float(height * (1 - 64 * EPSILON) + (pull * coefficients).sum()) - model.support(pull)
    search.step(bound)
    return float(value), pull, moments


def _misfit(search: Search[Orbit], coefficients: HostArray) -> float:
    sizes = np.abs(search.block.residuals(coefficients))
    return max(float(np.median(sizes[sizes > 1e-12])) if (sizes > 1e-12).any() else 0.0, 1e-12)


def _smoothed(
    model: Orbit, coefficients: HostArray, smoothing: float, curved: bool, block: Block
) -> tuple[Any, ...]:
    """For φ = √(r² + μ²) and S = φ′: the objective less a constant, ⟨S, r⟩ with it, AᵀS, and the moments."""
    xp, features = block.xp, block.features.dense()
    residuals, constant = features @ block.asarray(-coefficients), 0.0
    if block.targets is not None:
        targets = drawn_in(xp, model, features, block.targets)
        residuals, constant = residuals + targets, xp.sum(block.weigh(xp.abs(block.targets - targets)))
    squares = residuals * residuals + smoothing**2
    inverses = block.weigh(1 / xp.sqrt(squares))
    slopes, moments = residuals * inverses, None
    if curved:
        bends = smoothing**2 * inverses / squares
        moments = xp.stack([(features.T * column) @ features for column in xp.unstack(bends, axis=1)])
    value = xp.sum(block.weigh(xp.abs(residuals)))
    return value, xp.sum(slopes * residuals) + constant, features.T @ slopes, moments
