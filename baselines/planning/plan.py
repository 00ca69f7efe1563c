"""The optimal open-loop plan of a scenario, and the hindsight optimum of an episode."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Real
from typing import NamedTuple, Unpack

import numpy as np

from ctm_gym import InputError
from ctm_gym.errors import check_whole
from ctm_gym.scenario import Floats
from ctm_gym.storage import ScenarioLike
from ctm_gym.task import Action, ResetOptions, Task, TaskOptions, build_task, episode_task

from ..episodes.environments import contents_of
from ..episodes.rollout import replay
from ..program.solution import ACCURACY, Problem, Solution
from ..program.solvers import SolverChain, choose, has_stalled, warn_if_stalled
from .cache import Entry, cached
from .correction import corrected_plan
from .operating_limits import (
    USUAL_SHAPING,
    Shaping,
    correction_shapings,
    literal_form,
    shaped_controls,
    shapings,
)
from .recovery import Controls, approximate, recover

# Both are tried from large to small, and the first value that leaves the cost unchanged is kept.
_PROGRESS_REWARDS = (1e-4, 1e-5, 1e-6, 1e-7)
_FLOW_TOLERANCES = (1e-2, 1e-3, 1e-4, 1e-6, 1e-9)
# These serve where no replay can choose among the values above.
_PROGRESS_REWARD, _FLOW_TOLERANCE = 1e-5, 1e-3
_SHAPED_GAP = 1e-5  # accurate enough for a program whose optimum is no bound
_CLOSE_ENOUGH = 0.018  # the share above the bound at which a replay needs no correction
_TIGHT = 10  # a replay within this many tolerances of the optimum counts as reaching it


@dataclass(frozen=True, eq=False)
class Plan:
    """The optimal controls for a scenario's nominal inflows. Costs are in the unit of its cost.

    Attributes:
        optimum: the value of the convex program; or, if the solver stalled, `lower_bound`.
        lower_bound: what the duals prove that no plan can beat.
        gap: the relative width of the interval that is certain to hold the true optimum.
        replay_cost: the cost of `actions` in the environment.
        uncontrolled_cost: the cost of no control.
        tight: whether both replays cost the optimum.
        solver: the solver that found the optimum.
        seconds: the time that all this took, which is next to none if it was cached.
        actions: (decisions, entries) the controls of Proposition 1, as far as the actuators go.
        released_actions: the same, with α = 1 wherever the control makes no difference.
        volumes: (steps, cells) vehicles at the start of each step of the replay.
        outflows: (steps, cells) vehicles that leave in each step of the replay.
    """

    optimum: float
    lower_bound: float
    gap: float
    replay_cost: float
    uncontrolled_cost: float
    tight: bool
    solver: str
    seconds: float
    actions: Action = field(repr=False)
    released_actions: Action = field(repr=False)
    volumes: Floats = field(repr=False)
    outflows: Floats = field(repr=False)


def solve(
    scenario: ScenarioLike | Task,
    *,
    supply_margin: float = 0.0,
    solver: str = "auto",
    cache: bool = True,
    **options: Unpack[TaskOptions],
) -> Plan:
    """Find the optimal plan, and measure its replay.

    Args:
        scenario, options: as for the environment. The plan is for the nominal inflows.
        supply_margin: ε, the share of each cell's supply that the plan leaves unused.
        solver: ``"riccati"``, ``"clarabel"``, ``"highs"``, ``"piqp"``, or ``"auto"`` to fall back.
        cache: whether to look for the plan on disk, and to keep it there.

    Raises:
        SolverError: if no solver's answer passes the checks, or the program is too large.
    """
    return solve_task(build_task(scenario, **options), supply_margin, solver, cache)


def hindsight_optimum(
    env: object, seed: int, *, options: ResetOptions = None, cache: bool = True
) -> float:
    """Return the least cost possible in the episode that `env` starts from `seed`.

    Args:
        env: a ctm-gym environment, or a vector of them of any kind. Its first copy counts. Under
            a time limit, the optimum is that of the shortened episode.
        options: the episode's reset options. By default they are those with which `env` started
            the episode of `seed`, if that is its running episode or the one before.
        cache: whether to look for the optimum on disk, and to keep it there.
    """
    contents = contents_of(env)
    if simulator := contents.simulator:
        raise InputError(
            "the optimum is that of the Cell Transmission Model, and is no bound in "
            + simulator.title
        )
    task = contents.task("road", "traffic", "actuators", "cost", "perturbation")
    task = episode_task(task, options)
    seed = check_whole("a seed", seed, 0)
    for native in contents.natives:
        if hasattr(native, "episode_seed"):  # in training, a seed stands for another episode
            seed = native.episode_seed(seed)
    if options is None:
        task = contents.recent_tasks.get(seed, task)
    return hindsight(task, seed, cache, decisions=min(contents.time_limits, default=None)).cost


class Optimum(NamedTuple):
    """A solution's value and accuracy."""

    cost: float
    tolerance: float
    gap: float


def hindsight(
    task: Task,
    seed: int,
    cache: bool = True,
    gap: float | None = None,
    decisions: int | None = None,
) -> Optimum:
    """Find the optimum for the road, the inflows and the initial vehicles that `seed` draws.

    With `gap` the solver may stop early, and the value is the bound that its duals prove.
    `decisions` ends the episode after that many actions.
    """
    problem = _hindsight_problem(task, seed)
    if decisions is not None and decisions < task.decisions:
        problem = problem.window(0, decisions * task.steps_per_action)
    compute = partial(_solved, problem, gap, with_traffic=False)
    optimum = Optimum(**cached(problem, f"hindsight to {gap}", compute, cache))
    warn_if_stalled(optimum.gap, gap)
    return optimum


def hindsight_with_traffic(
    task: Task, seed: int, cache: bool, gap: float | None
) -> tuple[Optimum, Floats, Floats]:
    """Return what `hindsight` does, with the optimum's volumes and outflows (T, N)."""
    problem = _hindsight_problem(task, seed)
    compute = partial(_solved, problem, gap, with_traffic=True)
    entry = cached(problem, f"hindsight and its traffic to {gap}", compute, cache)
    return Optimum(*(entry[name] for name in Optimum._fields)), entry["volume"], entry["outflow"]


def _hindsight_problem(task: Task, seed: int) -> Problem:
    choose(task)  # refuses a program that is too large, before its draws are made
    return Problem(task.realised(seed).standard(), task.conditions(seed))


def _solved(problem: Problem, gap: float | None, with_traffic: bool) -> Entry:
    solution = SolverChain(problem).first(target_gap=gap)
    cost = solution.cost if gap is None else min(solution.cost, solution.bound)
    traffic = {"volume": solution.volume, "outflow": solution.outflow} if with_traffic else {}
    return Optimum(cost, solution.tolerance, solution.gap)._asdict() | traffic


def hindsight_actions(task: Task, seed: int) -> Controls:
    """Return the actions of a plan that knows all that the episode of `seed` will meet."""
    problem = Problem(task.realised(seed), task.conditions(seed))
    return single_solve_controls(
        problem, USUAL_SHAPING, _SHAPED_GAP, _PROGRESS_REWARD, _FLOW_TOLERANCE
    )


def single_solve_controls(
    problem: Problem,
    shaping: Shaping,
    gap: float,
    progress_reward: float,
    flow_tolerance: float,
    decisions: int | None = None,
) -> Controls:
    """Solve once, and return controls for at least the first `decisions`. No replay checks them.

    `shaping` and `gap` apply under operating limits. `progress_reward` and `flow_tolerance`
    apply without them.
    """
    if problem.task.operating_limits:
        return shaped_controls(problem, shaping, gap, "auto", decisions)
    solution = SolverChain(problem).first(progress_reward)
    if problem.task.has_independent_turns:
        return approximate(problem, solution, flow_tolerance)
    return recover(problem, solution, flow_tolerance, decisions)


def solve_task(
    task: Task, supply_margin: float = 0.0, solver: str = "auto", cache: bool = True
) -> Plan:
    """Return the plan for a task's nominal conditions, whatever its perturbation."""
    started = time.perf_counter()
    if not isinstance(supply_margin, Real) or not 0 <= supply_margin < 1:
        raise InputError(f"the supply margin must be from 0 to below 1, not {supply_margin!r}")
    task = task.nominal().standard()
    choose(task, solver)  # refuses a bad choice, whether or not the plan is cached
    problem = Problem(task, task.conditions(0), float(supply_margin))
    entry = cached(problem, f"plan by {solver}", partial(_plan, problem, solver), cache)
    warn_if_stalled(entry["gap"])
    return Plan(**entry, seconds=time.perf_counter() - started)


def _plan(problem: Problem, solver: str) -> Entry:
    """Compute all the fields of a `Plan` but its time."""
    task = problem.task
    solvers = SolverChain(problem, solver)
    no_control = no_control_actions(task)
    if task.optimum_is_reachable:
        optimum, controls = _exact_plan(solvers)
    else:
        optimum = solvers.first()
        # No control is a candidate too, but it keeps no margin.
        fallback = [] if problem.supply_margin else [Controls(no_control, no_control)]
        if task.operating_limits:
            plans = _plans_under_limits(problem, optimum, solver) + fallback
            controls = min(plans, key=lambda plan: replay(task, plan.released).cost)
        else:
            plans = _non_fifo_plans(solvers, optimum, solver) + fallback
            controls = min(plans, key=lambda plan: _replay_error(task, optimum, plan))
    played = replay(task, controls.literal)
    return {
        "optimum": optimum.cost,
        "lower_bound": min(optimum.bound, optimum.cost),
        "gap": optimum.gap,
        "replay_cost": played.cost,
        "uncontrolled_cost": replay(task, no_control).cost,
        "tight": _replay_error(task, optimum, controls) <= _TIGHT,
        "solver": optimum.solver,
        "actions": controls.literal,
        "released_actions": controls.released,
        "volumes": played.volumes,
        "outflows": played.outflows,
    }


def no_control_actions(task: Task) -> Action:
    """Return the actions of a whole episode without control."""
    return np.tile(task.actions.encode(), (task.decisions, 1))


def _replay_error(task: Task, optimum: Solution, controls: Controls) -> float:
    """Measure how far the worse of the two replays is from the optimum, in tolerances."""
    return max(abs(replay(task, form).cost - optimum.cost) for form in controls) / optimum.tolerance


def _exact_plan(solvers: SolverChain) -> tuple[Solution, Controls]:
    """Return the first controls whose replays cost the optimum, or else those that come nearest."""
    tried, errors = [], []
    for optimum, controls in _candidates(solvers):
        tried.append((optimum, controls))
        errors.append(_replay_error(solvers.problem.task, optimum, controls))
        if errors[-1] <= 1:
            break
    if not tried:
        raise solvers.error()
    return tried[errors.index(min(errors))]


def _plans_under_limits(problem: Problem, bound: Solution, solver: str) -> list[Controls]:
    """Make plans for a road with operating limits, until one replays close to the bound."""
    task = problem.task
    plans, excesses = [], []

    def add_plan(released: Action) -> None:
        plans.append(Controls(literal_form(task, problem.conditions, released), released))
        excesses.append((replay(task, released).cost - bound.cost) / bound.scale)

    for shaping in shapings(task):
        add_plan(shaped_controls(problem, shaping, _SHAPED_GAP, solver).released)
    for shaping in correction_shapings(task):
        if min(excesses) > _CLOSE_ENOUGH:
            add_plan(corrected_plan(problem, shaping, solver))
    return plans


def _non_fifo_plans(solvers: SolverChain, bound: Solution, solver: str) -> list[Controls]:
    """Make plans for diverges that are not FIFO, where the bound may be out of reach.

    The FIFO plan flows freely, so it costs the same under any junction rule. It alone keeps a
    supply margin. The other plan follows the bound's solution as closely as α allows.
    """
    problem = solvers.problem
    fifo = replace(problem.task, junctions=problem.task.junctions._replace(fifo=1.0))
    _, fifo_plan = _exact_plan(SolverChain(problem._replace(task=fifo), solver))
    if problem.supply_margin:
        return [fifo_plan]
    return [fifo_plan, approximate(problem, next(_tie_broken(solvers, bound)), _FLOW_TOLERANCE)]


def _candidates(solvers: SolverChain) -> Iterator[tuple[Solution, Controls]]:
    """Yield optima with controls that may reach them, in order of preference."""
    for optimum in solvers.answers():
        for solution in _tie_broken(solvers, optimum):
            for flow_tolerance in _FLOW_TOLERANCES:
                yield optimum, recover(solvers.problem, solution, flow_tolerance)


def _tie_broken(solvers: SolverChain, optimum: Solution) -> Iterator[Solution]:
    """Yield solutions as cheap as `optimum`: first those that keep traffic moving, then itself.

    Optima are not unique, and a solver left to itself holds vehicles back at no gain, which
    makes its plan needlessly poor under perturbation.
    """
    # After a stall the cost is only a bound, which no further solve would come down to.
    progress_rewards = () if has_stalled(optimum.gap) else _PROGRESS_REWARDS
    for progress_reward in progress_rewards:
        moving = next(solvers.answers(progress_reward, ACCURACY / 1000), None)
        if moving is not None and moving.cost <= optimum.cost + optimum.tolerance / 2:
            yield moving
    yield optimum
