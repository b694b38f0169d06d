"""One target's fit, in coordinates that are fit for arithmetic."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from aid_regression.conditioning import condition, redundant_columns
from aid_regression.targets import one_target
from aidcore.plugin import Array, Block, Design, Fit, HostArray, LinearModel, Loss, Rows, Run, create

EPSILON = float(np.finfo(np.float64).eps)
_ILL_CONDITIONED = 1e8  # for a Gram matrix with a unit diagonal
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
    original: HostArray
    """The matrix that turns a point into coefficients as the user knows them."""
    zero: Zero
    label: str
    """Names the fit in messages, as in " at quantile 0.9"; empty if it needs no name."""

    @property
    def count(self) -> int:
        return self.run.rows.count

    @property
    def width(self) -> int:
        """How many coefficients were estimated."""
        return len(self.model.free)

    @property
    def resolution(self) -> HostArray:
        """For each coefficient, the change that is lost in the rounding of the predictions."""
        rows, free = self.run.rows, self.model.free
        sizes = np.sqrt(rows.gram.diagonal()[free] / rows.weight)
        return np.asarray(np.abs(self.original[:, free]) @ (self.zero.noise / 64 / sizes))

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
    conditioned = condition(run.rows, intercept)
    rows, kept = conditioned.rows, ~redundant_columns(conditioned)
    quantile = fit.parameters.get("quantile", 0.5)
    model = LinearModel(
        names=fit.names,
        intercept=intercept,
        loss=Loss.quantile(quantile),
        support=None if kept.all() else kept,
    )
    coefficients = fit.coefficients.reshape(len(kept), -1)
    points, original = conditioned.shifted(coefficients), conditioned.original(np.eye(len(kept)))
    terms = np.median(np.abs(rows.pilot.features.dense()), axis=0) + np.abs(conditioned.shifts)
    if kept.any() and _is_ill_conditioned(rows.gram[np.ix_(kept, kept)]):
        basis = whitening(rows.gram, model.free)
        rows, original = rows.view(partial(_in_basis, basis)), original @ basis
        points = np.linalg.solve(basis[kept], points[kept])
        model = LinearModel(names=tuple(f"z{j}" for j in range(len(points))), loss=model.loss)
    # A refit has none of the options that may have called for other plugins.
    plain = run.nested(
        clustering=create("clustering", "band"),
        decluster=create("decluster", "isolate"),
        solver=create("solver", "interior-point"),
        tolerance=1e-9,
    )
    where = f" at quantile {quantile:g}" if "quantile" in fit.parameters else ""
    for index, point in enumerate(points.T):
        single = rows.view(partial(one_target, index)) if fit.outputs else rows
        zero = _zero(single.pilot, point, 128 * EPSILON * float(terms @ np.abs(coefficients[:, index])))
        label = (f" for {fit.outputs[index]!r}" if fit.outputs else "") + where
        yield Setting(
            replace(plain, rows=single), run.rows, model, point.copy(), quantile, original, zero, label
        )


def residuals(point: HostArray, block: Block) -> Array:
    """As a vector."""
    assert block.targets is not None
    return block.targets[:, 0] - block.features @ point


def whitening(gram: HostArray, free: HostArray) -> HostArray:
    """Combinations of the free columns that are orthonormal, as far as `gram` has the digits to tell."""
    scales = np.sqrt(gram.diagonal()[free])
    values, vectors = np.linalg.eigh(gram[np.ix_(free, free)] / scales / scales[:, None])
    basis = np.zeros((len(gram), len(free)))
    basis[free] = vectors / np.sqrt(np.maximum(values, EPSILON * values[-1])) / scales[:, None]
    return basis


def _is_ill_conditioned(gram: HostArray) -> bool:
    scales = np.sqrt(gram.diagonal())
    if not (np.isfinite(gram).all() and scales.all()):
        raise Withheld("the squares of the features overflow or vanish. Rescale them")
    values = np.linalg.eigvalsh(gram / scales / scales[:, None])
    return bool(values[0] * _ILL_CONDITIONED < values[-1])


def _zero(pilot: Block, point: HostArray, noise: float) -> Zero:
    sizes = np.abs(residuals(point, pilot))
    # Where the fit is zero but for rounding, only the targets show how large that rounding may be.
    targets = np.abs(residuals(np.zeros_like(point), pilot))
    least = np.quantile(targets[targets > 0], 0.25, method="lower") if targets.any() else 0.0
    noise = max(noise, 128 * EPSILON * float(max(least, np.median(np.abs(pilot.features @ point)))))
    sizes = pilot.weigh(sizes)[sizes > noise]
    typical = float(np.median(sizes)) if len(sizes) else 0.0
    return Zero(EPSILON**0.5 * (typical if typical < _TINY_UNITS else 1.0), noise)


def _in_basis(basis: HostArray, block: Block) -> Block:
    return replace(block, features=Design(block.features @ basis))
