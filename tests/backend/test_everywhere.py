"""Every built-in problem reaches the same objective wherever its rows are."""

from functools import cache

import numpy as np
import pytest

import aidcore
from aidcore.data import memory
from aidcore.registry.installed import installed
from tests.backend.places import NEEDS, ROWS, use_as_gpu


def case(problem, features="a b c", target="y", data=None, **sections):
    problem = {"kind": problem} if isinstance(problem, str) else problem
    data = {"features": features.split()} | ({"target": target} if target else {}) | (data or {})
    return {"data": data, "problem": problem, **sections}


def paper(clustering, rule, **more):
    start = {"kind": clustering, "clusters": 100}
    return case("regression", "a", "u", clustering=start, decluster=rule, **more)


CASES = {
    "awkward regression": case(
        {"kind": "regression", "quantile": 0.8},
        "a kind twice_a b",
        data={"weights": "w"},
        inference={"method": "nid"},
    ),
    "ties": case("regression", "steps kind", "whole", inference={"method": "ker"}),
    "timestamps": case("regression", "start end kind", inference={"method": "ker"}),
    "timestamps in a lasso": case({"kind": "regression", "l1_penalty": 5.0}, "start end c"),
    "validated lasso": case(
        {"kind": "regression", "l1_penalty": 250.0, "standardize": True},
        "a town kind",
        data={"weights": "w"},
        validation={"folds": 2},
    ),
    "timestamp as target": case("regression", "start c", "end"),
    "many levels": case("regression", "a town"),
    "clustered errors": case("regression", inference={"method": "ker", "cluster": "town"}),
    "bootstrap": case("regression", "a b", inference={"method": "bootstrap", "replicates": 4}),
    "subset": case({"kind": "subset", "size": 2}),
    "sphere": case({"kind": "sphere", "radius": 1.5}),
    "hyperplane": case("hyperplane", "a b y", None),
    "pca-projection": case({"kind": "pca-projection", "components": 1}, target=None, data={"weights": "w"}),
    "pca-reconstruction": case({"kind": "pca-reconstruction", "components": 1}, target=None),
    "procrustes": case("procrustes", "a b", ["u", "v"]),
    "residual-kmeans": paper("residual-kmeans", "modal-sign"),
    "kmeans": paper("kmeans", "all-signs", data={"weights": "w"}),
    "gaussian-mixture": paper("gaussian-mixture", "first-sign"),
    "hierarchical": paper("hierarchical", "isolate"),
    "projection-kmeans": case(
        {"kind": "pca-projection", "components": 1},
        "a b",
        None,
        clustering={"kind": "projection-kmeans", "clusters": 4},
        solver="markopoulos",
        decluster="modal-sign",
    ),
}
PLACES = ["strict", "streamed", "dask", *(pytest.param(name, marks=mark) for name, mark in NEEDS.items())]


def solve(name, table, **run):
    spec = CASES[name]
    run |= {"tolerance": 1e-6} if "timestamp" in name else {}
    return aidcore.solve(spec | {"data": spec["data"] | {"path": str(table)}, "run": run})


in_memory = cache(solve)


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("name", CASES)
def test_the_objective_is_the_same(name, place, table, request, monkeypatch):
    expected = in_memory(name, table)
    monkeypatch.setattr(memory, "_HOST_BLOCK", 1)
    monkeypatch.setattr("aidcore.data.rows.STORED", 0 if name == "timestamps" else 2**22)
    if place == "streamed":
        result = solve(name, table, memory=400_000)
        assert result.detected["streamed"] and not expected.detected["streamed"]
    elif place == "dask":
        result = solve(name, table, scheduler=request.getfixturevalue("scheduler"))
        assert result.device == "cpu (Dask, 2 workers)"
    else:
        gpu = use_as_gpu(monkeypatch, place)
        result = solve(name, table, device="gpu")
        assert result.device == gpu.name
    assert (result.status, result.rows, result.warnings) == (expected.status, ROWS, expected.warnings)
    assert result.objective == pytest.approx(expected.objective, rel=2 * result.spec["run"]["tolerance"])
    assert result.fits[0].clusters < ROWS / 3
    if name not in ("pca-reconstruction", "procrustes", "projection-kmeans"):
        assert result.status == "optimal"
    if "validation" in CASES[name]:
        assert result.fits[0].validation.loss == pytest.approx(expected.fits[0].validation.loss, rel=1e-6)
    if "inference" in CASES[name]:
        assert np.isfinite(expected.standard_errors).sum() >= 3
        np.testing.assert_allclose(result.standard_errors, expected.standard_errors, rtol=1e-5)


def test_no_built_in_problem_is_left_out():
    problems = installed().classes("problem")
    built_in = {kind for kind in problems if installed().origin(problems[kind]).distribution == "aidcore"}
    assert built_in == {spec["problem"]["kind"] for spec in CASES.values()}
