"""Screening the nodes of a tall table, with a pass or two that a whole batch of nodes shares.

Sums of rows that serve every node lose some percent of the objective, and a tree that is pruned by them grows
tenfold or more. So the nodes share only a sample, and each sums the other rows for itself, into a cut.

The sample and the cut are an aggregate like any other. But a sample with the share θ of the rows can balance
a cut only near the optimum: the bound loses 1/θ times what the cut's point loses. So the point is first
fitted to the sample, and then takes Newton's steps, with more rows' gradient and the sample's Hessian.
"""

from __future__ import annotations

import math

import numpy as np

from aid_regression.search.cuts import cuts_at, draw_by_leverage, term_sizes
from aid_regression.search.newton import Terms, invert
from aid_regression.search.redundancy import Redundancy
from aid_regression.search.screen import Cuts, Screen, Screened
from aidcore.plugin import Aggregate, HostArray, LinearModel, Rows, spread

_NEAR = 3e-3  # of the objective: about the error of the sample's optimum
_SECOND, _LEAST_SECOND, _MOST_SECOND = 8, 2, 30  # one row in so many is in a second sample; in first samples
_PASSES = 4  # one or two are usual
_CLOSE, _CLOSEST = 0.02, 5e-4  # of the objective: how finely the samples, and then a pass, can place a node
_BIAS, _IMBALANCE = 0.25, 0.7  # of a node's distance from the cutoff: what its window and its point may cost
_CAPACITY = 0.1  # of the objective: if the point would cost more, the sample cannot balance the cut
_DAMPING = 1e-3  # of the Hessian that all rows would give, for directions in which a window has none


class TallScreen:
    """It answers as a `Screen` does, except that its values are estimates."""

    at_once = 8
    """A search asks for some multiple of this many nodes, which is enough for the products to be quick."""

    def __init__(self, rows: Rows, model: LinearModel, redundancy: Redundancy, size: int, seed: int) -> None:
        """The sample has about `size` rows."""
        self.rows, self.loss, self.sizes = rows, model.loss, term_sizes(rows, model.loss)
        sample, chances, self.labels = draw_by_leverage(rows, size, seed)
        assert sample.targets is not None
        self.exact, each = Screen(sample, model, redundancy), chances[:, None]
        self.rough = Screen(
            Aggregate(sample.features / each, sample.targets / each, sample.weights / chances), model, None
        )
        """The sample, weighted to stand for all rows."""
        self.clusters, self.share = len(chances) + 1, len(chances) / rows.count
        self.smoothed = [_Smoothed(terms, chances) for terms in self.rough.terms]
        second = min(rows.count // _SECOND, _MOST_SECOND * size)
        self.second = rows.sample(second, seed) if second > _LEAST_SECOND * size else None

    def judge(
        self, supports: HostArray, starts: HostArray, cutoff: float, accuracy: HostArray, known: HostArray
    ) -> Screened:
        """A node below `cutoff` gets a bound within its `accuracy` of its value, if the `known` is not."""
        points, values, _, _ = self.rough.minimise(supports, starts, _NEAR)
        found = Screened(points, values, np.zeros(len(values)), ~np.isfinite(values))

        def needed(values: HostArray) -> HostArray:
            return np.where(values < cutoff, values - accuracy, cutoff)

        is_plain = (values * (1 + _CLOSE) < cutoff) & (known >= needed(values))
        left, finest = np.flatnonzero(~found.doubtful & ~is_plain), _CLOSE
        points = points[left]
        with np.errstate(all="ignore"):  # what overflows prunes nothing
            for turn in range(_PASSES):
                if not len(left):
                    break
                room = np.maximum(values - needed(values), finest * values)[left]
                windows, inverses = self._curvatures(supports[left], points, _BIAS * room)
                if self.second and not turn:
                    cuts = cuts_at(self.second, self.loss, points, windows)
                    gradients = cuts[:, :, :-1] * (self.rows.weight / self.second.weight)
                    points = points + _steps(inverses, gradients + self._restraints(points, windows))

                cuts = cuts_at(self.rows, self.loss, points, windows, self.labels)
                reached, gradients = self._with_sample(cuts, points, windows)
                steps = _steps(inverses, gradients)
                fall = np.einsum("ijk,ikj->i", steps, gradients) / 2
                sound = np.isfinite(reached - fall)
                found.points[left[sound]], values[left[sound]] = points[sound], (reached - fall)[sound]

                room, cost = (values - needed(values))[left], fall / self.share
                is_last = (room <= _CLOSEST * reached) | (turn == _PASSES - 1)
                ready = sound & (cost < _CAPACITY * reached) & ((cost < _IMBALANCE * room) | is_last)
                if len(nodes := left[ready]):
                    near = _BIAS * np.where(is_last, np.maximum(room, accuracy[left]), room)[ready]
                    own = Cuts(cuts[ready], self.sizes)
                    bounds = self.exact.judge(supports[nodes], points[ready], cutoff, near, own).bounds
                    found.bounds[nodes] = np.maximum(found.bounds[nodes], bounds)
                still = sound & ~is_last & (np.maximum(found.bounds, known) < needed(values))[left]
                left, points, finest = left[still], (points + steps)[still], _CLOSEST
        return found

    def _curvatures(self, supports: HostArray, points: HostArray, biases: HostArray) -> list[HostArray]:
        """For each node and target, a window with its part of the node's bias, and the Hessian's inverse."""

        def work(node: int) -> list[tuple[float, HostArray]]:
            bias = biases[node] / len(self.smoothed)
            with np.errstate(all="ignore"):
                pairs = zip(self.smoothed, points[node].T, strict=True)
                return [own.curvature(supports[node], x, bias) for own, x in pairs]

        found = spread(work, len(points))
        return [np.array([[pair[part] for pair in node] for node in found]) for part in (0, 1)]

    def _with_sample(self, cuts: HostArray, points: HostArray, windows: HostArray) -> list[HostArray]:
        """Each node's objective, and for each target the gradient of its smoothed loss, negated."""
        values = cuts[:, :, -1].sum(axis=1) - np.einsum("ijk,ikj->i", points, cuts[:, :, :-1])
        gradients = cuts[:, :, :-1].copy()
        for target, own in enumerate(self.smoothed):
            value, gradient = own.beyond_cut(points[:, :, target], windows[:, target])
            values += value
            gradients[:, target] += gradient
        return [values, gradients]

    def _restraints(self, points: HostArray, windows: HostArray) -> HostArray:
        pairs = enumerate(self.smoothed)
        return np.stack([own.restraints(points[:, :, at], windows[:, at]) for at, own in pairs], axis=1)


class _Smoothed:
    """One target's terms on the weighted sample, with slopes as a cut gives them."""

    def __init__(self, terms: Terms, chances: HostArray) -> None:
        self.terms, self.rows = terms, np.ascontiguousarray(terms.columns.T)
        self.drawn, self.others = slice(len(chances)), slice(len(chances), None)
        """The sample's rows, and those of a penalty and of limits."""
        self.chances = np.append(chances, np.ones(len(terms.low) - len(chances)))

    def curvature(self, support: HostArray, x: HostArray, bias: float) -> tuple[float, HostArray]:
        """A window whose bias, which grows as its square, is at most about `bias`; and Hessian⁻¹."""
        terms, r = self.terms, self.terms.targets - x @ self.terms.columns
        ends = np.where(r > 0, terms.high, terms.low)
        loss = ends[self.drawn] @ r[self.drawn]
        window = terms.window * loss
        widest = loss - self._slopes(r, window)[self.drawn] @ r[self.drawn]
        window *= math.sqrt(bias / widest) if 0 < bias < widest else 1.0
        d = self._slopes(r, window)
        inside = np.abs(d) < np.abs(ends)
        # A rare level may have no row inside. Each of its rows then draws the fit no further than to itself.
        at = np.flatnonzero(inside | (self.chances == 1))
        curves = np.where(inside[at], terms.stiffness[at] / window, np.nan_to_num(d[at] / r[at]))
        part = self.rows[at] * np.sqrt(curves)[:, None]
        return window, invert(part.T @ part + _DAMPING / window * terms.gram, support[None])[0]

    def beyond_cut(self, points: HostArray, windows: HostArray) -> tuple[HostArray, HostArray]:
        """What these rows add to each point's cut and to its gradient. The value includes the bias."""
        terms, r = self.terms, self.terms.targets - points @ self.terms.columns
        d = self._slopes(r, windows[:, None])
        short = np.where(r > 0, terms.high, terms.low)[:, self.drawn] - d[:, self.drawn]
        d *= self.chances
        return np.vecdot(d, r) + np.vecdot(short, r[:, self.drawn]), d @ self.rows

    def restraints(self, points: HostArray, windows: HostArray) -> HostArray:
        """The part of that gradient which comes from a penalty and from limits."""
        rows = self.rows[self.others]
        r = self.terms.targets[self.others] - points @ rows.T
        return np.asarray(self._slopes(r, windows[:, None], self.others) @ rows)

    def _slopes(self, r: HostArray, window: float | HostArray, rows: slice = slice(None)) -> HostArray:
        terms = self.terms
        return np.asarray(
            np.minimum(np.maximum(r * terms.stiffness[rows] / window, terms.low[rows]), terms.high[rows])
        )


def _steps(inverses: HostArray, gradients: HostArray) -> HostArray:
    """Nodes × coefficients × targets, from arrays whose first axes are nodes × targets."""
    return np.asarray(np.einsum("ikjl,ikl->ijk", inverses, gradients))
