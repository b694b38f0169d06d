"""What a run found."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, get_args

from aidcore.backend.arrays import HostArray
from aidcore.data.table import Columns
from aidcore.engine.ledger import Outcome, Round, Status
from aidcore.errors import AidError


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
            names=tuple(names),
            outputs=tuple(outputs),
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

    @property
    def status(self) -> Status:
        """The worst of the fits'."""
        return max((fit.status for fit in self.fits), key=get_args(Status).index, default="interrupted")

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

    @property
    def _only(self) -> Fit:
        if len(self.fits) != 1:
            raise AidError(f"This result holds {len(self.fits)} fits. Choose one, as in result.fits[0].")
        return self.fits[0]
