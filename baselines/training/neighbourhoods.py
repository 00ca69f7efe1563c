"""What each entry of an action looks at, when one small network serves them all.

Every feature is a weighted sum of inputs, so the shared network can be written out as an ordinary
one. Features are in physical units, which mean the same at every ramp: densities in critical
densities, and capacities, queues and inflows as the observation has them.
"""

import numpy as np

from ctm_gym.scenario import Floats
from ctm_gym.task import Task

from ..policies.readings import downstream, mainline_before, merge_of, upstream

# Windows of cells, counted from the merge or the diverge, that widen with the distance.
_AHEAD = ((0, 1), (1, 2), (2, 4), (4, 8), (8, 16), (16, 32))
_BEHIND = ((0, 1), (1, 2), (2, 3), (3, 5), (5, 9), (9, 17))


def features(task: Task, residual: bool) -> Floats:
    """The weights (entries, features, inputs); inputs are an observation and a base's action."""
    cells, road, actuator_map = task.cells, task.cells.road, task.actuator_map
    observed, entries = len(task.observations.names), len(task.actions.names)
    width = observed + residual * entries
    density, capacity, queue, inflow = _readings(task, width)
    unit = np.eye(width)
    starts = [*actuator_map.first_cells, *road.turn_from[actuator_map.turns]]
    table = []
    for entry, cell in enumerate(starts):
        if entry < len(actuator_map.low):
            plain = cell, mainline_before(cells, cell)
            first, last = merge_of(cells, cell) if road.is_source[cell] else plain
        else:
            first, last = road.turn_to[actuator_map.turns[entry - len(actuator_map.low)]], cell
        ahead, behind = downstream(cells, first, np.inf), upstream(cells, last)
        rows = [_mean(density, ahead[start:end]) for start, end in _AHEAD]
        rows += [_mean(density, behind[start:end]) for start, end in _BEHIND]
        rows += [_mean(capacity, ahead[start:end]) for start, end in ((0, 8), (8, 16))]
        for side in (ahead[1:17], behind[:16]):
            joining = road.turn_from[np.isin(road.turn_to, side)]
            rows.append(_mean(queue, [int(k) for k in joining if road.is_source[k] and k != cell]))
        rows += [queue[cell], inflow[cell], unit[observed - 1]]
        table.append([*rows, unit[observed + entry]] if residual else rows)
    return np.array(table)


def _readings(task: Task, width: int) -> Floats:
    """For each cell, the weights that give its density, capacity, queue and inflow, if observed."""
    cells, road = task.cells, task.cells.road
    place = {name: index for index, name in enumerate(task.observations.names)}
    found = np.zeros((4, cells.count, width))
    for cell, name in enumerate(cells.names):
        link = task.scenario.links[road.link[cell]].id
        # A centred entry is already in critical densities, times three.
        is_centred = task.interface.observation == "centred"
        criticals = 1 / 3 if is_centred else road.jam_volume[cell] / road.critical[cell]
        wanted = {
            f"volume:{name}": (0, criticals),
            f"occupancy:{link}": (0, criticals),
            f"capacity:{link}": (1, 1.0),
            f"queue:{name}": (2, 1.0),
            f"inflow:{name}": (3, 1.0),
            f"flow:{name}": (3, 1.0),
        }
        for key, (kind, weight) in wanted.items():
            if key in place:
                found[kind, cell, place[key]] = weight
    return found


def _mean(weights: Floats, chosen: list[int]) -> Floats:
    return np.asarray(weights[chosen].sum(axis=0) / max(len(chosen), 1))
