"""What to show of a result that has too many fits or coefficients for a screen."""

from __future__ import annotations

from dataclasses import replace
from itertools import compress

import numpy as np

from aidcore.common.text import counted
from aidcore.contracts.fit import Fit

_FEW = 6  # fits that go side by side on a screen


def best_fits(fits: list[Fit]) -> list[Fit]:
    """Those that cross-validation chose, one for each quantile."""
    return [fit for fit in fits if fit.validation and fit.validation.best]


def worth_showing(fits: list[Fit], most_names: int) -> tuple[list[Fit], list[str]]:
    """Of many validated fits the best, and of too many coefficients those in use; with notes that say so."""
    notes = []
    if len(fits) > _FEW and (best := best_fits(fits)) and len(best) < len(fits):
        notes.append(f"Not shown: the coefficients of {counted(len(fits) - len(best), 'other fit')}.")
        fits = best
    names = fits[0].names if fits else ()
    if len(names) > most_names and all(fit.names == names and not fit.uncertainty for fit in fits):
        used = np.any([_in_use(fit) for fit in fits], axis=0)
        if used.any() and not used.all():
            notes.append(f"Not shown: {counted(len(names) - int(used.sum()), 'coefficient')} of zero.")
            kept = tuple(compress(names, used))
            fits = [replace(fit, names=kept, coefficients=_values(fit)[used]) for fit in fits]
    return fits, notes


def slopes_in_use(fit: Fit) -> int:
    return int(_in_use(fit)[int(fit.names[:1] == ("intercept",)) :].sum())


def _in_use(fit: Fit) -> np.ndarray:
    """A mask of the names whose coefficient is not zero in some output."""
    return np.asarray(_values(fit).any(axis=1) if fit.outputs else _values(fit) != 0)


def _values(fit: Fit) -> np.ndarray:
    return np.asarray(fit.coefficients)
