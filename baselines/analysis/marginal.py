"""The relaxation's duals, as marginal costs and merge priorities."""

from dataclasses import dataclass, field

import numpy as np

from ctm_gym.files import csv_text
from ctm_gym.model import CostLike
from ctm_gym.scenario import Floats
from ctm_gym.storage import ScenarioLike
from ctm_gym.task import Task, build_task

from ..program.solution import Problem
from ..program.solvers import SolverChain, has_stalled

_EXTRA_INFLOW = 1e-3
"""Vehicles per step. Where no vehicles arrive, the dual can be any number below the cost of one
more vehicle. This small extra inflow at every source makes it equal to that cost."""


@dataclass(frozen=True, eq=False)
class MarginalCosts:
    """Sensitivities of the optimum, in the cost's own unit per vehicle.

    Attributes:
        sources: the links of the columns of `inflow`.
        inflow: (steps, sources) the total cost added by one more arrival in a step.
        merging: the cells of the columns of `priorities`: those that enter a merge.
        priorities: (steps, merging) κ, the cost saved by moving one of a cell's vehicles
            downstream in a step; NaN where the cell is empty. At a merge the higher κ goes first.
    """

    sources: tuple[str, ...]
    inflow: Floats = field(repr=False)
    merging: tuple[str, ...]
    priorities: Floats = field(repr=False)


def marginal_costs(
    scenario: ScenarioLike | Task,
    *,
    routing: str | None = None,
    junctions: str = "fifo",
    cost: CostLike = "travel_time",
) -> MarginalCosts:
    """Solve the relaxation for the nominal inflows, and read its duals."""
    task = build_task(scenario, routing=routing, junctions=junctions, cost=cost).nominal()
    cells, road = task.cells, task.cells.road
    nominal = task.conditions(0)
    conditions = nominal._replace(inflow=nominal.inflow + _EXTRA_INFLOW)
    solvers = SolverChain(Problem(task, conditions))
    solution = solvers.first()
    if has_stalled(solution.gap):  # its bound holds, but its prices mean nothing
        raise solvers.error()
    # A step's flows change the next step's volumes, and there is no cost after the last step.
    price = np.vstack([solution.price[1:], np.zeros(cells.count)])
    entries = np.diff(road.first_entry)
    merging = np.unique(road.turn_from[entries[road.turn_to] > 1])
    ratios = cells.turning_ratios.table()
    priorities = np.empty((cells.steps, len(merging)))
    for column, cell in enumerate(merging):
        turns = slice(road.first_turn[cell], road.first_turn[cell + 1])
        ahead = price[:, road.turn_to[turns]]
        compliance = task.actuator_map.compliance[turns.start]
        unadvised = (ahead * ratios[:, turns]).sum(axis=1)
        onward = (1 - compliance) * unadvised + compliance * ahead.min(axis=1)
        occupied = solution.volume[:, cell] > _EXTRA_INFLOW / 100
        priorities[:, column] = np.where(occupied, price[:, cell] - onward, np.nan)
    return MarginalCosts(
        tuple(cells.names[cell] for cell in road.sources),
        price[:, road.sources],
        tuple(cells.names[cell] for cell in merging),
        priorities,
    )


def marginal_csv(task: Task, costs: MarginalCosts) -> str:
    """One row for each step: each source's marginal cost, and κ for occupied merging cells."""
    unit = f"({task.objective.unit} per veh)"
    header = [f"arrival:{name} {unit}" for name in costs.sources]
    header += [f"priority:{name} {unit}" for name in costs.merging]
    rows = []
    for step, values in enumerate(np.hstack([costs.inflow, costs.priorities])):
        texts = ["" if np.isnan(value) else f"{value:z.6g}" for value in values]
        rows.append([f"{step * task.cells.time_step:.12g}", *texts])
    return csv_text(["time (s)", *header], rows)
