"""From a model to its first partition: fit growing samples, then all rows, and keep a band of them."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from aidcore.backend.arrays import Array, HostArray
from aidcore.contracts.linear import LinearModel
from aidcore.contracts.partition import Labelling, Shortcut
from aidcore.contracts.run import Run
from aidcore.data.band import Band
from aidcore.data.block import Block
from aidcore.data.memory import is_on_host
from aidcore.data.rows import Rows
from aidcore.engine.band.bins import Bins, label_by_bin
from aidcore.engine.band.descent import ALWAYS_ALONE, Descent, Guess
from aidcore.engine.band.survey import Survey
from aidcore.engine.band.undecided import gradient_of

# Rows in a band, as a + b·columns. The least applies. A level needs some 20 rows, and the more columns there
# are, the more evenly they share the rows and the dearer each row is to the solver.
_SIZE = (150, 20)
_EVEN_SIZES = (_SIZE, (500, 8), (1000, 3))
_FEW_ROWS = 1500  # the solver is done with so few sooner than a descent is
_IN_WINDOW = 0.6  # of the band's rows
_PAST_WINDOW = 1.3  # the least reach, in windows
_CROWDED = 3  # times the band's size
_SAMPLE_WINDOW = 3  # times √(columns·rows): a window that adds little to a sample's own error


def find_band(
    run: Run,
    model: LinearModel,
    start: HostArray | None = None,
    *,
    size: int | None = None,
    outside: HostArray | None = None,
) -> Labelling:
    """Plan a partition with the rows near a linear model's optimum alone, and the rest in two clusters.

    It finds that optimum roughly, mostly from samples. If many rows are tied on it, they share some clusters.

    Parameters
    ----------
    run : Run
        Its `rows`, which have one target, are those to label.
    model : LinearModel
        Its penalty and its convex restrictions are heeded.
    start : numpy.ndarray, optional
        A guess at the solution.
    size : int, optional
        About how many rows to leave alone. By default, some hundreds and 3 to 20 for each coefficient.
    outside : numpy.ndarray, optional
        For rows that are themselves a band around `start`: the sums of all others, from `Band.split`.

    Examples
    --------
    >>> from aidcore.plugin import Clustering, find_band
    >>> class WideBand(Clustering):
    ...     kind = "wide-band"
    ...
    ...     def cluster(self, run, model, start):
    ...         return find_band(run, model, start, size=5000)
    """
    width = len(model.free)
    even_size = min(least + each * width for least, each in _EVEN_SIZES)
    if run.rows.count <= (size or max(2 * even_size, _FEW_ROWS)):
        return Labelling.all_alone()
    if not width:
        return Labelling(Band(np.zeros(len(model.names)), -1.0), 2)
    with np.errstate(all="ignore"):  # a step that overflows is dropped
        survey = Survey(run, model, is_part=outside is not None)
        if not size:
            uneven_size = min(_SIZE[0] + _SIZE[1] * width, run.rows.count // 2)
            size = even_size if survey.projections is None else uneven_size
        if outside is not None and start is not None:
            descent = Descent(survey, run.rows, Guess(start[:, 0]), gradient_of(outside, model.loss))
        else:
            guess = Guess(survey.first_point(start))
            for sample in survey.samples:
                guess = _fit_sample(survey, sample, guess)
            descent = Descent(survey, run.rows, guess)
        return _labelling(descent, size, settled=descent.run(_IN_WINDOW * size, final=True))


def _fit_sample(survey: Survey, sample: Rows, guess: Guess) -> Guess:
    descent, count, width = Descent(survey, sample, guess), sample.count, survey.width
    wanted = max(min(_SAMPLE_WINDOW * math.sqrt(width * count), survey.tail * count), _SAMPLE_WINDOW * width)
    settled = descent.run(wanted, final=False)
    if descent.hessian is not None:
        survey.learn(descent.hessian)
    if not settled:
        return Guess(descent.x, guess.fitted_to or count)
    return Guess(descent.x, count, descent.window if descent.is_tied else 0.0)


def _labelling(descent: Descent, size: int, settled: bool) -> Labelling:
    """A band of about `size` rows if the descent has `settled`, and otherwise as wide as it must be."""
    survey, undecided, scores = descent.survey, descent.undecided, descent.repeats
    reach = descent.expected
    if scores is None:
        least = max(undecided.reach(size), _PAST_WINDOW * descent.window)
        # However many rows this takes in: a band that cuts through ties costs many rounds.
        reach, size = (least, size) if settled else (max(least, reach), 2 * size)
        if undecided.within(reach) > _CROWDED * size:
            scores = undecided.distinct_scores(descent.x, reach, 2 * size)[0]
            scores = scores[:: 1 + len(scores) // (2 * size)]
    band, point = survey.band(descent.x, reach, ALWAYS_ALONE), survey.model.snap(descent.x[:, None])
    label: Callable[[Block], Array] = band
    count, rows = 2, survey.run.rows
    if scores is not None:
        bins = Bins(scores)
        label, count = partial(label_by_bin, band, bins), count + bins.count
    if is_on_host(rows) and (divisions := undecided.covering(descent.x, reach).divisions):
        label = Shortcut(label, rows, divisions)
    return Labelling(label, count, point)
