"""From a point near the end of the central path to an exact vertex, and the dual point that proves it.

A vertex solves Bx = b for a basis B of independent rows. Every row off the fit has its dual at `high` or
`low`, by its side, and Aᵀd = 0 then gives the basis's duals. The vertex is optimal if those lie within their
own ends. See Koenker, "Quantile Regression" (2005), theorem 2.1.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from aid_regression.interior.path import Path
from aid_regression.interior.program import IMBALANCE, RANK, Certificate, Program, middle
from aidcore.plugin import EPSILON, HostArray, cholesky

Factors: TypeAlias = tuple[HostArray, HostArray]
"""LAPACK's LU factors of the rows that fix a vertex."""

_INDEPENDENT = 1e-9  # of a row's length; two solves with such a basis still give 14 digits
_WIDE, _CROWDED = 100, 3  # columns, and rows to a column, from which choosing a basis costs many steps
_ON_FIT = 1e-9  # of `reach`: a tie that costs less than the default tolerance
VERTEX_ROUNDING = 64 * EPSILON  # of a tied row's terms: its own sum's rounding, and what the basis passes on
_SUM_ROUNDING = 8 * EPSILON  # of a basis row's terms
_RIDGE = 64 * EPSILON  # of the diagonal, so that tied rows that lack a direction can still be factored
_AT_END = 1e-8  # of a width: a dual this near its end may mean a level edge, which `is_level` then checks
_LEVEL = 1e-6  # of one row's slope: an edge that rises less is lost in the tolerance of a sum of many rows


def finish(path: Path, reach: float, early: bool) -> Certificate | None:
    """Guess that the rows within `reach` of the fit are on it. None unless that proves an optimum.

    While it is `early`, a wide program with very many such rows takes more steps instead.
    """
    from scipy.linalg import lapack

    program = path.program
    width = program.basis.shape[1]
    closeness = path.slacks.min(axis=0) / np.minimum(path.widths, path.typical_width)
    closeness = np.minimum(closeness, 1.0) * reach / (path.parts[0] + path.parts[1])
    on_fit = np.flatnonzero(closeness > 1)
    if early and width >= _WIDE and len(on_fit) > _CROWDED * width:
        return None
    chosen, rival = on_fit, None
    factors = lapack.dgetrf(program.rows(chosen))[:2] if len(chosen) == width else None
    if factors is None or is_singular(factors):
        found = _walk_to_vertex(program, path.x, on_fit)
        if found is None:
            return None
        chosen, rival = found
        factors = lapack.dgetrf(program.rows(chosen))[:2]
    x = through(program, path.x, chosen, factors)
    if x is None:
        return None

    residuals = program.residuals(x)
    zero = np.zeros(len(residuals), dtype=bool)
    zero[chosen] = True
    if len(on_fit) > width or rival is not None:
        noise = np.abs(program.targets) + abs(program.matrix) @ np.abs(x)
        zero |= np.abs(residuals) <= VERTEX_ROUNDING * (noise + noise[chosen].max()) + _ON_FIT * reach
    slacks = _dual_slacks(path, residuals, zero, chosen, factors)
    if slacks is None:
        return None
    vertex = Certificate(pin(program, x, np.flatnonzero(zero)), slacks)
    if np.count_nonzero(zero) == width:
        rival = along_level_edge(program, vertex, chosen, factors)
    return replace(vertex, rival=rival) if rival is not None and is_level(program, vertex, rival) else vertex


def is_singular(factors: Factors) -> bool:
    return not np.abs(factors[0].diagonal()).min() >= _INDEPENDENT * np.abs(factors[0]).max() > 0


def through(program: Program, x: HostArray, chosen: HostArray, factors: Factors) -> HostArray | None:
    """The point near x that fits the chosen rows exactly; None if it is outside the ball."""
    from scipy.linalg import lapack

    rows, targets = program.matrix[chosen], program.targets[chosen]
    for _ in range(2):  # the second solve removes the first one's rounding
        x = x + program.basis @ lapack.dgetrs(*factors, targets - rows @ x)[0]
    if not np.isfinite(x).all() or not program.in_ball(x):
        return None
    return _with_exact_zeros(rows, targets, x)


def pin(program: Program, x: HostArray, on_fit: HostArray) -> HostArray:
    """x with the coefficients that a lasso term or a bound holds set exactly."""
    pinned = on_fit[program.pins[on_fit] >= 0]
    x[program.pins[pinned]] = program.pinned_at[pinned]
    return x


def _with_exact_zeros(rows: Any, targets: HostArray, x: HostArray) -> HostArray:
    """x with 0 for the coefficients that are only rounding, if the vertex's equations then hold as well."""
    sizes = abs(rows)
    terms = np.abs(x) * sizes.sum(axis=0)
    negligible = (terms <= _SUM_ROUNDING * terms.max()) | (not targets.any())
    if not negligible.any():
        return x
    tidy = np.where(negligible, 0.0, x)
    return tidy if (np.abs(targets - rows @ tidy) <= _SUM_ROUNDING * (sizes @ np.abs(tidy))).all() else x


def along_level_edge(
    program: Program, vertex: Certificate, chosen: HostArray, factors: Factors
) -> HostArray | None:
    """A row whose dual is at its limit can leave the fit at no cost. Go half way to the next vertex."""
    from scipy.linalg import lapack

    room = vertex.slacks[:, chosen] / (program.high - program.low)[chosen]
    side, row = np.unravel_index(room.argmin(), room.shape)
    if room[side, row] > _AT_END:
        return None
    direction = lapack.dgetrs(*factors, np.eye(len(chosen))[row] * (2 * side - 1))[0]
    times = program.residuals(vertex.x) / (program.whitened @ direction)
    times[chosen] = 0.0
    times = times[np.isfinite(times) & (times > 0)]
    return vertex.x + program.basis @ direction * (times.min() / 2) if len(times) else None


def is_level(program: Program, vertex: Certificate, rival: HostArray) -> bool:
    """Whether `rival` is really elsewhere, and really no worse."""
    if not program.in_ball(rival):
        return False
    moves = np.abs(program.matrix @ (rival - vertex.x))
    sizes = abs(program.matrix) @ np.abs(vertex.x) + np.abs(program.targets) * (vertex.slacks.min(axis=0) > 0)
    rise = vertex.gap(program, rival, excess=True) - vertex.gap(program, vertex.x, excess=True)
    typical_width = middle(program.high - program.low)
    return bool(moves.max() > RANK * sizes.max() and rise <= _LEVEL * typical_width * moves.max())


def _walk_to_vertex(
    program: Program, x: HostArray, on_fit: HostArray
) -> tuple[HostArray, HostArray | None] | None:
    """Independent rows that fix a vertex. If those on the fit are too few, the optimum is a face: then
    also the point of that face from which the walk to its corner began."""
    from scipy.linalg import qr, solve_triangular

    width = program.basis.shape[1]
    if len(on_fit):
        frame, factor, order = qr(program.rows(on_fit).T, pivoting=True, check_finite=False)
        rank = int(np.count_nonzero(np.abs(factor.diagonal()) > _INDEPENDENT * abs(factor[0, 0])))
        chosen = list(on_fit[order[:rank]])
    else:
        frame, factor, rank, chosen = np.eye(width), np.empty((0, 0)), 0, []
    if rank == width:
        return np.array(chosen), None
    if rank:
        off = program.residuals(x)[chosen]
        x = x + program.basis @ (frame[:, :rank] @ solve_triangular(factor[:rank, :rank], off, trans="T"))

    residuals, free = program.residuals(x), frame[:, rank:]
    while free.shape[1]:
        rates = program.whitened @ free[:, 0]
        moving = np.flatnonzero(np.abs(rates) > _INDEPENDENT * np.abs(rates).max())
        if not len(moving):
            return None
        times = residuals[moving] / rates[moving]
        first = np.abs(times).argmin()
        residuals = residuals - times[first] * rates
        chosen.append(moving[first])
        # A reflection that leaves one direction fewer, all keeping the new row's residual at zero.
        normal = program.rows(moving[first : first + 1])[0] @ free
        normal[0] += np.copysign(np.linalg.norm(normal), normal[0])
        free = free[:, 1:] - np.outer(free @ normal, normal[1:] * (2 / (normal @ normal)))
    return np.array(chosen), x


def _dual_slacks(
    path: Path, residuals: HostArray, zero: HostArray, chosen: HostArray, factors: Factors
) -> HostArray | None:
    """Rows off the fit have their dual at a limit; those on it must balance them without passing one."""
    from scipy.linalg import lapack

    program = path.program
    dual = np.where(residuals > 0, program.high, program.low)
    if np.count_nonzero(zero) > len(chosen):
        # Ties leave a choice. Stay near the path's, and move the rows with the most room the most.
        tied = np.flatnonzero(zero)
        dual[tied] = program.duals(path.slacks)[tied]
        room = np.minimum(path.slacks.min(axis=0)[tied], np.abs(dual).sum())
        normal = program.gram(np.bincount(tied, room**2, len(dual)))
        normal += np.diag(_RIDGE * normal.diagonal() + np.finfo(float).tiny)
        if (factor := cholesky(normal)) is not None:
            correction = lapack.dpotrs(factor, dual @ program.whitened)[0]
            dual[tied] -= room**2 * (program.whitened @ correction)[tied]
        dual = np.clip(dual, program.low, program.high)
    dual[chosen] = 0.0
    dual[chosen] = -lapack.dgetrs(*factors, dual @ program.whitened, trans=1)[0]
    slacks = np.array([program.high - dual, dual - program.low])
    return np.maximum(slacks, 0.0) if slacks.min() >= -IMBALANCE * np.abs(dual).sum() else None
