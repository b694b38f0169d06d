"""What the loop hands to solvers and decluster rules, and what a solver hands back."""

from __future__ import annotations

import math
from dataclasses import dataclass

from aidcore.backend.arrays import HostArray
from aidcore.engine.partition import Partition


@dataclass(frozen=True, kw_only=True, eq=False)
class Request:
    """How well and how soon a solver should answer."""

    tolerance: float = 1e-10
    """The relative gap to reach."""
    gap: float | None = None
    """The same as an absolute gap, which far rows do not inflate. None until a point has been measured."""
    seconds: float = math.inf
    """When these run out, return the best point and bound so far."""
    start: HostArray | None = None
    """A good point, though not always a feasible one."""
    best: float | None = None
    """An objective already reached on all rows: the aggregate's minimum is no higher."""
    seed: int = 0


@dataclass(frozen=True, eq=False)
class Solution:
    """A solver's answer for one aggregate. With neither `bound` nor `gap`, it proves nothing."""

    point: HostArray | None
    """A feasible point, or None if the solver found none."""
    bound: float | None = None
    """A proved bound on the aggregate's optimum. For a minimum, infinity says that nothing is feasible."""
    gap: float | None = None
    """In place of `bound`: its distance from the point's objective, which keeps more digits."""
    rival: HostArray | None = None
    """Another optimum of the aggregate, if the solver knows one."""
    interrupted: bool = False
    """Whether Ctrl-C ended the solve, so that this is only the best so far."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Disagreement:
    """The clusters that a decluster rule must split, and the residuals that show why."""

    partition: Partition
    mixed: HostArray
    """A mask of the labels whose rows hold residuals of both signs."""
    signs: HostArray
    """Labels × outputs: the sign of each summed residual."""
    dissenters: int
    """How many rows have a residual whose sign is opposite to their cluster's."""
    coefficients: HostArray
    """Those of the aggregate's solution: the residuals are `block.residuals(coefficients)`."""
    anchor: HostArray
    """The coefficients of the best point known."""
