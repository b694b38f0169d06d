"""Choosing the matrix T of the change of variables, so that the model's restrictions survive it.

Whole coefficients and counted ones keep their meaning. A ball stays a ball, because T is made orthogonal on
the slopes. A redundant column is dropped if nothing restricts it. Otherwise its variable is made idle: it
moves the other coefficients to make up for its own, and so changes no row, though the limits still feel it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np

from aidcore.backend.arrays import HostArray
from aidcore.contracts.linear import LinearModel
from aidcore.data.rows import Rows
from aidcore.engine.precondition.basis import (
    Basis,
    Roles,
    find_basis,
    find_redundant,
    gram_in,
    is_well_conditioned,
    with_ridge,
)


@dataclass(frozen=True, eq=False)
class Change:
    basis: Basis
    gram: HostArray
    """That of AT, with a penalty's rows."""
    well_conditioned: bool
    """False if the coefficients that keep their meaning stood in the way."""
    centred: HostArray
    """A mask of the coefficients on which the origin must be zero."""
    idle: HostArray
    dropped: HostArray
    recipes: HostArray
    """For each dropped column, the combination of columns that vanishes."""


_latest: WeakKeyDictionary[Rows, tuple[object, Change | None]] = WeakKeyDictionary()


def choose_change(rows: Rows, model: LinearModel, held: HostArray, thorough: bool) -> Change | None:
    """None if a sample shows that the table needs none, unless `thorough`, which trusts no sample.

    The last answer is kept, since the fits of a list ask the same question.
    """
    tied, held = restricted(model), held | _meaningful(model)
    question = (
        model.free.tobytes(),
        tied.tobytes(),
        held.tobytes(),
        model.l1_penalty,
        model.radius is None,
        thorough,
    )
    latest = _latest.get(rows)
    if latest is None or latest[0] != question:
        latest = _latest[rows] = question, _chosen(rows, model, tied, held, thorough)
    return latest[1]


def restricted(model: LinearModel) -> HostArray:
    """A mask of the coefficients that a penalty or any restriction involves."""
    mask = _meaningful(model)
    if model.bounds is not None or model.constraints is not None:
        mask |= model.linear_limits().matrix.any(axis=0)
    mask[model.slopes] |= bool(model.l1_penalty) or model.radius is not None
    return mask


def _chosen(
    rows: Rows, model: LinearModel, tied: HostArray, held: HostArray, thorough: bool
) -> Change | None:
    plain, ridge, free = rows._exact_gram if thorough else rows.gram, np.zeros(len(tied)), model.free
    if model.l1_penalty:
        ridge[model.slopes] = model.l1_penalty**2 * rows.count / rows.weight
    gram = plain + np.diag(ridge) if model.l1_penalty else plain
    sound = is_well_conditioned(gram, free)
    if sound and not thorough:
        return None

    in_ball = (np.arange(len(tied)) >= model.intercept) & (model.radius is not None)
    one_target = rows.pilot.targets is not None and rows.pilot.targets.shape[1] == 1
    if not one_target or (held & in_ball).any():  # each target would need limits of its own
        held = tied
    if sound:
        none = np.zeros_like(tied)
        return Change(Basis.identity(len(tied)), gram, True, held | in_ball, none, none, gram[:, :0])

    # Fixed effects come first, so that it is a feature that is dropped when they explain it.
    roles = Roles(free[np.lexsort((free < len(tied) - model.absorbed, tied[free]))], tied, held)
    redundant, recipes = find_redundant(rows, roles)
    idle = redundant & ~recipes.differs[held | (ridge > 0)].any(axis=0)
    roles = replace(roles, order=roles.order[~idle[roles.order]])
    # Reduced to its rounding, a redundant column that stays would be fitted.
    if (redundant & ~idle).any() and not ridge.any():
        roles = replace(roles, held=tied)
    basis, gram = find_basis(rows, plain, roles, ridge)
    sound = is_well_conditioned(with_ridge(gram, basis, ridge), roles.order)
    dropped, idle = idle & ~tied, idle & tied & recipes.changed
    basis, seen = _with_idle(basis, recipes, idle), np.outer(~idle, ~idle)
    if basis.differs[in_ball].any():
        basis = _orthogonal_on_slopes(basis, gram * seen, free[in_ball[free]])
        gram = gram_in(rows, rows._exact_gram, basis)
    gram = with_ridge(gram * seen, basis, ridge)
    return Change(basis, gram, sound, held | in_ball, idle, dropped, recipes.high[:, dropped])


def _meaningful(model: LinearModel) -> HostArray:
    """The coefficients that no other variables can stand for: whole ones, counted ones, and all those of a
    model with rules of its own."""
    mask = np.full(len(model.names), model.callback is not None or type(model) is not LinearModel)
    if model.integer is not None:
        mask |= model.integer
    for group in model.groups if model.size is not None else ():
        mask[group] = True
    return mask


def _with_idle(basis: Basis, recipes: Basis, idle: HostArray) -> Basis:
    high, low, inverse = basis.high.copy(), basis.low.copy(), basis.inverse.copy()
    high[:, idle], low[:, idle] = recipes.high[:, idle], recipes.low[:, idle]
    inverse[:, idle] -= basis.inverse @ (high - np.eye(len(high)))[:, idle]
    return Basis(high, low, inverse)


def _orthogonal_on_slopes(basis: Basis, gram: HostArray, slopes: HostArray) -> Basis:
    """Orthogonalise T's columns on the slopes, starting with those that move the rows least. Each then takes
    in only columns that are shorter in AT than itself, so AT stays well conditioned."""
    block = basis.high[np.ix_(slopes, slopes)]
    order = slopes[np.argsort(gram.diagonal()[slopes] / (block**2).sum(axis=0), kind="stable")]
    for _ in range(3):  # as in Gram–Schmidt, each repeat removes the rounding of the last
        step = np.eye(len(gram))
        step[np.ix_(order, order)] = np.linalg.qr(basis.high[np.ix_(slopes, order)], mode="r")
        basis = basis.mixed(order, np.linalg.inv(step)[:, order], step)
    return basis
