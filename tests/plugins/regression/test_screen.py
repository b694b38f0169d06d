"""The parts of the subset search that decide nodes without solving them."""

import itertools

import numpy as np
import polars as pl
import pytest

import aidcore
from aid_regression.search import newton, subsets
from aid_regression.search.screen import Screen
from aidcore.cli.progress import _activity
from aidcore.plugin import Aggregate, Audit, LinearModel, Loss, compiled_kernels
from tests.plugins.regression import reference
from tests.plugins.regression.collinear import check_collinear


def correlated(count, width, seed=0):
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(count, width)) + rng.normal(size=(count, 3)) @ rng.normal(size=(3, width))
    return features, features @ rng.choice([-1, 1], width) + 3 * rng.standard_t(4, count)


def counted(monkeypatch, owner, name):
    calls, function = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *arguments: calls.append(arguments) or function(*arguments))
    return calls


def restricted_nodes():
    """A screen with weights, a quantile, a penalty, a bound and a rare column; and its supports' optima."""
    features, target = correlated(150, 5)
    features[:, 4] = np.arange(150) < 2
    design, weights = reference.with_ones(features), np.linspace(0.5, 2, 150)
    lower = np.where(np.arange(6) == 1, 0.0, -np.inf)
    model = LinearModel(
        names=tuple("abcdef"),
        intercept=True,
        loss=Loss.quantile(0.7),
        l1_penalty=0.1,
        bounds=(lower, np.full(6, np.inf)),
    )
    supports = np.array([(True, *mask) for mask in itertools.product([False, True], repeat=5)])[1::2]
    optima = [
        reference.restricted_optimum(design * support, target, 0.7, weights, 0.1, (-np.eye(6)[1:2], [0.0]))
        for support in supports
    ]
    aggregate = Aggregate(design * weights[:, None], (target * weights)[:, None], weights)
    return Screen(aggregate, model, None), supports, np.array(optima)


@pytest.mark.skipif(not compiled_kernels("aid_regression.search._newton"), reason="the kernel is not built")
def test_the_kernel_and_its_reference_take_the_same_steps(monkeypatch):
    screen, supports, optima = restricted_nodes()
    cutoffs, accuracies = optima * np.resize([0.98, 1.02, 2.0], len(optima)), optima * 1e-2
    arguments = screen.terms[0], supports, np.ones(supports.shape), cutoffs, accuracies
    compiled = *newton.judge(*arguments), newton.invert(screen.terms[0].gram, supports)
    monkeypatch.setenv("AID_KERNELS", "reference")
    expected = *newton.judge(*arguments), newton.invert(screen.terms[0].gram, supports)
    for ours, theirs in zip(compiled, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-9)


def test_a_node_is_pruned_just_below_its_optimum_and_never_above_it():
    screen, supports, optima = restricted_nodes()
    for share in (0.97, 1.000001):
        found = newton.judge(screen.terms[0], supports, 0.0 * supports, share * optima, 0 * optima)
        bounds = screen.audit.bounds(found.duals, supports)
        assert (bounds <= optima * (1 + 1e-12)).all() and (bounds >= 0.97 * optima).all()


def test_the_audit_believes_no_dual_point_that_does_not_balance():
    screen, supports, optima = restricted_nodes()
    duals = newton.judge(screen.terms[0], supports, 0.0 * supports, optima, 0 * optima).duals
    for push in 10.0 ** np.arange(-8, 2):
        assert (screen.audit.bounds(duals + push * screen.audit.targets.T, supports) <= optima).all()
    assert (screen.audit.bounds(duals, np.ones_like(supports)) <= optima.min()).all()


def test_the_audit_charges_for_a_difference_that_rounding_hides():
    rng = np.random.default_rng(0)
    start, length = 2.0**50 * rng.choice([-1, 1], 40), rng.integers(-3, 4, 40).astype(float)
    signs = np.sign(length) - start * (start @ np.sign(length)) / (start @ start)
    rows = Aggregate(np.column_stack([start, start + length]), length[:, None], np.ones(40))
    one, both = Audit(rows, LinearModel(names=("start", "end"))).bounds(
        np.array([signs, signs]) / np.abs(signs).max(), np.array([[True, False], [True, True]])
    )
    assert one > 0.5 * np.abs(length).sum() and both == 0


@pytest.mark.parametrize("seed", [*range(25), 21868])
def test_nearly_collinear_columns_agree_with_enumeration(seed):
    assert check_collinear(seed) == []


@pytest.mark.parametrize("kind", ["plain", "sums", "factor", "targets", "bounds", "penalty"])
def test_few_nodes_are_solved_and_solving_all_gives_the_same(kind, monkeypatch):
    features, target = correlated(200, 13)
    options = {
        "bounds": {"bounds": {f"x{j}": {"min": 0} for j in range(1, 7)}},
        "penalty": {"l1_penalty": 20},
    }
    if kind == "sums":
        features = np.round(features * 100)
        features[:, 0], features[:, 3] = features[:, 1] + features[:, 2], features[:, 4]
    elif kind == "factor":
        levels = pl.Series(np.digitize(features[:, 0], [-1, 0, 1, 4])).cast(pl.String)
        features = pl.DataFrame(features[:, 1:]).with_columns(town=levels)
    elif kind == "targets":
        target = np.column_stack([target, target[::-1] + features[:, 5]])
    solves = counted(monkeypatch, subsets._SubsetSearch, "loop")
    screened = aidcore.fit("subset", features, target, size=5, **options.get(kind, {}))
    assert screened.status == "optimal" and len(solves) <= 8 < screened.fits[0].iterations / 2
    monkeypatch.setattr(subsets._SubsetSearch, "can_screen", lambda _: False)
    solved = aidcore.fit("subset", features, target, size=5, **options.get(kind, {}))
    assert screened.objective == pytest.approx(solved.objective, rel=1e-9)


def test_sizes_share_their_nodes_in_any_order(monkeypatch):
    features, target = correlated(200, 14)
    sizes, judged = [2, 3, 4, 5, 3, 1], counted(monkeypatch, Screen, "_judge")
    apart = [aidcore.fit("subset", features, target, size=size).objective for size in sizes]
    separate = sum(len(call[1]) for call in judged)
    judged.clear()
    together = aidcore.fit("subset", features, target, size=sizes)
    assert together.status == "optimal" and sum(len(call[1]) for call in judged) < 0.7 * separate
    assert [fit.objective for fit in together.fits] == pytest.approx(apart, rel=1e-9)


def test_a_short_search_matches_forward_selection_and_its_bound_rises():
    features, target = correlated(120, 20, seed=3)
    design, chosen = reference.with_ones(features), [0]
    for _ in range(4):
        value, column = min((reference.optimum(design[:, [*chosen, j]], target), j) for j in range(1, 21))
        chosen.append(column)
    fits = [
        aidcore.fit("subset", features, target, size=4, run={"max_iterations": most}).fits[0]
        for most in (8, 100, None)
    ]
    assert fits[0].objective <= value * (1 + 1e-9)
    assert 0 < fits[0].bound < fits[1].bound < fits[2].objective


def test_the_number_of_threads_changes_nothing():
    features, target = correlated(200, 20)
    one, three = (aidcore.fit("subset", features, target, size=4, run={"threads": n}).fits[0] for n in (1, 3))
    assert one.iterations == three.iterations > 100 and (one.coefficients == three.coefficients).all()


def test_ctrl_c_in_the_screen_keeps_a_fit_and_a_valid_bound(monkeypatch):
    features, target = correlated(200, 12)
    whole, branch = aidcore.fit("subset", features, target, size=4), subsets._SubsetSearch.branch

    def press(search, parents):
        if search.steps == 3:
            raise KeyboardInterrupt
        branch(search, parents)

    monkeypatch.setattr(subsets._SubsetSearch, "branch", press)
    with pytest.raises(aidcore.Interrupted) as caught:
        aidcore.fit("subset", features, target, size=4)
    assert 0 < caught.value.result.bound < whole.objective <= caught.value.result.objective * (1 + 1e-12)


def test_progress_shows_the_nodes_the_best_fit_and_the_bound(monkeypatch):
    lines, execute = [], aidcore.job.Job.execute

    def watched(job):
        job.progress = lambda entry: lines.append(_activity(job, entry))
        return execute(job)

    monkeypatch.setattr(aidcore.job.Job, "execute", watched)
    fit = aidcore.fit("subset", *correlated(100, 8), size=3).fits[0]
    assert (
        lines[-1].startswith(f"node {fit.iterations}: best {int(fit.objective)}.") and ", bound " in lines[-1]
    )
