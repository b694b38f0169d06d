"""The sections of a spec."""

from __future__ import annotations

from typing import Annotated, Any, Literal

from pydantic import ByteSize, Field

from aidcore.common import limits
from aidcore.spec.data import DataSpec
from aidcore.spec.options import Options


class RunSpec(Options):
    """Limits, and where to compute."""

    tolerance: float | None = Field(None, ge=0, lt=1)
    """The relative gap that counts as a proof. By default the problem chooses."""
    time_limit: float | None = Field(None, gt=0)
    """Seconds of solving, for all fits together."""
    max_iterations: int | None = Field(None, ge=1)
    """For each fit: the rounds of its loop, or the steps of its search."""
    seed: int = Field(0, ge=0)
    """Fixes every random choice."""
    device: Literal["cpu", "gpu", "auto"] | None = None
    """Where the rows are kept. By default the CPU, or wherever the arrays given to `fit` already are."""
    threads: int | None = Field(None, ge=1, le=limits.THREADS)
    """Threads for passes over the rows. By default, as many as BLAS may use."""
    memory: ByteSize | None = None
    """A size such as "1GB". A larger table is streamed. By default, it follows the memory that is free."""
    scheduler: str | None = None
    """The address of a Dask scheduler, or "local" for a cluster on this machine."""


class InferenceSpec(Options):
    """Standard errors, intervals and p-values."""

    method: Literal["nid", "ker", "iid", "bootstrap"] = "nid"
    """How the covariance is estimated."""
    level: float = Field(0.95, gt=0, lt=1)
    """The intervals' confidence level."""
    cluster: str | None = None
    """A column whose equal values mark rows with dependent errors."""
    replicates: int = Field(200, ge=2, le=limits.REPLICATES)
    """How many times the bootstrap refits."""
    hypotheses: list[Annotated[str, Field(max_length=limits.EXPRESSION_CHARACTERS)]] = Field(
        default_factory=list
    )
    """Linear equations in the coefficients, each to be tested, such as "age = 0, tenure = 0"."""


class ValidationSpec(Options):
    """Cross-validation, which chooses among a list of penalties, sizes or radii."""

    folds: Annotated[int, Field(ge=2, le=limits.FOLDS)] | str = 5
    """How many folds to deal the rows into, or the name of a column of fold labels."""


class Spec(Options):
    """A whole spec. A plugin's section holds its `kind` and its options, which that plugin checks."""

    data: DataSpec
    problem: Any
    clustering: Any = None
    decluster: Any = None
    solver: Any = None
    run: RunSpec = Field(default_factory=RunSpec)
    inference: InferenceSpec | None = None
    validation: ValidationSpec | None = None
