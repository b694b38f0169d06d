"""Rows sorted into cells by their direction: a grid on the faces of a cube."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from aid_orthogonal.linalg import TINY
from aidcore.plugin import Array, HostArray


@dataclass(frozen=True)
class Grid:
    """A row is its largest coordinate, the lead, times a point on that coordinate's face of [−1, 1]ᵐ.

    Each face is cut into `cuts` slices along every other axis. Opposite rows share a cell.
    """

    width: int
    cuts: int

    @classmethod
    def of(cls, width: int, cells: float) -> Grid:
        """The finest grid with at most about this many cells."""
        return cls(width, max(1, int((cells / width) ** (1 / max(1, width - 1)))))

    @property
    def cells(self) -> int:
        return int(self.width * self.cuts ** (self.width - 1))

    def locate(self, xp: Any, columns: Array) -> tuple[Array, Array]:
        """Each row's cell and lead. `columns` is the transpose of the rows."""
        sizes = xp.abs(columns)
        largest = xp.max(sizes, axis=0)
        # Masks multiply here, since choosing by a mask that is hard to predict is several times slower.
        passed = xp.zeros(largest.shape, dtype=xp.bool, device=columns.device)
        face, lead, before = xp.zeros_like(largest), xp.zeros_like(largest), []
        for axis in range(self.width):
            leads = (sizes[axis, :] == largest) & ~passed
            lead += xp.astype(leads, xp.float64) * columns[axis, :]
            passed |= leads
            before.append(xp.astype(~passed, xp.float64))
            face += before[-1]
        stretch = (self.cuts / 2) / (lead + xp.astype(largest < TINY, xp.float64))
        digits = xp.clip(xp.floor(columns * stretch + self.cuts / 2), 0.0, self.cuts - 1.0)
        cell = face
        for axis in range(self.width - 1):
            following = digits[axis + 1, :]
            cell = cell * self.cuts + following + before[axis] * (digits[axis, :] - following)
        return xp.astype(cell, xp.int64), lead

    def boxes(self, cells: HostArray) -> tuple[HostArray, HostArray]:
        """The centres of these cells, and their half widths along each axis."""
        face, *digits = np.unravel_index(cells, (self.width,) + (self.cuts,) * (self.width - 1))
        across = face[:, None] != np.arange(self.width)
        centres = np.ones(across.shape)
        centres[across] = ((2 * np.array(digits).T + 1) / self.cuts - 1).ravel()
        return centres, across / self.cuts


def chord(centres: HostArray, radii: HostArray) -> tuple[HostArray, HostArray]:
    """The slope and height of the lowest line above |y| for y within `radii` of `centres`."""
    slopes = np.clip(centres / np.maximum(radii, TINY), -1.0, 1.0)
    return slopes, radii * (1 - slopes * slopes)
