"""A solver's answer, with the certificate of how near it is to the optimum."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ctm_gym.model import (
    Cost,
    Indices,
    JunctionRule,
    Road,
    Traffic,
    advance,
    compiled,
    custom_costs,
    diagrams,
)
from ctm_gym.scenario import Floats
from ctm_gym.task import ActionLayout, Conditions, Task

from .flows import largest_shares

ACCURACY = 1e-6
"""The relative tolerance within which two costs count as equal."""
MAX_GAP = 10 * ACCURACY
"""The widest gap at which an answer counts as the optimum."""


class MeterLimits(NamedTuple):
    """Soft limits on the outflow of K sources. Breaking one by e vehicles costs ``weight × e²``."""

    cells: Indices  # (K,)
    least: Floats  # (T, K)
    greatest: Floats  # (T, K)
    weight: float

    def cost(self, outflow: Floats) -> float:
        """Return what the outflows (T, N) pay for breaking the limits."""
        sent = outflow[:, self.cells]
        return self.weight * float(np.sum((sent - sent.clip(self.least, self.greatest)) ** 2))


class Problem(NamedTuple):
    """One instance of the relaxation."""

    task: Task
    conditions: Conditions
    supply_margin: float = 0.0
    meter_limits: MeterLimits | None = None  # only for plans; a lower bound never has them

    @property
    def size(self) -> int:
        """Cells × steps."""
        return self.task.cells.count * self.task.cells.steps

    def window(self, first: int, steps: int, initial: Floats | None = None) -> "Problem":
        """Return the problem over at most `steps` steps from `first`, starting at `initial`."""
        task, cells = self.task, self.task.cells
        span = slice(first, first + steps)
        start = self.conditions.initial if initial is None else initial
        volume = np.where(cells.road.is_source, start, np.minimum(start, cells.road.jam_volume))
        conditions = Conditions(
            volume, self.conditions.inflow[span], self.conditions.capacity[span]
        )
        cells = replace(
            cells,
            steps=len(conditions.inflow),
            initial=volume,
            inflow=cells.inflow[span],
            capacity=cells.capacity._replace(values=cells.capacity.values[span]),
            turning_ratios=cells.turning_ratios._replace(values=cells.turning_ratios.values[span]),
        )
        actions = ActionLayout(task.scenario, cells, task.routing == "controlled")
        return Problem(replace(task, cells=cells, actions=actions), conditions, self.supply_margin)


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
    bound: float  # the lower bound that the dual variables prove
    replayed: float  # what the answer's flows cost in the simulator
    scale: float  # the denominator of relative errors in the cost
    volume: Floats
    outflow: Floats
    turn_flow: Floats
    price: Floats  # (T, N) ζ, what one more vehicle in a cell at the start of a step costs

    @property
    def tolerance(self) -> float:
        """The absolute tolerance within which a cost counts as equal to this one."""
        return ACCURACY * self.scale

    @property
    def gap(self) -> float:
        """The relative width of the interval that holds both `cost` and the true optimum."""
        return float(np.ptp([self.cost, self.bound, self.replayed])) / self.scale


def certify(problem: Problem, solver: str, flows: Flows, price: Floats, bound: float) -> Solution:
    """Replay a solver's flows in the simulator, and return them with their cost and `bound`."""
    cost, scale = cost_and_scale(problem, flows)
    replayed, _ = cost_and_scale(problem, simulate_flows(problem, flows))
    return Solution(solver, problem.supply_margin, cost, bound, replayed, scale, *flows, price)


def cost_unit(task: Task) -> float:
    """The size of the cost's weights."""
    if task.objective.custom is None:
        return task.objective.weights.unit
    return task.objective.scale / float(task.cells.capacity.base[task.cells.road.link].sum())


def cost_and_scale(problem: Problem, flows: Flows) -> tuple[float, float]:
    """A trajectory's cost, and the size that its accuracy is measured against."""
    task = problem.task
    volume, outflow, weights = flows.volume, flows.outflow, task.objective.weights
    volume_cost = float(np.sum(volume @ weights.volume))
    outflow_cost = float(np.sum(outflow @ weights.outflow))
    quadratic_cost = volume**2 @ weights.squared_volume
    quadratic_cost += np.maximum(volume - weights.storage, 0.0) ** 2 @ weights.overflow
    cost = volume_cost + outflow_cost + float(quadratic_cost.sum())
    if (
        task.objective.custom is not None
    ):  # the weights are then zero, unless a plan has shaped them
        cost += float(custom_costs(task.objective.custom, volume, outflow).sum())
    if problem.meter_limits is not None:
        cost += problem.meter_limits.cost(outflow)
    # A delay near zero is the difference of two large terms, and only as exact as they are.
    return cost, max(abs(cost), (volume_cost - outflow_cost) / 10, cost_unit(task))


def simulate_flows(problem: Problem, plan: Flows | None) -> Flows:
    """Simulate with the flows of `plan` as far as demand and supply allow, or with no control.

    The result is feasible in the relaxation, whatever the solver's errors. Where the relaxation has
    a variable for each turn, the simulator gets each turn's share and uses non-FIFO diverges.
    """
    task, conditions = problem.task, problem.conditions
    cells = task.cells
    road = cells.road._replace(drop=np.zeros(cells.count))  # the relaxation has no capacity drop
    has_turn_variables = task.has_independent_turns or task.actuator_map.turns.size > 0
    by_turn = plan is not None and has_turn_variables
    shares = largest_shares(task) if by_turn else cells.turning_ratios.table()
    shape = cells.steps, cells.count
    simulated = Flows(np.empty(shape), np.empty(shape), np.empty_like(shares))
    if plan is None:
        plan = Flows(*(np.full_like(table, np.inf) for table in simulated))
    traffic = Traffic.empty(road, 1)
    traffic.volume[:, 0] = conditions.initial
    rule = JunctionRule(fifo=0.0 if by_turn else 1.0, priority=False)
    physics = road, rule, task.objective.weights, traffic
    _simulate_flows(*physics, conditions.inflow, conditions.capacity, shares, plan, simulated)
    return simulated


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
    simulated: Flows,
) -> None:
    alpha = np.ones_like(traffic.volume)
    demand = traffic.sending
    for step in range(len(shares)):
        inflow = inflows[step].copy().reshape(-1, 1)
        capacity = capacities[step].copy().reshape(-1, 1)
        ratios = shares[step].copy().reshape(-1, 1)
        diagrams(1, road, traffic.volume, None, capacity, demand, traffic.supply)
        for i in range(len(alpha)):
            simulated.volume[step, i] = traffic.volume[i, 0]
            max_flow, planned = capacity[road.link[i], 0], plan.outflow[step, i]
            first, end = road.first_turn[i], road.first_turn[i + 1]
            if rule.fifo == 0.0 and end > first:  # the ratios, and not α, hold traffic back
                sending = max(min(demand[i, 0], max_flow), planned, 1e-300)
                for turn in range(first, end):
                    ratios[turn, 0] = min(ratios[turn, 0], plan.turn_flow[step, turn] / sending)
            else:
                full_flow = max_flow if road.is_source[i] else demand[i, 0]
                alpha[i, 0] = planned / full_flow if planned < full_flow else 1.0
        advance(road, rule, cost, traffic, alpha, ratios, capacity, inflow)
        for i in range(len(alpha)):
            simulated.outflow[step, i] = traffic.outflow[i, 0]
        for turn in range(len(ratios)):
            simulated.turn_flow[step, turn] = traffic.turn_flow[turn, 0]


def quotient(numerator: Floats, denominator: Floats, default: Floats | float) -> Floats:
    """``numerator / denominator``, at most 1, or `default` where `denominator` is zero."""
    result = np.full(numerator.shape, default, dtype=np.float64)
    np.divide(np.minimum(numerator, denominator), denominator, out=result, where=denominator > 0)
    return result
