from typing import Any

from aidcore.backend.arrays import HostArray

INSTRUCTIONS: str
SOURCE_CHECKSUM: int

# `design` is `Design._operands`, and `band` is `Band._operands(block)`. Results go to the last arrays.
def multiply(design: tuple[Any, ...], coefficients: HostArray, out: HostArray, /) -> None: ...
def weighted_sum(design: tuple[Any, ...], weights: HostArray, out: HostArray, /) -> None: ...
def scatter(
    design: tuple[Any, ...], labels: HostArray | None, weights: HostArray | None, out: HostArray, /
) -> None: ...
def take(numbers: HostArray, positions: HostArray, out: HostArray, /) -> None: ...
def split(band: tuple[Any, ...], labels: HostArray, positions: HostArray, sums: HostArray, /) -> int: ...
def smooth(
    band: tuple[Any, ...],
    last_point: HostArray,
    settings: tuple[Any, ...],
    gradients: HostArray,
    positions: HostArray,
    curvatures: HostArray,
    sizes: HostArray,
    hessian: HostArray | None,
    /,
) -> tuple[int, int, int]: ...
def measure(
    design: tuple[Any, ...],
    targets: HostArray | None,
    weights: HostArray | None,
    labels: HostArray,
    signs: HostArray,
    coefficients: HostArray,
    settings: tuple[float, ...],
    positions: HostArray,
    predictions: HostArray,
    /,
) -> tuple[float, float, float, int]: ...
