"""Following the central path on a sparse program, to a point whose gap is small and a dual that balances.

Near the end, a row off the fit has its dual within about μ/|r| of an end of its box. Where the optimum is not
unique, only such rows can balance the directions along the optimal face, and the normal equations have no
digits left for them. So those duals are put on their ends, which balances the face exactly, and the rows that
still have room take up the rest.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from aid_regression.interior.general import is_infeasible
from aid_regression.interior.path import Caution
from aid_regression.interior.program import Certificate, has_limits, middle, model_duals, placed
from aid_regression.interior.sparse.program import SparsePath, SparseProgram, build
from aidcore.plugin import EPSILON, Aggregate, HostArray, LinearModel, Request, Solution

# These affect effort and never a bound. `scripts/stress --kind panels` tries them.
_STEEPNESS = (4.0, 1e3, 1e6)  # a steeper slope costs the other rows as many digits
_CAUTIONS: tuple[Caution, ...] = ("mean", "largest", "median", "median")
_STEPS = 100  # on one path; 15 to 30 are usual
_FEASIBLE = 1e-6  # of the first infeasibility: little enough for a repair to remove
_TRIES = 4  # steps after which to look for a certificate, before the path begins anew
_FAR = 100  # typical residuals: a larger one counts as this in the scale of the gap, and in the first fit
_SETTLED = 1e-9  # of a row's width: with less room, the ridge of the normal equations would hide the row
_REPAIRS = 5  # of the dual; each leaves the ridge's share of the one before, and may be cut short by the box
_BALANCED = 1e-14  # of a column's terms: the rounding of a long sum, which the audit's own repair removes
_PINNED = (1e6, 1e3)  # times μ: how near a coefficient must be to its zero or its bound to be put on it
_PINNING = 1e-2  # of the gap that is asked for, so that there is room to do that
_ROUGH = 1e-6  # a tolerance this loose asks for a point, and for a dual only as far as it comes unrepaired
_MOST_CONSTRAINED = 5000  # columns, whose limits are checked in dense matrices of 200 MB


def solve(
    aggregate: Aggregate, model: LinearModel, start: HostArray, request: Request, deadline: float
) -> Solution:
    """`start` holds the free coefficients, and `deadline` is a time of `time.perf_counter`."""

    def offer(x: HostArray) -> None:
        request.offer(placed(model, x))

    x = start
    for steepness in _STEEPNESS if has_limits(model) else _STEEPNESS[:1]:
        program = build(aggregate, model, steepness)
        x = x if x.any() else _least_squares(program)
        x, certificate = _solve_program(program, x, request, deadline, offer)
        point = model.snap(placed(model, x))
        if model.contains(point) is False:
            continue
        if certificate is None:
            return Solution(point)
        if np.abs(certificate.duals(program)[program.limits]).max(initial=0.0) < _steep(program) / 2:
            return Solution(point, duals=model_duals(program, model, certificate.duals(program), None))
    if model.contains(point):
        return Solution(point)
    contradictory = time.perf_counter() < deadline and _limits_contradict(model)
    return Solution(None, bound=math.inf if contradictory else None)


def _limits_contradict(model: LinearModel) -> bool:
    """Bounds alone never do. So only the columns in a constraint matter, which are few enough to be dense."""
    if model.constraints is None:
        return False
    named = np.asarray(model.constraints.matrix.any(axis=0))
    support = named if model.support is None else named & model.support
    if (width := np.count_nonzero(support)) > _MOST_CONSTRAINED:
        return False
    bounds = model.bounds and (
        np.where(named, model.bounds[0], -np.inf),
        np.where(named, model.bounds[1], np.inf),
    )
    return is_infeasible(replace(model, bounds=bounds, support=support), np.zeros(width))


def _steep(program: SparseProgram) -> float:
    """The slope beyond a limit. A dual that nears it shows that it was too gentle."""
    return float((program.high - program.low)[program.limits].min(initial=math.inf))


def _least_squares(program: SparseProgram) -> HostArray:
    """A first fit: of all targets if that is exact, and otherwise with the far ones drawn in."""
    data = slice(program.limits.start)
    weights, targets = np.zeros(len(program.targets)), program.targets
    weights[data] = (program.high - program.low)[data]
    solver, centre = program.equations.solver(weights), middle(targets[data])

    def fitted(values: HostArray) -> HostArray:
        x = solver((weights * values) @ program.matrix)
        return np.asarray(
            np.nan_to_num(x + solver((weights * (values - program.matrix @ x)) @ program.matrix))
        )

    x, reach = fitted(targets), _FAR * middle(np.abs(targets[data] - centre))
    if not reach or np.abs(targets - centre).max() <= reach:
        return x
    return min(x, fitted(np.clip(targets, centre - reach, centre + reach)), key=lambda x: _loss(program, x))


def _loss(program: SparseProgram, x: HostArray) -> float:
    residuals = program.residuals(x)
    return float(np.maximum(program.high * residuals, program.low * residuals).sum())


def _rounding(program: SparseProgram, x: HostArray) -> float:
    """The loss of an exact fit."""
    data = slice(program.limits.start)
    return EPSILON * float(
        np.minimum(program.high, -program.low)[data] @ (abs(program.matrix) @ np.abs(x))[data]
    )


def _solve_program(
    program: SparseProgram,
    x: HostArray,
    request: Request,
    deadline: float,
    offer: Callable[[HostArray], None],
) -> tuple[HostArray, Certificate | None]:
    """Follow the path; if it ends short, go again from there, which also sheds the first start's rounding."""
    best, least = None, math.inf
    for caution in _CAUTIONS:
        if _loss(program, x) <= _rounding(program, x):
            return x, Certificate(x, np.array([program.high, -program.low]))
        path = SparsePath(program, x, caution)
        certificate, wanted = _follow(path, program, request, deadline, offer)
        if certificate and (gap := certificate.gap(program, certificate.x, excess=True)) < least:
            best, least = certificate, gap
        if np.isfinite(path.x).all() and _loss(program, path.x) < _loss(program, x):
            x = path.x
        if least <= wanted or time.perf_counter() > deadline:
            break
    return (x, None) if best is None else (best.x, best)


def _follow(
    path: SparsePath,
    program: SparseProgram,
    request: Request,
    deadline: float,
    offer: Callable[[HostArray], None],
) -> tuple[Certificate | None, float]:
    """The last certificate on this path, and the gap that it should have."""
    data, first_mu = slice(program.limits.start), path.mu
    share = _PINNING if (program.pins >= 0).any() else 1.0
    certificate, wanted, tries = None, 0.0, 0
    for _ in range(_STEPS):
        if not path.advance() or time.perf_counter() > deadline:
            break
        offer(path.x)
        if path.infeasibility > _FEASIBLE:
            continue
        sizes = np.minimum(path.parts, _FAR * first_mu / path.typical_width)[:, data]
        scale = float(program.high[data] @ sizes[0] - program.low[data] @ sizes[1])
        wanted = request.tolerance * scale if request.gap is None else request.gap
        if path.gap <= share * wanted or path.mu < EPSILON * first_mu:
            wanted, tries = 2 * wanted + _rounding(program, path.x), tries + 1
            certificate = _certificate(path, program, wanted, request.tolerance >= _ROUGH) or certificate
            if tries == _TRIES or (certificate and certificate.gap(program, certificate.x, True) <= wanted):
                break
    return certificate, wanted


def _certificate(path: SparsePath, program: SparseProgram, wanted: float, rough: bool) -> Certificate | None:
    slacks = path.slacks if rough else _balanced(program, path.slacks, path.typical_width)
    if slacks is None:
        return None
    certificate, pinnable = Certificate(path.x, slacks), np.flatnonzero(program.pins >= 0)
    for reach in _PINNED if len(pinnable) else ():
        x, widths = path.x, np.minimum(path.widths, path.typical_width)
        rows = pinnable[(np.abs(program.residuals(x)) * widths)[pinnable] <= reach * path.mu]
        x[program.pins[rows]] = program.pinned_at[rows]
        if certificate.gap(program, x, excess=True) <= wanted:
            return Certificate(x, slacks)
    return certificate


def _balanced(program: SparseProgram, slacks: HostArray, typical_width: float) -> HostArray | None:
    """The slacks of a dual point that balances. Each row's share of the repair follows its room."""
    room, gentler = slacks.min(axis=0), np.minimum(program.high, -program.low)
    room = np.where(room < _SETTLED * np.minimum(program.high - program.low, typical_width), 0.0, room)
    duals = np.where(slacks[0] < slacks[1], program.high - room, program.low + room)
    room = np.minimum(room, np.maximum(np.abs(duals), gentler))  # a limit's room is as wide as its slope
    solver, allowed = (
        program.equations.solver(room),
        _BALANCED * (np.maximum(np.abs(duals), gentler) @ abs(program.matrix)),
    )
    for _ in range(_REPAIRS):
        change = room * (program.matrix @ solver(duals @ program.matrix))
        duals = np.clip(duals - change, program.low, program.high)
        if (np.abs(duals @ program.matrix) <= allowed).all():
            return np.array([program.high - duals, duals - program.low])
    return None
