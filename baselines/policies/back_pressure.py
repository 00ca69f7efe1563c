"""Back-pressure routing: send traffic along the way that presses back the least."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from ctm_gym import InputError
from ctm_gym.model import Cells
from ctm_gym.scenario import Floats
from ctm_gym.task import Action, Observation, Task

from .interface import BasePolicy
from .readings import ObservationReader, downstream

_TRICKLE = 0.01  # the share of its capacity that a closed link is reckoned to have
_NEVER = 1e6  # minutes to an exit that cannot be reached


class BackPressure(BasePolicy):
    """Advice falls off exponentially with each way's pressure. Other actuators stay open.

    A way's pressure is the minutes that its tightest link needs to pass the vehicles on it, times
    `load`; plus the same for its queued vehicles alone; plus `bias` times the free-flow minutes to
    the exit, which keeps light traffic off long detours.

    Args:
        gain: for each minute of pressure, by what power of e the advice falls.
        reach: the metres of each way that count.
        smoothing: the share of the last advice that is kept.
    """

    def __init__(
        self, task: Task, gain: float, reach: float, load: float, bias: float, smoothing: float
    ) -> None:
        cells, actuator_map = task.cells, task.actuator_map
        if not actuator_map.turns.size:
            raise InputError("back-pressure needs a routable junction, and controlled routing")
        super().__init__(task, np.full(len(actuator_map.turns), np.nan))
        firsts = cells.road.turn_to[actuator_map.turns]
        self._ways = [downstream(cells, first, reach) for first in firsts]
        self._offset = bias * _minutes_to_exit(cells)[firsts]
        self._gain, self._load, self._smoothing = gain, load, smoothing
        self._reader, self._idle = ObservationReader(task), task.actions.encode()

    def act(self, observations: Observation, memory: Floats) -> Action:
        cells, road, seen = self.task.cells, self.task.cells.road, self._reader.read(observations)
        weight = self._load * seen.volume + np.maximum(seen.volume - road.critical, 0.0)
        per_minute = (
            np.maximum(seen.capacity, _TRICKLE * cells.capacity.base) * 60 / cells.time_step
        )
        per_minute = per_minute[:, road.link]
        minutes = [
            weight[:, way].sum(axis=1) / per_minute[:, way].min(axis=1) for way in self._ways
        ]
        pressure = np.transpose(minutes) + self._offset
        for part in np.split(pressure, self.task.actuator_map.first_weight[1:-1], axis=1):
            part[:] = np.exp(-self._gain * (part - part.min(axis=1, keepdims=True)))
            part /= part.sum(axis=1, keepdims=True)
        blended = self._smoothing * memory + (1 - self._smoothing) * pressure
        memory[:] = np.where(np.isnan(memory), pressure, blended)
        actions = np.tile(self._idle, (len(observations), 1))
        actions[:, -memory.shape[1] :] = 2 * memory - 1
        return actions


def _minutes_to_exit(cells: Cells) -> Floats:
    road, crossing = cells.road, cells.length / cells.speed / 60
    places = road.turn_to, road.turn_from
    backward = sparse.csr_matrix((crossing[road.turn_from], places), shape=(cells.count,) * 2)
    return np.asarray(np.minimum(dijkstra(backward, indices=cells.sinks, min_only=True), _NEVER))
