"""Cross-validation: the problem is solved again without each fold, and its fits are judged on that fold.

With a held-out loss Lₖ on a weight Wₖ in each of K folds, and W = Σ Wₖ, a fit's loss is L = Σ Lₖ / W. Its
standard error is √(Σ Wₖ·(Lₖ/Wₖ − L)² / W / (K − 1)), as in Hastie, Tibshirani and Friedman (2009), 7.10.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from aidcore.backend.arrays import Array, HostArray
from aidcore.backend.segments import segment_sum
from aidcore.common import limits
from aidcore.contracts.fit import Fit, Validation
from aidcore.contracts.problem import Problem
from aidcore.contracts.run import Run
from aidcore.data.block import Block
from aidcore.errors import DataError, SpecError
from aidcore.spec.sections import ValidationSpec

_SAME = 1e-9  # losses that differ by less than this share are equal, as at the default tolerance


@dataclass(frozen=True)
class Folds:
    """`count` labels: those in `Block.groups` if there is no `seed`, and otherwise ones dealt at random."""

    count: int
    seed: int | None

    @classmethod
    def of(cls, run: Run, spec: ValidationSpec) -> Folds:
        """The folds that a spec asks for, unless these rows cannot fill them."""
        rows = run.rows
        if isinstance(spec.folds, int):
            if spec.folds > rows.count:
                raise SpecError(
                    f"validation.folds: {spec.folds:,} folds are more than the rows that are fitted "
                    f"({rows.count:,}), so some would be empty. Use fewer folds, and at least 2."
                )
            return cls(spec.folds, run.seed)
        count = 1 + max(map(int, rows.reduce(_largest_group)))
        if not 2 <= count <= limits.FOLDS:
            cause = "only one label" if count < 2 else f"{count:,} labels, and the limit is {limits.FOLDS:,}"
            raise DataError(
                f"validation.folds: the rows that are fitted have {cause}. Give labels for a few folds, "
                "or a number of folds such as 5."
            )
        return cls(count, None)

    def labels(self, block: Block) -> Array:
        """Each stretch of `count` rows is dealt to all folds, from a random one on. So the folds differ by
        one row at most, cover a sorted table evenly, and do not depend on how the rows are cut in blocks."""
        if self.seed is None:
            return block.groups
        positions = np.arange(block.start, block.start + block.count, dtype=np.uint64)
        bits = (positions // self.count + 1) * 0x9E3779B97F4A7C15 + self.seed % 2**64  # SplitMix64
        bits = (bits ^ bits >> 30) * 0xBF58476D1CE4E5B9
        bits = (bits ^ bits >> 27) * 0x94D049BB133111EB
        return block.asarray(((positions + (bits >> 32)) % self.count).astype(np.int64))


def cross_validate(problem: Problem, run: Run, fits: Sequence[Fit], folds: Folds) -> list[Fit]:
    """The fits, with their `validation`. If the run is stopped first, they come back as they are."""
    weights, confined = _survey(run, folds)
    for name, count in confined.items():
        run.warn(
            f"Only one fold has the rows of {count:,} of the levels of {name!r}. When that "
            "fold is held out, those rows are predicted without an effect of their own."
        )
    problem, filled = _settled(problem, fits), np.flatnonzero(weights).tolist()
    losses, unproved = np.full((len(filled), len(fits)), np.nan), 0
    for row, fold in zip(losses, filled, strict=True):
        boost = weights.sum() / np.delete(weights, fold).sum()
        rows = run.rows.select(partial(_training, folds, fold, boost))[0]
        found: list[Fit] = []
        for fit in problem.solve(replace(run, rows=rows, warnings=[])):
            if run.clock.stop:
                return list(fits)
            found.append(fit)
        unproved += sum(fit.status not in ("optimal", "infeasible") for fit in found)
        usable = [at for at, fit in enumerate(found) if fit.coefficients is not None]
        task = partial(_held_out_losses, problem, [found[at] for at in usable], folds, fold)
        row[usable] = run.rows.reduce(task) if usable else ()
    if unproved:
        run.warn(f"{unproved:,} of the fits to folds are not proved optimal, so held-out losses may be off.")
    return _judged(fits, losses, weights[filled])


def _settled(problem: Problem, fits: Sequence[Fit]) -> Problem:
    """An option such as "auto" becomes the values that it stood for on all rows."""
    words = [name for name in fits[0].parameters if isinstance(getattr(problem, name, None), str)]
    values = {name: list(dict.fromkeys(fit.parameters[name] for fit in fits)) for name in words}
    stood_for = {name: found for name, found in values.items() if found != [getattr(problem, name)]}
    return problem.model_copy(update=stood_for)


def _judged(fits: Sequence[Fit], losses: HostArray, weights: HostArray) -> list[Fit]:
    """Among the fits of a quantile whose losses are equal, the one with the fewest coefficients is best."""
    means = losses.sum(axis=0) / weights.sum()
    errors = np.sqrt(weights @ (losses / weights[:, None] - means) ** 2 / weights.sum() / (len(weights) - 1))
    rivals: dict[Any, list[int]] = {}
    for at, fit in enumerate(fits):
        if fit.coefficients is not None and np.isfinite(means[at]):
            rivals.setdefault(fit.parameters.get("quantile"), []).append(at)
    judged = list(fits)
    for places in rivals.values():
        equal = [at for at in places if means[at] <= means[places].min() * (1 + _SAME)]
        best = min(equal, key=lambda at: np.count_nonzero(np.asarray(fits[at].coefficients)))
        for at in places:
            validation = Validation(loss=float(means[at]), standard_error=float(errors[at]), best=at == best)
            judged[at] = replace(fits[at], validation=validation)
    return judged


def _survey(run: Run, folds: Folds) -> tuple[HostArray, dict[str, int]]:
    """Each fold's weight, and for each factor how many of its levels lie in a single fold."""
    weights, *factors = run.rows.reduce(partial(_fold_moments, folds))
    names = _factor_names(run)
    counts = [int(np.count_nonzero((n > 0) & (n * squares == total**2))) for n, total, squares in factors]
    return weights, {name: count for name, count in zip(names, counts, strict=True) if name and count}


def _factor_names(run: Run) -> list[str]:
    """The feature whose columns begin with each stored factor's, if any. A formula's terms may be coded."""
    design = run.rows.pilot.features
    owners = {span.start: name for name, span in run.columns.spans.items() if span}
    names, start = [], design.numbers.shape[1]
    for levels in design.levels:
        first = None if levels == 1 else start if design.order is None else int(design.order[start])
        names.append("" if first is None else owners.get(first, ""))
        start += levels - 1
    return names


def _fold_moments(folds: Folds, block: Block) -> tuple[Any, ...]:
    """A level's labels are all the same if they have no variance."""
    xp, labels, design = block.xp, folds.labels(block), block.features
    powers = [xp.astype(labels, xp.float64) ** power for power in range(3)]
    factors = zip(design.codes, design.levels, strict=True)
    moments = (tuple(segment_sum(values, codes, levels) for values in powers) for codes, levels in factors)
    return segment_sum(block.weigh(powers[0]), labels, folds.count), *moments


def _largest_group(block: Block) -> list[Array]:
    return [block.xp.max(block.groups)] if block.count else []


def _training(folds: Folds, fold: int, boost: float, block: Block) -> tuple[Block, None]:
    """The other folds' rows, with the weight of all, so that a penalty means the same in each fold."""
    xp = block.xp
    kept = block.take(xp.nonzero(folds.labels(block) != fold)[0])
    weights = kept.weigh(xp.full(kept.count, float(boost), dtype=xp.float64, device=block.device))
    return replace(kept, weights=weights, groups=None), None


def _held_out_losses(problem: Problem, fits: list[Fit], folds: Folds, fold: int, block: Block) -> Array:
    xp = block.xp
    held = block.take(xp.nonzero(folds.labels(block) == fold)[0])
    if not (held.count and fits):
        return None
    return xp.stack([xp.sum(held.weigh(problem.held_out_loss(fit, held))) for fit in fits])
