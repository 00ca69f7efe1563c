"""Plans for a road with operating limits, which the relaxation does not know.

Left alone, the relaxation holds traffic wherever it likes, and lets queues stand before
bottlenecks. So the program is shaped: delay counts for more in cells that no meter can hold, and
bottlenecks with a capacity drop keep a reserve. Its solution is then averaged over each control
interval and fitted to the actuators' ranges.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ctm_gym.envs.task import Task
from ctm_gym.model.costs import waiting_cost
from ctm_gym.model.step import demand_and_supply

from .recovery import Controls
from .solution import Problem, Solution, quotient

_DUST = 0.02  # vehicles per step by which a plan may fall short of the demand and count as free


class Shaping(NamedTuple):
    """How a program is bent toward what the actuators can do."""

    delay_weight: float  # what delay costs extra where it cannot be imposed, as a share
    reserve: float  # the share of its capacity that a bottleneck with a drop leaves unused


USUAL_SHAPING = Shaping(1.0, 0.01)


def shapings(task: Task) -> list[Shaping]:
    """The ones among which the plan with the cheapest replay is chosen."""
    weights = (0.03, 0.3, 3.0) if task.scenario.actuators is not None else (0.001,)
    reserves = (0.0, 0.015) if task.cells.road.drop.any() else (0.0,)
    return [Shaping(weight, reserve) for weight in weights for reserve in reserves]


def shaped(problem: Problem, shaping: Shaping) -> Problem:
    """The problem to solve for a plan. Its optimum is no bound on anything."""
    task, conditions, margin = problem
    cells, road, weights = task.cells, task.cells.road, task.objective.weights
    metered = np.isin(np.arange(cells.count), task.wiring.cells) & road.is_source
    extra = shaping.delay_weight * waiting_cost(weights, cells) * ~metered
    weights = weights._replace(
        volume=weights.volume + extra, outflow=weights.outflow - extra / road.free_rate
    )
    fragile = np.bincount(road.link, road.drop) > 0
    return Problem(
        replace(task, objective=task.objective._replace(weights=weights)),
        conditions._replace(capacity=conditions.capacity * (1 - shaping.reserve * fragile)),
        margin,
    )


def fit(problem: Problem, solution: Solution, decisions: int | None = None) -> Controls:
    """The actions nearest to `solution`, for all control intervals or the first few."""
    task = problem.task
    starts = range(0, task.cells.steps, task.hold)[:decisions]
    spans = [range(task.cells.steps)[start : start + task.hold] for start in starts]
    literal, released = zip(*(_actions(problem, solution, span) for span in spans), strict=True)
    return Controls(np.array(literal), np.array(released))


def _actions(problem: Problem, solution: Solution, span: range) -> Controls:
    task = problem.task
    road, wiring = task.cells.road, task.wiring
    link_capacity, sent = problem.conditions.capacity[span], solution.outflow[span]
    capacity = link_capacity[:, road.link]
    states = zip(solution.volume[span], link_capacity, strict=True)
    demand = np.array([demand_and_supply(road, *state)[0] for state in states])

    def per_actuator(values: np.ndarray) -> np.ndarray:
        return np.bincount(wiring.entry, values.mean(axis=0)[wiring.cells], len(wiring.low))

    full = per_actuator(np.where(road.is_source, capacity, demand))
    alpha = quotient(per_actuator(sent), full, 1.0)
    levels = np.clip((alpha - wiring.low) / wiring.span, 0.0, 1.0)
    free = per_actuator(np.minimum(demand, capacity) - sent) <= _DUST
    # At a cell's capacity, a speed limit that passes the same flow would only slow its recovery.
    is_meter = per_actuator(road.is_source[None]) > 0
    levels[free & ~is_meter] = 1.0

    turns, origin = wiring.turns, road.turn_from[wiring.turns]
    ratios = np.array([task.cells.turning_ratios.at(step)[turns] for step in span])
    habit = (1 - wiring.compliance[turns]) * ratios * sent[:, origin]
    advised = (solution.turn_flow[span][:, turns] - habit).mean(axis=0)
    advised = np.where(advised > _DUST, advised, 0.0)
    total = np.bincount(origin, advised, task.cells.count).astype(np.float64)
    advice = quotient(advised, total[origin], 0.0)
    encode = task.actions.encode
    return Controls(encode(levels, advice), encode(np.where(free, 1.0, levels), advice))
