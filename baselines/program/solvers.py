"""Choose the solvers for a problem, and fall back from each to the next."""

import math
import warnings
from collections.abc import Iterator
from functools import cached_property, partial
from typing import TYPE_CHECKING

from ctm_gym import InputError
from ctm_gym.errors import check_choice
from ctm_gym.progress import report
from ctm_gym.task import Task, referee

from ..errors import SolverError
from . import memory
from .riccati.solver import Riccati, StallError, unsupported_feature
from .solution import ACCURACY, MAX_GAP, Problem, Solution

if TYPE_CHECKING:
    from .relaxation import Relaxation

SOLVERS = ("auto", "riccati", "clarabel", "highs", "piqp")

# Sizes in cells × steps. Simplex leaves no tiny spurious flows, and is as fast as the others on
# small programs. Of the general solvers, PIQP is the fastest on medium programs, but stalls on
# large ones.
_SMALL, _LARGE, _HUGE = 1_000, 10_000, 100_000
_NEGLIGIBLE_BYTES = 1e8  # too few to be worth checking the free memory
_REMEDY = "a shorter duration or a longer time step"


def choose(task: Task, solver: str = "auto") -> list[str]:
    """The solvers to try, in order. Raise an error if none can handle the task."""
    solver = str(solver).lower()
    check_choice("solver", solver, SOLVERS)
    if solver == "riccati" and (unsupported := unsupported_feature(task)):
        raise InputError(f"the riccati solver cannot take {unsupported}. Use solver 'auto'.")
    return _fitting_in_memory(task, _fastest_first(task) if solver == "auto" else [solver])


def _fastest_first(task: Task) -> list[str]:
    cells, weights = task.cells, task.objective.weights
    if cells.road.is_parabolic.any():
        return ["clarabel"]  # the only one that takes cones
    size = cells.count * cells.steps
    order = ["piqp", "clarabel", "highs"] if size <= _LARGE else ["clarabel", "highs", "piqp"]
    if unsupported_feature(task):
        return sorted(order, key=lambda name: name != "clarabel")
    order.insert(0, "riccati")
    is_linear = not (weights.squared_volume.any() or weights.overflow.any())
    if size <= _SMALL and is_linear:
        order.sort(key=lambda name: name != "highs")
    return order


def _fitting_in_memory(task: Task, order: list[str]) -> list[str]:
    free = _free_memory(task, needed=min(memory.needed(task, name) for name in order))
    return [name for name in order if memory.needed(task, name) <= free]


def _free_memory(task: Task, needed: float) -> float:
    """Return the free bytes, or refuse the task if they are too few."""
    free = memory.available() if needed > _NEGLIGIBLE_BYTES else math.inf
    if needed > free:
        raise SolverError(
            f"the program has {task.cells.count:,} cells over {task.cells.steps:,} steps and needs "
            f"about {needed / 1e9:,.1f} GB of memory, but {free / 1e9:,.1f} GB is free. "
            f"Use {_REMEDY}; a benchmark can also do without the optimum (--no-hindsight)."
        )
    return free


def has_stalled(gap: float, target_gap: float | None = None) -> bool:
    """Whether an answer's gap shows that no solver reached the target."""
    return gap > max(target_gap or 0.0, MAX_GAP)


def warn_if_stalled(gap: float, target_gap: float | None = None) -> None:
    """Say so if an answer is only the best that a stalled solver had."""
    if has_stalled(gap, target_gap):
        warnings.warn(
            f"The solver stalled at a gap of {gap:.0e}. What stands for the optimum is the lower "
            "bound that it proved.",
            stacklevel=3,
        )


class SolverChain:
    """The solvers to try on one problem, and why each that was tried has failed."""

    def __init__(self, problem: Problem, solver: str = "auto") -> None:
        referee().on_model("the optimum")
        self.problem = problem
        self._order = choose(problem.task, solver)
        self._named = str(solver).lower() != "auto"
        self._failures: list[str] = []

    def answers(
        self, progress_reward: float = 0.0, target_gap: float | None = None
    ) -> Iterator[Solution]:
        """Try each solver in turn, and yield every answer that passes its checks.

        Our own solver stops at `target_gap`. By default it is `ACCURACY`, or far less on a small
        program, where further iterations are cheap. If it stalls, its best answer is the last
        resort, and on a huge program it comes in place of the general solvers'.
        """
        target_gap = target_gap or (ACCURACY if self.problem.size > _LARGE else 1e-9)
        last_resort, has_answered = None, False
        for solver in list(self._order):
            run = self._riccati.solve if solver == "riccati" else partial(self._general, solver)
            try:
                solution = run(progress_reward, target_gap)
            except SolverError as error:
                self._failures.append(f"{solver} {error}")
                if isinstance(error, StallError):
                    last_resort = error.solution
                    if self.problem.size > _HUGE:
                        break
                # The next program on this road is much the same, so this solver goes last.
                self._order.remove(solver)
                self._order.append(solver)
            else:
                has_answered = True
                yield solution
        if last_resort and not has_answered:
            yield last_resort

    def first(self, progress_reward: float = 0.0, target_gap: float | None = None) -> Solution:
        """The first answer that passes the checks."""
        for solution in self.answers(progress_reward, target_gap):
            return solution
        raise self.error()

    def error(self) -> SolverError:
        """The error to raise when every solver has failed."""
        remedy = "solver 'auto'" if self._named else _REMEDY
        return SolverError(f"no optimum was found: {'; '.join(self._failures)}. Try {remedy}.")

    @cached_property
    def _riccati(self) -> Riccati:
        solver = Riccati(self.problem)
        _free_memory(self.problem.task, solver.memory)
        return solver

    @cached_property
    def _relaxation(self) -> "Relaxation":
        from .relaxation import Relaxation  # cvxpy takes a second to load

        if self.problem.size > _HUGE:
            warnings.warn(
                f"A general solver may take hours on {self.problem.size:,} cells × steps"
                + "".join(f" ({failure})" for failure in self._failures)
                + f". The program gets smaller with {_REMEDY}.",
                stacklevel=2,
            )
        return Relaxation(self.problem)

    def _general(self, solver: str, progress_reward: float, _target_gap: float) -> Solution:
        from .general import solve_general

        report(solver)
        return solve_general(self._relaxation, solver, progress_reward)
