"""The loss with its kink rounded off, and its derivatives on a block.

With the loss's slopes written as λ ± κ, a row of weight w, features a, residual r and window h has

    sign       σ = r / max(|r|, h)
    gradient   −w·(λ + κσ)·a
    Hessian    w·c·aaᵀ,  where c = κ/h inside the window

That is Huber's loss, tilted. Its true curvature outside the window is zero, which lets Newton's method
overshoot wherever few rows are inside. So a row outside gets c = κ·|σ − σ′| / |r|, where σ′ is its sign at
the last point: a row that has just crossed the window, or left it, draws the fit back. This is the
primal–dual step of M. Hintermüller and G. Stadler (SIAM J. Sci. Comput. 28, 2006), with σ′ for the dual.
c is kept above a share, the damping, of |λ + κσ| / |r|, which alone would step right onto the row.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from aidcore.backend.arrays import Array, HostArray
from aidcore.backend.kernels import PASSES, as_plain
from aidcore.contracts.model import Loss
from aidcore.data.band import Band
from aidcore.data.block import Block
from aidcore.engine.band.samples import systematic

_NARROW = 64  # columns, up to which the kernel sums the Hessian sooner than the rows are copied for BLAS


@dataclass(frozen=True, eq=False)
class Smoothing:
    band: Band
    """The point, and as its reach the window in units of score."""
    loss: Loss
    widest: float
    """The most that leverage may widen a window to, in units of the target."""
    last_point: HostArray
    last_window: float
    damping: float
    gain: float
    """A row's damping grows by this much for each unit of its influence beyond twice the mean."""
    thinning: float
    """The Hessian is estimated from one in so many of the rows inside, and from others by their curvature."""
    rarity: float
    """Few rows speak for a rare direction, so a row's chance is at least this times its influence."""
    mean_weight: float
    """Rows that are heavier than this are thinned less."""
    stride: int
    """Every so many rows give their score."""

    def derivatives(self, block: Block) -> tuple[Any, ...]:
        """The gradient with its part −Σ w·κσ·a from inside the window, the Hessian, how many rows are inside,
        and a sample of the absolute scores. Rows too light for the band count in the gradient alone."""
        kernels = block._kernels(PASSES)
        gradients, hessian, inside, sizes = (
            self._by_kernel(kernels, block) if kernels else self._by_arrays(block)
        )
        return gradients, hessian, inside, [sizes]

    @property
    def _slopes(self) -> tuple[float, float]:
        """κ and λ."""
        return (self.loss.above + self.loss.below) / 2, (self.loss.above - self.loss.below) / 2

    def _by_kernel(self, kernels: Any, block: Block) -> tuple[Any, ...]:
        count, width = block.count, block.features.width
        gradients, sizes = np.empty((2, width)), np.empty(count // self.stride + 1)
        positions, curvatures = np.empty(count, np.int64), np.empty(count)
        hessian = np.empty((width, width)) if width <= _NARROW else None
        settings = *self._slopes, self.widest, self.last_window, self.damping, self.gain, self.thinning
        chosen, inside, sampled = kernels.smooth(
            self.band._operands(block),
            as_plain(self.last_point),
            (*settings, self.rarity, self.mean_weight, -block.start % self.stride, self.stride),
            *(gradients, positions, curvatures, sizes, hessian),
        )
        if hessian is None:
            hessian = _hessian(block, positions[:chosen], curvatures[:chosen])
        return gradients, hessian, inside, sizes[:sampled]

    def _by_arrays(self, block: Block) -> tuple[Any, ...]:
        xp, band, first, (kink, lean) = block.xp, self.band, -block.start % self.stride, self._slopes
        leverages = band.leverages(block)
        weights = block.weigh(xp.ones_like(leverages))
        influences = weights * leverages

        def signs_at(point: HostArray, window: float) -> tuple[Array, Array, Array]:
            residuals = block.residuals(point[:, None])[:, 0]
            sizes = xp.abs(residuals)
            spans = xp.maximum(sizes, xp.clip(window * leverages, None, max(self.widest, window)))
            return residuals / spans, sizes, spans

        signs, sizes, spans = signs_at(band.point, band.reach)
        slopes, inside, matters = lean + kink * signs, sizes < spans, influences >= band._light
        parts = xp.stack([weights * slopes, xp.where(inside, weights * (kink * signs), 0.0)])

        crossing = kink * xp.abs(signs - signs_at(self.last_point, self.last_window)[0])
        excess = xp.clip(influences - 2 * self.mean_weight, 0.0, None)
        least = xp.clip(self.damping + self.gain * excess, None, 1.0) * xp.abs(slopes)
        outside = xp.minimum(xp.maximum(crossing, least), 2 * xp.abs(slopes))
        curvatures = xp.where(inside, kink, outside) / spans

        chances = curvatures * leverages * xp.clip(weights / self.mean_weight, 1.0, None)
        chances *= band.reach / kink / self.thinning
        chances = xp.maximum(chances, self.rarity * influences)
        chances = xp.where(matters, xp.clip(chances, None, 1.0), 0.0)
        positions = systematic(chances, 0.5)
        sampled = xp.arange(first, max(first, block.count), self.stride, device=block.device)
        if band._light:  # picking by a mask waits for the device
            sampled = sampled[xp.take(matters, sampled)]
        return (
            -block.features.weighted_sum(parts),
            _hessian(
                block, positions, xp.take(weights * curvatures, positions) / xp.take(chances, positions)
            ),
            xp.sum(xp.astype(inside & matters, xp.float64)),
            xp.take(sizes / leverages, sampled),
        )


def _hessian(block: Block, positions: Array, curvatures: Array) -> Array:
    return Block(block.features).take(positions).features.gram(curvatures)
