"""The setting of a fit with fixed effects: its other columns, with the effects partialled out.

With each row's density f, the Hessian for the other coefficients is H = Σ f·w²·ããᵀ, where ã is what a
regression on the effects, weighted by f·w², leaves of a row's features (K. Kato, A. F. Galvao and
G. V. Montes-Rojas, Journal of Econometrics 170, 2012). For long levels, that is the same as fitting dummies.

A short level has too few rows near its fit for a kernel. The fit passes through one of them by construction,
and in large panels the usual variance comes out too small. So for short levels:

- the effects are first refitted to a smoothed loss, whose second derivative then serves as f. That gives the
  exact Hessian of the smoothed loss after the effects are minimised out, however short a level is;
- each short level counts as one unit, like a cluster, since its effect ties its rows' signs together.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from aid_regression.effects import whole_point, with_effects
from aid_regression.inference import sandwich
from aid_regression.inference.setting import Setting, Withheld, for_refits, label_of, residuals, zero_of
from aid_regression.targets import one_target
from aidcore.plugin import (
    Array,
    Block,
    Coordinates,
    Design,
    Fit,
    HostArray,
    InferenceSpec,
    LinearModel,
    Loss,
    NormalEquations,
    Rows,
    Run,
    segment_sum,
)

# Chosen by the simulation in scripts/benchmarks/intervals.py, whose coverage docs/panels.md reports.
_SHORT, _SHORT_BANDWIDTHS = 50, 2  # a short level has fewer rows than this, or than this over the bandwidth
_MANY_SHORT, _SHORT_SHARE = 50, 0.1  # such levels, and their share of the rows, that make a panel short
_UNITS = 4096  # independent units are pooled into so many, which adds about 1% of noise to an error
_SMOOTHING = 0.5  # of the kernel's width, since the smoothed loss's kernel has heavier tails
_NEWTON_STEPS, _DAMPING = 8, 0.05  # the damping keeps a level with no row near its fit from overshooting
_NORMAL_IQR = 1.349  # standard deviations


@dataclass(frozen=True, eq=False)
class ShortLevels:
    """The levels of the largest absorbed factor that have few rows."""

    factor: int
    mask: HostArray

    @classmethod
    def of(cls, run: Run) -> ShortLevels | None:
        """None unless they are many."""
        if not (absorbed := run.columns.absorbed):
            return None
        factor = int(np.argmax([len(run.columns.levels[name]) for name in absorbed])) - len(absorbed)
        sizes, count = run.rows.reduce(partial(_level_sizes, factor)), run.rows.count
        mask = sizes < max(_SHORT, _SHORT_BANDWIDTHS / sandwich.bandwidth(0.5, count))
        return (
            cls(factor, mask) if mask.sum() >= _MANY_SHORT and sizes @ mask > _SHORT_SHARE * count else None
        )

    def grouped(self, block: Block) -> Block:
        """The block with a unit for each short level, and for each other row."""
        xp = block.xp
        codes = xp.astype(block.features.codes[self.factor], xp.int64)
        rows = xp.arange(block.start, block.start + block.count, dtype=xp.int64, device=block.device)
        units = xp.where(xp.take(block.asarray(self.mask), codes), codes, rows + len(self.mask))
        return replace(block, groups=units % _UNITS)


def counts_levels_as_units(short: ShortLevels | None, inference: InferenceSpec) -> bool:
    return short is not None and inference.cluster is None and inference.method in ("ker", "bootstrap")


def panel_settings(run: Run, fit: Fit, model: LinearModel, inference: InferenceSpec) -> Iterator[Setting]:
    """A setting for each target. `model` holds the effects too."""
    if model.bounds is not None or model.constraints is not None:
        raise Withheld("they are not available for limits and fixed effects together. Remove the limits")
    short, factors = ShortLevels.of(run), len(run.columns.absorbed)
    if short and inference.method in ("nid", "iid"):
        run.warn(
            f"The method {inference.method!r} does not hold when absorbed levels have few rows: its "
            "intervals may be far too short. Use 'ker' or 'bootstrap'."
        )
    if grouped := counts_levels_as_units(short, inference):
        assert short
        run = replace(run, rows=run.rows.view(short.grouped))
    named, quantile = with_effects(run, False), fit.parameters.get("quantile", 0.5)
    plain, width = replace(for_refits(named), sparse=run.sparse), len(fit.names)
    model = replace(model, loss=Loss.quantile(quantile))
    table = named.rows.view(partial(_named_part, factors))
    for index, point in enumerate(whole_point(fit).T):
        single = named.rows.view(partial(one_target, index)) if fit.outputs else named.rows
        coordinates = Coordinates.of(single, model, point[:, None], sparse=True)
        rows, free = coordinates.rows, coordinates.model.free
        zero, label = zero_of(single.pilot, point, run.sparse), label_of(fit, index)
        whole = Setting(
            replace(plain, rows=rows), table, coordinates.model, 0 * point, quantile, coordinates, zero, label
        )
        if not (free < width).any():
            raise Withheld("no coefficient was estimated besides the fixed effects")
        density = _density(whole, inference.method, short is not None, factors)
        shares = _projection(rows, density, factors)
        yield replace(
            whole,
            run=replace(plain, rows=rows.view(partial(_partialled, factors, shares, density)), sparse=False),
            model=LinearModel(names=fit.names, loss=model.loss, support=np.isin(np.arange(width), free)),
            point=np.zeros(width),
            whole=whole,
            grouped=grouped,
        )


def _density(whole: Setting, method: str, short: bool, factors: int) -> sandwich.Density:
    if method == "nid":
        return sandwich.quotient_density(whole)
    if method != "ker":
        return _ones
    if not short:
        return sandwich.kernel_density(whole)
    rows, pilot = whole.run.rows, whole.run.rows.pilot
    errors = residuals(whole.point, pilot)
    off_the_fit = pilot.weigh(errors)[~whole.zero.covers(pilot, errors)]
    spread = float(np.diff(np.quantile(off_the_fit, [0.25, 0.75]))[0]) if len(off_the_fit) else 0.0
    if spread <= whole.zero.cushion:
        raise Withheld(sandwich.NO_SPREAD)
    smoothed = _Smoothed(
        whole.point, whole.quantile, _SMOOTHING * sandwich.kernel_width(whole) * spread / _NORMAL_IQR
    )
    for _ in range(_NEWTON_STEPS):
        whole.check_clock()
        hessian, gradient = rows.reduce(partial(_newton_sums, smoothed, factors))
        point = smoothed.point.copy()
        point[-len(gradient) :] += NormalEquations.of_gram(hessian)(gradient)
        smoothed = replace(smoothed, point=point)
    return smoothed.curvatures


@dataclass(frozen=True, eq=False)
class _Smoothed:
    """The loss (τ − ½)·r + ½·√(r² + h²) of the weighted residuals r at `point`."""

    point: HostArray
    quantile: float
    width: float

    def parts(self, block: Block) -> tuple[Array, Array]:
        """The slopes, and √(r² + h²)/h."""
        scaled = block.weigh(residuals(self.point, block)) / self.width
        roots = block.xp.hypot(scaled, block.xp.ones_like(scaled))
        return self.quantile - 0.5 + 0.5 * scaled / roots, roots

    def curvatures(self, block: Block, damping: float = 0.0) -> Array:
        inverse = 1 / self.parts(block)[1]
        return 0.5 / self.width * inverse * (inverse * inverse + damping)


def _projection(rows: Rows, density: sandwich.Density, factors: int) -> HostArray:
    """Effects × other columns: the coefficients of their weighted regressions on the effects."""
    gram, across = rows.reduce(partial(_projection_sums, density, factors))
    solve = NormalEquations.of_gram(gram)
    return np.column_stack([solve(column) for column in across.T])


def _level_sizes(factor: int, block: Block) -> Array:
    return segment_sum(_ones(block), block.features.codes[factor], block.features.levels[factor])


def _ones(block: Block) -> Array:
    return block.xp.ones(block.count, dtype=block.xp.float64, device=block.device)


def _named_part(factors: int, block: Block) -> Block:
    return replace(block, features=block.features.without_last(factors))


def _effects(factors: int, block: Block) -> Design:
    design = block.features
    return Design(design.numbers[:, :0], design.codes[-factors:], design.levels[-factors:])


def _newton_sums(smoothed: _Smoothed, factors: int, block: Block) -> tuple[Any, Array]:
    effects, curvatures = (
        _effects(factors, block),
        block.weigh(block.weigh(smoothed.curvatures(block, _DAMPING))),
    )
    return effects.sparse_gram(curvatures), effects.weighted_sum(block.weigh(smoothed.parts(block)[0]))


def _projection_sums(density: sandwich.Density, factors: int, block: Block) -> tuple[Any, Array]:
    effects, weights = _effects(factors, block), block.weigh(block.weigh(density(block)))
    named = _named_part(factors, block).features.dense()
    return effects.sparse_gram(weights), effects.weighted_sum(named.T * weights).T


def _partialled(factors: int, shares: HostArray, density: sandwich.Density, block: Block) -> Block:
    """The density rides along as a second target, since it cannot be found from the new features."""
    assert block.targets is not None
    features = _named_part(factors, block).features.dense() - _effects(factors, block) @ shares
    targets = block.xp.concat([block.targets, density(block)[:, None]], axis=1)
    return replace(block, features=Design(features), targets=targets)
