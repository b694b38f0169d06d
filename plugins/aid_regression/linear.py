"""What `regression`, `subset` and `sphere` have in common: options in, one linear model for each fit out."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, Literal, Self, TypeAlias

from pydantic import Field, model_validator
from pydantic.json_schema import SkipJsonSchema

from aid_regression.conditioning import explain_missing_proof, without_redundant
from aid_regression.effects import extended, split_effects, with_effects
from aid_regression.lasso import PENALTIES, Path, automatic_penalties
from aid_regression.options import Coefficients, Constraint, Level, NotNegative, OneOrMore, Range, listed
from aid_regression.targets import solve_each_target
from aidcore import DataError, SpecError
from aidcore.plugin import (
    Array,
    Block,
    Fit,
    HostArray,
    LinearModel,
    Loss,
    Outcome,
    Plugin,
    Problem,
    Run,
    Solver,
    create,
)

Optimizer: TypeAlias = Callable[[LinearModel, HostArray | None], tuple[Outcome, dict[str, Any]]]
"""Makes each fit of one run, from its model and a start, and gives its details."""

_MOST_FITS = 1_000  # in one run, which is aidcore's limit
_TOLERANCE = 1e-9  # of a linear program, whose vertex is exact but for rounding
_LOOSER = 1e-7  # of a search or a cone, which end at a gap: the usual tolerance of their solvers


class LinearProblem(Problem):
    quantile: OneOrMore[Level] | None = None
    """Minimise the check loss at this level, or at each of a list. By default, the sum of absolute errors."""
    intercept: bool = True
    """Whether to fit an intercept. It is never penalised, counted or inside the ball."""
    l1_penalty: OneOrMore[NotNegative] | Literal["auto"] = 0.0
    """The lasso's multiplier of Σ|coefficient|, a list of them, or "auto" for a list that suits the table."""
    standardize: bool = False
    """Whether to penalise each coefficient in units of its column's standard deviation."""
    bounds: dict[str, Range] = Field(default_factory=dict)
    """Limits on coefficients, by name."""
    constraints: list[Constraint] = Field(default_factory=list)
    """Limits on weighted sums of coefficients."""
    integer: list[str] = Field(default_factory=list)
    """The coefficients that must be whole numbers."""
    callback: SkipJsonSchema[Callable[[Any], None] | None] = None
    """From Python only: a function that adds variables and constraints to a Pyomo model."""

    @model_validator(mode="after")
    def _can_standardize(self) -> Self:
        fixed = sorted(self._restrictions() & {"integer", "callback", "radius"})
        if self._is_standardized and fixed:
            raise ValueError(f"standardize cannot go with {fixed[0]}; scale the columns with data.derived")
        return self

    @model_validator(mode="after")
    def _has_few_enough_fits(self) -> Self:
        """aidcore counts the fits that lists ask for, but cannot know what "auto" stands for."""
        if self.l1_penalty != "auto" or "noncrossing" in self._restrictions():
            return self
        if (count := PENALTIES * math.prod(map(len, self._grid().values()))) > _MOST_FITS:
            raise ValueError(
                f'with the {PENALTIES} penalties of l1_penalty = "auto", {count:,} fits are more than the '
                f"limit of {_MOST_FITS:,} for one run. Shorten the other lists, or make several runs"
            )
        return self

    @property
    def _is_standardized(self) -> bool:
        return self.standardize and "l1_penalty" in self._restrictions()

    def needs(self, solver: Solver) -> frozenset[str]:
        return self._restrictions() | {"linear"}

    def defaults(self, solver: Solver | None) -> Mapping[str, str | Plugin]:
        restrictions = self._restrictions()
        choice: str | Plugin = "interior-point"
        if restrictions & {"integer", "callback"}:
            if "radius" in restrictions:
                choice = create("solver", "pyomo", backend="scip")
            else:
                choice = create("solver", "pyomo" if self.callback else "highs")
        # A band lies around the optimum of a convex problem, and is too large for a search to solve on.
        if self.callback or (solver and "size" in self.needs(solver)):
            return {"clustering": "residual-kmeans", "decluster": "modal-sign", "solver": choice}
        return {"clustering": "band", "decluster": "isolate", "solver": choice}

    def tolerance(self, solver: Solver) -> float:
        return _LOOSER if self.needs(solver) & {"integer", "callback", "size", "radius"} else _TOLERANCE

    def solve(self, run: Run) -> Iterator[Fit]:
        if run.columns.absorbed and self.intercept:  # the effects take its place
            yield from self.model_copy(update={"intercept": False}).solve(run)
            return
        base, columns = self._shared_model(run), run.columns
        run, names = with_effects(run, self.intercept), base.names[: len(base.names) - base.absorbed]
        outputs = run.columns.targets if len(run.columns.targets) > 1 else ()
        plain = self.kind == "regression" and self._restrictions() == {"l1_penalty"} and not outputs
        path = Path(run, base, self._is_standardized, plain)
        grid = self._grid() | {"l1_penalty": self._penalties(replace(run, rows=path.run.rows), base)}
        reduced: LinearModel | None = None
        optimize = self._optimizer(path.run)
        for values in itertools.product(*grid.values()):
            parameters = dict(zip(grid, values, strict=True))
            model = self._model(run, base, parameters)
            if self._is_unrestricted(model):
                reduced = reduced or without_redundant(run, model)
                model = model if reduced.support is None else replace(model, support=reduced.support)
            outcome, details = optimize(*path.begin(model))
            outcome = path.end(model, outcome)
            shown = self._shown(parameters)
            if outcome.tied:
                values_shown = " and ".join(f"{name} {value:g}" for name, value in shown.items())
                where = f" at {values_shown}" if shown else ""
                run.warn(f"The solution{where} is not unique: other coefficients reach the same objective.")
            explain_missing_proof(run, model, outcome)
            named = None if outcome.point is None else outcome.point[: len(names)]
            fit = Fit.of(
                outcome, names, outputs=outputs, coefficients=named, parameters=shown, details=details
            )
            if base.absorbed and outcome.point is not None:
                fit = replace(fit, effects=split_effects(outcome.point, columns))
            yield fit

    def held_out_loss(self, fit: Fit, block: Block) -> Array:
        assert block.targets is not None
        residuals = block.xp.unstack(block.targets - self.predict(fit, block), axis=1)
        # A fit that has no quantile of its own, though there is a list of them, has one for each output.
        levels = (
            [fit.parameters["quantile"]] if "quantile" in fit.parameters else sorted(listed(self.quantile))
        )
        return sum(_loss(level)(part) for level, part in zip(itertools.cycle(levels), residuals))

    def absorb_refusal(self, sparse: bool) -> str | None:
        if "radius" in self._restrictions():
            return "A ball cannot leave fixed effects out."
        if any(listed(self.l1_penalty)) and not sparse:
            return "Only a regression with the default plugins can leave fixed effects out of a penalty."
        return None

    def _restrictions(self) -> frozenset[str]:
        used = {
            "l1_penalty": any(listed(self.l1_penalty)),
            "bounds": self.bounds,
            "constraints": self.constraints,
            "integer": self.integer,
            "callback": self.callback,
        }
        return frozenset(name for name, value in used.items() if value)

    def _grid(self) -> dict[str, list[Any]]:
        """The values of the options that may be lists. There is a fit for each combination, the last
        option changing fastest."""
        return {"quantile": listed(self.quantile), "l1_penalty": listed(self.l1_penalty)}

    def _penalties(self, run: Run, base: LinearModel) -> list[float]:
        if self.l1_penalty != "auto":
            return listed(self.l1_penalty)
        return automatic_penalties(run, [replace(base, loss=_loss(level)) for level in listed(self.quantile)])

    def _shown(self, parameters: dict[str, Any]) -> dict[str, Any]:
        unset = {"quantile": self.quantile is None, "l1_penalty": self.l1_penalty == 0}
        return {name: value for name, value in parameters.items() if not unset.get(name)}

    def _shared_model(self, run: Run) -> LinearModel:
        """The part of the model that all fits share."""
        absorbed, columns = run.columns.absorbed, with_effects(run, False).columns
        named = Coefficients(columns, self.intercept and not absorbed)
        if not named.names and not absorbed:
            raise SpecError(
                "problem.intercept: with no features and no intercept there is nothing to fit. Add either."
            )
        if self.intercept and "intercept" in columns.names:
            raise DataError("A feature is called 'intercept'. Rename it, or set problem.intercept = false.")
        for name, levels in (
            () if self.intercept or absorbed or columns.formula else list(columns.levels.items())[:1]
        ):
            run.warn(
                f"With no intercept, the first level of a categorical feature, such as {levels[0]!r} of "
                f"{name!r}, is held at zero. To fit every level, set problem.intercept = true."
            )
        model = LinearModel(
            names=named.names,
            intercept=self.intercept and not absorbed,
            bounds=named.bounds(self.bounds) if self.bounds else None,
            constraints=named.constraints(self.constraints) if self.constraints else None,
            integer=named.mask(self.integer, "integer") if self.integer else None,
            callback=self.callback,
        )
        return extended(model, run.columns)

    def _model(self, run: Run, base: LinearModel, parameters: dict[str, Any]) -> LinearModel:
        return replace(base, loss=_loss(parameters["quantile"]), l1_penalty=parameters["l1_penalty"])

    def _is_unrestricted(self, model: LinearModel) -> bool:
        """Only then can a redundant column be left out without changing the optimum."""
        limits = (model.bounds, model.constraints, model.integer, model.radius, model.size, model.callback)
        return not model.l1_penalty and all(limit is None for limit in limits)

    def _optimizer(self, run: Run) -> Optimizer:
        return lambda model, start: (solve_each_target(run, model, start), {})


def _loss(level: float | None) -> Loss:
    return Loss() if level is None else Loss.quantile(level)
