"""The exact local step: L1 regressions in the tangent space, solved along one interior path.

Σ√(r² + μ²) is minimised by Newton's method on the manifold while μ falls to rounding. Unlike a sequence of
linear programs, this also converges where the optimum is no vertex, and ends with the multipliers.
"""

from __future__ import annotations

import numpy as np

from aid_orthogonal.budget import Budget
from aid_orthogonal.fitting.instance import Instance
from aid_orthogonal.linalg import EPSILON, TINY, polar
from aid_orthogonal.models import Orbit
from aidcore.plugin import HostArray

_STEPS = 120
_STEPS_PER_LEVEL = 12
_FALL = 8.0
_LONGEST = 0.5  # radians in one step


def step_work(model: Orbit, count: int) -> float:
    width, freedom = model.width, model.freedom
    products = count * width**3 + 6 * freedom * width**3 + 2 * freedom**2 * width**2
    return float(6e5 + 50 * count * width + products / 6 + freedom**3 / 2)


class Tangent:
    """The ways in which a point can move, to second order."""

    def __init__(self, model: Orbit, point: HostArray) -> None:
        self.model, self.point, self.coefficients = model, point, model.coefficients(point)
        self.generators = model.generators(point)
        self.turns = len(self.generators)
        self.rates = np.zeros((model.freedom, *self.coefficients.shape))
        self.rates[: self.turns, model.slopes] = model.turn(self.generators, self.coefficients[model.slopes])
        self.rates[self.turns :, 0] = np.eye(model.freedom - self.turns, model.width)

    def step(self, pull: HostArray, moments: HostArray) -> tuple[HostArray, float]:
        """Newton's step and the gain that it promises.

        `pull` is Aᵀφ′(r), and `moments[j]` is Aᵀdiag(φ″(rⱼ))A for each column of residuals.
        """
        model, turns, flat = self.model, self.turns, self.rates.reshape(len(self.rates), -1)
        by_column = np.ascontiguousarray(self.rates.transpose(2, 0, 1))
        hessian = (by_column @ moments).transpose(1, 2, 0).reshape(flat.shape) @ flat.T
        if turns:
            turned = model.turn(self.generators, pull[model.slopes]).reshape(turns, -1)
            bend = turned @ self.rates[:turns, model.slopes].reshape(turns, -1).T
            hessian[:turns, :turns] += (bend + bend.T) / 2
        values, vectors = np.linalg.eigh(hessian)
        gradient = vectors.T @ (flat @ pull.ravel())
        # Where the objective bends down or hardly at all, go downhill by a limited length.
        floor = np.abs(gradient) / _LONGEST + 4 * EPSILON * np.abs(values).max() + TINY
        reach = gradient / np.maximum(np.abs(values), floor)
        return vectors @ reach, float(gradient @ reach)

    def moved(self, step: HostArray) -> HostArray:
        model, point = self.model, self.point.copy()
        half, identity = np.tensordot(step[: self.turns], self.generators, 1) / 2, np.eye(model.width)
        point[model.slopes] = polar(np.linalg.solve(identity - half, (identity + half) @ point[model.slopes]))
        if len(step) > self.turns:
            point[0] += step[self.turns :]
        return model.confine(point)


def polish(
    instance: Instance, start: HostArray, budget: Budget, angle: float = 0.02
) -> tuple[HostArray, HostArray]:
    """A local minimum no worse than `start`, from which it is about `angle` away, and multipliers for it."""
    model, features = instance.model, instance.features
    point, residuals = start, instance.residuals(model.coefficients(start))
    best, value = start, float(np.abs(residuals).sum())
    typical = float(np.median(instance.sizes))
    last = max(1e-14 * value, EPSILON * typical)
    smoothing = max(min(angle * typical, 0.3 * float(np.abs(residuals).mean())), last)
    duals = residuals / np.hypot(residuals, smoothing)
    if not model.freedom:
        return start, np.sign(residuals)
    work, tries = step_work(model, len(features)), 0
    for _ in range(_STEPS):
        if smoothing < last or not budget.take(work):
            break
        smooth = np.sqrt(residuals**2 + smoothing**2)
        slopes = residuals / smooth
        # Primal–dual: the multipliers stand in for one factor of φ″, which lets μ fall fast.
        bends = (1 - duals * slopes) / smooth
        tangent = Tangent(model, point)
        step, gain = tangent.step(
            features.T @ slopes, np.array([(features.T * h) @ features for h in bends.T])
        )
        duals = np.clip(slopes - bends * (features @ np.tensordot(step, tangent.rates, 1)), -1.0, 1.0)
        point, residuals = _search_line(instance, tangent, step, smoothing, smooth) or (point, residuals)
        if (reached := float(np.abs(residuals).sum())) < value:
            best, value = point, reached
        tries += 1
        if gain <= smoothing or tries == _STEPS_PER_LEVEL:
            smoothing, tries = smoothing / _FALL, 0
    return best, duals


def _search_line(
    instance: Instance, tangent: Tangent, step: HostArray, smoothing: float, before: HostArray
) -> tuple[HostArray, HostArray] | None:
    for length in 0.4 ** np.arange(14):
        point = tangent.moved(length * step)
        residuals = instance.residuals(instance.model.coefficients(point))
        if (np.sqrt(residuals**2 + smoothing**2) - before).sum() <= instance.rounding / 16:
            return point, residuals
    return None
