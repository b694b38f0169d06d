"""The rows near a fit, which are the only ones that a small change to it can move to its other side.

For a row with features a, target b and weight w, a fit x, and the Gram matrix G = Σ w·aaᵀ / Σ w of m columns:

    leverage  ℓ = f + (1 − f)·aᵀG⁻¹a / m,   which is 1 on average
    score     s = (b − a·x) / ℓ
    influence w·ℓ

An error in x moves a row's prediction in proportion to √(aᵀG⁻¹a), and ℓ is about a tangent above that root.
By score, a band holds about as many rows of a rare level as of a common one. The idea of a band is from
S. Portnoy and R. Koenker, "The Gaussian hare and the Laplacian tortoise" (1997).
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from aidcore.backend.arrays import Array, HostArray
from aidcore.backend.kernels import PASSES, as_plain
from aidcore.data.block import Block

INSIDE = -1
"""The label of a row in a band."""

FLOOR = 0.4
"""f. A few projections may put a row's leverage near zero by chance, and this bounds the harm."""

_FEW = 4  # projections; so few are quicker one by one than as a matrix


@dataclass(frozen=True, eq=False)
class Band:
    """Divides rows with one target into those below a fit, those above it, and those near it.

    Called with a block, it labels those rows 0, 1 and ALONE, so `Labelling(band, 2)` is a partition.

    Parameters
    ----------
    point : numpy.ndarray
        The fit, as a vector.
    reach : float
        A row is near if its score, which is its residual over its leverage, is within this of zero.
    projections : numpy.ndarray, optional
        From `Band.projections_for`. Without them, every row's leverage is 1.
    heavy : float, optional
        A row whose weight times its leverage is above this is always near.

    Examples
    --------
    >>> import numpy as np
    >>> from aidcore.plugin import Band, Block, Design
    >>> block = Block(Design(np.ones((3, 1))), targets=np.array([[0.0], [4.5], [9.0]]))
    >>> Band(point=np.array([5.0]), reach=1.0)(block).tolist()
    [0, -1, 1]
    """

    point: HostArray
    reach: float
    projections: HostArray | None = None
    heavy: float = math.inf
    _light: float = 0.0
    """A row whose weight times its leverage is below this is never near."""
    _floor: float = FLOOR
    """The f that the projections were made for."""

    @staticmethod
    def projections_for(whitening: HostArray, count: int) -> HostArray:
        """At most `count` vectors whose products with a row give its leverage, exactly if there are enough.

        `features @ whitening` must have orthogonal columns, each with a weighted mean square of 1.
        """
        return Band._projections_for(whitening, count, FLOOR)

    @staticmethod
    def _projections_for(whitening: HostArray, count: int, floor: float) -> HostArray:
        width = whitening.shape[1]
        if width > count:
            # A rare level is close to one whitened axis, so any mix with signs ±1 keeps its length.
            signs = np.sign(np.sin(np.outer(np.arange(width) ** 2, np.arange(count) + 1) + 1.0))
            whitening = whitening @ signs / math.sqrt(count)
        return whitening.T * math.sqrt((1 - floor) / width)

    def __call__(self, block: Block) -> Array:
        return self.split(block)[0]

    def leverages(self, block: Block) -> Array:
        """Each row's leverage, which is 1 on average."""
        xp = block.xp
        if self.projections is None:
            return xp.ones(block.count, dtype=xp.float64, device=block.device)
        if len(self.projections) <= _FEW:
            return sum((xp.square(block.features @ vector) for vector in self.projections), self._floor)
        images = block.features @ self.projections.T
        return self._floor + xp.vecdot(images, images)

    def scores(self, block: Block) -> Array:
        """Each row's residual over its leverage."""
        residuals = block.residuals(self.point[:, None])[:, 0]
        return residuals if self.projections is None else residuals / self.leverages(block)

    def split(self, block: Block) -> tuple[Array, Array, Array]:
        """The rows' labels, the positions of those that are near, and the sums of those below and above.

        Each of the two sums is a row: the count, the weight, and the weighted target and features.
        """
        if kernels := block._kernels(PASSES):
            labels, positions = np.empty(block.count, np.int32), np.empty(block.count, np.int64)
            sums = np.empty((2, 3 + block.features.width))
            return labels, positions[: kernels.split(self._operands(block), labels, positions, sums)], sums
        xp, residuals, leverages = block.xp, block.residuals(self.point[:, None])[:, 0], self.leverages(block)
        near, influences = xp.abs(residuals) <= self.reach * leverages, block.weigh(leverages)
        near = (near & (influences >= self._light)) | (influences > self.heavy)
        labels = xp.where(near, INSIDE, xp.astype(residuals > 0, xp.int32))
        return labels, xp.nonzero(near)[0], block._cluster_sums(labels, 2)

    def _operands(self, block: Block) -> tuple[Any, ...]:
        """This band and `block`, as `borrow_band` in the kernels' `tiles.h` reads them."""
        rows = block.features._operands, block.targets, block.weights
        floor = 1.0 if self.projections is None else self._floor
        return (
            *rows,
            as_plain(self.point),
            as_plain(self.projections),
            floor,
            self.reach,
            self.heavy,
            self._light,
        )
