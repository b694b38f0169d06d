"""The `data` section of a spec."""

from __future__ import annotations

from typing import Literal

from pydantic import Field

from aidcore.options import Options


class DataSpec(Options):
    """Which table to read, and which of its columns to use."""

    path: str
    target: str | list[str] | None = None
    features: list[str] | None = None
    categorical: list[str] = Field(default_factory=list)
    weights: str | None = None
    missing: Literal["error", "drop"] = "error"
    derived: dict[str, str] = Field(default_factory=dict)
    filter: str | None = None
    separator: str | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    sheet: str | int | None = None
    header_row: int | None = Field(None, ge=1)

    @property
    def targets(self) -> list[str]:
        return [self.target] if isinstance(self.target, str) else self.target or []
