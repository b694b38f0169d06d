"""From a fit to its standard errors, intervals and p-values."""

from __future__ import annotations

from itertools import compress

import numpy as np

from aid_regression.inference import sandwich
from aid_regression.inference.bootstrap import replicates
from aid_regression.inference.cautions import cautions, check_limits, count_zeros, listing
from aid_regression.inference.clusters import cluster_scores
from aid_regression.inference.setting import Setting, Withheld, settings
from aidcore.plugin import Fit, HostArray, InferenceSpec, LinearModel, Run, Uncertainty


def uncertainty(run: Run, fit: Fit, inference: InferenceSpec, model: LinearModel) -> Uncertainty | None:
    """`model` holds the fit's limits. What is withheld is NaN (None if all is), and a warning says why."""
    from scipy.special import stdtr, stdtrit

    assert fit.coefficients is not None
    coefficients = fit.coefficients.reshape(len(fit.names), -1)
    errors: HostArray = np.full(coefficients.shape, np.nan)
    freedom = 1
    try:
        for index, setting in enumerate(settings(run, fit, model.intercept)):
            try:
                setting.check_clock()
                check_limits(setting, model, coefficients[:, index])
                errors[:, index], freedom = _standard_errors(setting, inference, fit.names)
            except Withheld as reason:
                if not run.clock.interrupted:  # which the run itself reports
                    run.warn(f"No standard errors{setting.label}: {reason}.")
    except Withheld as reason:
        run.warn(f"No standard errors: {reason}.")
    if np.isnan(errors).all():
        return None
    errors = errors.reshape(fit.coefficients.shape)
    margins = -stdtrit(freedom, (1 - inference.level) / 2) * errors
    return Uncertainty(
        standard_errors=errors,
        lower=fit.coefficients - margins,
        upper=fit.coefficients + margins,
        p_values=2 * stdtr(freedom, -np.abs(fit.coefficients) / errors),
    )


def _standard_errors(
    setting: Setting, inference: InferenceSpec, names: tuple[str, ...]
) -> tuple[HostArray, int]:
    """One target's standard errors, and their degrees of freedom."""
    if not setting.width:
        raise Withheld("no coefficient was estimated")
    zeros = count_zeros(setting)
    if zeros == setting.count or setting.count <= setting.width:
        raise Withheld("the fit passes through every row, which leaves no errors to measure")
    scores = None if inference.cluster is None else cluster_scores(setting)
    if scores is not None and len(scores) < 2:
        raise Withheld("all rows are in one cluster. Choose a column with more values as inference.cluster")
    for caution in cautions(setting, zeros, None if scores is None else len(scores)):
        setting.run.warn(caution)

    if inference.method == "bootstrap":
        steps = replicates(setting, inference.replicates, scores is not None) - setting.point
        steps -= steps.mean(axis=0)
        rows = setting.run.rows
        if (
            np.sqrt(np.abs(np.sum(steps @ rows.gram * steps, axis=1)).max() / rows.weight)
            <= setting.zero.noise
        ):
            raise Withheld("so many rows are tied on the fit that no replicate moves it")
        root = setting.original @ steps.T / np.sqrt(len(steps) - 1)
    elif inference.method == "iid":
        root = sandwich.iid(setting, zeros)
    else:
        root = (sandwich.nid if inference.method == "nid" else sandwich.ker)(setting, scores)
    errors = np.hypot.reduce(np.abs(root), axis=1)

    # An error of zero, or of mere rounding, would claim a certainty that no sample gives.
    usable = np.isfinite(errors) & (errors > setting.resolution)
    estimated = setting.original[:, setting.model.free].any(axis=1)
    if (lost := estimated & ~usable).any():
        setting.run.warn(
            f"No standard error for {listing(compress(names, lost))}{setting.label}: "
            "the rows that decide it are too few, or tied, to show how much it varies."
        )
    freedom = setting.count - setting.width if scores is None else len(scores) - 1
    return np.where(usable, errors, np.nan), freedom
