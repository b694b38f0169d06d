"""Applying a result's fits to new rows."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np

from aidcore.backend.arrays import HostArray, to_host
from aidcore.common.text import counted
from aidcore.contracts.fit import Fit, distinct
from aidcore.contracts.problem import Problem
from aidcore.data.block import Block
from aidcore.errors import DataError, SpecError
from aidcore.plan import build
from aidcore.registry.faults import on_behalf_of
from aidcore.result import intervals
from aidcore.result.quantiles import by_quantile, levels_of
from aidcore.result.record import Record
from aidcore.spec.data import DataSpec
from aidcore.spec.options import by_name, validate
from aidcore.spec.sections import InferenceSpec

_ROUNDING = 1e-9  # quantiles that meet at a row differ there by rounding alone


def problem_of(result: Record) -> Problem:
    """The run's own plugin or, for a result from a file, a new one with the same options."""
    if result._problem is not None:
        return result._problem
    options = {key: value for key, value in result.spec.get("problem", {}).items() if not by_name(value)}
    try:
        return cast(Problem, build("problem", {**options, "kind": result.problem}))
    except SpecError as error:
        raise SpecError(f"Predicting needs the plugin that made this result. {error}") from None


def apply(problem: Problem, fit: Fit, block: Block) -> HostArray:
    """Rows × outputs."""
    with on_behalf_of(problem):
        return to_host(problem.predict(fit, block)).reshape(block.count, len(fit.outputs) or 1)


@dataclass
class Predictor:
    result: Record
    changes: Mapping[str, Any] = field(default_factory=dict)
    """Keys of the spec's `data` that say how to read the new rows."""
    unseen: str = "error"
    notes: list[str] = field(default_factory=list)
    rows: int = 0
    crossing: int = 0
    interval: bool = False
    """Whether each column is followed by its confidence limits."""
    unlimited: int = 0

    def __post_init__(self) -> None:
        result = self.result
        if self.unseen not in ("error", "missing"):
            raise SpecError(f"unseen: must be 'error' or 'missing', not {self.unseen!r}.")
        if all(fit.coefficients is None for fit in result.fits):
            raise DataError(
                f"This result is {result.status} and holds no coefficients, so it cannot predict."
            )
        self._problem = problem_of(result)
        if self.interval and (reason := intervals.refusal(result)):
            with on_behalf_of(self._problem):  # it may not help to solve again with inference
                never = "inference" not in result.spec and self._problem.inference_refusal(InferenceSpec())
            raise DataError(
                f"{never} So there are no confidence limits. Leave out `interval`." if never else reason
            )
        columns = result.columns
        width = sum(len(span) for name, span in columns.spans.items() if name not in columns.absorbed)
        levels = [(name, len(columns.levels.get(name, ()))) for name in columns.absorbed]
        for fit in result.fits if result._problem is None else ():
            effects = {name: len(values) for name, values in (fit.effects or {}).items()}
            if len(fit.names) < width or (fit.coefficients is not None and list(effects.items()) != levels):
                raise DataError(
                    "This result is damaged: it has fewer coefficients than columns. Solve again."
                )

    @property
    def header(self) -> tuple[str, ...]:
        fits, targets = by_quantile(self.result.fits), self.result.columns.targets
        names = []
        for position, fit in enumerate(fits):
            which = f"[{fit.label or f'fit {position + 1}'}]" if len(fits) > 1 else ""
            names += [name + which for name in fit.outputs or targets[:1] or ["prediction"]]
        ends = ("", " lower", " upper") if self.interval else ("",)
        return distinct([name + end for name in names for end in ends])

    def blocks(self, source: Any) -> Iterator[tuple[Block, HostArray]]:
        """New rows as the fitted ones were encoded, each block with a mask of the rows that it holds."""
        from aidcore.reading.recode import recode

        result, keys = self.result, self.result.spec.get("data")
        data = None if keys is None else validate(DataSpec, {"path": "", **keys}, "data")
        skip = self.unseen == "missing"
        return recode(source, result.columns, data, result.detected, self.changes, self.notes, skip)

    def batches(self, source: Any) -> Iterator[HostArray]:
        """A row for each row of `source`, and a column for each name in `header`. NaN marks no prediction."""
        result = self.result
        for block, complete in self.blocks(source):
            values = [self._values(fit, block) for fit in result.fits]
            self.rows += len(complete)
            self.crossing += _crossing(result.fits, values)
            if self.interval:
                pairs = zip(result.fits, values, strict=True)
                values = [intervals.with_limits(result, fit, block, part) for fit, part in pairs]
                self.unlimited += int(np.isnan(np.hstack(values)).any(axis=1).sum())
            batch = np.full((len(complete), sum(part.shape[1] for part in values)), np.nan)
            batch[complete] = np.hstack(values)
            yield batch

    @property
    def warnings(self) -> Iterator[str]:
        """Complete once `batches` has ended."""
        yield from self.notes
        if self.unlimited:
            yield (
                f"Some confidence limits are empty on {counted(self.unlimited, 'row')}: they rest on "
                "coefficients that have no standard error."
            )
        if self.crossing:
            joint = any(map(levels_of, self.result.fits))
            yield (
                f"The fitted quantiles cross on {self.crossing:,} of {counted(self.rows, 'row')}: "
                "there, a higher quantile is predicted below a lower one."
                + " A joint fit keeps their order only at the rows that it was fitted to."
                * joint
            )
        for fit in self.result.fits:
            if fit.coefficients is None:
                yield f"No prediction for {fit.label or 'one fit'}, which has no coefficients."

    def _values(self, fit: Fit, block: Block) -> HostArray:
        if fit.coefficients is None or not block.count:
            return np.full((block.count, len(fit.outputs) or 1), np.nan)
        return apply(self._problem, fit, block)


def _crossing(fits: tuple[Fit, ...], values: list[HostArray]) -> int:
    """The rows on which fits that differ only in their quantile are out of order."""
    families: dict[str, list[tuple[float, HostArray]]] = {}
    for fit, predicted in zip(fits, values, strict=True):
        others = dict(fit.parameters)
        if isinstance(level := others.pop("quantile", None), float) and fit.coefficients is not None:
            families.setdefault(repr(others), []).append((level, predicted))
        for level, column in zip(levels_of(fit), predicted.T, strict=False):
            families.setdefault(repr(others), []).append((level, column[:, None]))
    crossed = np.zeros(len(values[0]), dtype=bool)
    for family in families.values():
        ordered = np.stack([predicted for _, predicted in sorted(family, key=lambda member: member[0])])
        slack = _ROUNDING * np.abs(ordered).max(axis=0)
        crossed |= (np.diff(ordered, axis=0) < -slack).any(axis=(0, 2))
    return int(crossed.sum())
