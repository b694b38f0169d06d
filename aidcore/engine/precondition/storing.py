"""From a solution z back to float64 coefficients that predict as nearly as possible what z does.

Rounding each entry of x = origin + T·z by itself can ruin a fit whose terms cancel. The floats near x form a
lattice, and a step δ on it changes the predictions by ‖R·T⁻¹·δ‖₂, where RᵀR is the Gram matrix of AT. So
the best coefficients are the lattice's nearest point in that norm.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from aidcore.backend.arrays import HostArray
from aidcore.backend.compensated import Pair, add, multiply, tidy
from aidcore.backend.gram import Gram
from aidcore.contracts.linear import LinearModel
from aidcore.contracts.outcome import Measurement
from aidcore.engine.measure import ROUNDING
from aidcore.engine.precondition.coordinates import Coordinates
from aidcore.engine.precondition.lattice import nearest_point

STORING = 1 / 16
"""Of the tolerance: what rounding the coefficients may cost without a search for better."""

_AT_A_LIMIT = 1e-11  # of a limit's terms: a solver's vertex is nearer than this
_MISS = 1e-14  # of its terms: by how much rounding should at most move a constraint that binds
_RIDGE = 1e-12  # of a column's squared length, so that redundant columns have a factor
_TRIES = 8  # of letting one coefficient leave its mark
_GROWTH = 1 + 1e-6  # a coefficient may grow this much and still be on its lattice
_FINEST = 1e6  # times finer than the error that is enough: finer steps would only slow the reduction down
_NEGLIGIBLE = 1e-30  # of the coarsest coefficient's last bit: the finest error that is ever asked for


def stored(coordinates: Coordinates, model: LinearModel, z: HostArray, error: float) -> HostArray | None:
    """A feasible point of `model`, or None. `error` is a change in the residuals that would not matter."""
    basis, origin, gram = coordinates._basis, coordinates._origin, coordinates._gram
    assert basis is not None and origin is not None and gram is not None
    if model.radius is not None:  # well inside the ball, so that no rounding leaves it
        z = replace(coordinates.model, radius=model.radius * (1 - _AT_A_LIMIT)).snap(z)
    exact = tidy(add(add(multiply(basis.high, (z, 0 * z)), basis.low @ z), origin))
    free = coordinates.model.free
    scaling = Gram(gram[np.ix_(free, free)] / coordinates.rows.weight)
    factor = np.linalg.cholesky(scaling._scaled + _RIDGE * np.eye(len(free))).T * np.sqrt(
        gram.diagonal()[free] / coordinates.rows.weight
    )
    metric = factor @ basis.inverse[free]
    movable = np.isin(np.arange(len(z)), free[gram.diagonal()[free] > 0])
    if model.integer is not None:
        movable &= ~model.integer
    terms = np.abs(basis.high) @ np.abs(z)
    reach = np.abs(basis.high[:, free]) @ (error / scaling.lengths)

    columns = []
    for target in range(z.shape[1]):
        x = exact[0][:, target], exact[1][:, target]
        marks = _marks(model, x[0], _AT_A_LIMIT * terms[:, target] + reach)
        columns.append(_nearest(model, x, marks, movable, metric, error))
    point = np.column_stack(columns)
    return point if _is_feasible(model, point) else None


def with_restated_rounding(found: Measurement) -> Measurement:
    """A stored point's measurement, as a bound from the new variables must meet it.

    Far targets were rounded anew when the origin was taken from them.
    """
    return replace(found, rounding=found.rounding + ROUNDING * float(found.objective))


def _is_feasible(model: LinearModel, point: HostArray) -> bool:
    """To rounding. Where terms cancel, even a solver's slack could buy a better objective."""
    return bool(np.isfinite(point).all() and replace(model, callback=None).contains(point))


def _marks(model: LinearModel, x: HostArray, near: HostArray) -> HostArray:
    """For each coefficient, the bound or the zero at which it seems to lie; otherwise NaN."""
    marks = np.where(x == 0, 0.0, np.nan)
    if model.l1_penalty:
        marks[model.slopes] = np.where(np.abs(x) <= near, 0.0, marks)[model.slopes]
    for ends in model.bounds or ():
        marks = np.where(np.abs(x - ends) <= near, ends, marks)
    return marks


def _nearest(
    model: LinearModel, x: Pair, marks: HostArray, movable: HostArray, metric: HostArray, error: float
) -> HostArray:
    """The first candidate that is close enough, or else the closest."""

    def distance(candidate: HostArray) -> float:
        feasible = _is_feasible(model, candidate[:, None])
        return float(np.linalg.norm(metric @ ((candidate - x[0]) - x[1]))) if feasible else np.inf

    def snapped(candidate: HostArray) -> HostArray:
        return model.snap(candidate[:, None])[:, 0]

    marked = ~np.isnan(marks)
    best = snapped(np.where(marked, marks, x[0]))
    error = max(error, _NEGLIGIBLE * float((np.abs(metric) @ np.abs(x[0])).max(initial=0.0)))
    normals, misses = _binding(model, x[0])
    weighted = np.vstack([metric, normals * (error / _MISS)])
    offset = np.concatenate([np.zeros(len(metric)), misses * (error / _MISS)]) - weighted @ x[1]
    # A coefficient may only seem to be at its mark, so later tries let each in turn go.
    for fixed in (marked, *(marked & (np.arange(len(marked)) != j) for j in np.flatnonzero(marked)[:_TRIES])):
        if distance(best) > error and (moving := movable & ~fixed).any():
            start = np.where(fixed, marks, x[0])
            best = min(best, snapped(_on_lattice(x[0], start, moving, weighted, offset, error)), key=distance)
    return best


def _binding(model: LinearModel, x: HostArray) -> tuple[HostArray, HostArray]:
    """The normals of the constraints that bind and of a ball that does, and by how much x passes each.
    Both are relative to the size of the limit's terms."""
    normals, misses = np.empty((0, len(x))), np.empty(0)
    if (limits := model.constraints) is not None:
        values, sizes = limits.matrix @ x, limits._slack(x[:, None], 1.0)[0]
        room = np.minimum(values - limits.lower, limits.upper - values)
        binds = (room <= _AT_A_LIMIT * sizes) & (sizes > 0)
        normals = limits.matrix[binds] / sizes[binds, None]
        misses = (values - np.clip(values, limits.lower, limits.upper))[binds] / sizes[binds]
    if model.radius and np.linalg.norm(x[model.slopes]) > model.radius / _GROWTH:
        normal = x * (np.arange(len(x)) >= model.intercept) / model.radius**2
        normals, misses = np.vstack([normals, normal]), np.append(misses, 0.0)
    return normals, misses


def _on_lattice(
    x: HostArray, start: HostArray, moving: HostArray, metric: HostArray, offset: HostArray, error: float
) -> HostArray:
    """`start`, with its `moving` entries changed to make offset + metric·(start − x) short."""
    columns = metric[:, moving]
    enough = error / np.sqrt(columns.shape[1])
    useful = np.exp2(np.floor(np.log2(enough / _FINEST / np.linalg.norm(columns, axis=0))))
    steps, point = np.maximum(np.spacing(np.abs(start[moving]) * _GROWTH), useful), start.copy()
    point[moving] = np.round(start[moving] / steps) * steps
    point[moving] += steps * nearest_point(columns * steps, offset + metric @ (point - x), enough)
    return point
