"""Column scaling and whitening, from a Gram matrix G = AᵀWA.

With D = √diag(G), the matrix C = D⁻¹GD⁻¹ has a unit diagonal, and a condition number close to the best that
any scaling of A's columns gives (van der Sluis, 1969). So everything here is computed from C.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from aidcore.backend.arrays import HostArray
from aidcore.backend.kernels import are_plain, compiled_kernels

EPSILON = float(np.finfo(np.float64).eps)
"""The gap between 1 and the next float64."""

_KERNELS = "aidcore.backend.kernels._factor"
_SMALL = 64  # columns, up to which a plain loop factors and inverts sooner than LAPACK is called
_LEAF = 32  # columns, below which halving a triangle saves less than the calls cost
_WIDE = 1600  # columns, from which a factorisation would hold the GIL for a twentieth of a second or more


def cholesky(matrix: HostArray) -> HostArray | None:
    """The upper triangular R with RᵀR = `matrix`, or None if that is not positive definite.

    SciPy's routine is the quicker to call, but holds the GIL, so on a wide matrix no time limit is heard.
    """
    if len(matrix) < _WIDE:
        from scipy.linalg import lapack

        factor, failed = lapack.dpotrf(matrix)
        return None if failed else np.asarray(factor)
    try:
        return np.linalg.cholesky(matrix.T).T
    except np.linalg.LinAlgError:
        return None


def triangular_inverse(upper: HostArray) -> HostArray:
    """The inverse of an upper triangle, with exact zeros below it. A wide one is halved, to use products."""
    half = len(upper) // 2
    if half < _LEAF:
        return np.linalg.inv(upper)
    inverse = np.zeros(upper.shape)
    first = inverse[:half, :half] = triangular_inverse(upper[:half, :half])
    second = inverse[half:, half:] = triangular_inverse(upper[half:, half:])
    inverse[:half, half:] = -first @ upper[:half, half:] @ second
    return inverse


class Factor:
    """The Cholesky factor of C + ridge·I."""

    least_pivot: float
    """The least share of any column's length that the earlier columns leave unexplained. If it is 0, there
    is no factor."""

    def __init__(self, matrix: HostArray, ridge: float = 0.0) -> None:
        self._matrix, self._whitening = matrix, None
        if len(matrix) <= _SMALL and are_plain(matrix) and (kernels := compiled_kernels(_KERNELS)):
            self._whitening = np.empty(matrix.shape)
            self.least_pivot = kernels.whiten(matrix, ridge, self._whitening)
            return
        gram = Gram(matrix)
        gram._scaled.flat[:: len(matrix) + 1] += ridge
        try:
            self._upper, self._lengths = np.linalg.cholesky(gram._scaled).T, gram.lengths
            self.least_pivot = float(np.nan_to_num(self._upper.diagonal()).min(initial=1.0))
        except np.linalg.LinAlgError:
            self.least_pivot = 0.0

    @property
    def whitening(self) -> HostArray:
        """The upper triangular B with BᵀGB = I, for the G that has the ridge."""
        if self._whitening is None:
            self._whitening = triangular_inverse(self._upper) / self._lengths[:, None]
        return self._whitening

    def solve(self, vector: HostArray) -> HostArray:
        """G⁻¹ times a vector."""
        if self._whitening is not None:
            return np.asarray(self._whitening.dot(vector.dot(self._whitening)))
        from scipy.linalg import lapack

        return np.asarray(lapack.dpotrs(self._upper, vector / self._lengths)[0] / self._lengths)

    def cancellations(self) -> HostArray:
        """For each column, the size of the terms that cancel in its residual, over that residual's size."""
        return np.asarray(np.sqrt(self._matrix.diagonal().dot(np.square(self.whitening))))


class Gram:
    """A Gram matrix on the host, with its columns scaled to unit length.

    >>> import numpy as np
    >>> from aidcore.plugin import Gram
    >>> gram = Gram(np.array([[4.0, 0.0], [0.0, 100.0]]))
    >>> gram.lengths.tolist(), gram.whitening().diagonal().tolist()
    ([2.0, 10.0], [0.5, 0.1])
    """

    def __init__(self, matrix: HostArray) -> None:
        self._matrix, lengths = matrix, np.sqrt(matrix.diagonal())
        self.lengths: HostArray = np.where(lengths > 0, lengths, 1.0)
        """Each column's length, or 1 for a column of zeros."""

    @cached_property
    def _scaled(self) -> HostArray:
        """C, which is G for columns of unit length."""
        return np.asarray(self._matrix / self.lengths / self.lengths[:, None])

    @cached_property
    def _factor(self) -> Factor:
        return Factor(self._matrix)

    @property
    def least_pivot(self) -> float:
        """The least share of any column's length that the earlier columns leave unexplained."""
        return self._factor.least_pivot

    def whitening(self) -> HostArray:
        """A square matrix B for which AB has orthonormal columns, as far as G has the digits to tell.

        It is upper triangular unless G is singular.
        """
        if self.least_pivot**2 > len(self.lengths) * EPSILON:
            return self._factor.whitening
        values, vectors = np.linalg.eigh(self._scaled)
        floor = EPSILON * values.max(initial=1.0)
        return np.asarray(vectors / np.sqrt(np.maximum(values, floor)) / self.lengths[:, None])

    @staticmethod
    def split_columns(
        rows: HostArray, lengths: HostArray, tolerance: float
    ) -> tuple[HostArray, HostArray, HostArray]:
        """Whitening from a pivoted QR of the rows themselves, which keeps the digits that G loses.

        A column is spare if the others explain all but `tolerance` times its entry of `lengths`. Returns B
        with orthonormal columns in AB; N with AN ≈ 0; and the spare columns, in which N is the identity.
        """
        from scipy.linalg import qr, solve_triangular

        width = len(lengths)
        triangle, order = qr(rows / lengths, mode="r", pivoting=True, check_finite=False)
        rank = int(np.count_nonzero(np.abs(triangle.diagonal()) > tolerance))
        kept, spare = order[:rank], order[rank:]
        spanning, vanishing = np.zeros((width, rank)), np.eye(width)[:, spare]
        if rank:
            spanning[kept] = solve_triangular(triangle[:rank, :rank], np.eye(rank), check_finite=False)
            shares = solve_triangular(triangle[:rank, :rank], triangle[:rank, rank:], check_finite=False)
            vanishing[kept] = np.where(np.abs(shares) > tolerance, -shares, 0.0)
        return spanning / lengths[:, None], vanishing * lengths[spare] / lengths[:, None], spare

    def inverse(self, ridge: float = 0.0) -> HostArray:
        """G⁻¹, after each column's squared length has grown by the share `ridge`."""
        inverse = np.linalg.inv(self._scaled + ridge * np.eye(len(self.lengths)))
        return np.asarray(inverse / self.lengths / self.lengths[:, None])
