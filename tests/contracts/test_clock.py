"""The time limit and Ctrl-C at each stage. The tests move the clock, and nothing is timed."""

import _thread
import math
import sys
import threading

import numpy as np
import pytest
from scipy.linalg import lapack

import aidcore
from aidcore.backend.waiting import OutOfTime, left_behind
from aidcore.data import memory
from aidcore.engine.loop import Loop
from aidcore.plugin import Clock, Clustering, Partition, Solution, cholesky, create
from aidcore.result.summary import verdict

INTERIOR = type(create("solver", "interior-point"))
BAND = type(create("clustering", "band"))
REGRESSION = type(create("problem", "regression"))


def table(rows, width):
    random = np.random.default_rng(0)
    features = random.normal(size=(rows, width))
    return features, features.sum(axis=1) + random.normal(size=rows)


TALL, WIDE = table(30_000, 2), table(700, 470)


@pytest.fixture
def expire(monkeypatch):
    """Puts every clock a minute past its limit."""
    return lambda: monkeypatch.setattr(Clock, "_late", 60.0)


@pytest.fixture
def stuck():
    """Stands for a long call into compiled code: on another thread, no exception ends the wait."""
    release = threading.Event()
    yield lambda: release.wait(120)
    release.set()
    assert all(call.wait(60) for call in left_behind())


@pytest.fixture(params=["time_limit", "interrupted"])
def stopped_fit(request, monkeypatch, expire, stuck):
    """Fits WIDE. `owner.method` first does `before`, and then sticks as the limit or Ctrl-C comes."""

    def fit(owner, method, before=lambda *given: None, **options):
        def stick(*given, **named):
            before(*given)
            expire() if request.param == "time_limit" else _thread.interrupt_main()
            stuck()

        monkeypatch.setattr(owner, method, stick)
        try:
            result = aidcore.fit("regression", *WIDE, **options)
        except aidcore.Interrupted as interrupted:
            result = interrupted.result
        assert result.status == request.param and len(left_behind()) == 1
        return result

    return fit


def assert_kept(result, point):
    assert np.array_equal(result.coefficients, point[:, 0])
    assert result.objective == pytest.approx(np.abs(WIDE[1] - point[0] - WIDE[0] @ point[1:, 0]).sum())


GUESS = np.ones((471, 1))


def test_a_stuck_factorisation_in_the_set_up_is_left_behind(stopped_fit):
    result = stopped_fit(np.linalg, "cholesky")
    if result.status == "time_limit":
        assert_kept(result, np.zeros((471, 1)))


def test_a_problem_that_is_cut_off_before_its_first_fit_says_so(monkeypatch, expire):
    monkeypatch.setattr(REGRESSION, "solve", lambda self, run: expire() or run.clock.within_limit(list))
    result = aidcore.fit("regression", *TALL)
    assert (result.status, result.coefficients, result.complete) == ("time_limit", None, True)
    assert "No feasible fit" in verdict(result)[0]


@pytest.mark.parametrize(("clustering", "rows"), [("none", 3000), ("band", 30_000)])
def test_the_built_in_plugins_offer_their_points_as_they_go(monkeypatch, clustering, rows):
    offered = []
    monkeypatch.setattr(Loop, "offer", lambda self, point: offered.append(point))
    if clustering == "band":  # so that every offer is the clustering's
        monkeypatch.setattr(INTERIOR, "solve", lambda *given: Solution(None))
    aidcore.fit("regression", *table(rows, 150), clustering=clustering)
    assert offered[-1][1:] == pytest.approx(1, abs=0.15)


def test_a_wide_cholesky_factor_is_that_of_lapack():
    matrix = WIDE[0].T @ WIDE[0]
    factor = cholesky(matrix)
    assert np.allclose(factor, lapack.dpotrf(matrix)[0]) and cholesky(-matrix) is None
    assert np.allclose(cholesky(matrix[:5, :5]), factor[:5, :5]) and cholesky(-matrix[:5, :5]) is None


def test_a_stuck_clustering_leaves_its_last_guess(stopped_fit):
    assert_kept(stopped_fit(BAND, "cluster", lambda self, run, *_: run.offer(GUESS)), GUESS)


def test_a_stuck_solver_leaves_its_last_point(stopped_fit):
    assert_kept(stopped_fit(INTERIOR, "solve", lambda *given: given[-1].offer(GUESS)), GUESS)


def test_stuck_standard_errors_leave_the_fit(stopped_fit):
    result = stopped_fit(REGRESSION, "infer", inference={})
    assert result.fits[0].status == "optimal" and "No standard errors" in result.warnings[-1]


def test_a_pass_stops_at_its_next_block_and_a_fit_is_left(monkeypatch, expire):
    monkeypatch.setattr(memory, "_HOST_BLOCK", 1)
    blocks = []

    class Slow(Clustering):
        kind = "slow"

        def cluster(self, run, model, start):
            run.rows.reduce(lambda block: blocks.append(expire()))

    result = aidcore.fit("regression", *TALL, clustering=Slow, run={"threads": 1})
    assert (len(blocks), result.status) == (1, "time_limit")
    assert result.objective == pytest.approx(np.abs(TALL[1] - result.predict(TALL[0])).sum())


def test_fits_that_are_not_reached_are_left_out_with_a_warning(monkeypatch, expire):
    of = Partition.of
    monkeypatch.setattr(Partition, "of", lambda *given: expire() or of(*given))
    result = aidcore.fit("regression", *TALL, quantile=[0.2, 0.5, 0.8])
    (fit,) = result.fits
    assert (fit.status, fit.parameters) == ("time_limit", {"quantile": 0.2}) and fit.objective > 0
    assert "left out" in result.warnings[-1]


def test_a_small_fit_changes_no_thread(monkeypatch):
    solve, threads = INTERIOR.solve, set()
    monkeypatch.setattr(INTERIOR, "solve", lambda *given: threads.add(threading.get_ident()) or solve(*given))
    assert aidcore.fit("regression", *TALL, run={"time_limit": 600}).status == "optimal"
    assert threads == {threading.get_ident()}


def test_compiled_code_hands_over_what_it_has_when_cancelled():
    cancelled = threading.Event()
    assert Clock(0).wait_for(lambda: cancelled.wait(120) and "best", cancelled.set) == "best"


def test_compiled_code_that_will_not_stop_is_left_behind(stuck):
    with pytest.raises(OutOfTime):
        Clock(0).wait_for(stuck, lambda: None)
    assert len(left_behind()) == 1


def test_python_code_that_is_given_up_does_not_run_on():
    ended = threading.Event()

    def spin():
        try:
            while True:
                pass
        finally:
            ended.set()

    with pytest.raises(OutOfTime):
        Clock(0)._wait_for(spin, operations=math.inf)
    assert ended.wait(60)


def test_an_import_is_not_broken_off(tmp_path, monkeypatch):
    (tmp_path / "slow_import.py").write_text("import time\ntime.sleep(1.3)\n")
    monkeypatch.syspath_prepend(tmp_path)
    Clock(0)._wait_for(lambda: __import__("slow_import"), operations=math.inf)
    assert sys.modules.pop("slow_import")
