"""Run a block of episodes in METANET."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from ..errors import InputError
from ..scenario.operation import SpeedLimit
from ..task import engine
from ..task.actions import Action, level_of
from ..task.disturbances import Seeds
from ..task.task import Task
from . import step
from .segments import cut_into_segments

_LEAST_SHARE = 1e-3  # of its critical density, which a closed link keeps


@dataclass(frozen=True)
class Metanet:
    """The `Simulator`. All its settings are in the scenario."""

    title: ClassVar[str] = "METANET"
    is_microscopic: ClassVar[bool] = False

    def record(self) -> dict[str, Any]:
        """All that a result depends on beside the task, as JSON values."""
        return {"name": "metanet"}

    def check(self, task: Task) -> None:
        """Refuse a task that METANET cannot run, and name the cause."""
        if task.junctions.name != "fifo":
            raise InputError(
                f"METANET has its own junctions, so leave out the rule {task.junctions.name}"
            )
        cut_into_segments(task.scenario, task.cells)

    def check_ready(self) -> None:
        """Do nothing, as any process can run METANET."""

    def mover(self, task: Task, block: engine.Block) -> "MetanetMover":
        """Make what moves the traffic of `block`."""
        return MetanetMover(task, block)


class MetanetMover:
    """The `Mover` of one block."""

    def __init__(self, task: Task, block: engine.Block) -> None:
        self._block = block
        self._segments = segments = cut_into_segments(task.scenario, task.cells)
        links, size = block.draws.capacity.shape
        count = segments.first[-1]
        self._link_of = np.repeat(np.arange(links), np.diff(segments.first))
        rows = [count + links] * 3 + [count] * 2 + [links] * 5
        self._stream = step.Stream._make([*(np.zeros((n, size)) for n in rows), np.zeros(size)])
        self._known_capacity = np.zeros((links, size))  # for which the diagrams were set
        self._stream.limit[:] = np.inf
        self._signs = _signs(task, segments.overlaps.cell, segments.overlaps.segment)
        block.tally.is_driven[:] = 0.0

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_handle"}

    @cached_property
    def _handle(self) -> Any:
        block = self._block
        task = block.road, block.cost, block.episode_roads.extra_weight, block.traffic
        inputs = block.alpha, block.ratios, block.draws.capacity, block.draws.inflow
        return step.make_handle(step.Copies(self._segments, self._stream, *task, *inputs))

    def state_arrays(self) -> tuple[np.ndarray, ...]:
        """Return the arrays that an episode changes."""
        return *self._stream, self._known_capacity

    def start(self, _seeds: Seeds) -> None:
        """Spread the cells' vehicles over the segments, at the speeds that suit them."""
        links, stream, volume = self._segments.links, self._stream, self._block.traffic.volume
        cell, segment, lane_metres = self._segments.overlaps
        share_of_cell = lane_metres / np.bincount(cell, lane_metres)[cell]
        density, speed = (rows[: len(self._link_of)] for rows in (stream.density, stream.speed))
        density[:] = 0.0
        np.add.at(density, segment, share_of_cell[:, None] * volume[cell])
        density /= np.bincount(segment, lane_metres)[:, None]
        volume[cell] = 0.0
        np.add.at(volume, cell, lane_metres[:, None] * density[segment])

        self._set_diagrams()
        step.set_suited_speeds(self._segments, stream)
        given = links.initial_speed[self._link_of, None]
        wanted = np.where(np.isnan(given), stream.suited, given)
        fastest = links.segment_length[self._link_of, None] / self._segments.time_step
        speed[:] = np.minimum(wanted, fastest)

    def advance(self, handle: Any, actions: Action, number: int, held: int) -> None:
        """Make the step `number` of the task, after `held` steps under these actions."""
        engine.prepare_step(handle, actions, number, held)
        if (self._block.draws.capacity != self._known_capacity).any():
            self._set_diagrams()
        if held == 0 and len(self._signs[0]):
            self._set_limits(actions)
        step.advance(self._handle)

    def close(self) -> None:
        """Do nothing, as an episode holds no resource."""

    def _set_diagrams(self) -> None:
        """Give each link the capacity of the moment and its episode's speed.

        Traffic would rush through a short link before it had slowed down. So where the capacity is
        cut for a while, the flow is limited as well.
        """
        block, links, stream = self._block, self._segments.links, self._stream
        capacity, hidden = block.draws.capacity, block.episode_roads
        speed_factor = hidden.speed_factor if len(hidden.speed_factor) else 1.0
        share = capacity / block.sensors.base_capacity[:, None]
        usual_share = hidden.capacity_factor if len(hidden.capacity_factor) else 1.0
        stream.free_speed[:] = links.free_speed[:, None] * speed_factor
        critical = links.critical_density[:, None] / speed_factor
        stream.critical[:] = critical * share.clip(min=_LEAST_SHARE)
        seconds = self._segments.steps * self._segments.time_step
        stream.most_flow[:] = np.where(share < usual_share * (1 - 1e-9), capacity / seconds, np.inf)
        self._known_capacity[:] = capacity

    def _set_limits(self, actions: Action) -> None:
        """Set each segment's limit by the lowest sign on it."""
        segment, entry, slowest = self._signs
        stream, link = self._stream, self._link_of[segment]
        fastest = stream.free_speed[link]
        slowest = np.minimum(slowest[:, None], fastest)
        shown = slowest + level_of(actions.T[entry].astype(np.float64)) * (fastest - slowest)
        stream.limit[segment] = np.inf
        kept = shown * (1 + self._segments.links.noncompliance[link, None])
        np.minimum.at(stream.limit, segment, kept)


def _signs(task: Task, cells: np.ndarray, segments: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return each segment that has a sign, with that entry of the action and its least speed."""
    entry_of = np.full(task.cells.count, -1)
    entry_of[task.actuator_map.cells] = task.actuator_map.entry
    pairs = np.unique(np.column_stack([segments, entry_of[cells]]), axis=0)
    segment, entry = pairs[pairs[:, 1] >= 0].T
    slowest = np.zeros(len(task.actuator_map.low))
    for index, name in enumerate(task.actions.names[: len(slowest)]):
        for each in task.scenario.actuators or ():
            if isinstance(each, SpeedLimit) and name == f"speed:{each.link}":
                slowest[index] = each.min_speed
    return segment, entry, slowest[entry]
