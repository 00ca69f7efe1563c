"""Convert observations back into vehicles, and find the cells that a controller measures."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ctm_gym.model import Cells
from ctm_gym.scenario import Floats
from ctm_gym.task import DARK, Observation, Task

_BELOW_ONE = 1 - 2.0**-24
_LONGEST_RAMP = 2000.0  # m from a meter to its merge


class Readings(NamedTuple):
    """What an observation says, in vehicles and steps, with a row for each environment."""

    volume: Floats  # (B, N), queues included; 0 where no detector is
    capacity: Floats  # (B, L)
    inflow: Floats  # (B, S)
    flow: Floats  # (B, N) a detector's count, or else what the diagram gives for the volume


class ObservationReader:
    """Reads the observations of one task.

    Attributes:
        seen: (N,) whether a cell is observed.
    """

    def __init__(self, task: Task) -> None:
        self._task, road = task, task.cells.road
        sensors = task.sensors
        self._detector = np.full(task.cells.count, -1)
        for d, (first, end) in enumerate(zip(sensors.first_cell, sensors.end_cell, strict=True)):
            self._detector[first:end] = d
        self.seen = (self._detector >= 0) | (task.scenario.detectors is None)
        self._source_capacity = task.cells.capacity.base[road.link[road.sources]]

    def read(self, observations: Observation) -> Readings:
        """Undo the scaling of observations.

        Detectors measure neither capacities nor arrivals. With them, each link is taken to have its
        base capacity, and a ramp's outflow stands in for its inflow.
        """
        task, rows = self._task, observations.astype(np.float64)
        cells, road, base_capacity = task.cells, task.cells.road, task.cells.capacity.base
        if task.scenario.detectors is None:
            scaled_volume, capacity = (
                rows[:, : cells.count],
                rows[:, cells.count : cells.count + len(base_capacity)],
            )
            inflow = self._source_capacity * _unsquash(
                rows[:, cells.count + len(base_capacity) : -1]
            )
        else:
            scale, source_detector = task.sensors.flow_scale, self._detector[road.sources]
            scaled_volume, capacity = (
                rows[:, self._detector] * self.seen,
                np.ones((len(rows), len(base_capacity))),
            )
            nominal = cells.inflow.take(task.observations.step_of(observations), 0, mode="clip")
            inflow = np.where(
                source_detector >= 0,
                rows[:, len(scale) + source_detector] * scale[source_detector],
                nominal,
            )
        scaled_volume[:, road.sources] = _unsquash(scaled_volume[:, road.sources])
        volume = scaled_volume * road.jam_volume
        if task.scenario.detectors is None:
            flow = np.minimum(road.free_rate * volume, road.wave_rate * (road.jam_volume - volume))
        else:
            flow = (rows[:, len(scale) : -1] * scale)[:, self._detector] * self.seen
        return Readings(volume, capacity * base_capacity, inflow, flow)


def dark_detectors(observations: Observation) -> np.ndarray:
    """Which detectors (B, D) plain observations mark as dark."""
    held, flow = np.split(observations[:, :-1], 2, axis=1)
    return np.asarray((np.abs(held - DARK[0]) < 1e-7) & (np.abs(flow - DARK[1]) < 1e-7))


def _unsquash(share: Floats) -> Floats:
    return np.asarray(share / (1 - np.minimum(share, _BELOW_ONE)))


def downstream(cells: Cells, cell: int, reach: float) -> list[int]:
    """The path from `cell` along the largest turning ratios, for `reach` metres from its start."""
    road, path, covered = cells.road, [cell], cells.length[cell]
    while covered < reach and road.first_turn[cell] < road.first_turn[cell + 1]:
        turns = slice(road.first_turn[cell], road.first_turn[cell + 1])
        cell = int(road.turn_to[turns][np.argmax(cells.turning_ratios.base[turns])])
        if cell in path:
            break
        path.append(cell)
        covered += cells.length[cell]
    return path


def mainline_before(cells: Cells, cell: int, other_than: int = -1) -> int | None:
    """Of the non-source cells that feed `cell`, the one that can send it the most traffic."""
    road = cells.road
    turns = road.entries[road.first_entry[cell] : road.first_entry[cell + 1]]
    turns = turns[~road.is_source[road.turn_from[turns]] & (road.turn_from[turns] != other_than)]
    max_flow = (
        cells.capacity.base[road.link[road.turn_from[turns]]] * cells.turning_ratios.base[turns]
    )
    return int(road.turn_from[turns[np.argmax(max_flow)]]) if turns.size else None


def upstream(cells: Cells, cell: int | None) -> list[int]:
    """`cell`, and the mainline cells upstream of it."""
    path: list[int] = []
    while cell is not None and cell not in path:
        path.append(cell)
        cell = mainline_before(cells, cell)
    return path


def merge_of(cells: Cells, source: int) -> tuple[int, int | None]:
    """The cell where a source's traffic first merges, and the mainline cell that feeds it."""
    path = downstream(cells, source, _LONGEST_RAMP + cells.length[source])
    entries = np.diff(cells.road.first_entry)
    index = next((k for k, cell in enumerate(path) if entries[cell] > 1), min(1, len(path) - 1))
    return path[index], mainline_before(cells, path[index], other_than=path[index - 1])


@lru_cache(8)
def on_ramps(cells: Cells) -> list[int]:
    """The sources that merge with other traffic, except the mainline's own entry.

    A source is an on-ramp if it feeds the merge directly or has less capacity than the mainline.
    Where it meets only other sources, it is an on-ramp if one of them has more capacity.
    """
    road, capacity, found = cells.road, cells.capacity.base[cells.road.link], []
    for source in road.sources.tolist():
        merge, before = merge_of(cells, source)
        feeding = road.turn_from[
            road.entries[road.first_entry[merge] : road.first_entry[merge + 1]]
        ]
        if before is None:
            is_ramp = capacity[source] < capacity[feeding].max(initial=0.0)
        else:
            is_ramp = source in feeding or capacity[source] < capacity[before]
        found += [source] * bool(is_ramp)
    return found
