"""Any convex linear model on one target, by pivots or along the central path.

Each level tries again where the one below ends short. `solve` makes the limits' slopes steeper until they
hold, and tries a second scaling of the columns. `solve_program` restarts the path from other values of μ.
`_follow` takes the steps, and looks for the vertex at their end.
"""

from __future__ import annotations

import math
import time
from dataclasses import replace

import numpy as np

from aid_regression.interior import compiled, pivots
from aid_regression.interior.path import Caution, Path
from aid_regression.interior.program import RANK, Certificate, Program, build, middle, model_duals, placed
from aid_regression.interior.vertex import finish
from aidcore.plugin import EPSILON, Aggregate, HostArray, LinearModel, Request, Solution

# These affect effort and never a bound. With them, `scripts/stress` leaves no trial unproved.
STEEPNESS = (4.0, 1e3, 1e6, 1e9)  # a steeper slope costs the other rows as many digits
_CAUTIONS: tuple[Caution, ...] = ("median", "mean", "largest", "median", "least", "largest")
_STEPS = 80  # on one path; 10 to 30 are usual
_PROGRESS, _FREE_STEPS = 0.8, 2  # a first path must shrink its infeasibility by this much a step, after those
_FEASIBLE = 1e-6  # of the first infeasibility: little enough for a repair to remove
_FIRST_VERTEX, _NEXT_VERTEX = 1e-5, 0.1  # the falls of μ after which to look for the vertex, and look again
_FAR = 1e5  # of the first typical residual: an outlier
_MOST_REACH = 100  # of the same: the most for a tie
_BINDING = 1e3  # times μ; a slack ball's multiplier is about μ

_SKEWED = 1e6  # a row this much longer than another may show that the columns' scales mislead
_ROUGH = 1e-6  # a relative gap that tells infeasible from feasible, but is too wide for a proof
_BALANCED = 1e-9  # of a column's terms: the default tolerance
_SATURATED = 0.999  # of a limit's slope; the path leaves a broken limit's dual far nearer than this
_SLACK_BALL = 0.99  # of the radius; from further out, the ball will probably bind
_WANTS_VERTEX = 1e-8  # a tolerance at or below this asks for a vertex
_VERTEX_GAP = 1e-6  # the share of the wanted gap down to which one is then sought
_EXACT = 512 * EPSILON  # of the terms of the rows on the fit: their rounding, as a basis magnifies it
_LEAST_BALANCE = 1e-3  # for quantiles beyond 0.0005, the rows on the far side keep the objective this high


def solve(
    aggregate: Aggregate, model: LinearModel, start: HostArray, request: Request, deadline: float
) -> Solution:
    """`start` and what is offered hold the free coefficients. `deadline` is by `time.perf_counter`."""
    x = start
    for steepness in STEEPNESS:
        program = build(aggregate, model, steepness)
        x, certificate = solve_program(program, x, request, deadline)
        if _is_skewed(program) and (doubt := _doubt(program, certificate)) > _ROUGH * _loss(program, x):
            certificate = certificate if doubt < math.inf else None
            if time.perf_counter() < deadline:
                other = build(aggregate, model, steepness, by_totals=True)
                found = solve_program(other, start, request, deadline)
                if _doubt(other, found[1]) < doubt:
                    program, (x, certificate) = other, found
        late = time.perf_counter() > deadline
        if certificate is None and model.radius is not None and not late:
            # A ball that holds only columns of zeros has no dual to find. Without it the bound still holds.
            relaxed = solve(aggregate, replace(model, radius=None), start, request, deadline)
            if relaxed.bound or (relaxed.point is not None and model.contains(relaxed.point) is not False):
                return replace(relaxed, rival=None)
        point = model.snap(placed(model, _onto_ball(program, x, certificate)))
        if model.contains(point) is not False and meets_limits(program, x, certificate):
            if certificate is None:
                return Solution(point)
            rival = None if certificate.rival is None else placed(model, certificate.rival)
            duals = model_duals(program, model, certificate.duals(program), certificate.ball_dual)
            gap = certificate.gap(program, point[model.free, 0])
            return Solution(point, gap=gap, rival=rival, duals=duals)
        if steepness == STEEPNESS[0] and is_infeasible(model, x):
            return Solution(None, bound=math.inf)
        if late:
            break
    return Solution(point if model.contains(point) else None)


def _onto_ball(program: Program, x: HostArray, certificate: Certificate | None) -> HostArray:
    """The path stops just inside a ball that binds. On its surface the objective is lower still."""
    if certificate is None or certificate.ball_dual is None or program.limits.start < len(program.targets):
        return x
    assert program.ball is not None
    outer = np.where(program.ball > 0, x / np.linalg.norm(program.ball * x), x)
    return outer if certificate.gap(program, outer) < certificate.gap(program, x) else x


def _is_skewed(program: Program) -> bool:
    lengths = program.high[: program.limits.start]
    return bool(len(lengths) and lengths.max() > _SKEWED * lengths.min())


def _loss(program: Program, x: HostArray) -> float:
    residuals = program.residuals(x)
    losses = np.maximum(program.high * residuals, program.low * residuals)[: program.limits.start]
    return float(np.nan_to_num(losses.sum(), posinf=0.0))


def _doubt(program: Program, certificate: Certificate | None) -> float:
    """The certificate's gap, or infinity if it proves nothing."""
    if certificate is None or not _is_balanced(program, certificate):
        return math.inf
    return certificate.gap(program, certificate.x, excess=True)


def _is_balanced(program: Program, certificate: Certificate) -> bool:
    """Whether the dual is feasible in each column as it was given, whatever the scaling made of it."""
    duals, forces = certificate.duals(program), program.high - program.low
    forces[program.limits] = np.abs(duals[program.limits])
    imbalance, sizes = duals @ program.matrix, forces @ abs(program.matrix)
    if certificate.ball_dual is not None and program.ball is not None:
        push = certificate.ball_dual * program.ball
        imbalance, sizes = imbalance + push, sizes + np.abs(push)
    return bool(((np.abs(imbalance) <= _BALANCED * sizes) | (sizes == 0)).all())


def meets_limits(program: Program, x: HostArray, certificate: Certificate | None) -> bool:
    """A limit is broken only where its slope was too gentle, and then its dual has reached that slope."""
    limits = program.limits
    if certificate is None or limits.start == len(program.targets):
        return True
    steep = np.maximum(program.high, -program.low)[limits]
    if (np.abs(certificate.duals(program)[limits]) < _SATURATED * steep).all():
        return True
    return _breach(program, x) <= 0


def _breach(program: Program, x: HostArray) -> float:
    """By how much the limits are broken beyond rounding, in units of their slopes."""
    limits = program.limits
    residuals = program.residuals(x)[limits]
    noise = RANK * (np.abs(program.targets) + abs(program.matrix) @ np.abs(x))[limits]
    slopes = np.where(residuals > 0, program.high[limits], -program.low[limits])
    return float(slopes @ np.maximum(np.abs(residuals) - noise, 0.0))


def is_infeasible(model: LinearModel, x: HostArray) -> bool:
    """Whether the least total breach of the limits is provably above zero."""
    if model.contains(model.snap(np.zeros((len(model.names), 1)))):  # a proof from a far x may be rounding
        return False
    if model.radius is not None and is_infeasible(replace(model, radius=None), x):
        return True
    no_rows = Aggregate(np.empty((0, len(model.names))), np.empty((0, 1)), np.empty(0))
    program = build(no_rows, replace(model, l1_penalty=0.0), 1.0)
    x, certificate = solve_program(program, x, Request(tolerance=_ROUGH), math.inf)
    return certificate is not None and _breach(program, x) > 2 * abs(certificate.gap(program, x, excess=True))


def solve_program(
    program: Program, x: HostArray, request: Request, deadline: float
) -> tuple[HostArray, Certificate | None]:
    """Follow the path; if it ends short, go again from there, which also sheds the first start's rounding."""
    if program.basis.shape[1] == 0:
        residuals, widths = program.residuals(x), program.high - program.low
        return x, Certificate(x, np.array([widths * (residuals <= 0), widths * (residuals > 0)]))
    if isinstance(program.matrix, np.ndarray) and program.in_ball(x, _SLACK_BALL):
        vertex = compiled.solve_program(program, x, deadline)
        if vertex is None and time.perf_counter() < deadline and pivots.suits(program):
            vertex = pivots.pivot_to_optimum(program, x)
        if vertex and _is_exact(program, vertex):
            return vertex.x, vertex
    best, best_gap = None, math.inf
    for attempt, caution in enumerate(_CAUTIONS):
        path = Path(program, x, caution)
        certificate, enough = _follow(path, request, deadline, patient=attempt > 0)
        if certificate is not None:
            gap = certificate.gap(program, certificate.x, excess=True)
            if gap < best_gap:
                best, best_gap, x = certificate, gap, certificate.x
        elif best is None and np.isfinite(path.x).all():
            x = path.x
        if enough or time.perf_counter() > deadline:
            return (x, best) if certificate is None or not enough else (certificate.x, certificate)
    return x, best


def _follow(path: Path, request: Request, deadline: float, patient: bool) -> tuple[Certificate | None, bool]:
    """The best certificate on this path, and whether it is as good as was asked for."""
    program, first_mu = path.program, path.mu
    data = slice(program.limits.start or None)
    unit = first_mu / path.typical_width
    best, try_vertex_at = None, _FIRST_VERTEX * first_mu
    for steps in range(_STEPS):
        if not path.advance() or time.perf_counter() > deadline:
            break
        request.offer(path.x)
        if not patient and steps > _FREE_STEPS and path.infeasibility > _PROGRESS**steps:
            return None, False  # μ began too small for so distant an optimum
        if path.infeasibility > _FEASIBLE:
            continue
        objective = 0.5 * float(
            path.widths[data] @ np.minimum(path.parts[0] + path.parts[1], _FAR * unit)[data]
        )
        wanted = request.tolerance * objective * _balance(program) if request.gap is None else request.gap
        if path.mu <= try_vertex_at:
            try_vertex_at = _NEXT_VERTEX * path.mu
            # Residuals that will vanish are now about μ, and the others stay put: `reach` lies between.
            typical = middle((path.parts[0] + path.parts[1])[path.counted])
            reach = max(min(typical, _MOST_REACH * unit), unit * math.sqrt(path.mu / first_mu))
            if vertex := finish(path, reach, early=path.gap > wanted):
                return vertex, _is_exact(program, vertex)
        # Without a binding ball the end is a vertex, which is worth a few more steps.
        binding = path.cone is not None and path.cone.dual[0] > _BINDING * path.mu
        if path.gap <= (wanted if binding or request.tolerance > _WANTS_VERTEX else _VERTEX_GAP * wanted):
            best = path.certificate() or best
            if best and best.gap(program, best.x, excess=True) <= 2 * wanted:
                return best, True
        if path.mu < EPSILON / 16 * first_mu:
            break
    return path.certificate() or best, False


def _is_exact(program: Program, vertex: Certificate) -> bool:
    """A path from far away takes rows for ties that, seen from the vertex, are not."""
    on_fit = vertex.slacks.min(axis=0) > 0
    terms = np.abs(program.targets) + abs(program.matrix) @ np.abs(vertex.x)
    slopes = np.where(on_fit, np.abs(vertex.duals(program)) + vertex.slacks.min(axis=0), 0.0)
    # Limits that nearly coincide have huge multipliers, so none counts for more than the heaviest row.
    heaviest = (program.high - program.low)[: program.limits.start].max(initial=0.0)
    slopes[program.limits] = np.minimum(np.abs(vertex.duals(program)[program.limits]), heaviest)
    return vertex.gap(program, vertex.x) <= _EXACT * (
        float(slopes @ terms) + EPSILON * _loss(program, vertex.x)
    )


def _balance(program: Program) -> float:
    """An extreme quantile's objective is this much smaller than the sum of its residuals suggests."""
    if not program.limits.start:
        return 1.0
    low, high = -program.low[0], program.high[0]
    return float(max(2 * min(low, high) / (low + high), _LEAST_BALANCE))
