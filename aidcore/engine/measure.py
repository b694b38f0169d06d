"""The pass that measures a point on all rows, and finds the clusters whose residual signs disagree."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from aidcore.backend.arrays import Array, HostArray
from aidcore.backend.segments import segment_sum
from aidcore.data.block import Block
from aidcore.data.rows import Rows
from aidcore.engine.model import Loss, Model
from aidcore.engine.partition import Partition
from aidcore.engine.wide import Wide

ROUNDING = 32 * float(np.finfo(np.float64).eps)
"""The error of a residual, relative to the terms that make it up."""
_FAR = 1e4  # times the typical target
_ON_THE_FIT = 1e-6  # of a prediction's terms; smaller residuals are ties, and say nothing of the scale
_EXCUSED = 1e-4  # of the objective
_HEAVY_TAIL = 20  # the most that a mean loss may count for, in typical residuals


@dataclass(frozen=True)
class Measurement:
    """A point's objective on all rows, and how closely a bound must approach it."""

    objective: float
    scale: float
    """What a relative tolerance refers to: the objective, or less if a few far rows make up most of it."""
    rounding: float
    """The error that computing the residuals may have put into the objective."""

    def __add__(self, other: Measurement) -> Measurement:
        return Measurement(
            self.objective + other.objective, self.scale + other.scale, self.rounding + other.rounding
        )


@dataclass(frozen=True, eq=False)
class Dissent:
    """The residuals whose sign is opposite to that of their cluster's sum."""

    signs: HostArray
    """Labels × outputs: the sign of each summed residual."""
    shares: HostArray
    """For each label, its loss less the loss of its sum, leaving out residuals that are mere rounding."""
    total: float
    """The same over all labels, rounding included: the objective less the aggregate's."""
    rows: int
    """How many rows have a part in `shares`."""


def measure(rows: Rows, model: Model, point: HostArray) -> Measurement:
    """The objective at `point`, in one pass."""
    return _measure(rows, model, point, None)[0]


def measure_clusters(
    rows: Rows, model: Model, point: HostArray, partition: Partition
) -> tuple[Measurement, Dissent]:
    """The objective at `point` and each cluster's dissent, in one pass."""
    signs = partition.signs(model.coefficients(point))
    measurement, (shares, total, count) = _measure(rows, model, point, (partition, signs))
    kink = model.loss.above + model.loss.below
    shares = np.zeros(len(signs)) if shares is None else kink * shares
    return measurement, Dissent(signs, shares, kink * float(total), int(count))


def _measure(
    rows: Rows, model: Model, point: HostArray, clusters: tuple[Partition, HostArray] | None
) -> tuple[Measurement, Any]:
    coefficients, pilot, loss = model.coefficients(point), rows.pilot, model.loss
    # Terms that cancel leave their rounding behind in a small residual.
    absolute = pilot.features.with_numbers(np.abs(pilot.features.numbers))
    terms = _typical(absolute @ np.abs(coefficients))
    far = np.inf if pilot.targets is None else _FAR * _typical(np.abs(pilot.targets))
    task = partial(_measure_block, coefficients, loss, far, terms)
    if clusters is None or not len(clusters[1]):
        near, distant, size, predicted, dissent = rows.reduce(task)
    else:
        signs = np.vstack([np.zeros_like(clusters[1][:1]), clusters[1]])  # a row alone never dissents
        near, distant, size, predicted, dissent = rows.reduce(partial(task, signs=signs), clusters[0].labels)

    penalty = model.penalty(point)
    objective = Wide(near + penalty, distant)
    entries, slope = rows.weight * coefficients.shape[1], max(loss.above, loss.below)
    scale = min(float(objective), float(size) + penalty)
    if typical := _typical(np.abs(pilot.residuals(coefficients)), above=_ON_THE_FIT * terms):
        scale = min(scale, _HEAVY_TAIL * slope * entries * typical + penalty)

    # The pilot speaks for ordinary rows, unless its terms are coefficients that blew up and cancel.
    ordinary = entries * terms if pilot.targets is None else min(entries * terms, _FAR * float(predicted))
    extraordinary = max(0.0, float(predicted) - ordinary)
    if clusters is not None:
        aggregate = clusters[0].aggregate
        largest = np.abs(aggregate.features) @ np.abs(coefficients)
        extraordinary += float(largest[largest > _FAR * terms * aggregate.weights[:, None]].sum())
    if typical:  # however much rounding a far row brings, it cannot excuse a poor fit to the others
        extraordinary = min(extraordinary, _EXCUSED * scale / ROUNDING)
    rounding = ROUNDING * (slope * (ordinary + extraordinary) + float(size))
    return Measurement(objective, scale, rounding), dissent


def _typical(sizes: HostArray, above: float = 0.0) -> float:
    """The median of the sizes that exceed `above`."""
    sizes = sizes[sizes > above]
    middle = (len(sizes) - 1) // 2
    return float(np.partition(sizes, middle)[middle]) if len(sizes) else 0.0


def _measure_block(
    coefficients: HostArray,
    loss: Loss,
    far: float,
    terms: float,
    block: Block,
    labels: Array | None = None,
    signs: HostArray | None = None,
) -> tuple[Any, ...]:
    xp = block.xp
    predictions = block.features @ coefficients
    residuals = -predictions if block.targets is None else block.targets - predictions
    losses = loss(residuals)
    if block.targets is not None and xp.any(beyond := xp.abs(block.targets) > far):
        # A far target adds the same huge amount at every point. Summed apart, it hides no digits.
        beyond &= 2 * xp.abs(predictions) < xp.abs(block.targets)
        distant = xp.sum(block.weigh(xp.where(beyond, loss(block.targets), 0.0)))
        pull = xp.where(residuals > 0, -loss.above * predictions, loss.below * predictions)
        losses = block.weigh(xp.where(beyond, pull, losses))
        near, size = xp.sum(losses), xp.sum(xp.abs(losses))
    else:
        near = size = xp.sum(block.weigh(losses))
        distant = 0.0
    sums = (near, distant, size, xp.sum(block.weigh(xp.abs(predictions))))
    if labels is None or signs is None:
        return *sums, (None, 0.0, 0)

    leaning = xp.take(block.asarray(signs), labels + 1, axis=0) * residuals
    against = leaning < 0
    positions = xp.nonzero(against[:, 0] if against.shape[1] == 1 else xp.any(against, axis=1))[0]
    if positions.shape[0] == 0:
        return *sums, (None, 0.0, 0)
    sizes = xp.clip(-xp.take(leaning, positions, axis=0), 0.0, None)
    noise = ROUNDING * (xp.abs(xp.take(predictions, positions, axis=0)) + terms)
    material, sizes = xp.sum(xp.where(sizes > noise, sizes, 0.0), axis=1), xp.sum(sizes, axis=1)
    if block.weights is not None:
        weights = xp.take(block.weights, positions)
        material, sizes = material * weights, sizes * weights
    shares = segment_sum(material, xp.take(labels, positions), len(signs) - 1)
    return *sums, (shares, xp.sum(sizes), xp.count_nonzero(material))
