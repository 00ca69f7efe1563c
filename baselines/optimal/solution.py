"""A solver's answer, with the certificate of how near it is to the optimum."""

from typing import NamedTuple

import numpy as np

from ctm_gym.envs.task import Conditions, Task
from ctm_gym.model.costs import own_values
from ctm_gym.model.junctions import JunctionRule
from ctm_gym.model.step import Traffic, advance, demand_and_supply
from ctm_gym.scenario.series import Floats

ACCURACY = 1e-6
"""The share of their scale by which two costs may differ and count as equal."""


class Problem(NamedTuple):
    """One instance of the relaxation."""

    task: Task
    conditions: Conditions
    supply_margin: float = 0.0

    @property
    def size(self) -> int:
        """Cells × steps."""
        return self.task.cells.count * self.task.cells.steps


class Flows(NamedTuple):
    """A trajectory, in vehicles and steps."""

    volume: Floats  # (T, N) x
    outflow: Floats  # (T, N) z
    turn_flow: Floats  # (T, E) f


class Solution(NamedTuple):
    """A solver's answer. The true optimum lies between `bound` and `replayed`."""

    solver: str
    supply_margin: float
    cost: float
    bound: float  # from the duals
    replayed: float  # what the answer's flows cost in the simulator
    scale: float  # what errors in the cost are relative to
    volume: Floats
    outflow: Floats
    turn_flow: Floats
    price: Floats  # (T, N) ζ, what one more vehicle in a cell at the start of a step costs

    @property
    def tolerance(self) -> float:
        """By how much a cost may differ from this one and count as equal."""
        return ACCURACY * self.scale

    @property
    def gap(self) -> float:
        """The relative width of the interval that holds both `cost` and the true optimum."""
        return float(np.ptp([self.cost, self.bound, self.replayed])) / self.scale


def certify(problem: Problem, solver: str, flows: Flows, price: Floats, bound: float) -> Solution:
    """Put a solver's flows through the simulator, and measure them against its `bound`."""
    cost, scale = cost_and_scale(problem.task, flows)
    replayed, _ = cost_and_scale(problem.task, follow(problem, flows))
    return Solution(solver, problem.supply_margin, cost, bound, replayed, scale, *flows, price)


def cost_unit(task: Task) -> float:
    """The size of the cost's weights."""
    if task.objective.own is None:
        return task.objective.weights.unit
    return task.objective.scale / float(task.cells.capacity.base[task.cells.road.link].sum())


def cost_and_scale(task: Task, flows: Flows) -> tuple[float, float]:
    """A trajectory's cost, and the size that its accuracy is measured against."""
    volume, outflow, weights = flows.volume, flows.outflow, task.objective.weights
    held, moved = float(np.sum(volume @ weights.volume)), float(np.sum(outflow @ weights.outflow))
    if task.objective.own is None:
        curved = volume**2 @ weights.squared_volume
        curved += np.maximum(volume - weights.storage, 0.0) ** 2 @ weights.overflow
        cost = held + moved + float(curved.sum())
    else:
        cost = float(own_values(task.objective.own, volume, outflow).sum())
    # A delay near zero is the difference of two large terms, and only as exact as they are.
    return cost, max(abs(cost), (held - moved) / 10, cost_unit(task))


def follow(problem: Problem, plan: Flows | None) -> Flows:
    """Simulate with the flows of `plan` as far as demand and supply allow, or with no control.

    The result is feasible in the relaxation, whatever the solver's errors. Where that gives each
    turn a flow of its own, the simulator is told each turn's share, and holds back no other.
    """
    task, (initial, inflow, link_capacity), _ = problem
    road, origin = task.cells.road, task.cells.road.turn_from
    by_turn = plan is not None and (task.routing == "controlled" or not task.optimum_is_reachable)
    rule = JunctionRule(0.0 if by_turn else 1.0, False)
    traffic, ratios = Traffic.empty(road, 1), task.cells.turning_ratios.table()
    traffic.volume[:, 0] = initial
    shape = len(ratios), len(initial)
    found = Flows(np.empty(shape), np.empty(shape), np.empty_like(ratios))
    alpha = np.ones(len(initial))
    for step, (shares, capacity) in enumerate(zip(ratios, link_capacity, strict=True)):
        found.volume[step] = traffic.volume[:, 0]
        if plan is not None:
            demand, _ = demand_and_supply(road, found.volume[step], capacity)
            full = np.where(road.is_source, capacity[road.link], demand)
            alpha = quotient(plan.outflow[step], full, 1.0)
            if by_turn:
                alpha[origin] = 1.0
                most = np.minimum(demand, capacity[road.link])
                if task.routing == "controlled":
                    most, shares = np.maximum(most, plan.outflow[step]), np.ones_like(shares)
                shares = np.minimum(shares, quotient(plan.turn_flow[step], most[origin], 0.0))
        columns = (each.reshape(-1, 1).copy() for each in (alpha, shares, capacity, inflow[step]))
        advance(road, rule, task.objective.weights, traffic, *columns)
        found.outflow[step], found.turn_flow[step] = traffic.outflow[:, 0], traffic.turn_flow[:, 0]
    return found


def quotient(above: Floats, below: Floats, otherwise: Floats | float) -> Floats:
    """``above / below``, at most 1, or `otherwise` where `below` is zero."""
    result = np.full(above.shape, otherwise, dtype=np.float64)
    np.divide(np.minimum(above, below), below, out=result, where=below > 0)
    return result
