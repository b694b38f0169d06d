"""Branch and bound over a matrix that is a quadratic function of one unit vector.

Rotations in two and three dimensions are such matrices, and so are projections on a line or a hyperplane.
The vector ranges over boxes on the faces of a cube. Over a box the objective is bounded by a plane, and a
plane in the matrix is a quadratic form in the vector, whose least value on a cap has a closed-form bound.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from aid_orthogonal.budget import Budget
from aid_orthogonal.linalg import lengths, unit
from aidcore.plugin import HostArray

_CELL_WORK = 4000.0
_WAVE_WORK = 2e8
_FINEST = 1e-15  # radians
_PATIENCE = 2000  # cells; when a search drags on, it polishes points that are not the best, for their planes
_PLANES = 8


@dataclass(frozen=True, eq=False)
class Planes:
    """The functions C ↦ height + ⟨slope, C − anchor⟩, stacked along the first axis."""

    anchors: HostArray
    heights: HostArray
    slopes: HostArray


class Landscape(ABC):
    """An objective to minimise, and the best value found for it."""

    symmetric = False
    """Whether the cube's first face alone holds every value."""
    best: float
    work: float
    """What it costs to survey one matrix."""
    planes: list[Planes]
    """Single planes that lie below the objective everywhere."""

    @abstractmethod
    def survey(self, matrices: HostArray, angles: HostArray) -> tuple[HostArray, Planes]:
        """The objective at each matrix, and a plane below it while the vector moves by at most that angle."""

    @abstractmethod
    def polish(self, matrix: HostArray, angle: float) -> None:
        """Take a local step from this matrix, and keep the result if it is the best."""


def search_caps(
    charts: list[HostArray], landscape: Landscape, gap: float, budget: Budget, report: Callable[[float], None]
) -> float:
    """Bring a lower bound within `gap` of the best value if the budget allows, and return it."""
    tensors, size = np.array(charts), len(charts[0])
    faces = np.tile(np.eye(size), (len(charts), 1))
    # A cell is a row: its bound, its chart, and its box's centre and half widths.
    cells = np.column_stack([np.full(len(faces), -np.inf), np.arange(len(faces)) // size, faces, 1 - faces])
    if landscape.symmetric:
        cells = cells[::size]
    wave = int(np.clip(_WAVE_WORK / (landscape.work + _CELL_WORK), 4, 20_000))
    closed, surveyed, patience = np.inf, 0, _PATIENCE
    while len(cells) and budget:
        order = np.argpartition(cells[:, 0], min(wave, len(cells)) - 1)
        taken, cells = cells[order[:wave]], cells[order[wave:]]
        budget.spend(5e5 + 100 * len(cells))
        dragging = surveyed > patience
        patience *= 2 if dragging else 1
        surveyed += len(taken)
        _tighten(taken, tensors, landscape, gap, budget, dragging)
        too_fine = taken[:, 2 + size :].max(axis=1) < _FINEST
        cells = np.concatenate([cells, _halves(taken[~too_fine], size)])
        settled = cells[:, 0] >= landscape.best - gap
        closed = min(closed, taken[too_fine, 0].min(initial=np.inf), cells[settled, 0].min(initial=np.inf))
        cells = cells[~settled]
        report(min(closed, cells[:, 0].min(initial=landscape.best)))
    return float(min(closed, cells[:, 0].min(initial=landscape.best)))


def _tighten(
    cells: HostArray, tensors: HostArray, landscape: Landscape, gap: float, budget: Budget, dragging: bool
) -> None:
    """Raise the cells' bounds in place: by the known planes, and where those fall short, by a survey."""
    size = tensors.shape[1]
    centres, halves = cells[:, 2 : 2 + size], cells[:, 2 + size :]
    ratios = lengths(halves) / lengths(centres)
    vectors, angles = unit(centres), np.arcsin(np.minimum(ratios, 1.0))
    for index, tensor in enumerate(tensors):
        here = np.flatnonzero(cells[:, 1] == index)
        matrices = np.tensordot(vectors[here, :, None] * vectors[here, None, :], tensor, 2)
        for plane in landscape.planes[-_PLANES:]:
            bounds = _lowest(plane, tensor, matrices, vectors[here], angles[here])
            cells[here, 0] = np.maximum(cells[here, 0], bounds)
            budget.spend(1e5 + 600 * len(here))
        live = cells[here, 0] < landscape.best - gap
        here, matrices = here[live], matrices[live]
        if not len(here):
            continue
        values, planes = landscape.survey(matrices, angles[here])
        budget.spend(len(here) * (landscape.work + _CELL_WORK))
        bounds = _lowest(planes, tensor, matrices, vectors[here], angles[here])
        cells[here, 0] = np.maximum(cells[here, 0], bounds)
        leader = int(values.argmin())
        if values[leader] < landscape.best - gap / 4 or dragging:
            landscape.polish(matrices[leader], float(angles[here[leader]]))


def _lowest(
    planes: Planes, tensor: HostArray, matrices: HostArray, vectors: HostArray, angles: HostArray
) -> HostArray:
    """A lower bound on each plane over each cap.

    With N the plane's quadratic form, c the cap's centre and q = c·cos t + u·sin t for u ⟂ c,
    qᵀNq − cᵀNc = sin 2t · uᵀNc + sin²t · (uᵀNu − cᵀNc).
    """
    size = len(tensor)
    at_centre = planes.heights + (planes.slopes * (matrices - planes.anchors)).sum(axis=(1, 2))
    if size == 1:
        return np.asarray(at_centre)
    forms = np.tensordot(planes.slopes, tensor, ((1, 2), (2, 3)))
    pulled = (forms @ vectors[:, :, None])[:, :, 0]
    middle = (pulled * vectors).sum(axis=1)
    tilt = lengths(pulled - middle[:, None] * vectors)
    # No eigenvalue across the cap lies further below their mean than their spread allows.
    mean = (np.trace(forms, axis1=1, axis2=2) - middle) / (size - 1)
    across = np.eye(size) - vectors[:, :, None] * vectors[:, None, :]
    deviation = across @ forms @ across - mean[:, None, None] * across
    bend = mean - np.sqrt((deviation**2).sum(axis=(1, 2)) * (size - 2) / (size - 1)) - middle
    worst = np.minimum(np.arctan2(2 * tilt, bend) / 2, angles)
    return np.asarray(at_centre - np.sin(2 * worst) * tilt + np.sin(worst) ** 2 * bend)


def _halves(cells: HostArray, size: int) -> HostArray:
    """Each box cut in two across its longest side."""
    each, axis = np.arange(len(cells)), cells[:, 2 + size :].argmax(axis=1)
    lower = cells.copy()
    lower[each, 2 + size + axis] /= 2
    upper, shift = lower.copy(), lower[each, 2 + size + axis]
    lower[each, 2 + axis] -= shift
    upper[each, 2 + axis] += shift
    return np.concatenate([lower, upper])
