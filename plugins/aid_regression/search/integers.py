"""Branch and bound over integer coefficients, with the loop at each node.

One partition of a long table bounds the loss well only near one point, so a mixed-integer solver needs
nearly every row alone before it can rule out the neighbouring whole numbers. Here each node is a convex
regression with bounds, which starts from the root's band.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from aid_regression.interior.solver import InteriorPoint
from aid_regression.search.redundancy import RIDGE, dependent_columns
from aid_regression.search.tree import Search, bound_of
from aidcore.plugin import (
    Array,
    Block,
    Coordinates,
    Gram,
    HostArray,
    Labelling,
    LinearModel,
    Outcome,
    Partition,
    Rows,
    Run,
    measure,
    optimize,
)

_FEWEST_ROWS = 500  # on fewer, the solver's own search is the quicker
_NEAR_SHARE = 0.02  # of the rows: few enough to show the density at the fit, which differs from row to row
_NEAR_PER_COLUMN = 20  # rows at least, or their Gram matrix is mostly noise
_HEDGE = 0.01  # the weight of all rows beside the near ones, for directions in which no row is near


class _Node(NamedTuple):
    lower: HostArray
    upper: HostArray
    start: HostArray | None


def suits(run: Run, model: LinearModel) -> bool:
    """Between redundant integer columns the tree would have no end."""
    if model.integer is None or model.size is not None or model.callback or run.clustering.kind != "band":
        return False
    fewest = getattr(run.clustering, "clusters", None) or _FEWEST_ROWS
    if run.rows.count <= fewest:
        return False
    free = np.isin(np.arange(len(model.names)), model.free)
    dependent = run.clock.within_limit(lambda: dependent_columns(run.rows.gram, free))
    spare = model.constraints is None and model.bounds is None  # then the others make up for rounding one
    if np.count_nonzero(dependent & model.integer) > spare:
        return False
    # Branching divides by the variances, and rounding may leave a dependent column's at or below zero.
    inverse = partial(_inverse, run.rows.gram, model.free)
    return not dependent.any() or bool((run.clock.within_limit(inverse).diagonal() > 0).all())


def search_integers(run: Run, model: LinearModel, start: HostArray | None, cutoff: float | None) -> Outcome:
    """Each regression solved counts as one iteration. The search is given up at `cutoff`, as a loop is."""
    return _IntegerSearch(run, model, start, math.inf if cutoff is None else cutoff).explore()


def _inverse(matrix: HostArray, free: HostArray) -> HostArray:
    """A coefficient that is not free is tied to no other."""
    untied, among = np.eye(len(matrix)), np.ix_(free, free)
    untied[among] = matrix[among]
    return Gram(untied).inverse(RIDGE)


def _hessian(rows: Rows, point: HostArray) -> HostArray:
    """Up to a factor: the Gram matrix of the rows nearest to the fit, since only those bend the loss."""
    share = min(1.0, max(_NEAR_SHARE, _NEAR_PER_COLUMN * len(point) / rows.count))
    reach = float(np.quantile(np.abs(rows.pilot.residuals(point)), share))
    return np.asarray(rows.reduce(partial(_near_gram, point, reach)) + _HEDGE * share * rows.gram)


def _near_gram(point: HostArray, reach: float, block: Block) -> Array:
    near = block.take(block.xp.nonzero(block.xp.abs(block.residuals(point)[:, 0]) <= reach)[0])
    return near.features.gram(near.weights)


class _IntegerSearch(Search[_Node]):
    """It dives: rounds one coefficient after another, and leaves the other side of each for later."""

    def __init__(self, run: Run, model: LinearModel, start: HostArray | None, cutoff: float) -> None:
        super().__init__(run, cutoff)
        assert model.integer is not None
        self.model, self.integer, self.start = model, model.integer, start
        self.convex = replace(self.run, solver=InteriorPoint())
        self.hessian = run.clock.within_limit(lambda: run.rows.gram)
        """The loss's, up to a factor. The Gram matrix stands in for it until the root is solved."""
        self.partition: Partition | None = None
        """The root's. Whole numbers lie near its optimum, so its band serves most nodes."""

    def begin(self) -> None:
        unlimited = np.full(len(self.integer), math.inf)
        lower, upper = self.model.bounds or (-unlimited, unlimited)
        lower, upper = np.where(self.integer, [np.ceil(lower), np.floor(upper)], [lower, upper])
        if (lower <= upper).all() and self.may_be_feasible():
            self.step([(0.0, _Node(lower, upper, self.start))])

    def may_be_feasible(self) -> bool:
        """Constraints that no whole numbers meet can make an endless tree. The solver sees through them."""
        if self.model.constraints is None:
            return True
        together = Partition.of(self.run.rows, Labelling(_one_cluster, 1))
        outcome = optimize(replace(self.run, max_iterations=1), self.model, partition=together)
        if outcome.point is not None and outcome.measurement:
            self.ledger.offer(outcome.point, outcome.measurement)
        return outcome.status != "infeasible"

    def visit(self, nodes: list[tuple[float, _Node]]) -> None:
        for inherited, node in nodes:
            outcome = self.relax(node)
            bound, point = max(inherited, bound_of(outcome)), outcome.point
            if point is None or self.settles(bound) or not (point[self.integer] % 1).any():
                self.tree.close(bound)
                continue
            for child in self.branch(node, point):
                self.tree.push(bound, child)
            self.diving = True

    def relax(self, node: _Node) -> Outcome:
        ledger, model = self.ledger, replace(self.model, integer=None, bounds=(node.lower, node.upper))
        outcome = optimize(self.convex, model, start=node.start, partition=self.partition, cutoff=self.cutoff)
        point, self.clusters = outcome.point, outcome.clusters
        if not ledger.iterations and not ledger.limit and point is not None:
            self.hessian = self.run.clock.within_limit(lambda: _hessian(self.run.rows, point))
            self.partition = outcome.partition if self.is_well_conditioned() else None
        if point is not None and outcome.measurement and self.model.contains(point) is not False:
            ledger.offer(point, outcome.measurement)
        elif (
            point is not None
            and bound_of(outcome) < self.cutoff
            and self.model.contains(guess := self.rounded(point))
        ):
            ledger.offer(guess, measure(self.run.rows, self.model, guess))
        return outcome

    def is_well_conditioned(self) -> bool:
        """Only then may a loop be given a partition, which is of the rows as they are."""
        plain = LinearModel(
            names=self.model.names, intercept=self.model.intercept, support=self.model.support
        )
        restated = self.run.clock.within_limit(lambda: Coordinates.of(self.run.rows, plain))
        return restated.rows is self.run.rows and len(restated.model.free) == len(plain.free)

    @cached_property
    def inverse(self) -> HostArray:
        """The Hessian's, which is final once the root is solved."""
        return _inverse(self.hessian, self.model.free)

    def rounded(self, point: HostArray) -> HostArray:
        """Round the best determined coefficient, let the others follow as the Hessian says, and repeat
        (Babai, 1986). A ball rounds inwards."""
        x, inverse, left = point[:, 0].copy(), self.inverse, np.flatnonzero(self.integer).tolist()
        while left:
            index = left.pop(int(inverse.diagonal()[left].argmin()))
            whole = np.round(x[index]) if self.model.radius is None else np.trunc(x[index])
            if inverse[index, index] > 0:
                follow = inverse[index] / inverse[index, index]
                x, inverse = x + follow * (whole - x[index]), inverse - np.outer(follow, inverse[index])
            x[index] = whole
        return self.model.snap(x[:, None])

    def branch(self, node: _Node, point: HostArray) -> tuple[_Node, _Node]:
        """The farther and the nearer side of the coefficient with the largest product of the two sides'
        costs. The Hessian foretells those, with every coefficient that is at a bound held there."""
        x = point[:, 0]
        moving = np.flatnonzero((node.lower < x) & (x < node.upper))
        inverse = _inverse(self.hessian, np.intersect1d(moving, self.model.free))
        costs = (x % 1) * (1 - x % 1) / inverse.diagonal()
        index = int(np.where(self.integer & (x % 1 != 0), costs, -1.0).argmax())
        chosen, floor = np.arange(len(x)) == index, math.floor(x[index])
        follow = inverse[:, [index]] / inverse[index, index]
        below = _Node(node.lower, np.where(chosen, floor, node.upper), point + follow * (floor - x[index]))
        above = _Node(
            np.where(chosen, floor + 1, node.lower), node.upper, point + follow * (floor + 1 - x[index])
        )
        return (above, below) if x[index] - floor < 0.5 else (below, above)


def _one_cluster(block: Block) -> Array:
    return block.xp.zeros(block.count, dtype=block.xp.int32, device=block.device)
