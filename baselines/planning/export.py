"""Write a plan as CSV, in traffic engineering units."""

import numpy as np

from ctm_gym.files import csv_text
from ctm_gym.task import Action, Task


def plan_csv(task: Task, actions: Action) -> str:
    """One row for each action: veh/h at meters, km/h at speed limits, and ratios at diverges."""
    cells, road, actuator_map = task.cells, task.cells.road, task.actuator_map
    actuated_cells = actuator_map.first_cells
    units = [" (veh/h)" if source else " (km/h)" for source in road.is_source[actuated_cells]]
    header = [name + unit for name, unit in zip(task.actions.names, units, strict=False)]
    turns = np.flatnonzero(np.diff(road.first_turn)[road.turn_from] > 1)
    ids = np.array([link.id for link in task.scenario.links])[road.link]
    header += [f"route:{ids[road.turn_from[k]]}>{ids[road.turn_to[k]]} (ratio)" for k in turns]
    rows = []
    for step, action in zip(range(0, cells.steps, task.steps_per_action), actions, strict=True):
        alpha, ratios = task.controls(action, step)
        ratios[actuator_map.turns] = task.actions.decode(action, step)[1]  # as advised
        per_hour = cells.capacity.at(step)[road.link] * 3600 / cells.time_step
        settings = alpha * np.where(road.is_source, per_hour, cells.speed * 3.6)
        moment = f"{step * cells.time_step:.12g}"
        rows.append(
            [moment, *(f"{value:.7g}" for value in (*settings[actuated_cells], *ratios[turns]))]
        )
    return csv_text(["time (s)", *header], rows)
