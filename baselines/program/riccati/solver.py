"""Iterate on a problem until its certificate is good enough."""

import math
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

from ctm_gym.task import Task

from ...errors import SolverError
from ...progress import report
from ..solution import ACCURACY, Problem, Solution, certify, cost_and_scale, simulate_flows
from .interior import Iterate, iterates
from .staging import Staging

_PATIENCE = 12  # iterations in which the gap narrows by less than a tenth


def covers(task: Task) -> str | None:
    """What in the task this solver cannot take, if anything."""
    if task.objective.own is not None:
        return "a cost function of your own"
    return "Greenshields' diagram" if task.cells.road.is_parabolic.any() else None


class Riccati:
    """The solver for one problem."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._staging = Staging(*problem)
        self._start = simulate_flows(problem, None)
        self.iterations = 0

    def solve(self, progress_reward: float, aim: float) -> Solution:
        """An answer with a gap of `aim`, or as near to that as rounding allows.

        With `progress_reward`, the program is another, so the answer has no bound.

        Raises:
            SolverError: if the gap stays above `ACCURACY`.
        """
        # On blocks this small, the threads of BLAS only get in each other's way.
        with _blas().limit(limits=1, user_api="blas"):
            return self._iterate(progress_reward, aim)

    def _iterate(self, progress_reward: float, aim: float) -> Solution:
        task, staging = self._problem.task, self._staging
        unit, scale = task.objective.weights.unit, cost_and_scale(task, self._start)[1]
        start = staging.inputs(self._start.outflow, self._start.turn_flow)
        # Queues, and so the moves to come, grow with the horizon.
        room = float(task.cells.capacity.base.mean()) * max(task.cells.steps / 600, 0.1)
        best, bound, widths = None, -math.inf, []
        for self.iterations, now in enumerate(
            iterates(staging.program(progress_reward), start, room)
        ):
            if now.bound > bound:
                bound = now.bound
            width = abs(now.value - bound) * unit
            report(f"iteration {self.iterations}, gap {width / scale:.0e}")
            if best is None or width <= abs(best.value - bound) * unit:
                best = now
            if width <= aim * scale:
                solution, gap = self._answer(now, bound, progress_reward)
                if gap <= aim:
                    return solution
                scale = solution.scale
            widths.append(width)
            stalled = min(widths[-_PATIENCE:]) > 0.9 * min(widths[:-_PATIENCE], default=math.inf)
            if stalled and width < 1e-3 * scale:
                break
        assert best is not None
        solution, gap = self._answer(best, bound, progress_reward)
        if not gap <= max(aim, ACCURACY):
            raise SolverError(f"stalled at a gap of {gap:.1g}")
        return solution

    def _answer(self, now: Iterate, bound: float, progress_reward: float) -> tuple[Solution, float]:
        unit, staging = self._problem.task.objective.weights.unit, self._staging
        flows, price = staging.traffic(now.point), unit * staging.prices(now.price, progress_reward)
        solution = certify(self._problem, "riccati", flows, price, unit * bound)
        if not progress_reward:
            return solution, solution.gap
        miss = max(abs(solution.replayed - solution.cost), unit * abs(now.value - bound))
        return solution._replace(bound=-math.inf), miss / solution.scale


@cache
def _blas() -> Any:
    return ThreadpoolController()
