"""Plans for a road with operating limits, which the relaxation does not model.

The plain relaxation holds traffic in any cell, and lets queues stand upstream of bottlenecks. So
its cost is shaped: delay weighs more in cells without a meter, and the cell upstream of a capacity
drop is penalised for overfilling. The solution is then averaged over each control interval and
clipped to the actuators' ranges.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ctm_gym.model import demand_and_supply, waiting_cost
from ctm_gym.task import Task

from ..program.solution import Problem, Solution, quotient
from .recovery import Controls

_BUFFER_DISCOUNT, _OVERFILL_PENALTY = 0.1, 3.0  # as multiples of one vehicle's waiting cost
# A planned flow within this many vehicles per step of the demand counts as unrestricted.
_FLOW_TOLERANCE = 0.02


class Shaping(NamedTuple):
    """Cost shaping that steers the program toward plans that the actuators can carry out."""

    delay_weight: float  # the relative extra cost of delay in cells without a meter
    set_point: float  # how full the cell before a capacity drop may get, in critical volumes


USUAL_SHAPING = Shaping(1.0, 0.9)


def shapings(task: Task) -> list[Shaping]:
    """The candidate shapings. The planner keeps the one whose plan has the cheapest replay."""
    weights = (0.03, 0.3, 3.0) if task.scenario.actuators is not None else (0.001,)
    set_points = (0.8, 0.95) if task.cells.road.drop.any() else (1.0,)
    return [Shaping(weight, set_point) for weight in weights for set_point in set_points]


def shaped(problem: Problem, shaping: Shaping) -> Problem:
    """The problem with a shaped cost. Its optimum is not a bound on the task's cost."""
    task = problem.task
    cells, road, weights = task.cells, task.cells.road, task.objective.weights
    all_cells, waiting = np.arange(cells.count), waiting_cost(weights, cells)
    metered = np.isin(all_cells, task.actuator_map.cells) & road.is_source
    buffer = np.isin(all_cells, road.turn_from[road.drop[road.turn_to] > 0]) & ~road.is_source
    # The cell before a bottleneck is the first to fill: its vehicles keep the bottleneck busy.
    extra = waiting * np.where(buffer, -_BUFFER_DISCOUNT, shaping.delay_weight * ~metered)
    weights = weights._replace(
        volume=weights.volume + extra,
        outflow=weights.outflow - extra.clip(min=0) / road.free_rate,
        overflow=np.where(buffer, _OVERFILL_PENALTY * waiting, weights.overflow),
        storage=np.where(buffer, shaping.set_point * road.critical, weights.storage),
    )
    return problem._replace(task=replace(task, objective=task.objective._replace(weights=weights)))


def fit(problem: Problem, solution: Solution, decisions: int | None = None) -> Controls:
    """The actions nearest to `solution`, for all control intervals or the first few."""
    task = problem.task
    starts = range(0, task.cells.steps, task.steps_per_action)[:decisions]
    spans = [range(task.cells.steps)[start : start + task.steps_per_action] for start in starts]
    literal, released = zip(*(_actions(problem, solution, span) for span in spans), strict=True)
    return Controls(np.array(literal), np.array(released))


def _actions(problem: Problem, solution: Solution, span: range) -> Controls:
    task = problem.task
    road, actuator_map = task.cells.road, task.actuator_map
    link_capacity, sent = problem.conditions.capacity[span], solution.outflow[span]
    capacity = link_capacity[:, road.link]
    states = zip(solution.volume[span], link_capacity, strict=True)
    demand = np.array([demand_and_supply(road, *state)[0] for state in states])

    def per_actuator(values: np.ndarray) -> np.ndarray:
        return np.bincount(
            actuator_map.entry, values.mean(axis=0)[actuator_map.cells], len(actuator_map.low)
        )

    full_flow = per_actuator(np.where(road.is_source, capacity, demand))
    alpha = quotient(per_actuator(sent), full_flow, 1.0)
    levels = np.clip((alpha - actuator_map.low) / actuator_map.span, 0.0, 1.0)
    free = per_actuator(np.minimum(demand, capacity) - sent) <= _FLOW_TOLERANCE
    # If a cell discharges at capacity, a speed limit with the same flow only slows its recovery.
    is_meter = per_actuator(road.is_source[None]) > 0
    levels[free & ~is_meter] = 1.0

    turns, origin = actuator_map.turns, road.turn_from[actuator_map.turns]
    ratios = np.array([task.cells.turning_ratios.at(step)[turns] for step in span])
    noncompliant_flow = (1 - actuator_map.compliance[turns]) * ratios * sent[:, origin]
    advised = (solution.turn_flow[span][:, turns] - noncompliant_flow).mean(axis=0)
    advised = np.where(advised > _FLOW_TOLERANCE, advised, 0.0)
    total = np.bincount(origin, advised, task.cells.count).astype(np.float64)
    advice = quotient(advised, total[origin], 0.0)
    encode = task.actions.encode
    return Controls(encode(levels, advice), encode(np.where(free, 1.0, levels), advice))
