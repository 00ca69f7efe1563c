"""Run general solvers on the relaxation, check each answer, and fall back to the next."""

import warnings
from collections.abc import Iterator
from typing import Any

import cvxpy as cp

from ctm_gym.errors import check_choice

from ..errors import SolverError
from .relaxation import Relaxation, Solution

# Limits count iterations, not seconds, so that the same solver answers on every machine.
_SETTINGS: dict[str, dict[str, Any]] = {
    "clarabel": {"max_iter": 400},
    "highs": {"qp_iteration_limit": 20_000},
    "piqp": {"max_iter": 300},
}
# Clarabel can stall just short of its default 1e-8, and a cone program has nobody to fall back on.
_SECOND_TRY = {"max_step_fraction": 0.9, "tol_feas": 1e-7, "tol_gap_abs": 1e-7, "tol_gap_rel": 1e-7}
SOLVERS = ("auto", *_SETTINGS)

# In cells × steps. Simplex leaves no dust, and is as quick as the others on small programs.
# PIQP is the quickest on those of middle size, and stalls on large ones.
_SMALL, _LARGE, _HUGE = 1_000, 10_000, 100_000


class Attempts:
    """The solvers to try on one program, and why each that was tried has failed."""

    def __init__(self, relaxation: Relaxation, solver: str = "auto") -> None:
        check_choice("solver", solver := str(solver).lower(), SOLVERS)
        self._relaxation = relaxation
        self._failures: list[str] = []
        if relaxation.size > _HUGE:
            warnings.warn(
                f"This program has {relaxation.size:,} cells × steps, and may take hours to solve. "
                "A shorter duration or a longer step makes it smaller.",
                stacklevel=2,
            )
        self._named = solver != "auto"
        if self._named:
            self._order = [solver]
        elif relaxation.is_conic:
            self._order = ["clarabel"]  # the only one of the three that takes cones
        elif relaxation.is_linear and relaxation.size <= _SMALL:
            self._order = ["highs", "clarabel", "piqp"]
        elif relaxation.size <= _LARGE:
            self._order = ["piqp", "clarabel", "highs"]
        else:
            self._order = ["clarabel", "highs", "piqp"]

    def answers(self, impatience: float = 0.0) -> Iterator[Solution]:
        """The answer of each solver in turn that reports an optimum and meets the constraints."""
        for solver in list(self._order):
            failure = self._run(solver, impatience, _SETTINGS[solver])
            if failure is not None and solver == "clarabel" and self._relaxation.is_conic:
                failure = self._run(solver, impatience, _SETTINGS[solver] | _SECOND_TRY)
            if failure is None:
                yield self._relaxation.solution(solver)
            else:
                self._failures.append(f"{solver} {failure}")
                # The next program on this road is much the same, so this solver goes last.
                self._order.remove(solver)
                self._order.append(solver)

    def first(self) -> Solution:
        """The first answer that passes the checks."""
        for solution in self.answers():
            return solution
        raise self.error()

    def error(self) -> SolverError:
        """The error to raise when no answer came."""
        remedy = "solver 'auto'" if self._named else "a shorter duration or a longer step"
        return SolverError(f"no optimum was found: {'; '.join(self._failures)}. Try {remedy}.")

    def _run(self, solver: str, impatience: float, settings: dict[str, Any]) -> str | None:
        problem = self._relaxation.problem(impatience)
        try:
            with warnings.catch_warnings():
                # The status says the same, and an inaccurate answer is turned down below.
                warnings.filterwarnings("ignore", "Solution may be inaccurate")
                problem.solve(solver=solver.upper(), **settings)
        except (cp.SolverError, ValueError) as error:
            return f"stopped with an error ({str(error).split('.')[0]})"
        if problem.status != cp.OPTIMAL:
            return f"ended as {problem.status}"
        if not (violation := self._relaxation.violation()) <= 1e-6:
            return f"broke a constraint by {violation:.1g} of the largest volume"
        return None
