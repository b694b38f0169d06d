"""A partition of the rows into clusters, and the clusters' sums."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import numpy as np

from aidcore.backend.arrays import Array, HostArray
from aidcore.backend.sparse.columns import is_sparse, scaled_rows, stacked
from aidcore.contracts.model import Model
from aidcore.data.band import INSIDE, Band
from aidcore.data.block import Block, join
from aidcore.data.memory import MemoryRows
from aidcore.data.rows import Annotation, Division, Rows
from aidcore.data.sparse import sparse_matrix, sparse_sums

ALONE = INSIDE
"""The label of a row that is a cluster by itself. Such a row is copied to the host, and stays alone."""


@dataclass(frozen=True)
class Labelling:
    """What a clustering or a decluster rule returns: a way to label the rows, block by block.

    Parameters
    ----------
    label : callable
        Gives each row of a block an integer in 0 … count − 1, or ALONE. A clustering's function is called
        as `label(block)`, and a decluster rule's as `label(block, labels)`.
    count : int
        The number of labels. Some may go unused. Sums are quickest when the largest clusters are 0 and 1.
    point : numpy.ndarray, optional
        A clustering's guess at the solution, if it made one.
    """

    label: Callable[..., Array]
    count: int
    point: HostArray | None = None

    @classmethod
    def all_alone(cls) -> Labelling:
        """Return the labelling that aggregates nothing."""
        return cls(_all_alone, 0)


@dataclass(frozen=True, eq=False)
class Shortcut:
    """A clustering's function, with some bands that have already set most of its rows aside.

    Those rows keep the labels 0 and 1 that the bands gave them, so a partition needs no pass over them.
    """

    label: Callable[[Block], Array]
    rows: MemoryRows
    divisions: tuple[Division, ...]
    """The first divides `rows`, and each later one the near rows of the one before."""

    def __call__(self, block: Block) -> Array:
        return self.label(block)

    def __reduce__(self) -> tuple[Any, ...]:
        return partial, (self.label,)  # a pass over other rows has no use for these


@dataclass(frozen=True, eq=False)
class Aggregate:
    """The small problem that a solver is given: a row for each cluster.

    Attributes
    ----------
    features : numpy.ndarray
        Clusters × columns: the weighted sums of the rows' features. They are a `scipy.sparse.csc_array`
        only for plugins that ask for it with `takes_sparse`.
    targets : numpy.ndarray or None
        Clusters × targets: the weighted sums of the rows' targets, if the problem has any.
    weights : numpy.ndarray
        Each cluster's total weight. The sums already include it.
    """

    features: HostArray
    targets: HostArray | None
    weights: HostArray

    def residuals(self, coefficients: HostArray) -> HostArray:
        """Return `targets − features @ coefficients`, clusters × outputs. Absent targets count as zero."""
        predictions: HostArray = self.features @ coefficients
        return -predictions if self.targets is None else self.targets - predictions

    def objective(self, model: Model, point: HostArray) -> float:
        """Return the model's loss on the sums, plus its penalty. On all rows, `point` costs no less."""
        return float(model.loss(self.residuals(model.coefficients(point))).sum()) + model.penalty(point)


@dataclass(frozen=True, eq=False)
class Partition:
    """The rows' labels, and the aggregate that they give.

    Attributes
    ----------
    labels : annotation
        Each row's label, kept where the rows are. `rows.reduce(task, labels)` hands them to a pass.
    sizes : numpy.ndarray
        How many rows have each label.
    aggregate : Aggregate
        A row for each label in use, in order, and then one for each row that is alone.

    Examples
    --------
    >>> import numpy as np
    >>> from aidcore.plugin import Block, Design, Labelling, MemoryRows, Partition
    >>> def is_large(block):
    ...     return block.xp.astype(block.features.dense()[:, 0] > 5, block.xp.int32)
    >>> rows = MemoryRows(Block(Design(np.array([[1.0], [2.0], [10.0]]))))
    >>> partition = Partition.of(rows, Labelling(is_large, count=2))
    >>> partition.sizes.tolist(), partition.aggregate.features.tolist()
    ([2, 1], [[3.0], [10.0]])
    """

    labels: Annotation
    sizes: HostArray
    aggregate: Aggregate

    @classmethod
    def of(cls, rows: Rows, labelling: Labelling) -> Partition:
        """Label the rows and sum them, in one pass."""
        label, count = labelling.label, labelling.count
        if isinstance(label, Shortcut):
            if label.rows is rows:
                return _assemble(*_label_the_rest(label, count), None, sparse=False)
            label = label.label
        labels, summary = rows.annotate(partial(_label_and_sum, label, count, False))
        return _assemble(labels, summary, None, sparse=False)

    @classmethod
    def _sparse(cls, rows: Rows, labelling: Labelling) -> Partition:
        """`of` for a sparse run, whose aggregate has sparse features."""
        labels, summary = rows.annotate(partial(_label_and_sum, labelling.label, labelling.count, True))
        return _assemble(labels, summary, None, sparse=True)

    def refined(self, rows: Rows, labelling: Labelling) -> Partition:
        """Relabel the rows and sum them afresh: subtracting a far row would spoil the sum that it left."""
        sparse = is_sparse(self.aggregate.features)
        task = partial(_label_and_sum, labelling.label, labelling.count, sparse)
        labels, summary = rows.annotate(task, self.labels)
        return _assemble(labels, summary, self, sparse)

    @property
    def clusters(self) -> int:
        return len(self.aggregate.weights)

    def signs(self, coefficients: HostArray) -> HostArray:
        """For each label and output, the sign of the summed residual: ±1, or 0 for an unused label."""
        used = self.sizes.nonzero()[0]
        signs = np.zeros((len(self.sizes), coefficients.shape[1]))
        if len(used):
            signs[used] = np.where(self.aggregate.residuals(coefficients)[: len(used)] < 0, -1.0, 1.0)
        return signs


class LabelError(ValueError):
    """Labels that do not make a partition."""


def _all_alone(block: Block) -> Array:
    return block.xp.full(block.count, ALONE, dtype=block.xp.int32, device=block.device)


def _label_and_sum(
    label: Callable[..., Array], count: int, sparse: bool, block: Block, before: Array | None = None
) -> tuple[Array, Any]:
    if type(label) is Band and count == 2 and before is None and not sparse:  # it labels and sums in one read
        labels, alone, sums = label.split(block)
        return labels, ([block.take(alone)], sums)
    if label is _all_alone and not count and before is None:
        return label(block), ([block], None)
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
    if block.count and (xp.min(labels) < ALONE) | (xp.max(labels) >= count):
        raise LabelError(f"gave labels outside 0 … {count - 1}")
    alone = xp.nonzero(newly_alone)[0]
    sums = (sparse_sums if sparse else Block._cluster_sums)(block, labels, count) if count else None
    return labels, ([block.take(alone)], sums)


def _label_the_rest(shortcut: Shortcut, count: int) -> tuple[Annotation, Any]:
    """What a pass of `_label_and_sum` returns, from one over the rows that are still near."""
    task = partial(_label_and_sum, shortcut.label, count, False)
    parts, (alone, sums) = shortcut.divisions[-1].near.annotate(task)
    labels = np.concatenate(cast(list[HostArray], parts))
    for division in reversed(shortcut.divisions):
        assert division.labels is not None
        division.labels[division.positions] = labels
        labels = division.labels
        sums[:2] += division.sums
    return shortcut.rows._annotation(labels), (alone, sums)


def _assemble(labels: Annotation, summary: Any, before: Partition | None, sparse: bool) -> Partition:
    """The aggregate holds the labels in use, the rows that were alone, and those that now are."""
    alone, sums = join(summary[0]), summary[1]
    first_feature = 2 + (0 if alone.targets is None else alone.targets.shape[1])
    if sums is None:
        sums = np.empty((0, first_feature + alone.features.width))
    totals, features = sums if isinstance(sums, tuple) else (sums[:, :first_feature], sums[:, first_feature:])
    sizes = totals[:, 0].astype(np.int64)
    totals, features = totals[sizes > 0], features[sizes > 0]

    def parts(field: str, summed: HostArray, new: HostArray) -> list[HostArray]:
        earlier = [getattr(before.aggregate, field)[np.count_nonzero(before.sizes) :]] if before else []
        if is_sparse(new):
            return [summed, *earlier, new if alone.weights is None else scaled_rows(new, alone.weights)]
        return [summed, *earlier, alone.weigh(new)]

    aggregate = Aggregate(
        stacked(parts("features", features, sparse_matrix(alone.features)), axis=0)
        if sparse
        else np.concatenate(parts("features", features, alone.features.dense())),
        None if alone.targets is None else np.concatenate(parts("targets", totals[:, 2:], alone.targets)),
        np.concatenate(parts("weights", totals[:, 1], np.ones(alone.count))),
    )
    return Partition(labels, sizes, aggregate)
