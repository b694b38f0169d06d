from aidcore.backend.arrays import HostArray

INSTRUCTIONS: str
SOURCE_CHECKSUM: int

# Writes `Factor.whitening` to `out`, and returns `Factor.least_pivot`.
def whiten(matrix: HostArray, ridge: float, out: HostArray, /) -> float: ...
