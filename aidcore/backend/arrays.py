"""Namespaces, and moving arrays between the host and a device."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = Any
"""An array of any array-API library, on any device."""

HostArray: TypeAlias = NDArray[Any]
"""A NumPy array."""


def namespace(array: Array) -> Any:
    """The array-API namespace of `array`."""
    if isinstance(array, np.ndarray | np.generic):
        return np  # it follows the standard itself, and its compatibility wrapper is slow to import
    import array_api_compat

    return array_api_compat.array_namespace(array)


def like(values: HostArray, model: Array) -> Array:
    """A host array, in the library and on the device of `model`."""
    if isinstance(model, np.ndarray):
        return values
    return namespace(model).asarray(np.array(values, order="C"), device=model.device)


def to_host(array: Array) -> HostArray:
    """`array` as a NumPy array. Everything that leaves a device goes through here."""
    if isinstance(array, np.ndarray | np.generic):
        return np.asarray(array)
    import array_api_compat as compat

    if compat.is_cupy_array(array) or compat.is_torch_array(array):
        return np.asarray(compat.to_device(array, "cpu"))
    return np.from_dlpack(array)
