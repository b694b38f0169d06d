"""Mehrotra's predictor–corrector method on the bounded dual (Frisch–Newton).

The residual is split as r = u − v, and the dual d has the slacks s = high − d and t = d − low. The path
keeps s·u = t·v = μ while μ falls to zero. Slacks are stored rather than derived, so a far row's tiny
slack keeps its digits. Each step solves one system with the matrix AᵀDA, where 1/D = u/s + v/t.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from aid_regression.interior.cone import Cone
from aid_regression.interior.program import Program
from aidcore.plugin import HostArray

Caution: TypeAlias = Literal["least", "median", "mean", "largest"]
"""Which of the rows' losses μ starts from. From the largest the path is slow, but cannot get stuck."""

_SIDES = np.array([[-1.0], [1.0]])  # how s and t change with d
_FARTHEST = 1e50  # times μ: a row further off is treated as this far, lest its square overflow
_TO_BOUNDARY = 0.9995


@dataclass(frozen=True, eq=False)
class Certificate:
    """A point x, and a feasible dual point given by its slacks."""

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
        return duals(program, self.slacks)


def duals(program: Program, slacks: HostArray) -> HostArray:
    return np.asarray(np.where(slacks[0] < slacks[1], program.high - slacks[0], program.low + slacks[1]))


def middle(values: HostArray) -> float:
    """A median, at a fraction of NumPy's fixed cost."""
    return float(np.partition(values, len(values) // 2)[len(values) // 2])


class Path:
    """Starts exactly centred, at x, with a dual that is not yet feasible."""

    def __init__(self, program: Program, x: HostArray, caution: Caution) -> None:
        self.program = program
        self.widths = program.high - program.low
        self.typical_width = middle(self.widths[: program.limits.start or None])
        self._lopsided = self.widths.max() > 1e5 * self.typical_width
        residuals = program.residuals(x)
        self.mu = _first_mu(program, residuals, caution)
        self.cone = None
        if program.ball is not None:
            x = _inside_ball(program, x, residuals, self.mu)
            residuals = program.residuals(x)
            self.cone = Cone(program.ball * x, program.ball[:, None] * program.basis, self.mu)
        self.origin, self.step = x, np.zeros(program.basis.shape[1])
        pull = np.minimum(np.abs(residuals) / self.mu * self.widths, _FARTHEST)
        near = 2 * self.widths / (2 + pull + np.hypot(pull, 2))
        self.slacks = np.where(residuals > 0, [near, self.widths - near], [self.widths - near, near])
        self.parts = self.mu / self.slacks
        self.infeasibility = 1.0
        self._drift: HostArray | float = 0.0
        """r − (u − v), which only a capped curvature lets arise."""
        self._pairs = 2 * len(residuals) + (self.cone is not None)

    @property
    def x(self) -> HostArray:
        return np.asarray(self.origin + self.program.basis @ self.step)

    @property
    def gap(self) -> float:
        return self.mu * self._pairs

    def advance(self) -> bool:
        """Take one step. False if rounding allows no more."""
        if not self._factor():
            return False
        slacks, parts = self.slacks, self.parts
        balance = self.program.high - slacks[0]
        _, slack_step, part_step, dual, primal = self._direction(balance, -parts, 0.0)
        dual, primal = min(1.0, dual), min(1.0, primal)
        reached = np.vdot(slacks + dual * slack_step, parts + primal * part_step)
        if self.cone:
            reached += (1 - dual) * self.cone.gap
        mu = self.mu * min(1.0, max(reached / self.gap, 1e-3)) ** 2
        step, slack_step, part_step, dual, primal = self._direction(
            balance, (mu - dual * primal * slack_step * part_step) / slacks - parts, mu
        )
        if not math.isfinite(dual + primal + step.sum()):
            return False
        shorten = 0.99 if self.cone else _TO_BOUNDARY
        dual, primal = min(1.0, shorten * dual), min(1.0, shorten * primal)
        self.slacks, self.parts = slacks + dual * slack_step, parts + primal * part_step
        self.step = self.step + primal * step
        if self._lopsided:
            self._drift = self._drift - primal * (self.program.whitened @ step + part_step[0] - part_step[1])
        self.infeasibility *= 1 - dual
        gap = float(np.vdot(self.slacks, self.parts))
        if self.cone:
            self.cone.advance(dual)
            gap += self.cone.gap
        self.mu = gap / self._pairs
        return self.mu > 0

    def certificate(self) -> Certificate | None:
        """The present point, with the dual repaired to feasibility. None if it cannot be."""
        program, slacks = self.program, np.where(self.slacks < 1e-30 * self.widths, 0.0, self.slacks)
        size = np.abs(duals(program, slacks)).sum() + 1e-3 * self.widths[: program.limits.start].sum()
        # Each dual takes a share of the repair in step with its room; the ball's has room all round.
        room = np.minimum(slacks.min(axis=0), size)
        rows = self.cone.rows[1:] if self.cone else np.empty((0, len(self.step)))
        ball_dual = self.cone.dual[1:] if self.cone else np.empty(0)
        ball_room = np.linalg.norm(ball_dual)
        if not self._decompose(program.gram(room) + ball_room * (rows.T @ rows)):
            return None
        for _ in range(4):
            imbalance = duals(program, slacks) @ program.whitened + ball_dual @ rows
            if np.abs(imbalance).max() <= 1e-12 * size + 1e-15 * self.widths.sum():
                return (
                    Certificate(self.x, slacks, ball_dual if self.cone else None)
                    if slacks.min() >= 0
                    else None
                )
            correction = self._solve(imbalance)
            slacks = slacks - _SIDES * (room * (program.whitened @ correction))
            ball_dual = ball_dual - ball_room * (rows @ correction)
        return None

    def _factor(self) -> bool:
        if self.cone and not self.cone.inside:
            return False
        self._ratios = self.parts / self.slacks
        self.curvatures = 1 / (self._ratios[0] + self._ratios[1])
        if self._lopsided:
            # A row on the fit that outweighs all others would leave the matrix no digits for them.
            forces = float(np.abs(duals(self.program, self.slacks)).sum()) + self.typical_width
            self.curvatures = np.minimum(self.curvatures, 100 * forces**2 / self.mu)
        normal = self.program.gram(self.curvatures)
        if self.cone:
            normal += self.cone.linearise()
        return self._decompose(normal)

    def _decompose(self, normal: HostArray) -> bool:
        from scipy.linalg import lapack

        for ridge in (0.0, 1e-14, 1e-11):
            self._cholesky, failed = lapack.dpotrf(
                normal + np.diag(ridge * normal.diagonal()) if ridge else normal
            )
            if not failed:
                self._potrs = lapack.dpotrs
                return True
        return False

    def _solve(self, right: HostArray) -> HostArray:
        return np.asarray(self._potrs(self._cholesky, right)[0])

    def _direction(
        self, balance: HostArray, aims: HostArray, mu: float
    ) -> tuple[HostArray, HostArray, HostArray, float, float]:
        """Newton's direction for y, the slacks and the parts, and the longest dual and primal steps."""
        matrix = self.program.whitened
        pull = self.curvatures * (aims[1] - aims[0] + self._drift)
        right = (balance + pull) @ matrix
        if self.cone:
            right += self.cone.aim(mu)
        step = self._solve(right)
        slack_step = _SIDES * (pull - self.curvatures * (matrix @ step))
        part_step = aims - self._ratios * slack_step
        dual, primal = -float((slack_step / self.slacks).min()), -float((part_step / self.parts).min())
        if self.cone:
            dual = primal = max(dual, primal, self.cone.follow(step))
        return step, slack_step, part_step, 1 / max(dual, 0.5), 1 / max(primal, 0.5)


def _first_mu(program: Program, residuals: HostArray, caution: Caution) -> float:
    losses = np.abs(residuals) * (program.high - program.low)
    if caution == "largest":
        return float(losses.max()) or 1.0
    data = slice(program.limits.start or None)
    # The rounding left in tied rows says nothing of how far the optimum is.
    losses = losses[data][np.abs(residuals[data]) > 1e-13 * middle(np.abs(program.targets[data]))]
    if not len(losses):
        return 1.0
    if caution == "least":
        return 0.5 * float(losses.min())
    return max(0.5 * middle(losses), 0.02 * float(losses.mean()) if caution == "mean" else 0.0)


def _inside_ball(program: Program, x: HostArray, residuals: HostArray, mu: float) -> HostArray:
    """x, pulled in to where the central path would be, given how hard the loss pushes outwards."""
    assert program.ball is not None
    outward = np.where(program.ball > 0, x, 0.0)
    norm = float(np.linalg.norm(program.ball * x))
    if norm == 0:
        return x
    data = slice(program.limits.start)
    slopes = np.where(residuals > 0, program.high, program.low)[data]
    push = abs(float(slopes @ (program.matrix @ outward)[data])) / norm
    margin = max(1e-6, mu / (2 * push + 4 * mu))
    return x if norm <= 1 - margin else x - outward * (1 - (1 - margin) / norm)
