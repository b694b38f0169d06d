"""The block code of the band.

A row's *score* is its residual over its *sway*: how much its prediction moves, relative to a typical row's,
when the coefficients err. Rows of a rare level sway most, so they count as near from further away.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from aidcore.plugin import ALONE, Array, Block, HostArray

_LEAST_SWAY = 0.5
_SWAYING = 2.5


@dataclass(frozen=True, eq=False)
class Sway:
    """Estimates sway from a few random projections, and carries it as a second target."""

    projections: HostArray | None
    """None if all rows sway about alike."""

    def attach(self, block: Block) -> Block:
        sway = self.of(block)
        if sway is None or block.targets is None or block.targets.shape[1] == 2:
            return block
        return replace(block, targets=block.xp.stack([block.targets[:, 0], sway]).T)

    def of(self, block: Block) -> Array | None:
        if self.projections is None or block.targets is None:
            return None
        if block.targets.shape[1] == 2:
            return block.targets[:, 1]
        xp, projected = block.xp, block.features @ self.projections
        projected *= projected
        squares = projected @ xp.ones(projected.shape[1], dtype=xp.float64, device=block.device)
        return xp.sqrt(squares + _LEAST_SWAY**2)

    def scores(self, block: Block, x: HostArray) -> tuple[Array, Array | None]:
        assert block.targets is not None
        residuals, sway = block.targets[:, 0] - block.features @ x, self.of(block)
        return (residuals if sway is None else residuals / sway), sway


@dataclass(frozen=True, eq=False)
class Band:
    """The rows whose score at x is within `reach`, and those whose sway is above `rare`."""

    sway: Sway
    x: HostArray
    reach: float
    rare: float

    def members(self, block: Block) -> tuple[Array, Array, Array | None]:
        """A mask of the rows in the band, and all rows' scores and sways."""
        scores, sway = self.sway.scores(block, self.x)
        near = block.xp.abs(scores) <= self.reach
        return (near if sway is None else near | (sway > self.rare)), scores, sway


def narrow(band: Band, above: float, below: float, block: Block) -> tuple[Block, Array]:
    """The rows in the band, and the pull on the fit of the others, whose signs are taken as settled."""
    xp = block.xp
    near, scores, sway = band.members(block)
    positions = xp.nonzero(near)[0]
    slopes = xp.astype(scores > band.reach, xp.float64)
    slopes *= above + below
    slopes -= below
    slopes *= xp.astype(~near, xp.float64)
    kept = block.take(positions)
    if sway is not None and kept.targets is not None:
        kept = replace(kept, targets=xp.stack([kept.targets[:, 0], xp.take(sway, positions)]).T)
    return kept, block.features.weighted_sum(block.weigh(slopes))


def slope_and_curvature(
    sway: Sway, x: HostArray, window: float, above: float, below: float, stride: int, thin: int, block: Block
) -> tuple[Any, ...]:
    """Derivatives of the loss with its kink rounded off over scores within ±window.

    Returns the pull of all rows (the negative gradient), the part of it due to the rounding, the
    curvature, the number of rows in the window, and every `stride`-th score. The curvature is estimated
    from every `thin`-th row in the window.
    """
    xp, kink = block.xp, (above + below) / 2
    scores, sways = sway.scores(block, x)
    slopes = xp.clip(scores, -window, window)
    inside = slopes == scores
    slopes *= kink / window
    if above != below:
        slopes += (above - below) / 2
    pull = block.features.weighted_sum(block.weigh(slopes))

    positions = xp.nonzero(inside)[0]
    count = positions.shape[0]
    if sways is not None:  # few rows speak for a rare direction: none is passed over, even outside the window
        swaying = sways > _SWAYING
        common = xp.nonzero(inside & ~swaying)[0][::thin]
        positions = xp.concat([common, xp.nonzero(swaying)[0]])
    else:
        common = positions = positions[::thin]
    rows, near = block.take(positions), xp.take(scores, positions)
    stands_for = xp.where(xp.arange(rows.count, device=block.device) < common.shape[0], kink * thin, kink)
    stands_for = rows.weigh(xp.astype(stands_for, xp.float64))
    curvatures = stands_for / window
    rounding = rows.features.weighted_sum(xp.where(xp.abs(near) <= window, curvatures * near, 0.0))
    if sways is not None:
        sizes = xp.clip(xp.abs(near), window, None)
        curvatures = xp.where(sizes > window, 0.3 * stands_for / sizes, curvatures) / xp.take(
            sways, positions
        )
    sampled = xp.abs(scores[min(-block.start % stride, block.count) :: stride])
    return pull, rounding, rows.features.gram(curvatures), count, [sampled]


def distinct_scores(band: Band, most: int, block: Block) -> list[Array]:
    """At most about `most` of the different scores in the band, evenly spread."""
    near, scores, _ = band.members(block)
    distinct = block.xp.sort(block.xp.unique_values(scores[near]))
    return [distinct[:: 1 + distinct.shape[0] // most]]


def label(band: Band, edges: HostArray | None, block: Block) -> Array:
    """0 below the band and 1 above it. Rows in it are alone, or share a label between two `edges`."""
    xp = block.xp
    near, scores, sway = band.members(block)
    labels = xp.astype(scores > 0, xp.int32)
    if edges is None:
        labels[near] = ALONE
        return labels
    # Spread the band's labels back over the block, since the array API cannot assign by position.
    bins = xp.astype(xp.searchsorted(block.asarray(edges), scores[near]), xp.int32) + 2
    bins = xp.concat([xp.zeros(1, dtype=xp.int32, device=block.device), bins])
    labels = xp.where(near, xp.take(bins, xp.cumulative_sum(xp.astype(near, xp.int32))), labels)
    if sway is not None:
        labels[sway > band.rare] = ALONE
    return labels
