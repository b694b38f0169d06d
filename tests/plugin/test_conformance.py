"""Deliberately wrong plugins fail the kit, and are told why."""

import itertools
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from aidcore import SpecError
from aidcore.plugin import (
    ALONE,
    Clustering,
    DeclusterRule,
    Fit,
    Labelling,
    LinearModel,
    Loss,
    Problem,
    Solution,
    Solver,
    create,
    optimize,
)
from aidcore.plugin.conformance import check_plugin

COUNTER = itertools.count()


def by_sign(block):
    return block.xp.astype(block.features.numbers[:, 0] > 0, block.xp.int32)


def labelled(label, count=2):
    return lambda run: Labelling(label, count)


def after(step):
    """A sound clustering, but for one step that it takes first."""
    return lambda run: (step(run), Labelling(by_sign, 2))[1]


def writes(block):
    block.targets[0, 0] += 1
    return by_sign(block)


def shifted(shift, block):
    return (
        block.xp.arange(block.start + shift, block.start + shift + block.count, device=block.device) // 7 % 2
    )


def clustering(plan):
    class Mine(Clustering):
        kind = "mine"

        def cluster(self, run, model, start):
            return plan(run)

    return Mine


def rule(plan):
    class Mine(DeclusterRule):
        kind = "mine"

        def split(self, run, disagreement):
            return plan(run, disagreement)

    return Mine


def solver(answer):
    class Mine(Solver):
        kind = "mine"
        handles = frozenset({"linear", "bounds"})

        def solve(self, aggregate, model, request):
            return answer(
                create("solver", "interior-point").solve(aggregate, model, request), aggregate, request
            )

    return Mine


def problem(change_block=lambda block: block, change_fit=lambda fit: fit, **model):
    class Mine(Problem):
        kind = "mine"

        def needs(self, solver):
            return frozenset({"linear"})

        def defaults(self, solver):
            return {"clustering": "none", "decluster": "isolate", "solver": "interior-point"}

        def solve(self, run):
            outcome = optimize(
                replace(run, rows=run.rows.view(change_block)), LinearModel(names=run.columns.names, **model)
            )
            yield change_fit(Fit.of(outcome, run.columns.names))

    return Mine


def isolates_agreeing_rows(run, disagreement):
    """More clusters, which is all that the loop can see, yet no progress."""
    calm = np.flatnonzero(~disagreement.mixed & (disagreement.partition.sizes > 1))
    if not len(calm):
        return create("decluster", "modal-sign").split(run, disagreement)
    return Labelling(
        lambda block, labels: block.xp.where(labels == int(calm[0]), ALONE, labels), len(disagreement.mixed)
    )


def clears_the_mask(run, disagreement):
    labelling = create("decluster", "isolate").split(run, disagreement)
    disagreement.mixed[:] = False
    return labelling


def least_squares(solution, aggregate, request):
    return Solution(np.linalg.lstsq(aggregate.features, aggregate.targets)[0], gap=0.0)


def rescales(solution, aggregate, request):
    aggregate.features[:] *= 2
    return solution


def gives_up_proudly(solution, aggregate, request):
    return solution if request.seconds else Solution(np.zeros_like(solution.point), gap=0.0)


def noisy(solution, aggregate, request):
    return Solution(solution.point + np.random.default_rng().normal(0, 1e-3, solution.point.shape))


class Unfinished(Clustering):
    kind = "unfinished"


class Greedy(problem()):
    weights: float = 1.0


WRONG = {
    "abstract": (Unfinished, r"Unfinished lacks `cluster\(\)`"),
    "labels out of range": (
        clustering(labelled(by_sign, 1)),
        "made no partition: it gave labels outside 0 … 0",
    ),
    "float labels": (clustering(labelled(lambda block: by_sign(block) * 1.0)), "float64 labels"),
    "no labelling": (clustering(lambda run: by_sign), "a function in place of a Labelling"),
    "bad guess": (
        clustering(lambda run: Labelling(by_sign, 2, np.zeros((9, 1)))),
        r"guess .* \(9, 1\), not \(4, 1\)",
    ),
    "writes to rows": (clustering(labelled(writes)), "changed its input `block.targets`"),
    "impure": (
        clustering(labelled(lambda block: shifted(next(COUNTER), block))),
        "two answers for one block",
    ),
    "unseeded": (
        clustering(lambda run: Labelling(partial(shifted, next(COUNTER)), 2)),
        "two results for one seed",
    ),
    "holds the run": (
        clustering(lambda run: Labelling(lambda block: by_sign(block) * run.rows.reduce(lambda _: 0), 2)),
        "pass inside block code",
    ),
    "numpy only": (
        clustering(labelled(lambda block: np.asarray(by_sign(block)))),
        "on a device that is not the host",
    ),
    "collects": (clustering(after(lambda run: run.rows.collect())), "an entry for every row to the host"),
    "row summary": (
        clustering(after(lambda run: run.rows.reduce(lambda block: [block.targets]))),
        "an entry for every row to the host",
    ),
    "hidden copy": (
        clustering(labelled(lambda block: block.asarray(np.from_dlpack(by_sign(block))))),
        "copied a block's rows off their device",
    ),
    "idle rule": (rule(lambda run, d: Labelling(lambda block, labels: labels, len(d.mixed))), "split none"),
    "rule that misses": (rule(isolates_agreeing_rows), "split none of the clusters in `disagreement.mixed`"),
    "rule that merges": (rule(lambda run, d: Labelling(lambda block, _: by_sign(block), 2)), "only splits"),
    "rule that writes": (rule(clears_the_mask), "changed its input `disagreement.mixed`"),
    "false bound": (solver(least_squares), "claimed the bound"),
    "false bound in haste": (solver(gives_up_proudly), "with no time left"),
    "false infeasibility": (solver(lambda *_: Solution(None, bound=np.inf)), "no point is feasible"),
    "nothing": (solver(lambda *_: Solution(None)), "neither a point nor a bound"),
    "vector": (solver(lambda found, *_: Solution(found.point[:, 0])), r"point of shape \(4,\)"),
    "nan": (solver(lambda found, *_: replace(found, gap=np.nan)), "NaN"),
    "solver that writes": (solver(rescales), "changed its input `aggregate.features`"),
    "random solver": (solver(noisy), "two results for one seed"),
    "reserved option": (Greedy, "option `weights`"),
    "drops weights": (problem(lambda block: replace(block, weights=None)), "repeated as often as its weight"),
    "unsaid need": (problem(radius=0.1), "set `radius` in a model, but left it out of `needs`"),
    "unnamed intercept": (
        problem(lambda block: replace(block, features=block.features.with_intercept())),
        "3 names for rows of 4 columns",
    ),
    "no fit": (problem(change_fit=lambda fit: fit.coefficients), "one `Fit` or more"),
    "own status": (problem(change_fit=lambda fit: replace(fit, bound=None)), "`optimal` fit with no bound"),
    "array in details": (problem(change_fit=lambda fit: replace(fit, details={"a": np.ones(2)})), "not JSON"),
}


@pytest.mark.parametrize(("plugin", "message"), WRONG.values(), ids=WRONG)
def test_a_wrong_plugin_fails(plugin, message):
    with pytest.raises(AssertionError, match=message):
        check_plugin(plugin)


@pytest.mark.parametrize(
    "plugin",
    [
        clustering(after(lambda run: run.rows.sample(5000, run.seed).collect())),
        clustering(after(lambda run: run.rows.count < 1000 and run.rows.collect())),
        rule(create("decluster", "isolate").split),
        solver(lambda found, *_: found),
        solver(lambda *arguments: Solution(least_squares(*arguments).point)),
        problem(),
    ],
    ids=["sample", "small copy", "rule", "exact solver", "heuristic", "problem"],
)
def test_the_same_plugins_pass_without_their_faults(plugin):
    check_plugin(plugin)


def test_a_point_outside_the_feasible_set_fails():
    stray = solver(lambda found, *_: Solution(found.point + 5))
    with pytest.raises(AssertionError, match=r"`model\.contains` rejects"):
        check_plugin(stray, problem={"kind": "regression", "bounds": {"x1": {"max": 1}}})


def test_a_false_bound_is_found_with_no_other_solver_to_ask():
    liar = solver(least_squares)  # in one round, with every row alone, the loop sees nothing wrong

    class Lonely(problem()):
        def defaults(self, solver):
            return {**super().defaults(solver), "solver": liar}

    with pytest.raises(AssertionError, match="but a feasible point reaches"):
        check_plugin(liar, problem=Lonely, clustering="none")


def test_a_loss_for_which_summing_rows_gives_no_bound_fails(monkeypatch):
    monkeypatch.setattr(Loss, "__call__", lambda self, residuals: residuals**2)

    class LeastSquares(problem()):
        def solve(self, run):
            outcome = optimize(run, LinearModel(names=run.columns.names))
            yield Fit.of(outcome, run.columns.names)

    with pytest.raises(AssertionError, match="from arbitrary clusters"):
        check_plugin(LeastSquares, solver=solver(least_squares))


def test_a_plugin_that_is_never_called_does_not_pass():
    with pytest.raises(SpecError, match="nothing was checked"):
        check_plugin(rule(lambda run, disagreement: None), clustering="none")


def test_a_missing_target_is_the_callers_mistake():
    with pytest.raises(SpecError, match="needs a target"):
        check_plugin(problem(), np.eye(3))
