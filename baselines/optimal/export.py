"""Write a plan and its marginal costs in an engineer's units."""

import numpy as np

from ctm_gym.envs.actions import Action, ActionLayout
from ctm_gym.envs.task import Task
from ctm_gym.files import csv_text

from .marginal import MarginalCosts


def plan_csv(task: Task, actions: Action) -> str:
    """One row for each step: veh/h at meters, km/h at speed limits, and ratios at diverges."""
    cells, road = task.cells, task.cells.road
    layout = ActionLayout(cells, [link.id for link in task.scenario.links], controlled=True)
    units = [" (veh/h)" if source else " (km/h)" for source in road.is_source]
    units += [" (ratio)"] * len(layout.turns)
    rows = []
    for step, action in enumerate(actions):
        alpha, ratios = task.actions.decode(action, step)
        if task.routing == "fixed":
            ratios = cells.turning_ratios.at(step)[layout.turns]
        per_hour = cells.capacity.at(step)[road.link] * 3600 / cells.time_step
        settings = alpha * np.where(road.is_source, per_hour, cells.speed * 3.6)
        moment = f"{step * cells.time_step:.12g}"
        rows.append([moment, *(f"{value:.7g}" for value in (*settings, *ratios))])
    header = ["time (s)", *(name + unit for name, unit in zip(layout.names, units, strict=True))]
    return csv_text(header, rows)


def marginal_csv(task: Task, found: MarginalCosts) -> str:
    """One row for each step: each source's marginal cost, and κ where a merging cell has any."""
    unit = f"({task.objective.unit} per veh)"
    header = [f"arrival:{name} {unit}" for name in found.sources]
    header += [f"priority:{name} {unit}" for name in found.merging]
    rows = (
        [f"{step * task.cells.time_step:.12g}", *("" if np.isnan(n) else f"{n:z.6g}" for n in row)]
        for step, row in enumerate(np.hstack([found.inflow, found.priorities]))
    )
    return csv_text(["time (s)", *header], rows)
