"""The steps of a fit by projection: a point, a bound, and whichever proof is in reach."""

from __future__ import annotations

import math

import numpy as np

from aid_orthogonal.caps import search_caps
from aid_orthogonal.linalg import TINY, lengths, polar, principal_axes
from aid_orthogonal.models import Projection, rotation_chart
from aid_orthogonal.projection.ascent import best_of_many, nie
from aid_orthogonal.projection.branching import MOST_DIMENSIONS, ConeSearch, essential_dimensions
from aid_orthogonal.projection.dispersion import Unsettled
from aid_orthogonal.projection.enumeration import Enumeration
from aid_orthogonal.projection.frames import Frames
from aid_orthogonal.projection.spectral import Spectrum, spectral_bound
from aid_orthogonal.search import Search, alone
from aidcore.plugin import HostArray, Outcome, optimize

_EASY = 5  # columns in which the cones find the optimum sooner than many starts would
_QUICK = 3e8  # an enumeration that is done at once
_ENUMERATED_ROWS = 2000
_FRAME_ROWS = 200_000
_CLIMBS = 60  # passes


def search_projection(search: Search[Projection], aggregate: bool) -> Outcome:
    """The default. `aggregate` lets the cones sum the rows whose sign is settled."""
    model, budget = search.model, search.budget
    easy = model.components == 1 and model.width <= _EASY
    with search.ledger:
        rows = search.sample.features
        start = principal_axes(rows, model.components)
        search.offer(nie(rows, start, budget.share(0.02)))
        spectrum = _sampled_axes(search) if easy else None
        put_off = spectrum is not None
        spectrum = spectrum or _bound(search, passes=1 if easy else 4)
        if not easy:
            _improve(search, start)
        _prove(search, spectrum, aggregate)
        if put_off and not search.ledger.proved:
            _bound(search, passes=4)
        if easy:
            _improve(search, start)
    return search.ledger.outcome()


def loop_projection(search: Search[Projection]) -> Outcome:
    """The loop alone, with the run's clustering and solver, beside a bound that owes nothing to either."""
    run, ledger = search.run, search.ledger
    with ledger:
        spectrum = spectral_bound(search, search.budget.share(0.1), passes=4)
        bound = spectrum.bound if isinstance(spectrum, Spectrum) else spectrum
        outcome = optimize(run, search.model, bound=bound)
        if outcome.point is not None:
            return outcome
        search.offer(principal_axes(search.sample.features, search.model.components))
        search.step(bound)
    return ledger.outcome()


def _sampled_axes(search: Search[Projection]) -> Spectrum | None:
    """The sample's axes, which save a pass and prove nothing. None if some may be negligible on all rows."""
    rows = search.sample.features
    if search.whole:
        return None
    axes = principal_axes(rows / np.sqrt(lengths(rows) + TINY)[:, None], rows.shape[1])
    axes = np.linalg.qr(np.hstack([search.point, axes[:, 1:]]))[0]
    spreads = np.abs(rows @ axes).sum(axis=0)
    if spreads.min() <= 0.01 * spreads.max():
        return None
    return Spectrum(math.inf, axes, np.full(len(axes), math.inf), axes)


def _bound(search: Search[Projection], passes: int) -> Spectrum | None:
    found = spectral_bound(search, search.budget.share(0.02 if passes == 1 else 0.15), passes)
    search.step(found.bound if isinstance(found, Spectrum) else found)
    return found if isinstance(found, Spectrum) else None


def _improve(search: Search[Projection], start: HostArray) -> None:
    """Many starts on the sample, and then the fixed point on all rows."""
    if not search.budget:
        return
    search.offer(best_of_many(search.sample.features, start, search.random, search.budget.share(0.4)))
    if not search.whole:
        rows, point, value = Unsettled(search.run.rows, np.zeros(len(start))), search.point, 0.0
        for _ in range(_CLIMBS):
            pull = rows.pull(point)
            before, value, point = value, float((pull * point).sum()), polar(pull)
            if value - before <= 1e-8 * value or search.ledger.limit:
                break
        search.offer(point)
    search.step()


def _prove(search: Search[Projection], spectrum: Spectrum | None, aggregate: bool) -> None:
    model, budget = search.model, search.budget
    if not budget:
        return
    listing = None
    if search.whole and search.block.count <= _ENUMERATED_ROWS:
        listing = Enumeration(search.sample.features, model.components)
    dimensions = math.inf if spectrum is None else essential_dimensions(search, spectrum)
    branches = dimensions <= MOST_DIMENSIONS if model.components == 1 else model.width <= 3
    if listing is not None and listing.size.work <= (_QUICK if dimensions <= 6 and branches else budget.left):
        _enumerate(search, listing)
    elif branches and spectrum is not None and model.components == 1:
        ConeSearch(search, spectrum, budget, aggregate).run()
    elif branches and search.run.rows.count <= _FRAME_ROWS:
        _branch_on_frames(search)
    elif listing is not None and listing.size.listing_work <= budget.left / 2:
        _enumerate(search, listing)  # pruning may yet bring it within the budget


def _enumerate(search: Search[Projection], listing: Enumeration) -> None:
    point, bound = listing.solve(search.point, search.budget)
    search.offer(point)
    search.step(bound)


def _branch_on_frames(search: Search[Projection]) -> None:
    model, rows = search.model, alone(search.run.rows.collect()).features
    frames = Frames(rows, search.point, search.budget)

    def report(bound: float) -> None:
        if frames.point is not search.point:
            search.offer(frames.point)
        search.step(-bound, len(rows))

    charts = [rotation_chart(model.width)[..., : model.components]]
    search_caps(charts, frames, 0.9 * search.ledger.allowance, search.budget, report)
