"""The contract of a solver: what it is asked, and what it answers."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar

import numpy as np

from aidcore.backend.arrays import HostArray
from aidcore.contracts.base import Method
from aidcore.contracts.linear import LinearModel
from aidcore.contracts.model import Model
from aidcore.contracts.partition import Aggregate


def ignore(point: HostArray) -> None:
    """The default of `offer`. It has a name so that a request can be pickled."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Request:
    """How well and how soon a solver should answer.

    Attributes
    ----------
    tolerance : float
        The relative gap to reach.
    gap : float or None
        The same demand as an absolute gap, which outliers do not inflate. It is None until a point has been
        measured on all rows.
    seconds : float
        When these run out, the solver should return its best point and bound so far.
    start : numpy.ndarray or None
        A good point, though not always a feasible one.
    best : float or None
        An objective already reached on all rows. The aggregate's minimum is no higher.
    seed : int
        The source of every random choice.
    offer : callable
        It takes the point so far, which the loop falls back on if the solve is cut off.
    """

    tolerance: float = 1e-10
    gap: float | None = None
    seconds: float = math.inf
    start: HostArray | None = None
    best: float | None = None
    seed: int = 0
    offer: Callable[[HostArray], object] = ignore


@dataclass(frozen=True, eq=False)
class Duals:
    """A dual point of a convex `LinearModel`. Each array has a column for each target, and None means zeros.

    It should balance on the free coefficients: featuresᵀ·rows + matrixᵀ·limits + penalty + ball = 0. The
    engine mends small faults and charges for what remains, so a poor dual point costs a proof and no more.

    Parameters
    ----------
    rows : numpy.ndarray
        For each cluster, a slope of the loss: from `above` for a positive residual down to −`below`.
    limits : numpy.ndarray, optional
        For each row of `model.linear_limits()`: positive on its lower limit, and negative on its upper.
    penalty : numpy.ndarray, optional
        For each coefficient: from −`l1_penalty` for a positive one up to `l1_penalty`.
    ball : numpy.ndarray, optional
        For each coefficient: the ball's push, which points from its surface to its centre.
    """

    rows: HostArray
    limits: HostArray | None = None
    penalty: HostArray | None = None
    ball: HostArray | None = None

    @classmethod
    def side_by_side(cls, targets: Sequence[Duals]) -> Duals:
        """The duals of several targets that were solved one by one."""

        def joined(parts: list[HostArray | None]) -> Any:
            known = next((part for part in parts if part is not None), None)
            return None if known is None else np.hstack([0 * known if p is None else p for p in parts])

        return cls(*(joined([getattr(duals, part.name) for duals in targets]) for part in fields(cls)))

    def held_by_ball(self, aggregate: Aggregate, model: LinearModel) -> Duals:
        """The same, with a ball that balances every slope. A ball of radius 0 does that at no cost."""
        ball = -aggregate.features.T @ self.rows - (0.0 if self.penalty is None else self.penalty)
        if self.limits is not None:
            ball -= model.linear_limits().matrix.T @ self.limits
        ball[: int(model.intercept)] = 0.0
        return replace(self, ball=ball)


@dataclass(frozen=True, eq=False)
class Solution:
    """A solver's answer for one aggregate. With no `duals`, `bound` or `gap`, it proves nothing.

    Parameters
    ----------
    point : numpy.ndarray or None
        A feasible point, or None if the solver found none. It is a matrix, even for one target.
    bound : float, optional
        A proved bound on the aggregate's optimum. For a minimum, infinity says that nothing is feasible.
    gap : float, optional
        In place of `bound`, the bound's distance from the point's objective, which keeps more digits.
    rival : numpy.ndarray, optional
        Another optimum of the aggregate, if the solver knows one.
    interrupted : bool, default=False
        Whether Ctrl-C ended the solve, so that this is only the best answer so far.
    duals : Duals, optional
        A dual point. The engine then derives the bound by its own audit, and ignores `bound` and `gap`.
    """

    point: HostArray | None
    bound: float | None = None
    gap: float | None = None
    rival: HostArray | None = None
    interrupted: bool = False
    duals: Duals | None = None


class Solver(Method):
    """Solves the aggregate. It never sees the original rows.

    A subclass sets `kind` and `handles`, declares its options as fields, and defines `solve`.

    Attributes
    ----------
    handles : frozenset of str
        The needs that the solver can meet. It is refused for a problem that has any other.

    Examples
    --------
    This solver gives a point but no bound, so its fit is not called optimal.

    >>> import numpy as np
    >>> import aidcore
    >>> from aidcore.plugin import Solution, Solver
    >>> class LeastSquares(Solver):
    ...     kind = "least-squares"
    ...     handles = frozenset({"linear"})
    ...
    ...     def solve(self, aggregate, model, request):
    ...         point = np.zeros((len(model.names), aggregate.targets.shape[1]))
    ...         point[model.free] = np.linalg.lstsq(aggregate.features[:, model.free], aggregate.targets)[0]
    ...         return Solution(point)
    >>> aidcore.fit("regression", [0, 1, 2, 3, 4], [1, 3, 50, 7, 9], solver=LeastSquares).status
    'feasible'
    """

    section = "solver"
    handles: ClassVar[frozenset[str]]

    def refusal(self, needs: frozenset[str]) -> str | None:
        unmet = sorted(needs - self.handles)
        named = ("linear models" if need == "linear" else need for need in unmet)
        return f"cannot take {', '.join(named)}" if unmet else None

    @abstractmethod
    def solve(self, aggregate: Aggregate, model: Model, request: Request) -> Solution:
        """Minimise `aggregate.objective(model, point)`, or maximise it if `model.maximize`.

        Parameters
        ----------
        aggregate : Aggregate
            A row of weighted sums for each cluster.
        model : Model
            The loss, the penalty and the feasible set.
        request : Request
            The accuracy to reach, and the time allowed.

        Returns
        -------
        Solution
            A feasible point and, if one can be proved, a bound. The bound must hold even if time ran out.
        """
