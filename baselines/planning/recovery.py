"""Turn a solution of the relaxation into actions, by Proposition 1 of the paper.

In exact arithmetic α is z / d(x), or z / C at a meter, and R is f / z. A solver's answer is
inexact and actions are float32, and under FIFO a speck of flow toward a full or closed cell
stops a whole junction. So the controls are worked out step by step against the state that the
earlier actions really produce, trimmed to fit its supplies, and rounded to the safe side.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ctm_gym.model import Cells, Traffic, advance, demand_and_supply
from ctm_gym.scenario import Floats
from ctm_gym.task import Action

from ..program.solution import Problem, Solution, quotient


class Controls(NamedTuple):
    """Two sequences of actions, shape (T, entries), with one nominal trajectory."""

    literal: Action
    released: Action  # α = 1 wherever the control makes no difference to the plan


def recover(
    problem: Problem, solution: Solution, flow_tolerance: float, steps: int | None = None
) -> Controls:
    """The actions that follow `solution`, for all steps or the first few.

    `flow_tolerance` vehicles or fewer count as none.
    """
    task, conditions, _ = problem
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
        most = np.minimum(demand, capacity)
        free = planned >= np.minimum(planned_demand, capacity) - flow_tolerance
        wanted = np.where(free, most, np.minimum(planned, most))
        if routed.size:
            outflow, ratios = _fit_routes(
                cells, wanted, solution.turn_flow[step], supply, flow_tolerance
            )
        else:
            ratios = cells.turning_ratios.at(step)
            outflow = _fit_outflow(cells, wanted, ratios, supply)
        free &= outflow >= most * (1 - 1e-6)
        outflow = np.where(free, most, outflow)
        _step(problem, step, traffic, volume, np.ones(cells.count), ratios)
        unaided = traffic.outflow[:, 0].copy()
        idle = _all_at_junction(cells, np.abs(unaided - outflow) <= flow_tolerance)
        idle &= not solution.supply_margin  # a junction that holds traffic back has no margin
        outflow = np.where(idle, unaided, outflow)
        alpha = quotient(outflow, np.where(road.is_source, capacity, demand), 1.0)
        largest = np.zeros(cells.count)
        np.maximum.at(largest, cells.road.turn_from, ratios)
        weights = _rounded(ratios[routed] / largest[cells.road.turn_from[routed]], False)
        literal[step] = np.concatenate([_rounded(alpha, outflow >= most), weights])
        released[step] = literal[step]
        released[step, : cells.count][free | idle] = 1.0
        _step(problem, step, traffic, volume, *task.controls(literal[step], step))
        volume = traffic.volume[:, 0].copy()
    return Controls(literal, released)


def approximate(problem: Problem, solution: Solution, flow_tolerance: float) -> Controls:
    """Actions for a solution that none can follow, as a diverge has one α for all its turns.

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
    """Leave in `traffic` what one step from `volume` under these controls gives."""
    task, conditions, _ = problem
    traffic.volume[:, 0] = volume
    given = alpha, ratios, conditions.capacity[step], conditions.inflow[step]
    columns = (each.reshape(-1, 1).copy() for each in given)
    advance(task.cells.road, task.junctions, task.objective.weights, traffic, *columns)


def _all_at_junction(cells: Cells, flags: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """For each cell, whether `flags` holds for all the cells that enter the same junction."""
    road = cells.road
    # A junction is known by the first cell that leaves it, and each sink has one of its own.
    junction = cells.count + np.arange(cells.count)
    junction[cells.road.turn_from] = road.turn_to[road.first_turn[cells.road.turn_from]]
    return ~np.isin(junction, junction[~flags])


def _fitting(cells: Cells, flows: Floats, supply: Floats) -> Floats:
    """The part of each turn's flow that its downstream cell has room for."""
    bound = np.bincount(cells.road.turn_to, flows, cells.count).astype(np.float64)
    return quotient(supply, bound, 1.0)[cells.road.turn_to]


def _fit_outflow(cells: Cells, wanted: Floats, ratios: Floats, supply: Floats) -> Floats:
    """Trim outflows until they fit downstream at fixed turning ratios."""
    fitting = _fitting(cells, ratios * wanted[cells.road.turn_from], supply)
    kept = np.ones(cells.count)
    np.minimum.at(kept, cells.road.turn_from, np.where(ratios > 0, fitting, 1.0))
    return wanted * kept


def _fit_routes(
    cells: Cells, wanted: Floats, planned: Floats, supply: Floats, flow_tolerance: float
) -> tuple[Floats, Floats]:
    """Outflows and turning ratios near the planned turn flows that fit downstream."""

    def total(flows: Floats) -> Floats:
        return np.bincount(cells.road.turn_from, flows, cells.count).astype(np.float64)

    def shares(flows: Floats, otherwise: Floats) -> Floats:
        return quotient(flows, total(flows)[cells.road.turn_from], otherwise)

    equal = 1.0 / np.diff(cells.road.first_turn)[cells.road.turn_from]
    ratios = shares(np.where(planned > flow_tolerance, planned, 0.0), equal)
    flows = ratios * wanted[cells.road.turn_from]
    flows *= _fitting(cells, flows, supply)
    outflow = total(flows)
    outflow[cells.sinks] = wanted[cells.sinks]
    return outflow, shares(flows, ratios)


def _rounded(levels: Floats, up: NDArray[np.bool_] | bool) -> Action:
    """Levels from 0 to 1 as action entries that stand for no less where `up`, else no more."""
    exact = 2.0 * levels - 1.0
    nearest = exact.astype(np.float32)
    wrong_side = np.where(up, nearest < exact, nearest > exact)
    toward = np.where(up, 1.0, -1.0).astype(np.float32)
    return np.where(wrong_side, np.nextafter(nearest, toward), nearest)
