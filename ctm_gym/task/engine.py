"""The compiled loop that takes a block of episodes through one action.

A block's arrays are passed as one handle, because numba would take longer to unpack them on each
call than a small road takes to step.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.experimental import structref

from ..model.cells import Road
from ..model.compilation import aligned, compiled, kernel
from ..model.costs import Cost
from ..model.junctions import JunctionRule
from ..model.step import Traffic, advance
from ..scenario.series import Floats
from .actions import Action, ActuatorMap, has_nan, set_alpha, set_ratios
from .disturbances import Disturbances, Draws, Seeds, begin, draw_capacity, draw_inflow
from .observations import Observation, Sensors, accumulate_counts, read_detectors, read_state
from .task import Task

TOTALS = ("cost", "entered", "exited", "congestion_factor")


class Block(NamedTuple):
    """B episodes of one task."""

    road: Road
    rule: JunctionRule
    cost: Cost
    actuator_map: ActuatorMap
    sensors: Sensors
    disturbances: Disturbances
    traffic: Traffic
    draws: Draws
    alpha: Floats  # (N, B)
    ratios: Floats  # (E, B)
    arrivals: Floats  # (S, B) vehicles that arrived during the last action
    counts: Floats  # (2, D, B) the detectors' volumes and outflows, summed over the last action
    history: Floats  # (steps, 2, N, B) the last action's volumes and outflows, if recorded
    totals: Floats  # (4, all episodes of the batch) in the order of `TOTALS`
    first: int  # the index of this block's first episode in the batch

    @classmethod
    def of(
        cls, task: Task, disturbances: Disturbances, totals: Floats, indices: range, record: bool
    ) -> "Block":
        """A block for the batch's episodes at `indices`. With `record`, it keeps a history."""
        cells, sensors, size = task.cells, task.sensors, len(indices)
        return cls(
            road=cells.road,
            rule=task.junctions,
            cost=task.objective.weights,
            actuator_map=task.actuator_map,
            sensors=sensors,
            disturbances=disturbances,
            traffic=Traffic.empty(cells.road, size),
            draws=Draws.empty(disturbances, size),
            alpha=aligned(cells.count, size, 1.0),
            ratios=aligned(len(cells.road.turn_to), size, cells.turning_ratios.base[:, None]),
            arrivals=aligned(len(cells.road.sources), size),
            counts=np.zeros((2, len(sensors.first_cell), size)),
            history=np.zeros((task.steps_per_action * record, 2, cells.count, size)),
            totals=totals,
            first=indices.start,
        )


@structref.register
class _HandleType(types.StructRef):  # type: ignore[misc]
    pass


class Handle(structref.StructRefProxy):  # type: ignore[misc]
    """A reference to a `Block` that compiled code can take without unpacking it."""


structref.define_proxy(Handle, _HandleType, ["block"])


@compiled
def make_handle(block: Block) -> Any:
    """A handle that shares the arrays of `block`."""
    return Handle(block)


@compiled
def start(handle: Any, seeds: Seeds, rows: Observation) -> None:
    """Begin the block's part of the episodes of `seeds`, and write its part of `rows`."""
    block = handle.block
    block_slice = slice(block.first, block.first + block.alpha.shape[1])
    begin(block.disturbances, seeds[block_slice], block.draws, block.traffic.volume)
    block.traffic.outflow[:] = 0.0
    block.alpha[:] = 1.0
    _clear(block)
    accumulate_counts(block.sensors, block.traffic, block.counts)
    _observe(block, 0, 1, rows[block_slice])


@compiled
def run(handle: Any, actions: Action, step: int, end: int, rows: Observation) -> bool:
    """Hold the block's part of `actions` from `step` up to `end`, and write its part of `rows`.

    If any of the block's actions is NaN, change nothing and return False.
    """
    return _run(handle.block, actions, step, end, rows)


@kernel
def _run(block: Block, actions: Action, first_step: int, end: int, rows: Observation) -> bool:
    traffic, draws, totals = block.traffic, block.draws, block.totals
    first, size = block.first, block.alpha.shape[1]
    actions = actions[first : first + size]
    if has_nan(actions):
        return False
    _clear(block)
    set_alpha(block.actuator_map, actions, block.alpha)
    recording = len(block.history) > 0
    for step in range(first_step, end):
        set_ratios(block.actuator_map, actions, step, block.ratios)
        draw_inflow(block.disturbances, step, draws)
        if recording:
            _copy(traffic.volume, block.history[step - first_step, 0])
        inputs = block.alpha, block.ratios, draws.capacity, draws.inflow
        advance(block.road, block.rule, block.cost, traffic, *inputs)
        if recording:
            _copy(traffic.outflow, block.history[step - first_step, 1])
        accumulate_counts(block.sensors, traffic, block.counts)
        for source in range(len(draws.inflow)):
            for b in range(size):
                block.arrivals[source, b] += draws.inflow[source, b]
        for b in range(size):
            totals[0, first + b] += traffic.cost[b]
            totals[2, first + b] += traffic.exited[b]
            totals[3, first + b] = min(totals[3, first + b], traffic.congestion[b])
        if step + 1 < len(block.disturbances.inflow):
            draw_capacity(block.disturbances, step + 1, draws)
    for source in range(len(draws.inflow)):
        for b in range(size):
            totals[1, first + b] += block.arrivals[source, b]
    _observe(block, end, end - first_step, rows[first : first + size])
    return True


@kernel
def _copy(source: Floats, target: Floats) -> None:
    for i in range(source.shape[0]):
        for b in range(source.shape[1]):
            target[i, b] = source[i, b]


@kernel
def _clear(block: Block) -> None:
    block.arrivals[:] = 0.0
    block.counts[:] = 0.0
    for b in range(block.first, block.first + block.alpha.shape[1]):
        block.totals[0, b] = block.totals[1, b] = block.totals[2, b] = 0.0
        block.totals[3, b] = 1.0


@kernel
def _observe(block: Block, step: int, steps_counted: int, rows: Observation) -> None:
    sensors, road, volume = block.sensors, block.road, block.traffic.volume
    if len(sensors.first_cell) > 0:
        read_detectors(sensors, road, volume, block.draws, block.counts, step, steps_counted, rows)
    else:
        read_state(sensors, road, volume, block.draws.capacity, block.arrivals, steps_counted, rows)
    for b in range(len(rows)):
        rows[b, -1] = 1.0 - step / len(block.disturbances.inflow)
