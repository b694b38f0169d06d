"""A program as a Pyomo model, to which a callback may add."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np

from aid_solvers.backend import Affine, Program
from aidcore import AidError, SpecError
from aidcore.plugin import Clock, HostArray

_OURS = "_aidcore"  # a block with a name that leaves all plain ones to the callback
_LONGEST = 1e8  # by which a row may be rescaled: HiGHS drops entries below 1e-9
_NOISE = 1e-14  # of a row's largest factor: a smaller one is a zero, blurred by rounding


class PyomoModel:
    def __init__(self, program: Program, clock: Clock) -> None:
        """If the clock runs out, rows are missing, and the model must not be solved."""
        import pyomo.environ as pyo

        self._program = program
        self.model = pyo.ConcreteModel()
        self.model.add_component(_OURS, block := pyo.Block())
        self._block = block
        block.y = pyo.Var(range(len(program.costs)))
        self.variables = list(block.y.values())
        for variable, ends, whole in zip(self.variables, program.bounds.T, program.integer, strict=True):
            variable.bounds = _finite(ends)
            variable.domain = pyo.Integers if whole else pyo.Reals
        block.objective = pyo.Objective(expr=self._sum(program.costs, np.arange(len(program.costs))))
        block.rows, block.others = pyo.ConstraintList(), pyo.ConstraintList()
        matrix = program.matrix
        for begin, end, ends in zip(matrix.indptr[:-1], matrix.indptr[1:], program.limits.T, strict=True):
            if not clock.remaining:
                return
            row, (lower, upper) = self._sum(matrix.data[begin:end], matrix.indices[begin:end]), _finite(ends)
            block.rows.add(row == upper if lower == upper else (lower, row, upper))
        for ball in program.balls:
            self._add_ball(ball)
        if program.model is not None:
            self._call_back()

    @property
    def rows(self) -> list[Any]:
        return list(self._block.rows.values())

    def coefficients(self) -> HostArray | None:
        """The values that the callback's variables have been given."""
        if self._program.model is None:
            return None
        values = [variable.value for variable in self.model.coefficients.values()]
        return np.array(values, float).reshape(len(self._program.model.names), -1)

    def _sum(self, weights: HostArray, positions: HostArray) -> Any:
        from pyomo.core.expr import LinearExpression

        if not len(positions):  # Pyomo refuses a row without a variable
            weights, positions = np.zeros(1), np.zeros(1, int)
        variables = [self.variables[position] for position in positions]
        return LinearExpression(linear_coefs=weights.tolist(), linear_vars=variables)

    def _tie(self, variables: list[Any], values: Affine) -> None:
        """Make the variables equal to the values."""
        for variable, offset, row in zip(variables, values.offset.tolist(), values.matrix, strict=True):
            length = (
                float(np.clip(np.abs(row).max(initial=0.0), 1 / _LONGEST, _LONGEST)) if row.any() else 1.0
            )
            moved = self._sum(row[row != 0] / length, values.first + np.flatnonzero(row))
            self._block.others.add(variable / length - moved == offset / length)

    def _add_ball(self, ball: Affine) -> None:
        import pyomo.environ as pyo

        position = pyo.Var(range(len(ball.offset)), bounds=(-1, 1))
        self._block.add_component(f"ball{ball.first}", position)
        self._tie(list(position.values()), ball)
        if len(position):
            self._block.others.add(sum(value**2 for value in position.values()) <= 1)

    def _call_back(self) -> None:
        import pyomo.environ as pyo

        model, linear, targets = self.model, self._program.model, self._program.coefficients
        assert linear is not None and linear.callback is not None
        if len(targets) == 1:
            model.coefficients = given = pyo.Var(linear.names)
            self._tie(list(given.values()), targets[0])
        else:
            model.coefficients = given = pyo.Var(linear.names, range(len(targets)))
            for target, values in enumerate(targets):
                self._tie([given[name, target] for name in linear.names], values)
        try:
            linear.callback(model)
        except (AidError, MemoryError):
            raise
        except Exception as error:
            raise SpecError(
                f"problem.callback: it raised {type(error).__name__}: {error}. It is given a Pyomo model "
                f"with variables such as model.coefficients[{next(iter(given))!r}]."
            ) from error
        objectives = list(model.component_data_objects(pyo.Objective, active=True))
        kept = model.component("coefficients") is given and model.component(_OURS) is self._block
        if not kept or len(objectives) != 1 or objectives[0] is not self._block.objective:
            raise SpecError(
                "problem.callback: it changed the objective or replaced model.coefficients. "
                "It may only add variables and constraints."
            )
        _refuse_ignored(model)
        for constraint in model.component_data_objects(pyo.Constraint, active=True):
            if constraint.parent_block() is not self._block:
                _enlarge(constraint)


def _refuse_ignored(model: Any) -> None:
    """Pyomo hands a solver the components that it knows, and passes over the others without a word."""
    import pyomo.environ as pyo
    from pyomo.core.base.component import ActiveComponent

    known = (pyo.Block, pyo.Objective, pyo.Constraint, pyo.SOSConstraint, pyo.Suffix)
    for component in model.component_objects(active=True):
        if not isinstance(component, ActiveComponent) or component.ctype in known:
            continue
        if any(part.active for part in component.values()):
            raise SpecError(
                f"problem.callback: it added the {component.ctype.__name__} {component.name!r}, which a "
                "solver would ignore. End the callback with a transformation that turns it into plain "
                "constraints, such as TransformationFactory('gdp.bigm').apply_to(model) for a Disjunction."
            )


def _enlarge(constraint: Any) -> None:
    """Multiply out a constraint whose small factors a solver would silently take for zero."""
    factors = _factors(constraint)
    largest = factors.max(initial=0.0)
    least = factors[factors > _NOISE * largest].min(initial=np.inf)
    if least < 1 / _LONGEST:
        scale = float(max(1 / (_LONGEST * least), 1 / largest))
        lower, upper = (None if end is None else scale * end for end in (constraint.lb, constraint.ub))
        constraint.set_value((lower, scale * constraint.body, upper))


def _factors(constraint: Any) -> HostArray:
    """The sizes of the numbers that multiply its variables."""
    from pyomo.repn import generate_standard_repn

    with suppress(ValueError):  # a parameter or a fixed variable has no value
        form = generate_standard_repn(constraint.body, quadratic=False)
        if np.isfinite(numbers := np.array([form.constant, *form.linear_coefs], float)).all():
            return np.asarray(np.abs(numbers[1:]))
    raise SpecError(
        f"problem.callback: a number in its constraint {constraint.name!r} is missing or not finite. "
        "Give every factor, parameter and fixed variable a finite value."
    )


def _finite(ends: HostArray) -> tuple[float | None, ...]:
    return tuple(float(end) if np.isfinite(end) else None for end in ends)
