import json
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import polars as pl
import pytest

import aidcore
from aidcore import AidError, Interrupted, PluginError, SpecError
from aidcore.job import Job
from aidcore.plugin import Fit, LinearModel, Problem, create, optimize
from tests.cli.running import ENGEL, ENGEL_OBJECTIVE, write_spec

FRAME = pl.read_csv(ENGEL)
A, B = FRAME.select("income").to_numpy(), FRAME["foodexp"].to_numpy()


class ThroughOrigin(Problem):
    """A problem that no package offers."""

    kind = "through-origin"
    fits: int = 1
    stop_after: int | None = None

    def needs(self, solver):
        return frozenset({"linear"})

    def defaults(self, solver):
        return {"clustering": "none", "decluster": "isolate", "solver": "interior-point"}

    def solve(self, run):
        for done in range(self.fits):
            if done == self.stop_after:
                raise KeyboardInterrupt
            yield Fit.of(optimize(run, LinearModel(names=run.columns.names)), run.columns.names)


def test_cross_validation_leaves_a_text_option_as_it_is():
    seen = []

    class Labelled(ThroughOrigin):
        label: str = "plain"

        def solve(self, run):
            seen.append(self.label)
            yield replace(next(super().solve(run)), parameters={"label": self.label})

        def held_out_loss(self, fit, block):
            return abs(block.residuals(fit.coefficients[:, None])[:, 0])

    aidcore.fit(Labelled(), A, B, validation={"folds": 2})
    assert seen == ["plain"] * 3


def test_a_spec_is_a_path_a_dict_or_a_spec(tmp_path, monkeypatch):
    path = write_spec(tmp_path)
    results = [aidcore.solve(path), aidcore.solve(str(path))]
    monkeypatch.chdir(tmp_path)
    sections = json.loads(path.read_text())
    results += [aidcore.solve(sections), aidcore.solve(aidcore.Spec(**sections))]
    assert [result.objective for result in results] == pytest.approx([ENGEL_OBJECTIVE] * 4)
    assert sections == json.loads(path.read_text())
    with pytest.raises(SpecError, match="a file's path, a dict or a Spec"):
        aidcore.solve(3)


def test_fit_takes_arrays_and_frames():
    results = [
        aidcore.fit("regression", A, B),
        aidcore.fit("regression", FRAME, "foodexp"),
        aidcore.fit("regression", pd.read_csv(ENGEL), target="foodexp"),
    ]
    for result in results:
        assert (result.status, result.rows) == ("optimal", 235)
        assert result.coefficients == pytest.approx([81.48224742, 0.56018055])


def test_options_may_be_numpy_values():
    result = aidcore.fit("regression", A, B, quantile=np.array([0.25, 0.5]), run={"seed": np.int64(1)})
    assert [fit.parameters for fit in result.fits] == [{"quantile": 0.25}, {"quantile": 0.5}]
    with pytest.raises(AidError, match="holds 2 fits"):
        _ = result.objective


def test_a_plugin_needs_no_package():
    expected = aidcore.fit("regression", A, B, intercept=False).objective
    solver = create("solver", "interior-point")
    for choice in (ThroughOrigin, ThroughOrigin(), {"kind": ThroughOrigin}):
        result = aidcore.fit(choice, A, B, solver=solver, decluster=type(create("decluster", "all-signs")))
        assert result.objective == pytest.approx(expected)
    assert result.predict(A) == pytest.approx(A @ result.coefficients)
    assert len(aidcore.fit(ThroughOrigin(fits=2), A, B, stop_after=5).fits) == 2


class Unfinished(Problem):
    kind = "unfinished"


@pytest.mark.parametrize(
    ("arguments", "keywords", "message"),
    [
        (("regression", A), {}, "needs a target"),
        (("hyperplane", A, B), {}, "takes no target"),
        (("regression", A, B), {"solver": ThroughOrigin}, "is a problem plugin, not a solver plugin"),
        (("regression", A, B), {"clustering": ThroughOrigin()}, "not a clustering plugin"),
        (("regression", A, B), {"solver": dict}, "must be a name"),
        ((Unfinished, A, B), {}, r"lacks `defaults\(\)`, `needs\(\)`, `solve\(\)`"),
        (("regression", A, B), {"time_limit": 1}, r"run\.time_limit"),
        (("regression", A, B), {"weight": B}, "Did you mean 'weights'"),
        (("regression", A, B), {"run": "fast"}, "run: must be a table"),
        ((ThroughOrigin, A, B), {"inference": {}}, "no theory of standard errors"),
    ],
)
def test_a_bad_call_is_explained(arguments, keywords, message):
    with pytest.raises(SpecError, match=message):
        aidcore.fit(*arguments, **keywords)


def test_a_problem_that_gives_no_fit_is_at_fault():
    with pytest.raises(PluginError, match="gave no fit"):
        aidcore.fit(ThroughOrigin, A, B, fits=0)


def test_clusters_are_a_column_or_an_array_of_labels():
    labels = np.array(list("abcdefghijklmnopqrstuvwxyz"))[np.arange(235) % 26]
    by_array = aidcore.fit("regression", A, B, inference={"cluster": labels})
    by_name = aidcore.fit(
        "regression", FRAME.with_columns(town=labels), "foodexp", inference={"cluster": "town"}
    )
    assert by_array.standard_errors == pytest.approx(by_name.standard_errors)
    assert by_array.standard_errors != pytest.approx(
        aidcore.fit("regression", A, B, inference={}).standard_errors
    )


def test_the_resolved_spec_runs_again_from_any_folder(tmp_path):
    problem = {"quantile": [0.3, 0.6], "bounds": {"income": {"max": 0.5}}}
    first = aidcore.solve(write_spec(tmp_path, problem=problem, run={"memory": "1GB"}))
    (tmp_path / "elsewhere").mkdir()
    again = tmp_path / "elsewhere" / "spec.json"
    again.write_text(json.dumps(json.loads(first.to_json())["spec"]))
    second = aidcore.solve(again)
    assert second.spec == first.spec
    assert first.spec["run"] == {"tolerance": 1e-9, "seed": 0, "memory": 10**9}
    assert [fit.objective for fit in second.fits] == [fit.objective for fit in first.fits]


def test_a_callback_is_recorded_by_name_and_never_comes_from_a_file(tmp_path):
    def nothing(model):
        pass

    data = {"path": ENGEL, "target": "foodexp"}
    result = aidcore.solve({"data": data, "problem": {"kind": "regression", "callback": nothing}})
    result.save(tmp_path / "result.json")
    stored = aidcore.Result.load(tmp_path / "result.json")
    assert stored.spec["problem"]["callback"] == {"python": nothing.__qualname__}
    assert stored.predict(ENGEL) == pytest.approx(result.predict(ENGEL))
    with pytest.raises(SpecError, match="must be a Python function"):
        aidcore.solve(stored.spec)


def test_ctrl_c_between_fits_keeps_those_that_were_finished():
    with pytest.raises(Interrupted) as stopped:
        aidcore.fit(ThroughOrigin, A, B, fits=3, stop_after=2)
    result = stopped.value.result
    assert (result.status, [fit.status for fit in result.fits]) == ("interrupted", ["optimal"] * 2)


def test_ctrl_c_in_a_loop_keeps_its_best_fit(monkeypatch):
    solver = type(create("solver", "interior-point"))
    original, calls = solver.solve, []

    def solve(*arguments):
        calls.append(1)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return original(*arguments)

    monkeypatch.setattr(solver, "solve", solve)
    with pytest.raises(KeyboardInterrupt) as stopped:
        aidcore.fit("regression", A, B, clustering={"kind": "kmeans", "clusters": 4}, decluster="all-signs")
    result = pickle.loads(pickle.dumps(stopped.value)).result
    assert result.status == "interrupted"
    assert result.bound < ENGEL_OBJECTIVE < result.objective
    assert result.objective == pytest.approx(np.abs(B - result.predict(A)).sum())


def test_ctrl_c_while_reading_gives_an_empty_result(tmp_path, monkeypatch):
    def table(job):
        raise KeyboardInterrupt

    monkeypatch.setattr(Job, "table", table)
    with pytest.raises(Interrupted) as stopped:
        aidcore.solve(write_spec(tmp_path))
    assert (stopped.value.result.status, stopped.value.result.fits) == ("interrupted", ())
