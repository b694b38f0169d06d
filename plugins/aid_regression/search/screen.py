"""Bounds on many subsets' regressions at once, from one aggregate, with none of them solved."""

from __future__ import annotations

import copy
import math
from typing import NamedTuple

import numpy as np

from aid_regression.search.newton import TUNING, Terms, judge, judge_with_cuts
from aid_regression.search.redundancy import Redundancy
from aidcore.plugin import Aggregate, Audit, Gram, HostArray, LinearModel, spread

_WINDOW = 0.6  # of the mean residual: the first window holds about two rows in three
_STIFF = 30  # a limit's curvature over that of the rows, so that it gives way by little
_SHARE = 1e-3  # of the cutoff: the accuracy for each target but the last, which meets what is left of it
_WORK = 2**26  # products in one call's first Hessians: some milliseconds, which hides the cost of the call
_MOST_NODES = 32  # in one call, so that their dual points stay in the cache


class Screened(NamedTuple):
    """An entry for each node."""

    points: HostArray
    values: HostArray
    """The aggregate's objective at the points."""
    bounds: HostArray
    doubtful: HostArray
    """Whether the steps or the audit failed, so that only solving the node can tell."""


class Cuts(NamedTuple):
    """For each node, a linear function that is nowhere above the loss of the rows that a screen lacks."""

    sums: HostArray
    """Nodes × targets × (Σ w·d·a, Σ w·d·b)."""
    sizes: HostArray
    """The size of those sums' terms, for the features and then for each target."""


class Screen:
    """Whole numbers are relaxed. With no `redundancy`, nothing is audited and the bounds are estimates."""

    def __init__(self, aggregate: Aggregate, model: LinearModel, redundancy: Redundancy | None) -> None:
        self.audit = audit = Audit(aggregate, model)
        self.redundancy, self.clusters, loss = redundancy, len(aggregate.weights), model.loss
        weights, others = aggregate.weights, audit.matrix[self.clusters :]
        stiffness = 1 / np.where(weights > 0, weights, 1.0)
        lengths = Gram((aggregate.features.T * stiffness) @ aggregate.features).lengths
        leverages = ((others / lengths) ** 2).sum(axis=1)
        stiffness = np.concatenate([stiffness, _STIFF / np.where(leverages > 0, leverages, 1.0)])
        columns = np.ascontiguousarray(audit.matrix.T)
        gram = (columns * stiffness) @ audit.matrix
        np.fill_diagonal(gram, Gram(gram).lengths ** 2)
        window = _WINDOW / (weights.sum() * loss.above * loss.below)
        self.terms = [
            Terms(columns, np.ascontiguousarray(targets), audit.low, audit.high, stiffness, gram, window)
            for targets in audit.targets.T
        ]
        self.at_once = int(np.clip(_WORK // (columns.size * len(columns)), 1, _MOST_NODES))

    def unaudited(self) -> Screen:
        screen = copy.copy(self)
        screen.redundancy = None
        return screen

    def judge(
        self,
        supports: HostArray,
        starts: HostArray,
        cutoff: float,
        accuracy: float | HostArray,
        cuts: Cuts | None = None,
    ) -> Screened:
        """A node below `cutoff` gets a bound within its `accuracy` of its value, if steps can give it."""
        accuracies = np.full(len(supports), accuracy)

        def part(index: int) -> Screened:
            nodes = slice(index * self.at_once, (index + 1) * self.at_once)
            with np.errstate(all="ignore"):  # what overflows is doubtful
                own = cuts and cuts._replace(sums=cuts.sums[nodes])
                return self._judge(supports[nodes], starts[nodes], cutoff, accuracies[nodes], own)

        parts = spread(part, math.ceil(len(supports) / self.at_once))
        return Screened(*map(np.concatenate, zip(*parts, strict=True)))

    def minimise(self, supports: HostArray, starts: HostArray, share: float) -> Screened:
        """Go on until each node is within this share of its optimum."""
        values = self.judge(supports, starts, math.inf, math.inf).values
        return self.judge(supports, starts, 2 * values.max(), share * values)

    def _judge(
        self, supports: HostArray, starts: HostArray, cutoff: float, accuracy: HostArray, cuts: Cuts | None
    ) -> Screened:
        points, stalled = np.empty_like(starts), np.zeros(len(starts), dtype=bool)
        values, claims, bounds = np.zeros((3, len(starts)))
        for target, terms in enumerate(self.terms):
            last = target == len(self.terms) - 1
            cutoffs = cutoff - claims if last else np.full(len(starts), math.inf)
            accuracies = accuracy if last else np.minimum(accuracy, _SHARE * cutoff)
            nodes, others = (supports, starts[:, :, target], cutoffs, accuracies), None
            if cuts is None:
                found = judge(terms, *nodes)
            else:
                found, shares = judge_with_cuts(terms, cuts.sums[:, target], *nodes)
                sums = shares[:, None] * cuts.sums[:, target]
                others = np.hstack([sums[:, :-1], np.tile(sums[:, -1:], len(self.terms))]), cuts.sizes
            points[:, :, target] = found.points
            values, claims = values + found.primal_values, claims + found.dual_values
            stalled |= found.steps == TUNING.most_steps
            if self.redundancy is not None:
                spanning = self.redundancy.spanning(supports & (found.dual_values > 0)[:, None])
                bounds += self.audit.bounds(
                    found.duals * (found.dual_values > 0)[:, None], spanning, target, others
                )
        if self.redundancy is None:
            bounds = claims
        broken = ~np.isfinite(values + points.sum(axis=(1, 2)))
        points[broken], values[broken] = starts[broken], math.inf
        doubtful = (bounds < cutoff) & (broken | (claims >= cutoff) | (stalled & (values >= cutoff)))
        return Screened(points, values, bounds, doubtful)
