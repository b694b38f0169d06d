"""What a run found."""

from __future__ import annotations

import importlib
import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, get_args

import numpy as np

from aidcore.backend.arrays import HostArray
from aidcore.data.table import Columns
from aidcore.engine.ledger import Outcome, Round, Status
from aidcore.errors import AidError, SpecError

if TYPE_CHECKING:
    from aidcore.data.block import Block
    from aidcore.plugin.contracts import Problem

_ORDER = get_args(Status)


@dataclass(frozen=True, kw_only=True, eq=False)
class Uncertainty:
    """Arrays shaped like the coefficients. NaN marks a coefficient that was not estimated."""

    standard_errors: HostArray
    lower: HostArray
    upper: HostArray
    p_values: HostArray


@dataclass(frozen=True, kw_only=True, eq=False)
class Fit:
    """One solution, with what was proved about it."""

    status: Status
    objective: float | None
    """Measured on all rows. None, like `coefficients`, if no feasible point was found."""
    bound: float | None
    gap: float | None
    coefficients: HostArray | None
    """A vector with an entry for each name, or a matrix of names × outputs."""
    names: tuple[str, ...]
    outputs: tuple[str, ...] = ()
    """The columns of a matrix of coefficients: targets or components."""
    parameters: dict[str, Any] = field(default_factory=dict)
    """The options that tell this fit from others of its run, such as its quantile."""
    details: dict[str, Any] = field(default_factory=dict)
    """The problem's own findings, as JSON values: the features selected, the centres."""
    uncertainty: Uncertainty | None = None
    iterations: int
    clusters: int
    seconds: float
    trace: tuple[Round, ...]

    @classmethod
    def of(
        cls,
        outcome: Outcome,
        names: Sequence[str],
        *,
        outputs: Sequence[str] = (),
        coefficients: HostArray | None = None,
        parameters: Mapping[str, Any] | None = None,
        details: Mapping[str, Any] | None = None,
    ) -> Fit:
        """The fit for an outcome. Its coefficients are the outcome's point, unless others are given."""
        values = outcome.point if coefficients is None else coefficients
        if values is not None:
            values = values.reshape((len(names), len(outputs)) if outputs else len(names)) + 0.0  # no −0
        return cls(
            status=outcome.status,
            objective=None if outcome.objective is None else float(outcome.objective),
            bound=None if outcome.bound is None else float(outcome.bound),
            gap=outcome.gap,
            coefficients=values,
            names=distinct(names),
            outputs=distinct(outputs),
            parameters=dict(parameters or {}),
            details=dict(details or {}),
            iterations=outcome.iterations,
            clusters=outcome.clusters,
            seconds=outcome.seconds,
            trace=outcome.trace,
        )

    @property
    def standard_errors(self) -> HostArray | None:
        return None if self.uncertainty is None else self.uncertainty.standard_errors

    @property
    def label(self) -> str:
        """Its parameters as text, such as "quantile 0.9"."""
        shown = (f"{value:.10g}" if isinstance(value, float) else value for value in self.parameters.values())
        return ", ".join(f"{name} {value}" for name, value in zip(self.parameters, shown, strict=True))

    def __repr__(self) -> str:
        label = f"{self.label}: " if self.label else ""
        return f"<Fit {label}{self.status}, objective {self.objective}>"


def _records(fit: Fit) -> Iterator[dict[str, Any]]:
    if fit.coefficients is None:
        return
    arrays = {"coefficient": fit.coefficients}
    if fit.uncertainty:
        keys = ("standard_error", "lower", "upper", "p_value")
        arrays |= zip(keys, vars(fit.uncertainty).values(), strict=True)
    for place in np.ndindex(fit.coefficients.shape):
        output = {"output": fit.outputs[place[1]]} if fit.outputs else {}
        values = {key: float(array[place]) for key, array in arrays.items()}
        yield {**fit.parameters, **output, "name": fit.names[place[0]], **values, "status": fit.status}


def distinct(names: Sequence[str]) -> tuple[str, ...]:
    """A column that is itself called `intercept` must not hide the intercept where names are keys."""
    taken = set(names)
    if len(taken) == len(names):
        return tuple(names)
    kept: dict[str, None] = {}
    for name in names:
        other, number = name, 1
        while other in kept or (number > 1 and other in taken):
            number += 1
            other = f"{name} ({number})"
        kept[other] = None
    return tuple(kept)


@dataclass(frozen=True, kw_only=True, eq=False)
class Result:
    """A run's fits, and what is needed to repeat the run and to predict."""

    problem: str
    rows: int
    fits: tuple[Fit, ...]
    warnings: tuple[str, ...]
    columns: Columns
    spec: dict[str, Any]
    """The spec with every default filled in."""
    detected: dict[str, Any]
    device: str
    versions: dict[str, str] = field(default_factory=dict)
    complete: bool = True
    """False if the run was interrupted, so that fits may be missing."""
    _out_of_time: bool = False
    """Whether the time limit ended something that no fit's status tells of, such as a bootstrap."""
    _problem: Problem | None = None
    _sample: Block | None = None
    """Some rows, for a report's pictures. Like `_problem`, it is not saved."""

    @property
    def status(self) -> Status:
        """The worst of the fits', or what stopped the run after them."""
        if not self.complete or not self.fits:
            return "interrupted"
        least: Status = "time_limit" if self._out_of_time else "optimal"
        return max(least, *(fit.status for fit in self.fits), key=_ORDER.index)

    @property
    def objective(self) -> float | None:
        return self._only.objective

    @property
    def bound(self) -> float | None:
        return self._only.bound

    @property
    def gap(self) -> float | None:
        return self._only.gap

    @property
    def coefficients(self) -> HostArray | None:
        return self._only.coefficients

    @property
    def standard_errors(self) -> HostArray | None:
        return self._only.standard_errors

    def predict(self, data: Any) -> HostArray:
        """Predictions, scores or aligned points for an array, a frame or a table's path.

        The result has a row for each of theirs, and a column for each fit and each of its outputs.
        One fit without outputs gives a vector.
        """
        from aidcore.predict import Predictor

        predictor = Predictor(self)
        values = np.concatenate([np.empty((0, len(predictor.header))), *predictor.batches(data)])
        for message in predictor.warnings:
            warnings.warn(message, stacklevel=2)
        return values[:, 0] if len(self.fits) == 1 and not self.fits[0].outputs else values

    def to_frame(self, library: Literal["polars", "pandas"] = "polars") -> Any:
        """A data frame with a row for each coefficient of each fit."""
        if library not in ("polars", "pandas"):
            raise SpecError(f"library: must be 'polars' or 'pandas', not {library!r}.")
        rows = [row for fit in self.fits for row in _records(fit)]
        keys = dict.fromkeys(key for row in rows for key in row) or ["name", "coefficient", "status"]
        return importlib.import_module(library).DataFrame(
            {key: [row.get(key) for row in rows] for key in keys}
        )

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained HTML file, with what was proved, tables and pictures."""
        from aidcore.outputs import check_output, write_text
        from aidcore.report import page

        check_output(Path(path), keep=self._inputs())
        write_text(Path(path), page(self))

    def to_json(self) -> str:
        """The result as strict JSON."""
        from aidcore.resultfile import dumps

        return dumps(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write `to_json()` to a file, whole or not at all."""
        from aidcore.outputs import write_text

        write_text(Path(path), self.to_json(), keep=self._inputs())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Result:
        """Read what `save` or `aid solve --output` wrote."""
        from aidcore.resultfile import load

        return load(Path(path))

    def __repr__(self) -> str:
        found = f"objective {self.objective}" if len(self.fits) == 1 else f"{len(self.fits)} fits"
        return f"<Result {self.problem} on {self.rows:,} rows: {self.status}, {found}>"

    def _repr_html_(self) -> str:
        from aidcore.report import fragment

        return fragment(self)

    def _inputs(self) -> list[Path]:
        """The files that the run read, as far as they still exist."""
        from aidcore.data.load import source_files
        from aidcore.data.spec import DataSpec

        try:
            return source_files(DataSpec(**self.spec["data"])) if "data" in self.spec else []
        except AidError:
            return []

    @property
    def _only(self) -> Fit:
        if not self.fits:
            raise AidError("This result holds no fit: its run was interrupted before it found one.")
        if len(self.fits) != 1:
            raise AidError(f"This result holds {len(self.fits)} fits. Choose one, as in result.fits[0].")
        return self.fits[0]
