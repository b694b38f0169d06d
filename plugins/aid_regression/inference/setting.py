"""One target's fit, in coordinates that are fit for arithmetic."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from aid_regression.targets import one_target
from aidcore.plugin import (
    EPSILON,
    Array,
    Block,
    Coordinates,
    Design,
    Fit,
    Gram,
    HostArray,
    LinearModel,
    Loss,
    Rows,
    Run,
    create,
    optimize,
)

_NOISE = 128 * EPSILON  # of a prediction's terms: the rounding in it, and in the solve that found the fit
_RESOLVED = 1 / 64  # of that noise: two roundings of a prediction's terms
_BLURRED = 1e-8  # of the mean loss: with more noise, rows on the fit could not be told from those near it
_NEAR = 1e-8  # of a large residual: how closely the end of a central path meets the rows on the fit
_REFIT_TOLERANCE = 1e-9  # the default of a plain regression, whatever the run's own is
_WIDE = 1000  # columns, beyond which a sample is not written out
_MOST_COEFFICIENTS = 10_000  # their covariance takes 800 MB
_TINY_UNITS = 1e-4  # a typical residual


class Withheld(Exception):
    """There are no standard errors to give. The message finishes the sentence "No standard errors: "."""


@dataclass(frozen=True)
class Zero:
    """What counts as no difference in the target."""

    cushion: float
    """quantreg's √ε, which applies to weighted values. In tiny units it shrinks with the residuals."""
    noise: float
    """The rounding in a prediction."""

    def covers(self, block: Block, values: Array) -> Array:
        sizes = block.xp.abs(values)
        return (sizes <= self.noise) | (block.weigh(sizes) < self.cushion)


@dataclass(frozen=True, eq=False)
class Setting:
    run: Run
    """For refits. Its rows have the intercept and one target."""
    table: Rows
    """The rows as they were given."""
    model: LinearModel
    point: HostArray
    """The fit, as a vector."""
    quantile: float
    coordinates: Coordinates
    zero: Zero
    label: str
    """Names the fit in messages, as in " at quantile 0.9"; empty if it needs no name."""
    whole: Setting | None = None
    """If fixed effects were partialled out of these rows, the setting that has them, in which to refit."""
    grouped: bool = False
    """Whether the rows have groups to count as clusters, though the spec names none."""

    @cached_property
    def original(self) -> HostArray:
        """The matrix that turns a point into coefficients as the user knows them."""
        matrix: Any = self.coordinates.matrix
        return matrix[: len(self.point), : len(self.point)].toarray() if self.whole else matrix  # type: ignore[no-any-return]

    def restored(self, points: HostArray) -> tuple[HostArray, HostArray]:
        """`original @ points`, in double-double where predictions may need that."""
        return (self.original @ points, 0 * points) if self.whole else self.coordinates.product(points)

    @property
    def count(self) -> int:
        return self.run.rows.count

    @property
    def width(self) -> int:
        """How many coefficients were estimated."""
        return len(self.model.free)

    @property
    def parameters(self) -> int:
        """The same, with any fixed effects."""
        return (self.whole or self).width

    @property
    def estimated(self) -> HostArray:
        """A mask of the coefficients that were not held at zero."""
        return np.asarray(self.original[:, self.model.free].any(axis=1))

    @property
    def resolution(self) -> HostArray:
        """For each coefficient, the change that is lost in the rounding of the predictions."""
        rows, free = self.run.rows, self.model.free
        sizes = np.sqrt(rows.gram.diagonal()[free] / rows.weight)
        return np.asarray(np.abs(self.original[:, free]) @ (_RESOLVED * self.zero.noise / sizes))

    def check_clock(self) -> None:
        if stop := self.run.clock.stop:
            raise Withheld(
                "the time limit came first. Raise run.time_limit"
                if stop == "time_limit"
                else "the run was interrupted"
            )


def settings(run: Run, fit: Fit, intercept: bool) -> Iterator[Setting]:
    """A setting for each target."""
    assert fit.coefficients is not None
    rows, quantile = run.rows.with_intercept() if intercept else run.rows, fit.parameters.get("quantile", 0.5)
    model = LinearModel(names=fit.names, intercept=intercept, loss=Loss.quantile(quantile))
    plain = for_refits(run)
    if run.sparse:
        if len(fit.names) > _MOST_COEFFICIENTS:
            raise Withheld(
                f"the covariance of {len(fit.names):,} coefficients is too large, at more than "
                f"{_MOST_COEFFICIENTS:,}. List the factors with many levels in data.absorb"
            )
        rows = rows if rows.pilot.features.codes else rows.view(_dense)
    for index, point in enumerate(fit.coefficients.reshape(len(fit.names), -1).T):
        single = rows.view(partial(one_target, index)) if fit.outputs else rows
        coordinates = Coordinates.of(single, model)
        # An exact fit has the bound 0, and residuals that must not be magnified into something to measure.
        blurred = 0 < _BLURRED * (fit.bound or 0.0) < _noise(single.pilot, point) * single.weight
        support = coordinates.model.support
        if run.sparse and support is not None and point[~support].any():
            raise Withheld(
                "some levels or columns are combinations of others. Absorb them, or leave them out"
            )
        if blurred or coordinates.rows is not single:
            coordinates = Coordinates.of(single, model, point[:, None] if fit.bound else None)
            found = optimize(replace(plain, rows=coordinates.rows), coordinates.model).point
            if found is None:
                raise Withheld("the run was stopped")
            point = found[:, 0]
        zero = zero_of(coordinates.rows.pilot, point, run.sparse)
        yield Setting(
            replace(plain, rows=coordinates.rows),
            run.rows,
            coordinates.model,
            point.copy(),
            quantile,
            coordinates,
            zero,
            label_of(fit, index),
        )


def label_of(fit: Fit, index: int) -> str:
    """`Setting.label` for the target at `index`."""
    target = f" for {fit.outputs[index]!r}" if fit.outputs else ""
    return target + (f" at quantile {fit.parameters['quantile']:g}" if "quantile" in fit.parameters else "")


def for_refits(run: Run) -> Run:
    """A refit has none of the options that may have called for other plugins."""
    return run.nested(
        clustering=create("clustering", "band"),
        decluster=create("decluster", "isolate"),
        solver=create("solver", "interior-point"),
        tolerance=_REFIT_TOLERANCE,
        sparse=False,
    )


def residuals(point: HostArray, block: Block) -> Array:
    """As a vector."""
    assert block.targets is not None
    return block.targets[:, 0] - block.features @ point


def whitening(gram: HostArray, free: HostArray) -> HostArray:
    """Combinations of the free columns that are orthonormal, as far as `gram` has the digits to tell."""
    basis = np.zeros((len(gram), len(free)))
    basis[free] = Gram(gram[np.ix_(free, free)]).whitening()
    return basis


def _dense(block: Block) -> Block:
    return replace(block, features=Design(block.features.dense()))


def _noise(pilot: Block, point: HostArray) -> float:
    if len(point) > _WIDE:
        return _NOISE * float(np.median(abs(pilot.features) @ np.abs(point)))
    return _NOISE * float(np.median(np.abs(pilot.features.dense()), axis=0) @ np.abs(point))


def zero_of(pilot: Block, point: HostArray, inexact: bool) -> Zero:
    """An `inexact` point is near its rows, where a vertex would be on them."""
    sizes = np.abs(residuals(point, pilot))
    # Where the fit is zero but for rounding, only the targets show how large that rounding may be.
    targets = np.abs(residuals(np.zeros_like(point), pilot))
    least = np.quantile(targets[targets > 0], 0.25, method="lower") if targets.any() else 0.0
    noise = max(_noise(pilot, point), _NOISE * float(max(least, np.median(np.abs(pilot.features @ point)))))
    noise = max(noise, _NEAR * float(np.quantile(sizes, 0.9))) if inexact else noise
    sizes = pilot.weigh(sizes)[sizes > noise]
    typical = float(np.median(sizes)) if len(sizes) else 0.0
    return Zero(EPSILON**0.5 * (typical if typical < _TINY_UNITS else 1.0), noise)
