"""What the built-in policies make of an observation, with a stand-in for all that it lacks."""

from typing import NamedTuple

import numpy as np

from ctm_gym.scenario import Floats
from ctm_gym.task import Observation, Task


class ObservedTraffic(NamedTuple):
    """What an observation says, in vehicles and steps, with a row for each environment."""

    volume: Floats  # (B, N), queues included; 0 where no detector is
    capacity: Floats  # (B, L)
    inflow: Floats  # (B, S)
    flow: Floats  # (B, N) a detector's count, or else what the diagram gives for the volume


class TrafficReader:
    """Reads the plain observations of one task.

    Attributes:
        seen: (N,) whether a cell is observed.
    """

    def __init__(self, task: Task) -> None:
        self._task = task
        self.seen = task.observations.entry_of["vehicles"] >= 0

    def read(self, observations: Observation) -> ObservedTraffic:
        """Undo the scaling of observations.

        Detectors measure neither capacities nor arrivals. With them, each link is taken to have its
        base capacity, and a ramp's outflow stands in for its inflow.
        """
        layout, cells, road = self._task.observations, self._task.cells, self._task.cells.road
        volume = layout.read("vehicles", observations, unseen=0.0)
        if self._task.scenario.detectors is None:
            capacity = observations[:, cells.count :][:, : len(cells.capacity.base)]
            inflow = layout.read("arrivals", observations, cells=road.sources)
            flow = np.minimum(road.free_rate * volume, road.wave_rate * (road.jam_volume - volume))
            return ObservedTraffic(volume, capacity * cells.capacity.base, inflow, flow)
        flow = layout.read("flow", observations, unseen=0.0)
        nominal = cells.inflow.take(layout.step_of(observations), 0, mode="clip")
        inflow = np.where(self.seen[road.sources], flow[:, road.sources], nominal)
        base = cells.capacity.base[None].repeat(len(flow), axis=0)
        return ObservedTraffic(volume, base, inflow, flow)
