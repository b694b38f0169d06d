"""The block code of the band.

A row's *score* is its residual over its *sway*, which is its leverage relative to the average. Measured
by score, a window around the fit holds about as many rows of a rare level as of a common one.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from aid_partitions.band.bins import Bins
from aidcore.plugin import ALONE, Array, Block, HostArray, Loss

LEAST_SWAY = 0.4
SAME_SCORE = 1e-8  # of a band's reach
_SWAYING = 6.0


@dataclass(frozen=True, eq=False)
class Sway:
    """Estimates sway from a few projections. Selected rows carry theirs as a second target."""

    projections: HostArray | None
    """None if all rows sway about alike."""
    greatest: float = 1.0
    """The sway of a row that alone decides some direction."""

    def of(self, block: Block) -> Array | None:
        if self.projections is None or block.targets is None:
            return None
        if block.targets.shape[1] == 2:
            return block.targets[:, 1]
        sway: Array = LEAST_SWAY
        for projection in self.projections:
            projected = block.features @ projection
            projected *= projected
            projected += sway
            sway = projected
        return sway

    def attach(self, block: Block) -> tuple[Block, None]:
        return _carrying(block, self.of(block)), None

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


@dataclass(frozen=True)
class Smoothing:
    """The loss, with its kink rounded off over the scores within ±window, or residuals within ±widest."""

    loss: Loss
    window: float
    widest: float

    @property
    def kink(self) -> float:
        return (self.loss.above + self.loss.below) / 2


def narrow(band: Band, loss: Loss, block: Block) -> tuple[Block, Array]:
    """The rows in the band, and the pull on the fit of the others, whose signs are taken as settled."""
    xp = block.xp
    near, scores, sway = band.members(block)
    positions = xp.nonzero(near)[0]
    kept = _carrying(block.take(positions), None if sway is None else xp.take(sway, positions))
    above = scores > 0
    above, below = above & ~near, ~(above | near)
    if loss.above == loss.below:
        signs = xp.astype(xp.astype(above, xp.int8) - xp.astype(below, xp.int8), xp.float64)
        return kept, loss.above * block.features.weighted_sum(block.weigh(signs))
    slopes = xp.astype(above, xp.float64) * loss.above
    slopes -= xp.astype(below, xp.float64) * loss.below
    return kept, block.features.weighted_sum(block.weigh(slopes))


def derivatives(
    sway: Sway, x: HostArray, smoothing: Smoothing, stride: int, thin: int, block: Block
) -> tuple[Any, ...]:
    """The smoothed loss at x.

    Returns its value (roughly), the pull of all rows (the negative gradient), the part of the pull that
    is due to the rounding, the curvature, the number of rows in the window, and every `stride`-th score.
    The curvature is estimated from every `thin`-th row in the window.
    """
    xp, loss, window = block.xp, smoothing.loss, smoothing.window
    assert block.targets is not None
    residuals, sways = block.targets[:, 0] - block.features @ x, sway.of(block)
    sampled = slice(min(-block.start % stride, block.count - 1), None, stride)
    sizes = xp.abs(residuals[sampled] if sways is None else residuals[sampled] / sways[sampled])
    spans = None if sways is None else xp.clip(sways, None, max(1.0, smoothing.widest / window))
    scores = residuals if spans is None else residuals / spans
    slopes = xp.clip(scores, -window, window)
    inside = slopes == scores
    slopes *= smoothing.kink / window
    if loss.above != loss.below:
        slopes += (loss.above - loss.below) / 2
    slopes = block.weigh(slopes)
    pull = block.features.weighted_sum(slopes)

    if sways is None:
        positions = xp.nonzero(inside)[0][::thin]
        rows, near = block.take(positions), xp.take(scores, positions)
        curvatures = rows.weigh(xp.full_like(near, smoothing.kink * thin / window))
        rounding = rows.features.weighted_sum(curvatures * near)
    else:
        # Few rows speak for a rare direction, so none of them is passed over. Even outside the window they
        # curve the model, which keeps a step in that direction to the size of their residuals.
        swaying = sways > _SWAYING
        positions = xp.concat([xp.nonzero(inside & ~swaying)[0][::thin], xp.nonzero(swaying)[0]])
        rows, near, sways = block.take(positions), xp.take(scores, positions), xp.take(sways, positions)
        outside = xp.abs(near) > window
        curvatures = rows.weigh(smoothing.kink / xp.clip(xp.abs(near), window, None))
        if thin > 1:
            curvatures = xp.where(sways > _SWAYING, curvatures, thin * curvatures)
        rounding = rows.features.weighted_sum(xp.where(outside, 0.0, curvatures * near))
        share = xp.where(outside, xp.clip(sways * (2 / sway.greatest), 0.1, 1.0), 1.0)
        curvatures *= share / xp.take(spans, positions)
    return (
        slopes @ residuals,
        pull,
        rounding,
        rows.features.gram(curvatures),
        xp.count_nonzero(inside),
        [sizes],
    )


def majorant(sway: Sway, x: HostArray, smoothing: Smoothing, block: Block) -> tuple[Array, Array]:
    """The pull and the curvature of a quadratic that touches the smoothed loss at x, and lies above it."""
    assert block.targets is not None
    xp, residuals = block.xp, block.targets[:, 0] - block.features @ x
    loss, window, sways = smoothing.loss, smoothing.window, sway.of(block)
    windows = window if sways is None else xp.clip(window * sways, None, max(window, smoothing.widest))
    curvatures = smoothing.kink / xp.clip(xp.abs(residuals), windows, None)
    slopes = curvatures * residuals + (loss.above - loss.below) / 2
    return block.features.weighted_sum(block.weigh(slopes)), block.features.gram(block.weigh(curvatures))


def distinct_scores(band: Band, most: int, block: Block) -> tuple[list[Array], int]:
    """The different scores in the band, thinned evenly to `most`; and whether they had to be."""
    near, scores, _ = band.members(block)
    scores = block.xp.sort(block.xp.take(scores, block.xp.nonzero(near)[0]), stable=False)
    if scores.shape[0] > 1:
        scores = block.xp.concat([scores[:1], scores[1:][scores[1:] - scores[:-1] > SAME_SCORE * band.reach]])
    return [scores[:: 1 + scores.shape[0] // most]], int(scores.shape[0] >= most)


def label(band: Band, bins: Bins | None, block: Block) -> Array:
    """0 below the band and 1 above it. Rows in it are alone, or share a label with those in their bin."""
    xp = block.xp
    near, scores, sway = band.members(block)
    labels = xp.astype(scores > 0, xp.int32)
    if bins is None:
        return labels | -xp.astype(near, xp.int32)  # ALONE has every bit set
    labels[near] = bins.of(block, xp.take(scores, xp.nonzero(near)[0])) + 2
    if sway is not None:
        labels[sway > band.rare] = ALONE
    return labels


def _carrying(block: Block, sway: Array | None) -> Block:
    if sway is None or block.targets is None:
        return block
    return replace(block, targets=block.xp.stack([block.targets[:, 0], sway], axis=1))
