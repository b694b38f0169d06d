"""`solve` and `fit`: from a spec or from arrays to a result."""

from __future__ import annotations

import os
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

from aidcore.backend.gpu import working_on
from aidcore.backend.threads import block_threads
from aidcore.common.spelling import nearest
from aidcore.contracts.base import Plugin
from aidcore.errors import SpecError
from aidcore.job import Job
from aidcore.plan import make_plan, plugin_class
from aidcore.reading.arguments import is_formula
from aidcore.reading.arrays import table_from_arrays
from aidcore.registry.validation import FIT_KEYWORDS
from aidcore.result import Result
from aidcore.spec.data import FILE_FORM, DataSpec, without_file
from aidcore.spec.options import validate
from aidcore.spec.sections import InferenceSpec, RunSpec, Spec, ValidationSpec

_NOT_GIVEN: Any = MappingProxyType({})  # unlike None, no caller can mean it for a problem's own option


def solve(spec: str | os.PathLike[str] | Mapping[str, Any] | Spec) -> Result:
    """Read the table that a spec names, and solve its problem.

    Parameters
    ----------
    spec : path, dict or Spec
        A TOML or JSON file, a dict of its sections, or a `Spec`. `data.path` is relative to the spec's file,
        or to the current folder if there is no file.

    Returns
    -------
    Result
        The fits, with what was proved about each. A run that reaches a limit returns too: see its `status`.

    Raises
    ------
    AidError
        If the spec, the table or the device cannot be used.
    Interrupted
        On Ctrl-C. Its `result` holds the best fits so far.

    Examples
    --------
    >>> import aidcore
    >>> data = {"path": "specs/data/engel.csv", "target": "foodexp"}
    >>> result = aidcore.solve({"data": data, "problem": {"kind": "regression", "quantile": 0.9}})
    >>> result.status, result.coefficients.round(2).tolist()
    ('optimal', [67.35, 0.69])
    """
    from aidcore.spec.files import load_spec

    return Job.of(load_spec(spec)).execute()


def fit(
    problem: Any,
    features: Any,
    target: Any = None,
    /,
    *,
    weights: Any = None,
    clustering: Any = None,
    decluster: Any = None,
    solver: Any = None,
    data: Any = _NOT_GIVEN,
    run: Mapping[str, Any] | None = None,
    inference: Mapping[str, Any] | None = None,
    validation: Any = _NOT_GIVEN,
    **options: Any,
) -> Result:
    """Fit arrays or a data frame. The inputs are never changed.

    Parameters
    ----------
    problem : str, dict or Problem
        A kind such as "regression", a dict of `kind` and options, or a plugin's class or instance.
    features : array or data frame
        Rows × features: an array of any array-API library, lists, a SciPy sparse matrix, or a pandas or
        polars frame. A frame's text columns are categorical.
    target : array or str, optional
        A value for each row, or rows × targets. With a frame, it may name columns of that frame, or be a
        formula such as "log(wage) ~ age + sector". A column of that very name wins.
    weights : array or str, optional
        A weight of zero or more for each row, or the name of a frame's column.
    clustering, decluster, solver : optional
        Other plugins than the problem's defaults, each given in the same ways as `problem`.
    data : dict, optional
        The keys of a spec's `data` section that are not about files, such as `missing`, `features`,
        `categorical`, `derived` and `filter`. An array's columns are called x1, x2 and so on.
    run : dict, optional
        The keys of a spec's `run` section, such as `time_limit`, `tolerance` and `seed`.
    inference : dict, optional
        The keys of a spec's `inference` section. Even an empty dict asks for standard errors. Its `cluster`
        is a label for each row, or the name of a frame's column.
    validation : dict, optional
        The keys of a spec's `validation` section. Even an empty dict asks for cross-validation. Its `folds`
        is a number, a label for each row, or the name of a frame's column.
    **options
        The problem's options, such as `quantile=0.9`. `aid plugins` lists them.

    Returns
    -------
    Result
        The fits, with what was proved about each. A run that reaches a limit returns too: see its `status`.

    Raises
    ------
    AidError
        If the options, the data or the device cannot be used.
    Interrupted
        On Ctrl-C. Its `result` holds the best fits so far.

    Examples
    --------
    Four rows lie on the line 1 + 2x. The outlier does not move the median regression off that line.

    >>> import aidcore
    >>> result = aidcore.fit("regression", [0, 1, 2, 3, 4], [1, 3, 50, 7, 9])
    >>> result.status, round(result.objective, 6), result.coefficients.round(6).tolist()
    ('optimal', 45.0, [1.0, 2.0])
    """
    if "target" in options and target is None:
        target = options.pop("target")
    if "kind" in options:
        raise SpecError("kind: give the problem as the first argument, not as a keyword.")
    settings = validate(RunSpec, {} if run is None else run, "run")
    groups = (
        inference.get("cluster") if isinstance(inference, Mapping) else getattr(inference, "cluster", None)
    )
    if isinstance(inference, Mapping) and not isinstance(groups, str | None):
        inference = {**inference, "cluster": "(array)"}
    errors = None if inference is None else validate(InferenceSpec, inference, "inference")
    section = problem if isinstance(problem, Mapping) else {"kind": problem}
    if data is not _NOT_GIVEN and "data" in plugin_class("problem", section.get("kind")).model_fields:
        options["data"], data = data, None
    if (
        validation is not _NOT_GIVEN
        and "validation" in plugin_class("problem", section.get("kind")).model_fields
    ):
        options["validation"], validation = validation, None
    folds, labels = _validation(None if validation is _NOT_GIVEN else validation)
    keys = None if data is None or (isinstance(data, Mapping) and not data) else without_file(data)
    if is_formula(target, features, keys):
        if keys and keys.formula is not None:
            raise SpecError("data.formula: it is also given as an argument of fit. Give it once.")
        keys, target = without_file({**(data or {}), "formula": target}), None
    if options:
        _check_keywords(plugin_class("problem", section.get("kind")), options)
    plan = make_plan(
        {**section, **options}, clustering, decluster, solver, errors, keys.formula if keys else None
    )
    plan.check_validation(folds, errors)
    groups, role = (groups, "clusters") if labels is None else (labels, "folds")
    if keys and target is None:
        plan.check_data(keys)
    else:
        plan.check_targets(int(target is not None), "target")
    # From here already: one threaded product would leave a BLAS thread spinning on a core that passes need.
    with block_threads(settings.threads), working_on(features):
        table = table_from_arrays(features, target, weights, groups, keys, plan.intercept, role)
        plan.check_targets(len(table.columns.targets), "target")
        return Job(plan, settings, errors, table, data=keys, validation=folds).execute()


def _validation(section: Any) -> tuple[ValidationSpec | None, Any]:
    """The section, and the fold labels or their column's name if it gives either."""
    folds = section.get("folds") if isinstance(section, Mapping) else None
    if isinstance(folds, list | tuple | range) or len(getattr(folds, "shape", ())) > 0:
        return validate(ValidationSpec, {**section, "folds": "(array)"}, "validation"), folds
    spec = None if section is None else validate(ValidationSpec, section, "validation")
    return spec, spec.folds if spec and isinstance(spec.folds, str) else None


def _check_keywords(problem: type[Plugin], options: Mapping[str, Any]) -> None:
    """A keyword that the problem does not know may have been meant for `fit` itself."""
    for name in options.keys() - problem.model_fields.keys():
        if name in RunSpec.model_fields:
            raise SpecError(f"{name}: this is run.{name}. Give it as run={{{name!r}: ...}}.")
        if name in ValidationSpec.model_fields:
            raise SpecError(f"{name}: this is validation.{name}. Give it as validation={{{name!r}: ...}}.")
        if name in DataSpec.model_fields and name not in ("target", "path", *FILE_FORM):
            raise SpecError(f"{name}: this is data.{name}. Give it as data={{{name!r}: ...}}.")
        if near := nearest(name, [*problem.model_fields, *FIT_KEYWORDS, "data", "validation"]):
            raise SpecError(f"{name}: unknown keyword. Did you mean {near!r}?")
