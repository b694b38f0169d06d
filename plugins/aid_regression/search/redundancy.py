"""Columns that are combinations of others, which both searches must allow for."""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache

import numpy as np

from aidcore.plugin import Coordinates, Gram, HostArray, LinearModel, Rows

RIDGE = 1e-13  # of a column's squared length: just above the rounding of a Gram matrix
_PATTERNS = 2**12  # of redundant columns, that are remembered


class Redundancy:
    """No dual point balances exactly, so the audit can give no bound while a column is a sum of others.

    The Gram matrix shows which columns to ask about. Whether one is redundant is for the engine to say.
    """

    def __init__(self, rows: Rows, model: LinearModel) -> None:
        self.rows, self.model, self.gram = rows, model, rows.gram
        self.suspects = dependent_columns(self.gram, np.isin(np.arange(len(self.gram)), model.free))
        self.spare = lru_cache(_PATTERNS)(self._spare)
        self.dropped = lru_cache(_PATTERNS)(self._dropped)

    def spanning(self, supports: HostArray) -> HostArray:
        """The supports, less columns without which they reach the same optimum."""
        if not self.suspects.any():
            return supports
        spare = np.array([self.spare(held.tobytes()) for held in supports & self.suspects])
        return np.asarray(supports & ~spare)

    def _spare(self, held: bytes) -> HostArray:
        return self.dropped(dependent_columns(self.gram, np.frombuffer(held, dtype=bool)).tobytes())

    def _dropped(self, dependent: bytes) -> HostArray:
        support = np.frombuffer(dependent, dtype=bool)
        if not 0 < support.sum() <= self.rows.count:
            return np.zeros_like(support)
        kept = Coordinates.of(self.rows, replace(self.model, support=support)).model.support
        return np.asarray(support & ~np.asarray(kept))


def dependent_columns(gram: HostArray, support: HostArray) -> HostArray:
    """A mask of the columns in `support` that the others seem to span.

    Such a column's variance comes from the ridge alone, so it falls by more than half under a far larger one.
    """
    part, dependent = Gram(gram[np.ix_(support, support)]), np.zeros_like(support)
    tight, loose = (part.inverse(ridge).diagonal() for ridge in (RIDGE, 100 * RIDGE))
    dependent[support] = (tight > 2 * loose) | (tight <= 0)
    return dependent
