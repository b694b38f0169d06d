"""Branch and bound over features, which needs no big M.

A node has some features in and some out. The regression on all that are not out bounds every subset below
it. Its children leave out, in turn, the feature that it would miss most, the next with the first taken in,
and so on; the last child is the subset of those that were taken in. The screen decides nearly every node,
and the loop solves the rest.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from aid_regression.search.groundwork import Groundwork, Known
from aid_regression.search.tall import TallScreen
from aid_regression.search.tree import Search, bound_of
from aidcore.plugin import Gram, HostArray, LinearModel, Outcome, Run, measure

_CALLS = 16  # of the screen in each step of the search, for the threads to share
_ACCURACY = 0.5  # of the search's gap: how near a node that branches brings its bound to its value
_LEAF_ACCURACY = 1e-3  # of the objective: enough to tell which of a step's subsets to solve first
_GAIN = 0.15  # the weight of a feature's gain beside its loss: it gave the smallest trees on real tables
_DIGITS = 1e-7  # of the objective: if far targets leave less than this to fit, plain sums cannot decide
_WINSORISED = (0.02, 0.98)  # the quantiles at which the first fit clips its targets, against outliers
_ELIMINATED = 8  # one in so many of the spare groups goes in each step, so a wide table takes few
_RIDGE = 1e-9  # of a column's squared length: lets that fit invert redundant columns


class _Node(NamedTuple):
    inside: HostArray
    allowed: HostArray
    """A mask of the groups that are not out."""
    start: HostArray


def search_subsets(run: Run, model: LinearModel, start: HostArray | None, shared: Groundwork) -> Outcome:
    search = _SubsetSearch(run, model, start, shared)
    outcome = search.explore()
    return replace(outcome, tied=search.tied and search.ledger.proved)


class _SubsetSearch(Search[_Node]):
    def __init__(self, run: Run, model: LinearModel, start: HostArray | None, shared: Groundwork) -> None:
        super().__init__(run)
        assert model.size is not None
        self.model, self.size, self.start, self.shared = model, model.size, start, shared
        self.everything = np.ones(len(model.groups), dtype=bool)
        self.at_once, self.steps, self.tied = model.size + 1, 0, False
        self.polished: HostArray | None = None
        """The best point when swaps were last tried."""

    def begin(self) -> None:
        ledger, model = self.ledger, self.model
        first, self.fit, guess = self.run.clock.within_limit(self.first_subset)
        for point in (model.snap(self.shared.coordinates.matrix @ guess), self.start):
            if point is not None and model.contains(point):  # Ctrl-C may allow no regression
                ledger.offer(point, measure(self.run.rows, model, point))
        self.try_subset(first)  # a limit may allow only one, so that one is on a subset
        inside = self.required(replace(model, constraints=None))
        if inside.sum() <= self.size:
            self.tree.push(0.0, _Node(inside, self.everything, self.fit))
        ledger.prove(self.tree.bound)
        ledger.record(self.clusters, nodes=1)

    def visit(self, nodes: list[tuple[float, _Node]]) -> None:
        self.steps += 1
        if self.steps > 2:  # an easy search has ended by now, with the root and its children
            self.improve()
        allowed, known = np.array([node.allowed for _, node in nodes]), self.shared.known
        facts = [known.get(node.allowed.tobytes()) or Known(0.0, math.inf, node.start) for _, node in nodes]
        leaves = allowed.sum(axis=1) <= self.size
        unclear = self.screen(allowed, facts, leaves, np.array([bound for bound, _ in nodes])).tolist()
        parents, best, cutoff = [], self.ledger.best, self.cutoff
        for index in sorted(range(len(nodes)), key=lambda index: facts[index].value):
            (bound, node), fact = nodes[index], facts[index]
            if max(bound, fact.bound) < cutoff and (unclear[index] or fact.outcome):
                if self.ledger.best is not best or self.ledger.limit:  # a new cutoff may spare the solve
                    self.tree.push(max(bound, fact.bound), node)
                    continue
                fact, cutoff = self.solve(node.allowed, fact), self.cutoff
            self.shared.remember(node.allowed, fact)
            bound = max(bound, fact.bound)
            if bound >= cutoff or leaves[index] or (fact.outcome and self.settles(bound)):
                self.tree.close(bound)
            else:
                parents.append((bound, _Node(node.inside, node.allowed, fact.point)))
        if parents:
            self.run.clock.within_limit(partial(self.branch, parents))

    def screen(
        self, allowed: HostArray, facts: list[Known], leaves: HostArray, bounds: HostArray
    ) -> HostArray:
        """Bring `facts` up to date, and return a mask of the nodes to solve unless they are pruned.

        The root is always solved, which gives a first bound. So is a node with integers, whose own bound may
        be far above its relaxation's.
        """
        if self.steps == 1 or not self.can_screen():
            return np.ones(len(facts), dtype=bool)
        cutoff, unclear = float(self.cutoff), leaves | (self.model.integer is not None)
        accuracies = np.where(leaves, _LEAF_ACCURACY * cutoff, _ACCURACY * (cutoff - self.ledger.bound))
        chosen = [
            at for at, fact in enumerate(facts) if fact.bound < cutoff <= fact.value and not fact.outcome
        ]
        if not chosen:
            return unclear
        step, starts = self.run.clock.within_limit, np.array([facts[index].point for index in chosen])
        screen, supports = step(lambda: self.shared.screen), self.shared.projection.supports(allowed[chosen])
        judge = (
            partial(screen.judge, known=bounds[chosen]) if isinstance(screen, TallScreen) else screen.judge
        )
        found = step(partial(judge, supports, starts, cutoff, accuracies[chosen]))
        results = zip(chosen, found.bounds.tolist(), found.values.tolist(), found.points, strict=True)
        for index, bound, value, point in results:
            fact = facts[index]  # its first point stays, so that every size branches alike
            facts[index] = Known(
                max(bound, fact.bound), value, point if fact.value == math.inf else fact.point
            )
        unclear[chosen] |= found.doubtful
        self.clusters, self.at_once = screen.clusters, _CALLS * screen.at_once
        return unclear

    def can_screen(self) -> bool:
        best = self.ledger.best
        resolved = best is not None and best.scale > _DIGITS * best.objective
        return resolved and self.shared.affordable and not self.model.callback

    def solve(self, allowed: HostArray, fact: Known) -> Known:
        """Run the loop on a node's regression, which it gives up at the cutoff, and offer what it finds."""
        fact = fact if fact.outcome else self.loop(allowed, fact)
        found = fact.outcome
        if found and found.point is not None and found.measurement:
            fits = self.used(found.point).sum() <= self.size
            if fits and self.ledger.offer(found.point, found.measurement):
                self.tied = found.tied and allowed.sum() <= self.size
        # Another size has another cutoff, so a loop that was given up must be run again.
        given_up = found and found.status not in ("optimal", "infeasible") and fact.bound >= self.cutoff
        return fact._replace(outcome=None) if given_up else fact

    def loop(self, allowed: HostArray, fact: Known) -> Known:
        support = np.append(allowed, True)[self.shared.projection.owners]
        model = replace(self.model, size=None, groups=(), support=support)
        matrix = self.shared.coordinates.matrix
        start = matrix @ fact.point * support[:, None]
        outcome = self.shared.solve(self.run, model, start, None if self.ledger.best is None else self.cutoff)
        point = fact.point if outcome.point is None else np.linalg.solve(matrix, outcome.point)
        value = math.inf if outcome.objective is None else float(outcome.objective)
        self.clusters, self.fit = outcome.clusters, point if allowed.all() else self.fit
        return Known(
            max(fact.bound, bound_of(outcome)), value, point, replace(outcome, partition=None, trace=())
        )

    def branch(self, parents: list[tuple[float, _Node]]) -> None:
        projection, bounds = self.shared.projection, [bound for bound, _ in parents]
        inside, allowed, points = map(np.array, zip(*(node for _, node in parents), strict=True))
        removals = projection.removals(allowed, points)
        # Of features that stand in for each other, none would be missed. Their gains show that they matter.
        scores = np.nan_to_num(removals.losses + _GAIN * projection.gains(inside, points))
        ranks = np.argsort(
            np.argsort(np.where(allowed & ~inside, -scores, np.inf), axis=1, kind="stable"), axis=1
        )
        taken = ranks < (self.size - inside.sum(axis=1))[:, None]
        nodes, groups = np.nonzero(taken)
        insides = inside[nodes] | (ranks[nodes] < ranks[nodes, groups, None])
        alloweds = allowed[nodes] & (np.arange(len(self.everything)) != groups[:, None])
        children = map(_Node, insides, alloweds, removals.without(nodes, groups))
        for parent, child in zip(nodes.tolist(), children, strict=True):
            self.tree.push(bounds[parent], child)
        subsets = inside | taken
        for bound, subset, start in zip(bounds, subsets, projection.onto(subsets, points), strict=True):
            self.tree.push(bound, _Node(subset, subset, start))

    def improve(self) -> None:
        """Forward selection the first time, and swaps from each new best subset."""
        ledger = self.ledger
        if ledger.point is self.polished or ledger.point is None or not self.can_screen():
            return
        step, required = self.run.clock.within_limit, self.required(self.model)
        swaps, subsets = step(partial(self.shared.swaps, self.fit)), [self.used(ledger.point)]
        if self.polished is None and required.sum() <= self.size:
            subsets.append(step(partial(swaps.forward, required, self.size)))
            self.try_subset(subsets[-1])
        for subset in subsets:
            self.try_subset(step(partial(swaps.improved, subset, required, self.size)))
        self.polished = ledger.point

    def try_subset(self, subset: HostArray) -> None:
        start = self.shared.projection.onto(subset[None], self.fit)[0]
        fact = self.shared.known.get(subset.tobytes()) or Known(0.0, math.inf, start)
        if fact.bound < self.cutoff:
            self.shared.remember(subset, self.solve(subset, fact))

    def used(self, point: HostArray) -> HostArray:
        return np.array([point[group].any() for group in self.model.groups], dtype=bool)

    def required(self, model: LinearModel) -> HostArray:
        """A mask of the groups in a limit that zero breaks. A subset needs them all if those are bounds."""
        limits = model.linear_limits()
        return self.used(limits.matrix[(limits.lower > 0) | (limits.upper < 0)].T)

    def first_subset(self) -> tuple[HostArray, HostArray, HostArray]:
        """Backward elimination from a least-squares fit to the pilot, with its targets winsorised.

        Returns the subset, that fit, and a point on the subset.
        """
        pilot, projection = self.shared.coordinates.rows.pilot, self.shared.projection
        assert pilot.targets is not None
        targets = np.clip(pilot.targets, *np.quantile(pilot.targets, _WINSORISED, axis=0))
        moments = pilot.features.weighted_sum(pilot.weigh(targets).T).T
        fit = Gram(pilot.features.gram(pilot.weights)).inverse(_RIDGE) @ moments
        subset, required, points = self.everything.copy(), self.required(self.model), fit[None]
        while (spare := int(subset.sum()) - self.size) > 0:
            losses = projection.removals(subset[None], points).losses[0]
            subset[np.lexsort((losses, required, ~subset))[: max(1, spare // _ELIMINATED)]] = False
            points = projection.onto(subset[None], points)
        return subset, fit, points[0]
