"""The local observation: a row for each actuator, whose columns mean the same on every road.

Every value is a constant of the nominal road, or pools some entries of the centred observation. So
it shows nothing that the centred one hides, and the detectors' faults reach it.
"""

import heapq
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from gymnasium.spaces import Box

from ..model.cells import Indices
from ..model.routes import merge_of, on_ramps
from ..scenario.series import Floats
from .centring import Floats32
from .pooling import Column, Form, Mode, Pool, Pooled, pack, pool, pool_back
from .road_view import ActuatorView, describe_road
from .sensors import Observation
from .task import Task

_SHARE, _RATIO, _DENSITY = Column(0, 1), Column(0, 2), Column(-3, 3, empty=-3)
_BACKLOG = Column(0, 20)
_OF_ACTUATOR = {
    "is_meter": _SHARE,
    "is_speed_limit": _SHARE,
    "is_junction": _SHARE,
    "time_remaining": _SHARE,
    "interval": Column(0, 5),
    "least": _SHARE,
    "ramp_size": _RATIO,
    "storage": _RATIO,
    "usual_demand": _RATIO,
    "queue": _RATIO,
    "backlog": _BACKLOG,
    "arrivals": _RATIO,
    "outflow": _RATIO,
    "ramp_seen": _SHARE,
    "compliance": _SHARE,
    "usual_share": _SHARE,
}
_OF_STRETCH = {
    "share": _SHARE,
    "seen": _SHARE,
    "density": _DENSITY,
    "peak_density": _DENSITY,
    "flow": _RATIO,
    "peak_load": Column(0, 5),
    "capacity": _RATIO,
    "capacity_lost": _SHARE,
    "capacity_drop": _SHARE,
    "drop_density": Column(-1, 1),
    "drop_load": Column(-1, 1),
    "ramp_queue": _RATIO,
    "ramp_backlog": _BACKLOG,
    "ramp_flow": _RATIO,
}
# The stretches in each direction, in minutes of free-flow travel. They overlap, so that a
# bottleneck a little further on gives a similar row.
_STRETCHES = {
    "ahead": ((0, 1), (0.5, 2), (1, 4), (2, 7), (4, 10), (7, 15)),
    "behind": ((0, 1), (0.5, 5)),
    "aside": ((0, 4), (2, 15)),
}
COLUMNS = _OF_ACTUATOR | {
    f"{direction}{number}:{name}": column
    for direction, stretches in _STRETCHES.items()
    for number in range(len(stretches))
    for name, column in _OF_STRETCH.items()
}
_LEAST_SHARE = 0.02  # of an actuator's traffic that must pass a cell for the cell to count
_STORAGE_MINUTES = 10  # of the meter's greatest rate, which is a `storage` of 1
_RISKY_LOAD = 0.9  # from which `drop_load` is positive


class _Places(NamedTuple):
    """Some cells, as seen from an actuator."""

    cell: Indices
    start: Floats  # the minutes to its near end
    end: Floats
    share: Floats  # of the actuator's traffic that passes it


class LocalLayout:
    """Makes local observations of one task from its centred ones: all of each, or a part."""

    def __init__(
        self,
        task: Task,
        actuators: Sequence[ActuatorView] | None = None,
        columns: Sequence[str] = tuple(COLUMNS),
    ) -> None:
        actuators = actuators or describe_road(task).actuators
        self._shape = len(columns), len(actuators)
        rows = list(map(_RowBuilder(task).row, actuators))
        values = [
            (row.get(name, COLUMNS[name].empty), COLUMNS[name]) for name in columns for row in rows
        ]
        self._pools = pack(values, task.sensors.centring)
        self._dark = task.observations.dark_entries

    @staticmethod
    @lru_cache(8)
    def of(task: Task) -> "LocalLayout":
        """Return the whole layout of `task`, which its batches share."""
        return LocalLayout(task)

    def space(self) -> "Box[np.float32]":
        """Make a new observation space."""
        return local_space(self._shape[1])

    def pool(self, centred: Observation) -> Pooled:
        """Pool centred observations (B, entries). The values are (columns × actuators, B)."""
        return pool(self._pools, centred, self._dark(centred))

    def pool_back(self, pooled: Pooled, d_values: Floats32) -> Observation:
        """Turn a derivative by pooled values into one by the centred observations."""
        d_values = np.ascontiguousarray(d_values, np.float32).reshape(pooled.values.shape)
        return pool_back(self._pools, pooled, d_values)

    def observe(self, centred: Observation) -> Observation:
        """Turn centred observations (B, entries) into local ones (B, actuators, columns)."""
        return self.pool(centred).values.reshape(*self._shape, -1).T.copy()

    def pull_back(self, centred: Observation, d_local: Observation) -> Observation:
        """Turn a derivative by the local observations into one by the centred ones."""
        return self.pool_back(self.pool(centred), d_local.T)


def local_space(rows: int) -> "Box[np.float32]":
    """Make the space of local observations with this many rows."""
    low, high, _ = np.array(list(COLUMNS.values()), np.float32).T
    return Box(np.tile(low, (rows, 1)), np.tile(high, (rows, 1)), dtype=np.float32)


class _RowBuilder:
    """Says for each column of an actuator's row what it is: a number, or a pool of entries."""

    def __init__(self, task: Task) -> None:
        cells, road = task.cells, task.cells.road
        self._task, self._cells, self._road = task, cells, road
        self._capacity = describe_road(task).capacity
        self._entry_of = task.observations.entry_of
        self._minutes = (cells.length / cells.speed / 60).tolist()
        # What the ratio 1 stands for: a flow in veh/h, and a queue in vehicles.
        self._unit_flow = task.observations.flow_scale * 3600 / cells.time_step
        self._unit_queue = np.where(cells.storage > 0, cells.storage, road.jam_volume)
        self._is_actuated = np.isin(np.arange(cells.count), task.actuator_map.cells)
        self._ramps_into: dict[int, list[int]] = {}
        for ramp in on_ramps(cells):
            self._ramps_into.setdefault(merge_of(cells, ramp).cell, []).append(ramp)

        # The cells after each cell and those before it, sources aside, with the turns' ratios.
        self._after: list[dict[int, float]] = [{} for _ in range(cells.count)]
        self._before: list[dict[int, float]] = [{} for _ in range(cells.count)]
        turns = road.turn_from.tolist(), road.turn_to.tolist(), cells.turning_ratios.base.tolist()
        for start, end, ratio in zip(*turns, strict=True):
            self._after[start][end] = ratio
            if not road.is_source[start]:
                self._before[end][start] = ratio

        # A diverge never counts as narrowing, as its shares of the moment are not seen.
        self._narrowing = np.ones(cells.count)
        is_only_way = np.diff(road.first_turn)[road.turn_from] == 1
        narrowing = self._capacity[road.turn_from] / self._capacity[road.turn_to]
        np.maximum.at(self._narrowing, road.turn_from, narrowing * is_only_way)
        self._drop_ahead = np.zeros(cells.count)
        np.maximum.at(self._drop_ahead, road.turn_from, road.drop[road.turn_to])

    def row(self, actuator: ActuatorView) -> dict[str, float | Pool]:
        """Describe the columns that this actuator has. The others are empty."""
        time = np.array([len(self._task.observations.names) - 1])
        row: dict[str, float | Pool] = {
            "is_meter": actuator.kind == "meter",
            "is_speed_limit": actuator.kind == "speed",
            "is_junction": actuator.kind == "route",
            "time_remaining": Pool(Mode.SUM, Form.RATIO, time, np.ones(1)),
            "interval": self._task.steps_per_action * self._cells.time_step / 60,
            "least": actuator.range[0] / actuator.range[1],
        }
        starts = self._starts(actuator)
        reference = self._capacity[
            actuator.cell if actuator.merge_cell is None else actuator.merge_cell
        ]
        if actuator.kind == "meter":
            row |= self._ramp(actuator, reference)
        elif actuator.kind == "route":
            first_turn = self._road.first_turn[actuator.cell]
            row["compliance"] = self._task.actuator_map.compliance[first_turn]
            row["usual_share"] = self._cells.turning_ratios.base[first_turn]
        for direction, first_cells in starts.items():
            stretches = _STRETCHES[direction]
            onward = self._before if direction == "behind" else self._after
            reached = list(self._walk(first_cells, onward, reach=stretches[-1][1]))
            if not reached:
                continue
            places = _Places._make(map(np.array, zip(*reached, strict=True)))
            for number, (near, far) in enumerate(stretches):
                is_inside = (places.start < far) & (places.end > near)
                if is_inside.any():
                    inside = _Places._make(part[is_inside] for part in places)
                    values = self._stretch(inside, actuator.cell, reference)
                    row |= {f"{direction}{number}:{name}": value for name, value in values.items()}
        return row

    def _starts(self, actuator: ActuatorView) -> dict[str, dict[int, float]]:
        """For each direction, its first cells and the share of the traffic that passes each."""
        onward = self._after[actuator.cell]
        if actuator.kind == "route":
            first, *others = onward
            aside = dict.fromkeys(others, 1 / len(others))
            return {"ahead": {first: 1.0}, "behind": {actuator.cell: 1.0}, "aside": aside}
        if actuator.kind == "speed":
            return {"ahead": onward, "behind": {actuator.cell: 1.0}}
        if actuator.cell not in on_ramps(self._cells):
            return {"ahead": onward}
        merge = merge_of(self._cells, actuator.cell)
        behind = {} if merge.before is None else {merge.before: 1.0}
        return {"ahead": {merge.cell: 1.0}, "behind": behind}

    def _walk(
        self, starts: dict[int, float], onward: list[dict[int, float]], reach: float
    ) -> Iterator[tuple[int, float, float, float]]:
        """Yield the `_Places` within `reach` minutes one by one, each by the quickest way."""
        waiting = [(0.0, cell, share) for cell, share in sorted(starts.items())]
        visited = set()
        while waiting:
            start, cell, share = heapq.heappop(waiting)
            if cell in visited or start >= reach or share < _LEAST_SHARE:
                continue
            visited.add(cell)
            end = start + self._minutes[cell]
            yield cell, start, end, share
            for other, ratio in onward[cell].items():
                heapq.heappush(waiting, (end, other, share * ratio))

    def _flow(self, kind: str, sources: Indices, unit: float) -> Pool:
        """Add up the flows of some sources, as multiples of `unit` veh/h."""
        entries = self._entry_of[kind][sources]
        return Pool(Mode.SUM, Form.RATIO, entries, self._unit_flow[sources] / unit)

    def _backlog(self, sources: Indices, capacity: float) -> Pool:
        """Add up the queues of some sources, as the minutes that they take at `capacity`."""
        entries = self._entry_of["vehicles"][sources]
        return Pool(Mode.SUM, Form.RATIO, entries, self._unit_queue[sources] * 60 / capacity)

    def _ramp(self, meter: ActuatorView, reference: float) -> dict[str, float | Pool]:
        cells, top_rate, ramp = self._cells, meter.range[1], np.array([meter.cell])
        column = np.searchsorted(self._road.sources, meter.cell)
        peak_demand = cells.inflow[:, column].max() * 3600 / cells.time_step
        queue = self._entry_of["vehicles"][ramp]
        # Detectors count no arrivals, so the outflow stands in for them.
        arrivals = "flow" if self._task.scenario.detectors else "arrivals"
        return {
            "ramp_size": top_rate / reference,
            "storage": (meter.storage or 0.0) / (top_rate * _STORAGE_MINUTES / 60),
            "usual_demand": peak_demand / top_rate,
            "queue": Pool(Mode.SUM, Form.CENTRED, queue, np.ones(1)),
            "backlog": self._backlog(ramp, reference),
            "arrivals": self._flow(arrivals, ramp, top_rate),
            "outflow": self._flow("flow", ramp, top_rate),
            "ramp_seen": Pool(Mode.SUM, Form.ONE, queue, np.ones(1)),
        }

    def _stretch(self, places: _Places, ramp: int, reference: float) -> dict[str, float | Pool]:
        cells, ones = places.cell, np.ones(len(places.cell))
        weights = places.share * (places.end - places.start)
        weights /= weights.sum()
        densities, capacities = self._entry_of["vehicles"][cells], self._entry_of["capacity"][cells]
        seen: float | Pool = 1.0
        flow = Pool(Mode.MEAN, Form.DIAGRAM, densities, weights)
        if self._task.scenario.detectors:
            seen = Pool(Mode.SUM, Form.ONE, densities, weights)
            flow = Pool(Mode.MEAN, Form.RATIO, self._entry_of["flow"][cells], weights)

        before_drops = cells[self._drop_ahead[cells] > 0]
        at_drops, drops = self._entry_of["vehicles"][before_drops], self._drop_ahead[before_drops]
        load_weights = drops * self._narrowing[before_drops]

        joining = [other for cell in cells.tolist() for other in self._ramps_into.get(cell, ())]
        others = np.array([other for other in joining if other != ramp], np.int64)
        queues = self._entry_of["vehicles"][others[self._cells.storage[others] > 0]]
        return {
            "share": places.share.max(),
            "seen": seen,
            "density": Pool(Mode.MEAN, Form.CENTRED, densities, weights),
            "peak_density": Pool(Mode.MAX, Form.CENTRED, densities, ones),
            "flow": flow,
            "peak_load": Pool(Mode.MAX, Form.RATIO, densities, self._narrowing[cells]),
            "capacity": (self._capacity[cells] / places.share).min() / reference,
            "capacity_lost": Pool(Mode.MAX, Form.RATIO, capacities, -ones, ones),
            "capacity_drop": self._road.drop[cells].max(),
            "drop_density": Pool(Mode.MAX, Form.CENTRED, at_drops, drops),
            "drop_load": Pool(Mode.MAX, Form.RATIO, at_drops, load_weights, -_RISKY_LOAD * drops),
            "ramp_queue": Pool(Mode.MAX, Form.CENTRED, queues, np.ones(len(queues))),
            "ramp_backlog": self._backlog(others[self._is_actuated[others]], reference),
            "ramp_flow": self._flow("flow", others, reference),
        }
