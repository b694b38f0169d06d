"""Exact, fast fitting by absolute error."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING

from aidcore.errors import AidError, DataError, DeviceError, Interrupted, OutputError, PluginError, SpecError

if TYPE_CHECKING:
    from aidcore.api import fit, solve
    from aidcore.result import Fit, Result
    from aidcore.spec import Spec

__version__ = "0.1.0"
__all__ = [
    "AidError",
    "DataError",
    "DeviceError",
    "Fit",
    "Interrupted",
    "OutputError",
    "PluginError",
    "Result",
    "Spec",
    "SpecError",
    "fit",
    "solve",
]

# Imported on first use, so that `aid --help` loads neither NumPy nor pydantic.
_HOMES = {"fit": "api", "solve": "api", "Fit": "result", "Result": "result", "Spec": "spec"}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'aidcore' has no attribute {name!r}")
        return getattr(importlib.import_module(f"aidcore.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
