"""Run the interior-point method on a problem until its certified gap is small enough."""

import math
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

from ctm_gym.progress import report
from ctm_gym.task import Task

from ...errors import SolverError
from ..solution import ACCURACY, Problem, Solution, certify, cost_and_scale, simulate_flows
from .interior import Iterate, iterates
from .staging import Staging

# The solver has stalled if the gap narrows by under 10% in this many iterations: while it is too
# wide to accept, and once it is narrow enough.
_PATIENCE, _PATIENCE_AT_THE_END = 12, 3


def unsupported_feature(task: Task) -> str | None:
    """The feature of the task that this solver does not support, or None."""
    if task.objective.custom is not None:
        return "a cost function of your own"
    return "Greenshields' diagram" if task.cells.road.is_parabolic.any() else None


class StallError(SolverError):
    """The solver has stopped short of its target. The cost of `solution` is its proven bound."""

    def __init__(self, message: str, solution: Solution | None = None) -> None:
        super().__init__(message)
        self.solution = solution


class Riccati:
    """The solver for one problem."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._staging = Staging(problem)
        self._start = simulate_flows(problem, None)
        self.memory = self._staging.newton.size  # the bytes that a solve will add
        self.iterations = 0

    def solve(self, progress_reward: float, target_gap: float) -> Solution:
        """Solve to a gap of `target_gap`, or as near to it as rounding allows.

        A nonzero `progress_reward` changes the objective, so the answer then has no lower bound.

        Raises:
            StallError: if the gap stays above both the target and `ACCURACY`.
        """
        # Multithreaded BLAS is slower than a single thread on blocks this small.
        with _blas().limit(limits=1, user_api="blas"):
            return self._iterate(progress_reward, target_gap)

    def _iterate(self, progress_reward: float, target_gap: float) -> Solution:
        task, staging = self._problem.task, self._staging
        unit = task.objective.weights.unit
        _, scale = cost_and_scale(self._problem, self._start)
        start = staging.inputs(self._start.outflow, self._start.turn_flow)
        # Queues grow with the horizon, and so do the changes that the solver must make.
        initial_slack = float(task.cells.capacity.base.mean()) * max(task.cells.steps / 600, 0.1)
        program = staging.program(progress_reward)
        best, bound, absolute_gaps = None, -math.inf, []
        for iteration, iterate in enumerate(iterates(program, start, initial_slack)):
            self.iterations = iteration
            bound = max(bound, iterate.bound)
            absolute_gap = abs(iterate.value - bound) * unit
            report(f"iteration {self.iterations}, gap {absolute_gap / scale:.0e}")
            if best is None or absolute_gap <= abs(best.value - bound) * unit:
                best = iterate
            if absolute_gap <= target_gap * scale:
                solution, gap = self._answer(iterate, bound, progress_reward)
                if gap <= target_gap:
                    return solution
                scale = solution.scale
            absolute_gaps.append(absolute_gap)
            is_acceptable = absolute_gap < ACCURACY / 10 * scale
            patience = _PATIENCE_AT_THE_END if is_acceptable else _PATIENCE
            recent_gap = min(absolute_gaps[-patience:])
            earlier_gap = min(absolute_gaps[:-patience], default=math.inf)
            has_stalled = recent_gap > 0.9 * earlier_gap
            if has_stalled and absolute_gap < 1e-3 * scale:
                break
        assert best is not None
        solution, gap = self._answer(best, bound, progress_reward)
        if not gap <= max(target_gap, ACCURACY):
            is_proven = math.isfinite(solution.bound)
            proven = solution._replace(cost=solution.bound) if is_proven else None
            raise StallError(f"stalled at a gap of {gap:.1g}", proven)
        return solution

    def _answer(
        self, iterate: Iterate, bound: float, progress_reward: float
    ) -> tuple[Solution, float]:
        """Return the certified solution at an iterate, and its relative gap."""
        unit = self._problem.task.objective.weights.unit
        flows = self._staging.traffic(iterate.point)
        price = unit * self._staging.prices(iterate.price, progress_reward)
        solution = certify(self._problem, "riccati", flows, price, unit * bound)
        if not progress_reward:
            return solution, solution.gap
        error = max(abs(solution.replayed - solution.cost), unit * abs(iterate.value - bound))
        return solution._replace(bound=-math.inf), error / solution.scale


@cache
def _blas() -> Any:
    return ThreadpoolController()
