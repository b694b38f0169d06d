"""A partition of the rows into clusters, and the clusters' sums."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from aidcore.backend.arrays import Array, HostArray
from aidcore.backend.segments import segment_sum
from aidcore.data.block import Block, join
from aidcore.data.rows import Annotation, Rows
from aidcore.engine.model import Model

ALONE = -1
"""The label of a row that is a cluster by itself. Such a row is copied to the host, and stays alone."""


@dataclass(frozen=True)
class Labelling:
    """A function that gives each row of a block an integer label: ALONE, or one in 0 … count − 1.

    A clustering's function is called as `label(block)`, and a decluster rule's as `label(block, labels)`.
    Labels may go unused. Sums are quickest when the largest clusters are 0 and 1.
    """

    label: Callable[..., Array]
    count: int
    point: HostArray | None = None
    """A clustering's guess at the solution, if it made one."""


@dataclass(frozen=True, eq=False)
class Aggregate:
    """The small problem: a row for each cluster, with the weighted sums of its features and targets."""

    features: HostArray
    targets: HostArray | None
    weights: HostArray
    """Each cluster's total weight. The sums already include it."""

    def residuals(self, coefficients: HostArray) -> HostArray:
        predictions: HostArray = self.features @ coefficients
        return -predictions if self.targets is None else self.targets - predictions

    def objective(self, model: Model, point: HostArray) -> float:
        return float(model.loss(self.residuals(model.coefficients(point))).sum()) + model.penalty(point)


@dataclass(frozen=True, eq=False)
class Partition:
    labels: Annotation
    sizes: HostArray
    """How many rows have each label."""
    aggregate: Aggregate
    """The labels in use, in order, and then the rows that are alone."""

    @classmethod
    def of(cls, rows: Rows, labelling: Labelling) -> Partition:
        """Label the rows and sum them, in one pass."""
        labels, summary = rows.annotate(partial(_label_and_sum, labelling.label, labelling.count))
        return _assemble(labels, summary, None)

    def refined(self, rows: Rows, labelling: Labelling) -> Partition:
        """Relabel the rows and sum them afresh: subtracting a far row would spoil the sum that it left."""
        task = partial(_label_and_sum, labelling.label, labelling.count)
        labels, summary = rows.annotate(task, self.labels)
        return _assemble(labels, summary, self)

    @property
    def clusters(self) -> int:
        return len(self.aggregate.weights)

    def signs(self, coefficients: HostArray) -> HostArray:
        """For each label and output, the sign of the summed residual: ±1, or 0 for an unused label."""
        used = self.sizes > 0
        signs = np.zeros((len(used), coefficients.shape[1]))
        signs[used] = np.where(self.aggregate.residuals(coefficients)[: used.sum()] < 0, -1.0, 1.0)
        return signs


class LabelError(ValueError):
    """Labels that do not make a partition."""


def _label_and_sum(
    label: Callable[..., Array], count: int, block: Block, before: Array | None = None
) -> tuple[Array, Any]:
    xp = block.xp
    labels = label(block) if before is None else label(block, before)
    if labels.shape != (block.count,) or not xp.isdtype(labels.dtype, "integral"):
        raise LabelError(f"gave {labels.dtype} labels of shape {labels.shape} for {block.count} rows")
    labels = xp.astype(labels, xp.int32, copy=False)
    if before is None:
        newly_alone = labels == ALONE
    else:
        labels = xp.where(before == ALONE, before, labels)
        newly_alone = (labels == ALONE) & (before != ALONE)
    alone = block.take(xp.nonzero(newly_alone)[0])
    invalid = xp.count_nonzero((labels < ALONE) | (labels >= count))
    if invalid:
        raise LabelError(f"gave labels outside 0 … {count - 1}")
    return labels, ([alone], _sums(block, labels, count) if count else None)


def _sums(block: Block, labels: Array, count: int) -> Array:
    """For each label: its size, its weight, and the sums of its targets and features."""
    xp = block.xp
    # Most rows often share two clusters. Products sum those, with no scatter and no contention.
    heavy = min(count, 2)
    member = xp.astype(
        labels == xp.arange(heavy, dtype=labels.dtype, device=block.device)[:, None], xp.float64
    )
    sizes = xp.sum(member, axis=1, keepdims=True)
    if block.weights is None:
        parts = [sizes, sizes]
    else:
        member = member * block.weights
        parts = [sizes, xp.sum(member, axis=1, keepdims=True)]
    if block.targets is not None:
        parts.append(member @ block.targets)
    sums = xp.concat([*parts, block.features.weighted_sum(member)], axis=1)
    if count == heavy:
        return sums

    positions = xp.nonzero(labels >= heavy)[0]
    rest, labels, count = block.take(positions), xp.take(labels, positions) - heavy, count - heavy
    ones = xp.ones((rest.count, 1), dtype=xp.float64, device=block.device)
    columns = [ones, rest.weigh(ones)] + ([] if rest.targets is None else [rest.weigh(rest.targets)])
    parts = [segment_sum(column, labels, count) for column in columns]
    return xp.concat(
        [sums, xp.concat([*parts, rest.features.cluster_sums(labels, count, rest.weights)], axis=1)]
    )


def _assemble(labels: Annotation, summary: Any, before: Partition | None) -> Partition:
    blocks, sums = summary
    alone = join(blocks)
    first_feature = 2 + (0 if alone.targets is None else alone.targets.shape[1])
    if sums is None:
        sums = np.empty((0, first_feature + alone.features.width))
    sizes = sums[:, 0].astype(np.int64)
    sums = sums[sizes > 0]
    features, targets, weights = [sums[:, first_feature:]], [sums[:, 2:first_feature]], [sums[:, 1]]
    if before is not None:
        earlier = slice(np.count_nonzero(before.sizes), None)
        features.append(before.aggregate.features[earlier])
        weights.append(before.aggregate.weights[earlier])
        if before.aggregate.targets is not None:
            targets.append(before.aggregate.targets[earlier])
    features.append(alone.weigh(alone.features.dense()))
    weights.append(alone.weigh(np.ones(alone.count)))
    summed_targets = None if alone.targets is None else np.concatenate([*targets, alone.weigh(alone.targets)])
    return Partition(
        labels, sizes, Aggregate(np.concatenate(features), summed_targets, np.concatenate(weights))
    )
