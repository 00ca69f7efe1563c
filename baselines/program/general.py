"""Run one of cvxpy's general solvers on the relaxation, and check its answer."""

import warnings
from collections.abc import Callable
from typing import Any

import cvxpy as cp

from ..errors import SolverError
from .relaxation import Relaxation
from .solution import MAX_GAP, Solution

# Limits count iterations, not seconds, so that the same solver answers on every machine.
_SETTINGS: dict[str, dict[str, Any]] = {
    "clarabel": {"max_iter": 400},
    "highs": {"qp_iteration_limit": 20_000},
    "piqp": {"max_iter": 300},
}
# Clarabel can stall just short of its default tolerance of 1e-8. No other solver here takes a cone
# program, so it is retried with these settings.
_RETRY_SETTINGS = [
    {"tol_feas": 1e-7, "tol_gap_abs": 1e-7, "tol_gap_rel": 1e-7} | changes
    for changes in (
        {"max_step_fraction": 0.9},
        {"static_regularization_constant": 1e-7},
        {"static_regularization_constant": 1e-12},
    )
]
_DUALITY_GAP: dict[str, Callable[[Any], float]] = {
    "clarabel": lambda raw: raw.obj_val - raw.obj_val_dual,
    "highs": lambda raw: (
        raw["info"].primal_dual_objective_error
        * (1 + 2 * abs(raw["info"].objective_function_value))
    ),
    "piqp": lambda raw: raw.info.primal_obj - raw.info.dual_obj,
}
_MAX_VIOLATION = 1e-6  # of the largest volume


def solve_general(relaxation: Relaxation, solver: str, progress_reward: float) -> Solution:
    """Solve with `solver`, or raise a `SolverError` that says why its answer is not optimal."""
    attempts = [{}, *_RETRY_SETTINGS] if solver == "clarabel" and relaxation.is_conic else [{}]
    for changes in attempts[:-1]:
        try:
            return _run(relaxation, solver, progress_reward, _SETTINGS[solver] | changes)
        except SolverError:
            continue
    return _run(relaxation, solver, progress_reward, _SETTINGS[solver] | attempts[-1])


def _run(
    relaxation: Relaxation, solver: str, progress_reward: float, settings: dict[str, Any]
) -> Solution:
    program = relaxation.program(progress_reward)
    try:
        with warnings.catch_warnings():
            # This warning repeats the status, and an inaccurate answer is rejected below.
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            data, chain, inverse = program.get_problem_data(solver.upper(), solver_opts=settings)
            raw = chain.solve_via_data(program, data, solver_opts=settings)
            program.unpack_results(raw, chain, inverse)
    except (cp.SolverError, ValueError, AttributeError, TypeError) as error:
        raise SolverError(f"stopped with an error ({str(error).split('.')[0]})") from None
    if program.status != cp.OPTIMAL:
        raise SolverError(f"ended as {program.status}")
    violation = relaxation.violation()
    if not violation <= _MAX_VIOLATION:  # written so that NaN fails too
        raise SolverError(f"broke a constraint by {violation:.1g} of the largest volume")
    solution = relaxation.solution(solver, abs(_DUALITY_GAP[solver](raw)))
    if not solution.gap <= MAX_GAP:
        raise SolverError(f"left a gap of {solution.gap:.1g}")
    return solution._replace(bound=-float("inf")) if progress_reward else solution
