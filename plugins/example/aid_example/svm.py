"""The problem: min Σ weight · max(0, 1 − y(b + w·x)) + penalty · ‖w‖²/2, for classes y = ±1.

With the row y·(1, x) and the target 1, the hinge is the loss that charges only residuals above zero.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

from pydantic import Field

from aidcore import DataError
from aidcore.plugin import Array, Block, Design, Fit, HostArray, Loss, Model, Problem, Run, Solver, optimize


@dataclass(frozen=True, kw_only=True, eq=False)
class SvmModel(Model):
    """A point is the column (b, w). A problem that builds one has the need "svm"."""

    loss: Loss = Loss(above=1.0, below=0.0)  # noqa: RUF009 (it is frozen)
    ridge: float

    def penalty(self, point: HostArray) -> float:
        return self.ridge / 2 * float((point[1:] ** 2).sum())

    def contains(self, point: HostArray) -> bool:
        return True


class Svm(Problem):
    """A linear support vector machine. It predicts a score, which is above zero for the class 1."""

    kind = "svm"
    targets = "one"

    penalty: float = Field(1.0, gt=0)
    """The multiplier of half the slopes' squared norm. It is 1/C."""

    def needs(self, solver: Solver) -> frozenset[str]:
        return frozenset({"svm"})

    def defaults(self, solver: Solver | None) -> Mapping[str, str]:
        return {"clustering": "random-cuts", "decluster": "dissenters", "solver": "hinge-qp"}

    def tolerance(self, solver: Solver) -> float:
        return 1e-7

    def solve(self, run: Run) -> Iterator[Fit]:
        ones, zeros, minus_ones = run.rows.reduce(_count_classes)
        if not ones or run.rows.count - ones not in {zeros, minus_ones} - {0}:
            raise DataError(
                "data.target: an SVM needs both classes, as 0 and 1 or as −1 and 1. "
                "Make one with data.derived."
            )
        outcome = optimize(
            replace(run, rows=run.rows.with_intercept().view(_signed)), SvmModel(ridge=self.penalty)
        )
        yield Fit.of(outcome, ("intercept", *run.columns.names))


def _count_classes(block: Block) -> tuple[int, ...]:
    return tuple(int(block.xp.count_nonzero(block.targets == label)) for label in (1, 0, -1))


def _signed(block: Block) -> Block:
    xp = block.xp
    signs: Array = 2 * xp.astype(block.targets == 1, xp.float64) - 1
    features = Design(signs * block.features.dense())
    return replace(block, features=features, targets=xp.ones_like(signs))
