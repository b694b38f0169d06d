"""A first partition for a refit on the band, from Newton steps that all refits take with one Hessian.

Nothing here bears on correctness: the loop proves the refit from any partition.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from aidcore.plugin import ALONE, Block, HostArray, Labelling, LinearModel

_STEPS = 25


class Steering:
    """`near` holds, dense and on the host, the `rare` rows and those within `reach` × `sway` of `point`."""

    def __init__(
        self, near: Block, point: HostArray, free: HostArray, sway: HostArray, rare: HostArray, reach: float
    ) -> None:
        assert near.targets is not None
        self._matrix, self._point, self._free = near.features.numbers, point, free
        self._rare = rare
        self._residuals = near.targets[:, 0] - self._matrix @ point
        self._size = 100 + 15 * len(free)
        self._widths = sway * (reach * min(1.0, self._size / max(near.count, 1)))
        with np.errstate(all="ignore"):
            curvature = near.features.gram(near.weigh(0.5 / (reach * sway)))[np.ix_(free, free)]
            scales = np.outer(*[np.sqrt(curvature.diagonal())] * 2)
            curvature = curvature / scales
        usable = near.count and np.isfinite(curvature).all()
        self._inverse = np.linalg.pinv(curvature, hermitian=True) / scales if usable else None

    def labelling(self, model: LinearModel, weights: HostArray, pull: HostArray) -> Labelling | None:
        """For the near rows with these `weights`, followed by summed rows that exert `pull` and stay alone.

        None if the steps do not settle, as among ties.
        """
        point = self._descend(model, weights, pull)
        if point is None:
            return None
        scores = (self._residuals - self._matrix @ (point - self._point)) / self._widths
        alone = np.abs(scores) < 1.2
        if np.count_nonzero(alone) > 4 * self._size:
            return None
        labels = np.concatenate([np.where(alone | self._rare, ALONE, scores > 0), [ALONE, ALONE]])
        return Labelling(partial(_stored, labels), 2, point[:, None])

    def _descend(self, model: LinearModel, weights: HostArray, pull: HostArray) -> HostArray | None:
        """The minimum of the loss with its kink rounded off over each row's width."""
        if self._inverse is None:
            return None
        kink = model.loss.above + model.loss.below
        lean, settled = model.loss.above / kink - 0.5, pull / kink
        matrix, widths, scores = self._matrix, self._widths, self._residuals / self._widths
        point, step = self._point.copy(), np.zeros(len(self._point))
        length, previous = 1.0, np.inf
        for _ in range(_STEPS):
            slopes = (lean + 0.5 * np.clip(scores, -1.0, 1.0)) * weights
            step[self._free] = self._inverse @ (settled + slopes @ matrix)[self._free]
            moves = matrix @ step / widths
            moved = float(np.sqrt(moves @ moves / len(moves)))
            if moved < 0.1:
                return point + length * step
            # Close in, the true Hessian comes from few rows and may be much steeper in some direction.
            length, previous = (max(0.7 * length, 0.3) if moved > 0.6 * previous else length), moved
            undecided = np.abs(scores) < 3 + 5 * moved
            point += length * step
            scores -= length * moves
            if self._size < np.count_nonzero(undecided) < 0.4 * len(scores):
                settled = settled + np.where(undecided, 0.0, slopes) @ matrix
                matrix, widths, scores, weights = (a[undecided] for a in (matrix, widths, scores, weights))
        return None


def _stored(labels: HostArray, block: Block) -> HostArray:
    return labels[block.start : block.start + block.count]
