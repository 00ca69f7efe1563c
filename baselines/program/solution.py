"""A solver's answer, with the certificate of how near it is to the optimum."""

from typing import NamedTuple

import numpy as np

from ctm_gym.model import Cost, JunctionRule, Road, Traffic, advance, compiled, diagrams, own_values
from ctm_gym.scenario import Floats
from ctm_gym.task import Conditions, Task

from .flows import largest_shares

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
    replayed, _ = cost_and_scale(problem.task, simulate_flows(problem, flows))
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


def simulate_flows(problem: Problem, plan: Flows | None) -> Flows:
    """Simulate with the flows of `plan` as far as demand and supply allow, or with no control.

    The result is feasible in the relaxation, whatever the solver's errors. Where that gives each
    turn a flow of its own, the simulator is told each turn's share, and holds back no other.
    """
    task, conditions, _ = problem
    cells, road = task.cells, task.cells.road._replace(drop=np.zeros(task.cells.count))
    by_turn = plan is not None and (
        task.has_independent_turns or bool(task.actuator_map.turns.size)
    )
    shares = largest_shares(task) if by_turn else cells.turning_ratios.table()
    shape = cells.steps, cells.count
    found = Flows(np.empty(shape), np.empty(shape), np.empty_like(shares))
    wanted = Flows(*(np.full_like(each, np.inf) for each in found)) if plan is None else plan
    traffic = Traffic.empty(road, 1)
    traffic.volume[:, 0] = conditions.initial
    physics = road, JunctionRule(0.0 if by_turn else 1.0, False), task.objective.weights, traffic
    _simulate_flows(*physics, conditions.inflow, conditions.capacity, shares, wanted, found)
    return found


@compiled
def _simulate_flows(
    road: Road,
    rule: JunctionRule,
    cost: Cost,
    traffic: Traffic,
    inflows: Floats,
    capacities: Floats,
    shares: Floats,
    plan: Flows,
    found: Flows,
) -> None:
    alpha, demand = np.ones_like(traffic.volume), traffic.sending
    for step in range(len(shares)):
        inflow, capacity = (
            inflows[step].copy().reshape(-1, 1),
            capacities[step].copy().reshape(-1, 1),
        )
        ratios = shares[step].copy().reshape(-1, 1)
        diagrams(1, road, traffic.volume, None, capacity, demand, traffic.supply)
        for i in range(len(alpha)):
            found.volume[step, i], limit = traffic.volume[i, 0], capacity[road.link[i], 0]
            full, sent = limit if road.is_source[i] else demand[i, 0], plan.outflow[step, i]
            alpha[i, 0] = sent / full if sent < full else 1.0
            for turn in range(road.first_turn[i], road.first_turn[i + 1] * (rule.fifo == 0.0)):
                alpha[i, 0], most = 1.0, max(min(demand[i, 0], limit), sent, 1e-300)
                ratios[turn, 0] = min(ratios[turn, 0], plan.turn_flow[step, turn] / most)
        advance(road, rule, cost, traffic, alpha, ratios, capacity, inflow)
        for i in range(len(alpha)):
            found.outflow[step, i] = traffic.outflow[i, 0]
        for turn in range(len(ratios)):
            found.turn_flow[step, turn] = traffic.turn_flow[turn, 0]


def quotient(above: Floats, below: Floats, otherwise: Floats | float) -> Floats:
    """``above / below``, at most 1, or `otherwise` where `below` is zero."""
    result = np.full(above.shape, otherwise, dtype=np.float64)
    np.divide(np.minimum(above, below), below, out=result, where=below > 0)
    return result
