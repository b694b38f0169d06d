"""The pass that measures a point on all rows, and finds the clusters whose residual signs disagree.

A cluster's gap is its rows' loss less the loss of their sum. That is (above + below)·Σ w·|r| over the rows
whose residual r has the opposite sign to the sum's, so it is found without subtracting one sum from another.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from aidcore.backend.arrays import Array, HostArray, to_host
from aidcore.backend.gram import EPSILON
from aidcore.backend.kernels import PASSES, as_plain
from aidcore.backend.products import total
from aidcore.backend.segments import segment_sum
from aidcore.contracts.linear import LinearModel
from aidcore.contracts.model import Loss, Model
from aidcore.contracts.outcome import Measurement
from aidcore.contracts.partition import ALONE, Aggregate, Partition
from aidcore.data.accurate import DataRounding, accurate_product, term_sizes
from aidcore.data.block import Block
from aidcore.data.rows import Rows
from aidcore.engine.exact_sum import ExactSum

ROUNDING = 4 * EPSILON
"""The average error of a residual in float64, relative to the terms that make it up."""
_TIED = 32 * EPSILON  # the same for the worst row: a smaller residual has no sign to speak of
_NEGLIGIBLE = 1e-12  # of the scale: the most rounding that a linear model's proof may lean on
_BLURRED = 1e-10  # of the scale: with more rounding than this, a linear model is measured in double-double
_FAR = 1e4  # times the typical target
_ON_THE_FIT = 1e-6  # of a prediction's terms; smaller residuals are ties, and say nothing of the scale
_HEAVY_TAIL = 20  # the most that a mean loss may count for, in typical residuals
_BAND = 1 / 8  # of the rows; with fewer outside the first two clusters, the rest are checked by sign alone


@dataclass(frozen=True, eq=False)
class ClusterGaps:
    """The residuals whose sign is opposite to that of their cluster's sum."""

    signs: HostArray
    """Labels × outputs: the sign of each summed residual."""
    shares: HostArray
    """For each label, its loss less the loss of its sum, leaving out residuals that are mere rounding."""
    total: float
    """The same over all labels, rounding included: the objective less the aggregate's."""
    rows: int
    """How many rows have a part in `shares`."""
    rival_holds: bool
    """Whether a short step towards the rival point would leave every sign as it is."""
    blur: float
    """The rounding in the aggregate's objective beyond what the measurement allows for. A bound pays it."""


class Yardstick:
    """What the pilot, and an aggregate if there is one, say of the scale and the rounding at a point."""

    def __init__(
        self, rows: Rows, model: Model, point: HostArray, aggregate: Aggregate | None = None
    ) -> None:
        coefficients, pilot = model.coefficients(point), rows.pilot
        self.terms = _typical(term_sizes(pilot.features, coefficients))
        """The size of a typical prediction's terms."""
        self.penalty, self._slope = model.penalty(point), max(model.loss.above, model.loss.below)
        entries = rows.weight * coefficients.shape[1]
        typical = _typical(np.abs(pilot.residuals(coefficients)), above=_ON_THE_FIT * self.terms)
        self._ceiling = _HEAVY_TAIL * self._slope * entries * typical if typical else np.inf
        # The pilot shows terms that cancel in ordinary rows, and the aggregate those in far rows.
        far = 0.0 if aggregate is None else float((abs(aggregate.features) @ np.abs(coefficients)).sum())
        self._all_terms = max(entries * self.terms, far)

    @property
    def noise(self) -> float:
        """A residual that is no larger may be rounding."""
        return 2 * _TIED * self.terms

    def measurement(self, objective: float, size: float, predicted: float) -> Measurement:
        """`size` and `predicted` are the sums of the absolute terms of the loss and of the predictions."""
        scale = min(float(objective), min(size, self._ceiling) + self.penalty)
        return Measurement(
            objective, scale, ROUNDING * (self._slope * max(predicted, self._all_terms) + size)
        )

    def of(self, loss: float) -> tuple[Measurement, float]:
        """A linear model's measurement and its blur, from a loss that was summed in plain float64."""
        return _allowed(self.measurement(loss + self.penalty, loss, 0.0), 0.0)


def measure(rows: Rows, model: Model, point: HostArray) -> Measurement:
    """The objective at `point`, in one pass. A second, in extra precision, follows if its terms cancel."""
    return _measure(rows, model, point, None)[0]


def measure_clusters(
    rows: Rows, model: Model, point: HostArray, partition: Partition, rival: HostArray | None = None
) -> tuple[Measurement, ClusterGaps]:
    """The objective at `point` and each cluster's gap."""
    signs = partition.signs(model.coefficients(point))
    other = None if rival is None else model.coefficients(rival)
    is_band = signs[:2].tolist() == [[-1], [1]] and partition.sizes[2:].sum() < _BAND * rows.count
    sides = _Sides(signs, other, None if other is None else partition.signs(other), bool(is_band))
    measurement, blur, found = _measure(rows, model, point, (partition, sides))
    shares, gap, count, torn = found or (np.zeros(len(signs)), 0.0, 0, 0)
    kink = model.loss.above + model.loss.below
    return measurement, ClusterGaps(
        signs, kink * shares, kink * float(gap), int(count), not (torn or count), blur
    )


def bound_below(measured: Measurement, gap: float, blur: float) -> float:
    """The objective less a gap, which is a sum with rounding of its own, and less the measurement's blur."""
    return measured.objective - (gap * (1 + _TIED) + blur)


@dataclass(frozen=True, eq=False)
class _Sides:
    """The signs of the clusters' summed residuals, at the point and at a rival's coefficients."""

    signs: HostArray
    rival: HostArray | None
    rival_signs: HostArray | None
    is_band: bool
    """Whether nearly all rows have the label 0, below the fit, or 1, above it."""


@dataclass(frozen=True, eq=False)
class _Probe:
    """What the pass needs to know of the point."""

    coefficients: HostArray
    loss: Loss
    far: float
    """A target beyond this is summed apart."""
    terms: float
    """The size of a typical prediction's terms."""
    sides: _Sides | None
    exactness: DataRounding | None = None
    """If given, predictions are made in double-double, and residuals beyond this are counted."""


def _measure(
    rows: Rows, model: Model, point: HostArray, clusters: tuple[Partition, _Sides] | None
) -> tuple[Measurement, float, Any]:
    coefficients, pilot = model.coefficients(point), rows.pilot
    yardstick = Yardstick(rows, model, point, clusters[0].aggregate if clusters else None)
    far = np.inf if pilot.targets is None else _FAR * _typical(np.abs(pilot.targets))
    sides, labels = (clusters[1], [clusters[0].labels]) if clusters else (None, [])
    probe, penalty = _Probe(coefficients, model.loss, far, yardstick.terms, sides), yardstick.penalty

    def summed(probe: _Probe) -> tuple[Measurement, Any, Any]:
        near, distant, size, predicted, inexact, gaps = rows.reduce(partial(_quietly, probe), *labels)
        objective = ExactSum(near + penalty, distant) if distant else float(near + penalty)
        return yardstick.measurement(objective, float(size), float(predicted)), inexact, gaps

    found, _, gaps = summed(probe)
    if not isinstance(model, LinearModel):
        return replace(found, rounding=found.rounding * _TIED / ROUNDING), 0.0, gaps
    exact = 0.0  # the loss of an exact fit, which is all rounding in the data
    if found.rounding > _BLURRED * found.scale:
        sizes = term_sizes(pilot.features, coefficients)
        fitted = np.zeros_like(sizes) if pilot.targets is None else pilot.targets
        exactness = DataRounding.of(fitted, np.array([_typical(column) for column in sizes.T]))
        found, inexact, gaps = summed(replace(probe, exactness=exactness))
        exact = 0.0 if np.any(inexact) else float(found.objective - penalty)
    return *_allowed(found, exact), gaps


def _allowed(found: Measurement, exact: float) -> tuple[Measurement, float]:
    """A linear model's measurement with the rounding that a proof may lean on, and the rest, its blur."""
    allowed = min(found.rounding, _NEGLIGIBLE * found.scale)
    return replace(found, rounding=allowed + 2 * exact), found.rounding - allowed + exact


def _typical(sizes: HostArray, above: float = 0.0) -> float:
    """The median of the sizes that exceed `above`."""
    sizes = sizes[sizes > above]
    middle = (len(sizes) - 1) // 2
    if middle < 0:
        return 0.0
    sizes.partition(middle)
    return float(sizes[middle])


def _quietly(probe: _Probe, block: Block, labels: Array | None = None) -> tuple[Any, ...]:
    with np.errstate(over="ignore", invalid="ignore"):  # the ledger keeps no point whose objective overflows
        return _measure_block(probe, block, labels)


def _measure_block(probe: _Probe, block: Block, labels: Array | None = None) -> tuple[Any, ...]:
    xp, loss, inexact = block.xp, probe.loss, None
    is_usual = labels is not None and probe.exactness is None and probe.coefficients.shape[1] == 1
    if is_usual and (kernels := block._kernels(PASSES)):
        return _measure_by_kernel(kernels, probe, block, labels)
    if probe.exactness is None:
        predictions = block.features @ probe.coefficients
    else:
        predictions, low = accurate_product(block.features, probe.coefficients)
    residuals = -predictions if block.targets is None else block.targets - predictions
    if probe.exactness is not None:
        residuals = residuals - low
        terms = term_sizes(block.features, probe.coefficients)
        inexact = probe.exactness.exceeded(residuals, terms, residuals + predictions)
    losses = loss(residuals)
    if block.targets is not None and xp.count_nonzero(xp.abs(block.targets) > probe.far):
        beyond, distant = _far_rows(probe, block, predictions)
        change = xp.where(residuals > 0, -loss.above * predictions, loss.below * predictions)
        losses = block.weigh(xp.where(beyond, change, losses))
        near, size = xp.sum(losses), xp.sum(xp.abs(losses))
    else:
        near = size = total(losses, block.weights)
        distant = 0.0
    if labels is None or probe.sides is None:
        terms = term_sizes(block.features, probe.coefficients)
        return near, distant, size, total(terms, block.weights), inexact, None
    sizes = xp.abs(predictions)
    gaps = _gaps(probe.sides, probe.terms, block, labels, residuals, sizes)
    return near, distant, size, total(sizes, block.weights), inexact, gaps


def _far_rows(probe: _Probe, block: Block, predictions: Array) -> tuple[Array, float]:
    """A mask of the far targets that the point misses, and the loss that those have at zero.

    That loss is the same huge amount at every point. It is summed apart, so that it hides no digits, and
    exactly, or one last bit of it could make the worse of two points seem the better.
    """
    xp, targets = block.xp, block.targets
    assert targets is not None
    beyond = (xp.abs(targets) > probe.far) & (2 * xp.abs(predictions) < xp.abs(targets))
    if not xp.count_nonzero(beyond):
        return beyond, 0.0
    return beyond, ExactSum.of(to_host(block.weigh(probe.loss(targets))[beyond]).tolist())


def _measure_by_kernel(kernels: Any, probe: _Probe, block: Block, labels: Array) -> tuple[Any, ...]:
    """`_measure_block` in one read. The kernel hands back the far rows, and those that `_gaps` must see."""
    sides, loss = probe.sides, probe.loss
    assert sides is not None
    positions, predictions = np.empty(block.count, np.int64), np.empty((block.count, 1))
    rows = block.features._operands, block.targets, block.weights, as_plain(labels, np.int32)
    settings = loss.above, loss.below, probe.far, 0.0 if sides.rival is None else _TIED, probe.terms
    signs, coefficients = as_plain(sides.signs), as_plain(probe.coefficients)
    near, *sizes, count = kernels.measure(*rows, signs, coefficients, settings, positions, predictions)
    if not count:
        return near, 0.0, *sizes, None, None
    positions, predictions = positions[:count], predictions[:count]
    block = block.take(positions)
    residuals = -predictions if block.targets is None else block.targets - predictions
    distant = 0.0 if block.targets is None else _far_rows(probe, block, predictions)[1]
    gaps = _gaps(sides, probe.terms, block, labels[positions], residuals, np.abs(predictions))
    return near, distant, *sizes, None, gaps


def _gaps(
    sides: _Sides, terms: float, block: Block, labels: Array, residuals: Array, magnitudes: Array
) -> tuple[Any, ...] | None:
    xp = block.xp
    if not len(sides.signs):
        return None
    # Most rows lie well on their cluster's side, and need no second look.
    if sides.is_band:
        suspect = ((residuals[:, 0] > 0) != (labels == 1)) | (labels > 1)
    else:
        suspect = xp.any(_aligned(sides.signs, block, labels, residuals) < 0, axis=1)
    if sides.rival is not None:
        suspect |= xp.any(xp.abs(residuals) <= _TIED * (magnitudes + terms), axis=1)
    positions = xp.nonzero(suspect & (labels != ALONE))[0]
    if positions.shape[0] == 0:
        return None
    labels, residuals = xp.take(labels, positions), xp.take(residuals, positions, axis=0)
    noise = _TIED * (xp.take(magnitudes, positions, axis=0) + terms)
    sizes = xp.maximum(-_aligned(sides.signs, block, labels, residuals), xp.zeros_like(residuals))
    material, sizes = xp.sum(xp.where(sizes > noise, sizes, 0.0), axis=1), xp.sum(sizes, axis=1)
    if block.weights is not None:
        weights = xp.take(block.weights, positions)
        material, sizes = material * weights, sizes * weights
    torn = 0
    if sides.rival is not None and sides.rival_signs is not None:  # rows on the fit must leave it together
        moved = block.take(positions).residuals(sides.rival)
        torn = xp.count_nonzero(_aligned(sides.rival_signs, block, labels, moved) < -4 * noise)
    return segment_sum(material, labels, len(sides.signs)), xp.sum(sizes), xp.count_nonzero(material), torn


def _aligned(signs: HostArray, block: Block, labels: Array, residuals: Array) -> Array:
    """Residuals times their clusters' signs, so negative where they disagree. A row alone never does."""
    padded = np.concatenate([np.zeros((1, signs.shape[1])), signs])
    return block.xp.take(block.asarray(padded), labels + 1, axis=0) * residuals
