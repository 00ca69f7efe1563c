"""The compiled loop that takes a block of episodes through one action.

A block's arrays are passed as one handle, because numba would take longer to unpack them on each
call than a small road takes to step.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.experimental import structref

from ..model.cells import Road
from ..model.compilation import aligned, compiled, inlined, kernel
from ..model.costs import Cost
from ..model.junctions import JunctionRule
from ..model.step import Traffic, advance
from ..scenario.series import Floats
from .actions import Action, ActuatorMap, ControlRange, has_nan
from .centring import centre
from .disturbances import Disturbances, Draws, Seeds, begin, draw_capacity, draw_inflow
from .rewards import standing_cost
from .sensors import (
    OUTFLOW,
    VOLUME,
    Observation,
    Sensors,
    accumulate_counts,
    read_detectors,
    read_outflows,
    read_state,
)
from .tally import Tally, clear_tally, tally_controls, tally_queues, tally_releases
from .task import Task
from .variation import EpisodeRoads, Forks, set_episode_alpha, set_episode_ratios


class Totals(NamedTuple):
    """What the last action cost and moved, each for all B episodes of a batch."""

    cost: Floats
    entered: Floats
    exited: Floats
    congestion_factor: Floats  # the least of any step
    potential: Floats  # Φ of the refund reward, after the action
    shaped_cost: Floats  # the cost plus the change in Φ

    @classmethod
    def zeros(cls, batch: int) -> "Totals":
        """Allocate the arrays for `batch` episodes."""
        return cls._make(np.zeros(batch) for _ in cls._fields)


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
    episode_roads: EpisodeRoads
    forks: Forks
    alpha: Floats  # (N, B)
    ratios: Floats  # (E, B)
    arrivals: Floats  # (S, B) vehicles that arrived during the last action
    departures: Floats  # (S, B) vehicles that left the sources during the last action
    counts: Floats  # (2, D, B) the detectors' volumes and outflows, summed over the last action
    history: Floats  # (steps, 2, N, B) the last action's volumes and outflows, if recorded
    tally: Tally
    totals: Totals  # of the whole batch, and not only of this block
    first: int  # the index of this block's first episode in the batch
    refunds: bool  # whether the reward is the refund

    @classmethod
    def of(
        cls, task: Task, totals: Totals, indices: range, record: bool, track_queues: bool
    ) -> "Block":
        """A block for the batch's episodes at `indices`. With `record`, it keeps a history."""
        cells, sensors = task.cells, task.sensors
        size, sources = len(indices), len(cells.road.sources)
        disturbances = task.disturbances()
        if task.simulator:  # there a capacity is that of the road as built, and not of a fit to it
            built = task.as_built()
            disturbances = built.disturbances()
            sensors = sensors._replace(base_capacity=built.cells.capacity.base)
        roads = task.variation.draw(np.zeros(size, np.int64))  # A reset overwrites the values.
        return cls(
            road=cells.road,
            rule=task.junctions,
            cost=task.objective.weights,
            actuator_map=task.actuator_map,
            sensors=sensors,
            disturbances=disturbances,
            traffic=Traffic.empty(cells.road, size)._replace(
                free_rate=roads.free_rate, critical=roads.critical
            ),
            draws=Draws.empty(disturbances, size)._replace(capacity_factor=roads.capacity_factor),
            episode_roads=roads,
            forks=task.variation.forks,
            alpha=aligned(cells.count, size, 1.0),
            ratios=aligned(len(cells.road.turn_to), size, cells.turning_ratios.base[:, None]),
            arrivals=aligned(sources, size),
            departures=aligned(sources, size),
            counts=np.zeros((2, len(sensors.first_cell), size)),
            history=np.zeros((task.steps_per_action if record else 0, 2, cells.count, size)),
            tally=Tally.of(task, size, track_queues),
            totals=totals,
            first=indices.start,
            refunds=task.interface.reward == "refund",
        )

    @property
    def episodes(self) -> slice:
        """The place of this block's episodes in the batch."""
        return slice(self.first, self.first + self.alpha.shape[1])

    def alpha_range(self) -> ControlRange:
        """Return the range of each actuator's α on each episode's road, shape (A, B)."""
        if len(self.episode_roads.low):
            return ControlRange(self.episode_roads.low, self.episode_roads.span)
        nominal, ones = self.actuator_map, np.ones(self.alpha.shape[1])
        return ControlRange(np.outer(nominal.low, ones), np.outer(nominal.span, ones))

    def state_arrays(self) -> tuple[np.ndarray, ...]:
        """Return the arrays that an episode changes, apart from the totals and working space."""
        traffic = self.traffic.volume, self.traffic.outflow
        counts = self.arrivals, self.departures, self.counts, *self.tally
        return *traffic, *self.draws, *self.episode_roads, self.alpha, self.ratios, *counts


@structref.register
class _HandleType(types.StructRef):  # type: ignore[misc]
    pass


class Handle(structref.StructRefProxy):  # type: ignore[misc]
    """A reference to a `Block` that compiled code can take without unpacking it."""


structref.define_proxy(Handle, _HandleType, ["block"])


@compiled
def make_handle(block: tuple[Any, ...]) -> Any:
    """A handle that shares the arrays of a `Block`, or of another named tuple."""
    return Handle(block)


@compiled
def start(handle: Any, seeds: Seeds, rows: Observation) -> None:
    """Begin the block's part of the episodes of `seeds`, and write its part of `rows`."""
    block = handle.block
    block_slice = slice(block.first, block.first + block.alpha.shape[1])
    begin(block.disturbances, seeds[block_slice], block.draws, block.traffic.volume)
    block.traffic.outflow[:] = 0.0
    block.alpha[:] = 1.0
    block.departures[:] = 0.0
    clear_tally(block.tally)
    _observe_start(block, rows[block_slice])


@compiled
def observe_start(handle: Any, rows: Observation) -> None:
    """Write the block's first observations."""
    _observe_start(handle.block, rows)


@kernel
def _observe_start(block: Block, rows: Observation) -> None:
    _clear(block)
    accumulate_counts(block.sensors, block.traffic, block.counts)
    _observe(block, 0, 1, rows)
    _shape_cost(block, 0)


@compiled
def run(handle: Any, actions: Action, step: int, end: int, rows: Observation) -> bool:
    """Hold the block's part of `actions` from `step` up to `end`, and write its part of `rows`.

    If any of the block's actions is NaN, change nothing and return False.
    """
    return _run(handle.block, actions, step, end, rows)


@kernel
def _run(block: Block, actions: Action, first_step: int, end: int, rows: Observation) -> bool:
    first, size = block.first, block.alpha.shape[1]
    actions = actions[first : first + size]
    if has_nan(actions):
        return False
    _begin_action(block, actions)
    for step in range(first_step, end):
        _move_traffic(block, actions, step, step - first_step)
        _count_step(block, step, step - first_step)
    _end_action(block, first_step, end, rows[first : first + size])
    return True


# The stages of `run`, between which another simulator can put its traffic into the block.


@compiled
def begin_action(handle: Any, actions: Action) -> None:
    """Set the controls."""
    _begin_action(handle.block, actions)


@compiled
def prepare_step(handle: Any, actions: Action, step: int, held: int) -> None:
    """Set the ratios and inflows of a step, after `held` steps under these actions."""
    _prepare_step(handle.block, actions, step, held)


@compiled
def move_traffic(handle: Any, actions: Action, step: int, held: int) -> None:
    """Prepare that step, and let the model make it."""
    _move_traffic(handle.block, actions, step, held)


@compiled
def count_step(handle: Any, step: int, held: int) -> None:
    """Add that step to the counts and totals."""
    _count_step(handle.block, step, held)


@compiled
def end_action(handle: Any, first_step: int, end: int, rows: Observation) -> None:
    """Finish the totals, and observe."""
    _end_action(handle.block, first_step, end, rows)


@inlined
def _begin_action(block: Block, actions: Action) -> None:
    _clear(block)
    set_episode_alpha(block.actuator_map, block.episode_roads, actions, block.alpha)
    _note_queues(block)
    tally_controls(block.tally, block.actuator_map, actions)


@inlined
def _prepare_step(block: Block, actions: Action, step: int, held: int) -> None:
    traffic, draws, roads = block.traffic, block.draws, block.episode_roads
    set_episode_ratios(
        block.actuator_map, block.forks, roads.tilt, draws.day, actions, step, block.ratios
    )
    draw_inflow(block.disturbances, step, draws)
    if len(block.history):
        _copy(traffic.volume, block.history[held, VOLUME])
    tally_queues(block.tally, block.road, block.cost, traffic.volume)


@inlined
def _move_traffic(block: Block, actions: Action, step: int, held: int) -> None:
    _prepare_step(block, actions, step, held)
    inputs = block.alpha, block.ratios, block.draws.capacity, block.draws.inflow
    advance(block.road, block.rule, block.cost, block.traffic, *inputs)
    _correct_delay(block.episode_roads.extra_weight, block.traffic)


@inlined
def _count_step(block: Block, step: int, held: int) -> None:
    traffic, draws, totals = block.traffic, block.draws, block.totals
    first, size = block.first, block.alpha.shape[1]
    if len(block.history):
        _copy(traffic.outflow, block.history[held, OUTFLOW])
    accumulate_counts(block.sensors, traffic, block.counts)
    tally_releases(block.tally, block.road, traffic)
    for source in range(len(draws.inflow)):
        for b in range(size):
            block.arrivals[source, b] += draws.inflow[source, b]
    for b in range(size):
        totals.cost[first + b] += traffic.cost[b]
        totals.exited[first + b] += traffic.exited[b]
        totals.congestion_factor[first + b] = min(
            totals.congestion_factor[first + b], traffic.congestion[b]
        )
    if step + 1 < len(block.disturbances.inflow):
        draw_capacity(block.disturbances, step + 1, draws)


@inlined
def _end_action(block: Block, first_step: int, end: int, rows: Observation) -> None:
    _balance_sources(block)
    _shape_cost(block, end)
    _observe(block, end, end - first_step, rows)


@kernel
def _correct_delay(extra_weight: Floats, traffic: Traffic) -> None:
    """Count a delay from the free-flow travel times of each episode's road."""
    for i in range(len(extra_weight)):
        for b in range(len(traffic.cost)):
            traffic.cost[b] += extra_weight[i, b] * traffic.outflow[i, b]


@kernel
def _note_queues(block: Block) -> None:
    """Keep the queues from before an action in `departures`, for `_balance_sources`."""
    for source, cell in enumerate(block.road.sources):
        for b in range(block.alpha.shape[1]):
            block.departures[source, b] = block.traffic.volume[cell, b]


@kernel
def _balance_sources(block: Block) -> None:
    """Total the arrivals, and turn the queues that `departures` held into the departures."""
    for source, cell in enumerate(block.road.sources):
        for b in range(block.alpha.shape[1]):
            arrived = block.arrivals[source, b]
            block.totals.entered[block.first + b] += arrived
            left = block.departures[source, b] + arrived - block.traffic.volume[cell, b]
            block.departures[source, b] = max(left, 0.0)


@kernel
def _shape_cost(block: Block, step: int) -> None:
    """Add the change in the potential, which is zero without refunds, to the last action's cost."""
    standing = block.traffic.cost  # free as working space, as the totals have the steps' costs
    steps_left = len(block.disturbances.inflow) - step
    totals, first = block.totals, block.first
    if block.refunds:
        standing_cost(block.cost, block.traffic.volume, standing)
    for b in range(len(standing)):
        potential = steps_left * standing[b] if block.refunds else 0.0
        change = potential - totals.potential[first + b] if step else 0.0
        totals.shaped_cost[first + b] = totals.cost[first + b] + change
        totals.potential[first + b] = potential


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
        block.totals.cost[b] = block.totals.entered[b] = block.totals.exited[b] = 0.0
        block.totals.congestion_factor[b] = 1.0


@kernel
def _observe(block: Block, step: int, steps_counted: int, rows: Observation) -> None:
    sensors, road, volume = block.sensors, block.road, block.traffic.volume
    if len(sensors.first_cell) > 0:
        read_detectors(sensors, road, volume, block.draws, block.counts, step, steps_counted, rows)
    else:
        read_state(sensors, road, volume, block.draws, block.arrivals, steps_counted, rows)
        if len(sensors.centring.factor):
            read_outflows(sensors, road, block.departures, steps_counted, rows)
    for b in range(len(rows)):
        rows[b, -1] = 1.0 - step / len(block.disturbances.inflow)
    centre(sensors.centring, rows)
