"""The switch between the compiled kernels and the array-API code that is their reference.

A kernel is a C file in a package, built on `kernel.h` into the module of the same name. It stands behind
a function that also works without it, so an install with no compiler lacks only speed.
"""

from __future__ import annotations

import importlib
import os
import zlib
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from aidcore.errors import SpecError

PASSES = "aidcore.backend.kernels._passes"

forced_off: ContextVar[bool | None] = ContextVar("forced_off", default=None)
"""A run sets this from `is_forced_off`, since a small fit would otherwise read the environment very often."""

_FLOATS = (np.dtype(np.float64),)
_INTEGERS = tuple(map(np.dtype, "ibhlq"))


def compiled_kernels(name: str) -> Any:
    """The extension module with this full name, or None if its reference code is to run instead.

    That is so if the module was not built, if its source has changed since, or if the environment has
    `AID_KERNELS=reference`. Ask at each use, which is cheap, and keep no module in what a pass may pickle.

        kernels = compiled_kernels("my_plugin._loops")
        total = reference_total(values) if kernels is None else kernels.total(values)
    """
    if (is_off := forced_off.get()) is None:
        is_off = is_forced_off()
    return None if is_off else _load(name)[0]


def are_plain(*arrays: Any, integers: bool = False) -> bool:
    """Whether kernels can read these: aligned NumPy arrays of float64, or of signed `integers`, or None."""
    kinds = _INTEGERS if integers else _FLOATS
    for array in arrays:
        if not (
            array is None or (isinstance(array, np.ndarray) and array.dtype in kinds and array.flags.aligned)
        ):
            return False
    return True


def as_plain(array: Any, dtype: type = np.float64) -> Any:
    """A small array, or None, as a kernel can read it. One from another process may be unaligned."""
    if array is None:
        return None
    array = np.ascontiguousarray(array, dtype)
    return array if array.flags.aligned else array.copy()


def describe_kernels() -> tuple[str, str]:
    """Either "compiled" or "reference", and why."""
    if is_forced_off():
        return "reference", "AID_KERNELS asks for them"
    module, reason = _load(PASSES)
    return ("reference", reason) if module is None else ("compiled", f"they use {module.INSTRUCTIONS}")


def is_forced_off() -> bool:
    choice = os.environ.get("AID_KERNELS", "")
    if choice not in ("", "reference"):
        raise SpecError(f"AID_KERNELS is {choice!r}. Set it to 'reference', or unset it.")
    return bool(choice)


@cache
def _load(name: str) -> tuple[Any, str]:
    """The module, or None and the reason."""
    try:
        module = importlib.import_module(name)
    except ModuleNotFoundError:
        return None, "none were built when aidcore was installed. Install GCC or Clang, then aidcore again"
    except ImportError as error:
        return None, f"the compiled ones do not load ({error}). Install aidcore again"
    # In a checkout the source moves on, and an old module would no longer match its callers.
    source = Path(module.__file__ or "").with_name(f"{name.rpartition('.')[2]}.c")
    if source.exists() and hasattr(module, "SOURCE_CHECKSUM"):
        text = b"".join(path.read_bytes() for path in [source, *sorted(Path(__file__).parent.glob("*.h"))])
        if zlib.crc32(text) != module.SOURCE_CHECKSUM:
            return None, f"{source.name} has changed since it was compiled. Install aidcore again"
    return module, ""
