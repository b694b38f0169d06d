"""A linear model and its rows, restated in the variables z of x = origin + T·z.

The features become AT, and the targets the residuals at the origin. A limit l ≤ Cx ≤ u becomes one on CT·z.
A penalty that no longer falls on single variables becomes rows.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from aidcore.backend.arrays import HostArray
from aidcore.backend.compensated import multiply
from aidcore.contracts.linear import Constraints, LinearModel
from aidcore.data.accurate import WRITTEN, accurate_product, accurate_residuals
from aidcore.data.block import Block
from aidcore.data.design import Design
from aidcore.data.rows import Rows, changed_rows
from aidcore.engine.precondition.basis import Basis
from aidcore.engine.precondition.change import Change, choose_change
from aidcore.engine.precondition.partialling import Partialling, choose_partialling
from aidcore.engine.precondition.penalty import with_penalty_rows


@dataclass(frozen=True, eq=False)
class Coordinates:
    """A problem in variables that suit float64: `model` on `rows` has the same optimum as the one given.

    `optimize` finds these by itself. A problem needs them only to compute something else from the rows, such
    as standard errors, or to name the columns that are redundant.

    Attributes
    ----------
    rows : Rows
        The rows to fit. They are the given ones if those are well conditioned.
    model : LinearModel
        The model to fit. Its `support` leaves out redundant columns that nothing restricts.
    matrix : numpy.ndarray
        T. A point z of `model` stands for the coefficients `origin + matrix @ z`.
    """

    rows: Rows
    model: LinearModel
    _basis: Basis | None = None
    _origin: HostArray | None = None
    """None if the variables are the coefficients themselves."""
    _gram: HostArray | None = None
    """That of the new rows, with a penalty's."""
    _well_conditioned: bool = True
    _partialling: Partialling | None = None
    """T for a sparse run, in place of `_basis`."""

    @classmethod
    def of(
        cls, rows: Rows, model: LinearModel, origin: HostArray | None = None, *, sparse: bool = False
    ) -> Coordinates:
        """Restate `model` on `rows`. With an `origin`, the targets become the residuals at that point.

        For a run that is `sparse`, `matrix` is sparse too.
        """
        if sparse:
            return partialled(rows, model, origin)
        return restate(rows, model, origin, held=np.zeros(len(model.names), dtype=bool))

    @property
    def matrix(self) -> HostArray:
        if self._partialling:
            return cast(HostArray, self._partialling.matrix)
        return np.eye(len(self.model.names)) if self._basis is None else self._basis.high

    def product(self, steps: HostArray) -> tuple[HostArray, HostArray]:
        """Return `matrix @ steps` as two matrices whose sum is right to twice float64's digits."""
        if self._basis is None:
            return steps.copy(), np.zeros_like(steps)
        high, low = multiply(steps.T, (self._basis.high.T, self._basis.low.T))
        return high.T, low.T

    @property
    def _moved_limits(self) -> bool:
        return isinstance(self.model.constraints, _Moved)


def restate(rows: Rows, model: LinearModel, origin: HostArray | None, held: HostArray) -> Coordinates:
    """The coefficients in `held` keep their meaning."""
    change = choose_change(rows, model, held, thorough=origin is not None)
    if change is None:
        return Coordinates(rows, model)
    basis = change.basis
    if change.dropped.any():
        model = replace(model, support=np.isin(np.arange(len(held)), model.free) & ~change.dropped)
    origin = np.zeros((len(held), 1)) if origin is None else _admissible(origin, change)
    moved = basis.mixtures | origin.any(axis=1)
    if not moved.any():
        return Coordinates(rows, model, _well_conditioned=change.well_conditioned)

    as_rows = bool(model.l1_penalty and moved[model.slopes].any())
    new = changed_rows(rows, partial(_restated, basis, origin, change.idle, as_rows), len(held) + 1)
    if as_rows:
        new = with_penalty_rows(new, model, basis.high, origin)
    if as_rows or not model.l1_penalty:
        new.gram = change.gram
    model = _restated_model(model, change, origin, as_rows)
    return Coordinates(new, model, basis, origin, change.gram, change.well_conditioned)


def partialled(rows: Rows, model: LinearModel, origin: HostArray | None) -> Coordinates:
    """`restate` for a sparse run."""
    change, width = choose_partialling(rows, model), len(model.names)
    if change.dropped.any():
        model = replace(model, support=np.isin(np.arange(width), model.free) & ~change.dropped)
    if origin is not None or len(change.columns):
        origin = np.zeros((width, 1)) if origin is None else change.admissible(origin, model)
        rows = changed_rows(rows, partial(change.restated, origin), rows.pilot.features.numbers.shape[1] + 1)
    return Coordinates(rows, model, None, origin, None, change.well_conditioned, change)


def _admissible(origin: HostArray, change: Change) -> HostArray:
    """The origin, moved to zero on the coefficients that need it, while the others make up for that."""
    high, centred = change.basis.high, change.centred
    origin = origin - change.recipes @ origin[change.dropped]
    origin = origin - high[:, centred] @ np.linalg.solve(high[np.ix_(centred, centred)], origin[centred])
    return np.where(centred[:, None], 0.0, origin)


def _restated(basis: Basis, origin: HostArray, idle: HostArray, dense: bool, block: Block) -> Block:
    """Factors stay as codes unless one of their own columns changes."""
    features, xp = block.features, block.xp
    targets = accurate_residuals(block, origin) if origin.any() else block.targets
    changed, places = np.flatnonzero(basis.changed), features._number_places()
    if dense or not np.isin(changed, places).all():
        features, places = Design(features.dense()), np.arange(features.width)
    if len(changed):
        high, low = (part[:, changed] * ~idle[changed] for part in (basis.high, basis.low))
        joined = xp.concat([features.numbers, accurate_product(block.features, high, low)[0]], axis=1)
        picks = np.where(
            np.isin(places, changed), len(places) + np.searchsorted(changed, places), np.arange(len(places))
        )
        features = features.with_numbers(xp.take(joined, block.asarray(picks), axis=1))
    return replace(block, features=features, targets=targets)


@dataclass(frozen=True, eq=False)
class _Moved(Constraints):
    """Limits on z, which are still judged by the size of their terms in x."""

    at_origin: HostArray

    def _slack(self, point: HostArray, tolerance: float | HostArray) -> HostArray:
        return np.asarray(super()._slack(point, tolerance) + np.min(tolerance) * self.at_origin)


def _restated_model(model: LinearModel, change: Change, origin: HostArray, as_rows: bool) -> LinearModel:
    """A bound on a coefficient that is now a mixture of variables becomes a constraint."""
    basis = change.basis
    mixed, bounds, general = basis.mixtures, model.bounds, None
    if model.bounds is not None:
        ends = list(zip(model.bounds, (-np.inf, np.inf), strict=True))
        bounds, general = (
            (np.where(mask, ends[0][0], ends[0][1]), np.where(mask, ends[1][0], ends[1][1]))
            for mask in (~mixed, mixed)
        )
        bounds = (bounds[0] - origin[:, 0], bounds[1] - origin[:, 0])
    limits, constraints = replace(model, bounds=general).linear_limits(), model.constraints
    if limits.matrix[:, mixed | origin.any(axis=1)].any():
        high, low = (part[:, 0] for part in multiply(limits.matrix, (origin[:, :1], 0 * origin[:, :1])))
        matrix = multiply(limits.matrix, (basis.high, basis.low))[0]
        # An idle variable's combination is known only to rounding, which is no way round a limit.
        matrix[change.idle & (np.abs(matrix) < WRITTEN * (np.abs(limits.matrix) @ np.abs(basis.high)))] = 0.0
        constraints = _Moved(
            matrix,
            limits.lower - high - low,
            limits.upper - high - low,
            np.abs(limits.matrix) @ np.abs(origin[:, 0]),
        )
    return replace(
        model, bounds=bounds, constraints=constraints, l1_penalty=0.0 if as_rows else model.l1_penalty
    )
