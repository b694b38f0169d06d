"""The solvers that Pyomo reaches, and with them any feasible set that Pyomo can state."""

from __future__ import annotations

from dataclasses import replace
from importlib.util import find_spec
from typing import Any

import numpy as np

from aid_solvers.backend import Answer, Backend, Program
from aid_solvers.base import CONTINUOUS, MixedIntegerSolver
from aid_solvers.pyomo_model import PyomoModel
from aid_solvers.pyomo_sharing import silenced, turn
from aid_solvers.with_clarabel import ClarabelBackend
from aid_solvers.with_highs import Discards, HighsBackend, highs_options, run_highs
from aidcore import SpecError
from aidcore.plugin import Clock, LinearModel, require

_SCIP = "scip_direct"
_SCIP_FEASIBILITY = (1e-9, 1e-6)  # from the tightest that its LP solver bears, to its default
_SCIP_LONGEST = 1e3  # of a callback's units in one step: a thousandth of where the loosest tolerance fails
_FOR_EVER = 1e9  # seconds; SCIP refuses an infinite limit
_ENDINGS = ("convergenceCriteriaSatisfied", "maxTimeLimit", "iterationLimit", "interrupted")


class Pyomo(MixedIntegerSolver):
    """A solver behind Pyomo. It takes a callback's own variables and constraints."""

    kind = "pyomo"
    handles = CONTINUOUS | {"integer", "size", "radius", "callback"}
    backend: str = "highs"
    """Which solver: "highs", "scip", or a branch-and-bound solver by its name in `pyomo.contrib.solver`."""

    def refusal(self, needs: frozenset[str]) -> str | None:
        if reason := super().refusal(needs):
            return reason
        if not find_spec("pyomo"):
            return "cannot run without Pyomo (install aidcore with the extra 'pyomo')"
        if self.backend == "highs" and "radius" in needs:
            return "takes radius only with a backend such as 'scip'"
        if self._name == _SCIP and not find_spec("pyscipopt"):
            return "cannot run without pyscipopt (install aidcore with the extra 'pyomo')"
        factory = _factory()
        with silenced():
            solver = factory(self._name)
            if solver is not None and "abs_gap" in solver.config and solver.available():
                return None
        return f"finds no installed backend {self.backend!r} that proves bounds, as 'highs' and 'scip' do"

    def _backend(self) -> Backend:
        return _Pyomo(self._name)

    @property
    def _name(self) -> str:
        return _SCIP if self.backend == "scip" else self.backend


class _Abandoned(Exception):
    """The solver has failed or is still running, so nothing may be read from it."""


class _Pyomo(Backend):
    def __init__(self, name: str) -> None:
        self._name = name
        self.form = "dual" if name == "highs" else None

    def run(self, program: Program, tolerance: float, gap: float, clock: Clock) -> Answer:
        if self._name != _SCIP or program.model is None:
            return self._run(program, tolerance, gap, clock)
        # SCIP takes a gain for none if it is small for each unit of a variable, and a callback's variables
        # are in the user's units. So the costs grow with them.
        longest = max(float(np.abs(values.matrix).max(initial=0.0)) for values in program.coefficients)
        factor = max(1.0, longest / _SCIP_LONGEST)
        answer = self._run(replace(program, costs=factor * program.costs), tolerance, factor * gap, clock)
        return replace(answer, bound=answer.bound / factor)

    def _run(self, program: Program, tolerance: float, gap: float, clock: Clock) -> Answer:
        solver = _factory()(self._name)
        with silenced(), turn(self._name, clock):
            built = PyomoModel(program, clock)
            if not clock.remaining:
                return Answer()
            try:
                options = self._prepare(solver, built, program, tolerance, gap, clock)
                discards = Discards(solver._solver_model) if self._name == "highs" else None
                results = solver.solve(
                    built.model,
                    load_solutions=False,
                    raise_exception_on_nonoptimal_result=False,
                    rel_gap=0.0,
                    abs_gap=gap,
                    time_limit=min(clock.remaining, _FOR_EVER),
                    solver_options=options,
                )
            except _Abandoned:
                return Answer()
            except Exception as error:
                if program.model is None or isinstance(error, MemoryError):
                    raise
                raise _refusal(self._name, error) from error
            answer = self._read(results, built, program)
            return discards.correct(answer) if discards else answer

    def assistant(self, model: LinearModel) -> Backend:
        """These are many and small, and building a Pyomo model would take longer than solving them."""
        return HighsBackend() if model.radius is None else ClarabelBackend()

    def _prepare(
        self, solver: Any, built: PyomoModel, program: Program, tolerance: float, gap: float, clock: Clock
    ) -> dict[str, Any]:
        """The backend's own options. Pyomo would hold Ctrl-C back, so its call of the solver is replaced."""
        if self._name == "highs":
            add_block = solver.add_block

            def add_quietly(block: Any) -> None:  # the first moment at which Pyomo has made its HiGHS
                solver._solver_model.setOptionValue("log_to_console", False)
                add_block(block)

            solver.add_block = add_quietly
            solver.set_instance(built.model)
            highs = solver._solver_model
            # Pyomo does not notice when HiGHS refuses a row.
            if highs.getNumRow() != built.model.nconstraints():
                if program.model is None:
                    raise _Abandoned
                raise ValueError("a constraint has a coefficient of 1e15 or more")
            highs.run = lambda: _check(run_highs(highs, clock))
            return highs_options(program, tolerance, gap, clock)
        if self._name != _SCIP:
            return {}
        create = solver._create_solver_model

        def create_interruptible(*arguments: Any) -> tuple[Any, ...]:
            scip, *rest = create(*arguments)
            return _InterruptibleScip(scip, clock), *rest

        solver._create_solver_model = create_interruptible
        return _scip_options(program, tolerance)

    def _read(self, results: Any, built: PyomoModel, program: Program) -> Answer:
        ending = results.termination_condition.name
        infeasible = ending in ("provenInfeasible", "infeasibleOrUnbounded")
        unbounded = ending in ("unbounded", "infeasibleOrUnbounded")
        if infeasible or unbounded:
            return Answer(infeasible=infeasible, unbounded=unbounded)
        proved = ending in _ENDINGS and results.objective_bound is not None
        bound = float(results.objective_bound) if proved else -np.inf
        if results.incumbent_objective is None:
            return Answer(bound=bound)
        results.solution_loader.load_vars()
        values = np.array([variable.value or 0.0 for variable in built.variables], float)
        duals = None
        if self.form and proved and not (program.integer.any() or program.model):
            by_row = results.solution_loader.get_duals()
            duals = np.array([by_row[row] for row in built.rows], float)
        return Answer(values, bound, duals, coefficients=built.coefficients())


class _InterruptibleScip:
    """A `pyscipopt.Model` whose `optimize` ends when the clock does."""

    def __init__(self, scip: Any, clock: Clock) -> None:
        self._scip, self._clock = scip, clock

    def __getattr__(self, name: str) -> Any:
        return getattr(self._scip, name)

    def optimize(self) -> None:
        try:
            with self._clock.interruptible():
                self._clock.wait_for(self._scip.optimizeNogil, self._scip.interruptSolve)
                return
        except MemoryError:
            raise
        except Exception as error:  # SCIP reports numerical trouble as a plain Exception
            raise _Abandoned from error
        raise _Abandoned


def _scip_options(program: Program, tolerance: float) -> dict[str, Any]:
    feasibility = float(np.clip(tolerance, *_SCIP_FEASIBILITY))
    return {
        "display/verblevel": 0,
        "misc/catchctrlc": False,
        "numerics/feastol": feasibility,
        "numerics/dualfeastol": feasibility,
        # What SCIP takes for zero, in a value and in a sum, must not exceed its tolerance.
        "numerics/epsilon": _SCIP_FEASIBILITY[0] / 100,
        "numerics/sumepsilon": _SCIP_FEASIBILITY[0],
        "limits/totalnodes": program.nodes or -1,
        # SCIP's LP solver fails at any tighter tolerance, and a ball needs no nonlinear heuristics.
        "constraints/nonlinear/tightenlpfeastol": False,
        "nlp/disable": program.model is None,
        # These gain nothing on dense rows.
        "presolving/maxrestarts": 0,
        "separating/aggregation/freq": -1,
        "separating/gomory/freq": -1,
    }


def _refusal(backend: str, error: Exception) -> SpecError:
    remedy = "For nonlinear and SOS constraints, set solver.backend to 'scip'."
    if backend == _SCIP:
        backend, remedy = "scip", "State that constraint in another way, such as with extra variables."
    return SpecError(
        f"problem.callback: the backend {backend!r} cannot take what it added "
        f"({type(error).__name__}: {error}). {remedy}"
    )


def _check(stopped: bool) -> None:
    if not stopped:
        raise _Abandoned


def _factory() -> Any:
    require("pyomo.environ", extra="pyomo", purpose="The solver 'pyomo'")  # this registers the solvers
    # Pyomo makes the first import of SciPy take a second. In a solve, that would hold back the first fit.
    import scipy  # noqa: F401
    from pyomo.contrib.solver.common.factory import SolverFactory

    return SolverFactory
