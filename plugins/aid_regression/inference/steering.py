"""A first partition for a refit on the band, from Newton steps that all refits take with one Hessian.

Nothing here bears on correctness: the loop proves the refit from any partition.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from aidcore.plugin import ALONE, Block, HostArray, Labelling, LinearModel

_STEPS = 20


class Steering:
    """`near` holds, dense and on the host, the `rare` rows and those within `reach` × `sway` of `point`."""

    def __init__(
        self, near: Block, point: HostArray, free: HostArray, sway: HostArray, rare: HostArray, reach: float
    ) -> None:
        assert near.targets is not None
        self._matrix, self._point, self._free = near.features.numbers, point, free
        self._sway, self._rare = sway, rare
        self._residuals = near.targets[:, 0] - self._matrix @ point
        self._size = 100 + 15 * len(free)
        self._window = 0.6 * reach * min(1.0, self._size / max(near.count, 1))
        with np.errstate(all="ignore"):
            curvature = near.features.gram(near.weigh(0.5 / (reach * sway)))[np.ix_(free, free)]
            scales = np.outer(*[np.sqrt(curvature.diagonal())] * 2)
            curvature = curvature / scales
        usable = np.isfinite(curvature).all()
        self._inverse = np.linalg.pinv(curvature, hermitian=True) / scales if usable else None

    def labelling(self, model: LinearModel, weights: HostArray, pull: HostArray) -> Labelling | None:
        """For the near rows with these `weights`, followed by summed rows that exert `pull` and stay alone.

        None if the steps do not settle, as among ties.
        """
        if self._inverse is None:
            return None
        above, below = model.loss.above, model.loss.below
        widths, step = self._window * self._sway, np.zeros(len(self._point))
        point, scores = self._point.copy(), self._residuals / widths
        for _ in range(_STEPS):
            slopes = (above - below + (above + below) * np.clip(scores, -1.0, 1.0)) * weights
            descent = (pull + slopes @ self._matrix / 2) / (above + below)
            step[self._free] = self._inverse @ descent[self._free]
            moves = self._matrix @ step / widths
            point += step
            scores -= moves
            if moves @ moves < 0.01 * len(moves):
                alone = (np.abs(scores) < 1.7) | self._rare
                if np.count_nonzero(alone & ~self._rare) > 4 * self._size:
                    return None
                labels = np.concatenate([np.where(alone, ALONE, scores > 0), [ALONE, ALONE]])
                return Labelling(partial(_stored, labels), 2, point[:, None])
        return None


def _stored(labels: HostArray, block: Block) -> HostArray:
    return labels[block.start : block.start + block.count]
