"""Mainstream traffic flow control (MTFC) by speed limits."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ctm_gym import InputError
from ctm_gym.model import Cells, downstream
from ctm_gym.scenario import Floats
from ctm_gym.task import Action, Observation, Task

from .interface import BasePolicy
from .readings import TrafficReader


class _SpeedLimit(NamedTuple):
    entry: int  # its index in the action
    last_cell: int  # of those that it covers
    measured_cell: int
    bottleneck: int


class Mtfc(BasePolicy):
    """The last speed limit before each bottleneck meters the mainline. The others stay open.

    It is a cascade, after Carlson, Papamichail and Papageorgiou (2011). An outer PI loop sets the
    flow that holds the density before the bottleneck at a set point, and an inner loop sets the
    speed that lets this flow pass. Units are as in `Alinea`.

    Args:
        set_point: the density to hold.
        gain, proportional_gain: the outer loop's gains; the integral one is per minute.
        headroom: the anti-windup limit: how far the flow may exceed what arrives, in veh/h.
        response: the share of the way to the right speed that the inner loop goes in one interval.
    """

    def __init__(
        self,
        task: Task,
        set_point: float,
        gain: float,
        proportional_gain: float,
        headroom: float,
        response: float,
    ) -> None:
        cells = task.cells
        self._reader = TrafficReader(task)
        seen = self._reader.seen
        limits = _speed_limits(task, seen, bottleneck_after)
        limits = limits or _speed_limits(task, seen, _merge_after)
        if not limits:
            raise InputError(
                f"{task.scenario.name} has no speed limit for this policy to control. It needs one "
                "upstream of a bottleneck, with a link between them, and any detectors must cover "
                "both links."
            )
        self._entries = np.array([limit.entry for limit in limits])
        self._last_cells = np.array([limit.last_cell for limit in limits])
        self._measured = np.array([limit.measured_cell for limit in limits])
        bottlenecks = [limit.bottleneck for limit in limits]
        self._capacity = cells.capacity.base[cells.road.link[bottlenecks]]
        self._range = task.actuator_map.alpha_range(self._entries)
        self._set_point, self._response = set_point, response
        self._no_control = task.actions.encode()
        self._gain = gain * self._capacity * task.steps_per_action * cells.time_step / 60
        self._proportional_gain = proportional_gain * self._capacity
        self._headroom = headroom * cells.time_step / 3600
        # Memory: the flows, the last densities, and the speeds over the free-flow speed.
        ones = np.ones(len(self._entries))
        super().__init__(task, np.concatenate([2 * self._capacity, np.nan * ones, ones]))

    def act(self, observations: Observation, memory: Floats) -> Action:
        road = self.task.cells.road
        volume = self._reader.read(observations).volume
        flow, last_density, alpha = np.split(memory, 3, axis=1)
        density = (volume / road.critical)[:, self._measured]
        demand = np.maximum((road.free_rate * volume)[:, self._last_cells], 1e-9)
        change = self._gain * (self._set_point - density)
        change -= self._proportional_gain * np.nan_to_num(density - last_density)
        limited_flow = np.minimum(flow, demand + self._headroom)
        flow[:] = (limited_flow + change).clip(self._range.low * demand, 2 * self._capacity)
        last_density[:] = density
        alpha += self._response * ((flow / demand).clip(self._range.low, 1) - alpha)
        actions = np.tile(self._no_control, (len(observations), 1))
        actions[:, self._entries] = self._range.entries(alpha)
        return actions


def bottleneck_after(cells: Cells, cell: int) -> list[int]:
    """Return the path from `cell` to the next capacity drop, or else to the narrowest cell."""
    path = downstream(cells, cell, np.inf)
    capacity = cells.capacity.base[cells.road.link[path]]
    ahead = range(1, len(path))
    narrowest = min(ahead, key=capacity.__getitem__, default=0)
    end = next((index for index in ahead if cells.road.drop[path[index]]), narrowest)
    return path[: end + 1]


def _merge_after(cells: Cells, cell: int) -> list[int]:
    """Return the path from `cell` to the next merge, which is the bottleneck of an even road."""
    path = downstream(cells, cell, np.inf)
    is_merge = np.diff(cells.road.first_entry) > 1
    end = next((index for index in range(1, len(path)) if is_merge[path[index]]), 0)
    return path[: end + 1]


def _speed_limits(
    task: Task, seen: np.ndarray, path_from: Callable[[Cells, int], list[int]]
) -> list[_SpeedLimit]:
    """Choose for each bottleneck the nearest speed limit that can control it."""
    paths = {
        entry: path_from(task.cells, cell)
        for entry, cell in enumerate(task.actuator_map.last_cells.tolist())
        if not task.cells.road.is_source[cell]
    }
    by_bottleneck = {}
    for entry in sorted(paths, key=lambda entry: -len(paths[entry])):  # nearer ones overwrite
        path = paths[entry]
        last_cell, bottleneck = path[0], path[-1]
        # Traffic needs room to speed up again, so a limit on the measured cell is no use.
        between = [cell for cell in path[1:-1] if seen[cell]]
        if between and seen[last_cell]:
            by_bottleneck[bottleneck] = _SpeedLimit(entry, last_cell, between[-1], bottleneck)
    return list(by_bottleneck.values())
