"""Balancing a dual point before it is priced. No proof rests on this: `bound` checks whatever comes back.

In the symbols of `bound`, and with W = diag(room), the least change that cancels e is −W²M(MᵀW²M)⁻¹e. For a
sparse M, W stands in place of W².
"""

from __future__ import annotations

import numpy as np

from aidcore.backend.arrays import HostArray
from aidcore.backend.gram import Gram
from aidcore.backend.sparse.columns import is_sparse
from aidcore.backend.sparse.normal import NormalEquations
from aidcore.engine.audit.bound import Terms, largest_entries

_RIDGE = 1e-13  # keeps the repair's system solvable where no row has room
_CANCELLED = 1e-8  # a multiplier that a repair shrinks by this much was meant to be zero


def repaired(terms: Terms, d: HostArray, imbalance: HostArray) -> HostArray:
    """d after the least change, relative to its room, that balances it. It may leave its box."""
    matrix, room = terms.matrix, terms.room(d)
    if is_sparse(matrix):
        return np.asarray(d - room * (matrix @ NormalEquations(matrix).solver(room)(imbalance)))
    movable = np.flatnonzero(room)
    rows = matrix[movable] * room[movable, None]
    rows /= (sizes := largest_entries(rows))
    gram = Gram(rows.T @ rows)
    ridged = gram._scaled + _RIDGE * np.eye(len(sizes))
    step = np.linalg.solve(ridged, imbalance / sizes / gram.lengths) / gram.lengths
    new = d.copy()
    new[movable] -= room[movable] * (rows @ step)
    return np.where(np.abs(new) > _CANCELLED * np.abs(d), new, 0.0)
