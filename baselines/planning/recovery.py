"""Turn a solution of the relaxation into actions, by Proposition 1 of the paper.

In exact arithmetic α is z / d(x), or z / C at a meter, and R is f / z. A solver's answer is
inexact and actions are float32, and under FIFO even a tiny flow toward a full or closed cell
blocks a whole junction. So the controls are computed step by step from the state that the earlier
actions really produce, trimmed to fit its supplies, and rounded in the direction that is safe.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ctm_gym.model import Cells, Traffic, advance, demand_and_supply
from ctm_gym.scenario import Floats
from ctm_gym.task import Action

from ..program.solution import Problem, Solution, quotient


class Controls(NamedTuple):
    """Two sequences of actions, shape (T, entries), that give the same nominal trajectory."""

    literal: Action
    released: Action  # α = 1 wherever the control makes no difference to the plan


def recover(
    problem: Problem, solution: Solution, flow_tolerance: float, steps: int | None = None
) -> Controls:
    """The actions that follow `solution`, for all steps or the first few.

    A flow of at most `flow_tolerance` vehicles counts as zero.
    """
    task, conditions = problem.task, problem.conditions
    cells, road = task.cells, task.cells.road
    routed = task.actions.turns
    literal = np.empty((steps or cells.steps, len(task.actions.names)), dtype=np.float32)
    released = np.empty_like(literal)
    volume, traffic = conditions.initial, Traffic.empty(road, 1)
    for step, planned in enumerate(solution.outflow[:steps]):
        link_capacity = conditions.capacity[step]
        capacity = link_capacity[road.link]
        planned_demand, _ = demand_and_supply(road, solution.volume[step], link_capacity)
        demand, supply = demand_and_supply(road, volume, link_capacity)
        max_outflow = np.minimum(demand, capacity)
        free = planned >= np.minimum(planned_demand, capacity) - flow_tolerance
        target = np.where(free, max_outflow, np.minimum(planned, max_outflow))
        if routed.size:
            outflow, ratios = _fit_routes(
                cells, target, solution.turn_flow[step], supply, flow_tolerance
            )
        else:
            ratios = cells.turning_ratios.at(step)
            outflow = _fit_outflow(cells, target, ratios, supply)
        free &= outflow >= max_outflow * (1 - 1e-6)
        outflow = np.where(free, max_outflow, outflow)
        _step(problem, step, traffic, volume, np.ones(cells.count), ratios)
        uncontrolled_outflow = traffic.outflow[:, 0].copy()
        needs_no_control = _all_at_junction(
            cells, np.abs(uncontrolled_outflow - outflow) <= flow_tolerance
        )
        needs_no_control &= (
            not solution.supply_margin
        )  # a junction that holds traffic back has no margin
        outflow = np.where(needs_no_control, uncontrolled_outflow, outflow)
        alpha = quotient(outflow, np.where(road.is_source, capacity, demand), 1.0)
        largest = np.zeros(cells.count)
        np.maximum.at(largest, cells.road.turn_from, ratios)
        weights = _round_to_action(ratios[routed] / largest[cells.road.turn_from[routed]], False)
        literal[step] = np.concatenate([_round_to_action(alpha, outflow >= max_outflow), weights])
        released[step] = literal[step]
        released[step, : cells.count][free | needs_no_control] = 1.0
        _step(problem, step, traffic, volume, *task.controls(literal[step], step))
        volume = traffic.volume[:, 0].copy()
    return Controls(literal, released)


def approximate(problem: Problem, solution: Solution, flow_tolerance: float) -> Controls:
    """Approximate a solution that no actions can follow: a diverge has one α for all turns.

    Each cell sends enough for its busiest turn, and the junction holds back the others.
    """
    task = problem.task
    cells, road = task.cells, task.cells.road
    literal, released = [], []
    for step, volume in enumerate(solution.volume):
        link_capacity, ratios = problem.conditions.capacity[step], cells.turning_ratios.at(step)
        capacity, demand = (
            link_capacity[road.link],
            demand_and_supply(road, volume, link_capacity)[0],
        )
        sending, used = solution.outflow[step].copy(), ratios > 0
        np.maximum.at(sending, road.turn_from[used], solution.turn_flow[step, used] / ratios[used])
        alpha = quotient(sending, np.where(road.is_source, capacity, demand), 1.0)
        free = sending >= np.minimum(demand, capacity) - flow_tolerance
        literal.append(task.actions.encode(alpha))
        released.append(task.actions.encode(np.where(free, 1.0, alpha)))
    return Controls(np.array(literal), np.array(released))


def _step(
    problem: Problem, step: int, traffic: Traffic, volume: Floats, alpha: Floats, ratios: Floats
) -> None:
    """Simulate one step from `volume` under these controls, and leave the result in `traffic`."""
    task, conditions = problem.task, problem.conditions
    traffic.volume[:, 0] = volume
    inputs = alpha, ratios, conditions.capacity[step], conditions.inflow[step]
    columns = (each.reshape(-1, 1).copy() for each in inputs)
    advance(task.cells.road, task.junctions, task.objective.weights, traffic, *columns)


def _all_at_junction(cells: Cells, flags: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """For each cell, whether `flags` holds for all the cells that enter the same junction."""
    road = cells.road
    # A junction is identified by the first cell that leaves it. Each sink gets a separate id.
    junction = cells.count + np.arange(cells.count)
    junction[cells.road.turn_from] = road.turn_to[road.first_turn[cells.road.turn_from]]
    return ~np.isin(junction, junction[~flags])


def _admitted_share(cells: Cells, flows: Floats, supply: Floats) -> Floats:
    """The share of each turn's flow that the supply of its downstream cell admits."""
    demand = np.bincount(cells.road.turn_to, flows, cells.count).astype(np.float64)
    return quotient(supply, demand, 1.0)[cells.road.turn_to]


def _fit_outflow(cells: Cells, target: Floats, ratios: Floats, supply: Floats) -> Floats:
    """Trim outflows until they fit downstream at fixed turning ratios."""
    admitted = _admitted_share(cells, ratios * target[cells.road.turn_from], supply)
    kept = np.ones(cells.count)
    np.minimum.at(kept, cells.road.turn_from, np.where(ratios > 0, admitted, 1.0))
    return target * kept


def _fit_routes(
    cells: Cells, target: Floats, planned: Floats, supply: Floats, flow_tolerance: float
) -> tuple[Floats, Floats]:
    """Outflows and turning ratios near the planned turn flows that fit downstream."""

    def total(flows: Floats) -> Floats:
        return np.bincount(cells.road.turn_from, flows, cells.count).astype(np.float64)

    def shares(flows: Floats, default: Floats) -> Floats:
        return quotient(flows, total(flows)[cells.road.turn_from], default)

    equal = 1.0 / np.diff(cells.road.first_turn)[cells.road.turn_from]
    ratios = shares(np.where(planned > flow_tolerance, planned, 0.0), equal)
    flows = ratios * target[cells.road.turn_from]
    flows *= _admitted_share(cells, flows, supply)
    outflow = total(flows)
    outflow[cells.sinks] = target[cells.sinks]
    return outflow, shares(flows, ratios)


def _round_to_action(levels: Floats, up: NDArray[np.bool_] | bool) -> Action:
    """Convert levels in [0, 1] to float32 action entries, rounding up where `up`, else down."""
    exact = 2.0 * levels - 1.0
    nearest = exact.astype(np.float32)
    wrong_side = np.where(up, nearest < exact, nearest > exact)
    toward = np.where(up, 1.0, -1.0).astype(np.float32)
    return np.where(wrong_side, np.nextafter(nearest, toward), nearest)
