"""Namespaces, and moving arrays between the host and a device."""

from __future__ import annotations

from functools import cache
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = Any
"""An array of any array-API library, on any device."""

HostArray: TypeAlias = NDArray[Any]
"""A NumPy array."""

_GPU_MEMORY = (2, 10, 13, 14)  # DLPack's numbers for CUDA, ROCm, CUDA's managed memory and oneAPI


def namespace(array: Array) -> Any:
    """The array-API namespace of `array`."""
    if type(array) is np.ndarray or isinstance(array, np.ndarray | np.generic):
        return np  # it follows the standard itself, and its compatibility wrapper is slow to import
    import array_api_compat as compat

    xp = compat.array_namespace(array)
    return _tuned(xp) if compat.is_cupy_array(array) else xp


@cache
def _tuned(xp: Any) -> Any:
    from aidcore.backend.tuning import TunedCupy

    return TunedCupy(xp)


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
    return np.from_dlpack(array, device="cpu" if is_on_gpu(array) else None)


def is_on_gpu(array: Array) -> bool:
    """Whether `array` is in a graphics card's memory, whatever its library."""
    return hasattr(array, "__dlpack_device__") and int(array.__dlpack_device__()[0]) in _GPU_MEMORY


def device_name(array: Array) -> str:
    """Where `array` is, as a result states it: `cpu`, `cpu (torch)` or `gpu:0 (cupy)`."""
    if isinstance(array, np.ndarray):
        return "cpu"
    place = f"gpu:{array.__dlpack_device__()[1]}" if is_on_gpu(array) else str(array.device)
    return f"{place} ({type(array).__module__.partition('.')[0]})"
