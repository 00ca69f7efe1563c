"""What a benchmark measures beside the cost: each source's queue, and how far the controls move."""

from typing import NamedTuple

import numpy as np

from ..model.cells import Road
from ..model.compilation import aligned, inlined, kernel
from ..model.costs import Cost
from ..model.step import Traffic
from ..scenario.series import Floats
from .actions import Action, ActuatorMap, compiled_level_of
from .task import Task


class Tally(NamedTuple):
    """Sums over the steps of B episodes so far. If they are not wanted, S and the entries are 0."""

    storage: Floats  # (S,) infinite if there is no limit
    is_driven: Floats  # (S,) 1 if vehicles take time to drive along a source, and 0 for a queue
    longest_queue: Floats  # (S, B) at the start of any step
    waiting: Floats  # (S, B) vehicle-steps beyond the free-flow time of those that have left
    released: Floats  # (S, B) vehicles
    steps_over_storage: Floats  # (S, B)
    penalty: Floats  # (B,) the cost of overflowing storage
    levels: Floats  # (entries, B) each control's last place in its range, or NaN at the start
    movement: Floats  # (B,) the changes of those levels, up or down

    @classmethod
    def of(cls, task: Task, batch: int, is_wanted: bool) -> "Tally":
        """Allocate the arrays for `batch` episodes."""
        storage = task.cells.storage[task.cells.road.sources if is_wanted else slice(0)]
        by_source = (aligned(len(storage), batch) for _ in range(4))
        levels = aligned(len(task.actions.names) if is_wanted else 0, batch)
        limits = np.where(storage > 0, storage, np.inf)
        is_driven = np.ones(len(storage))
        return cls._make([limits, is_driven, *by_source, np.zeros(batch), levels, np.zeros(batch)])


@kernel
def clear_tally(tally: Tally) -> None:
    """Start new episodes."""
    tally.longest_queue[:] = 0.0
    tally.waiting[:] = 0.0
    tally.released[:] = 0.0
    tally.steps_over_storage[:] = 0.0
    tally.penalty[:] = 0.0
    tally.levels[:] = np.nan
    tally.movement[:] = 0.0


@inlined
def tally_queues(tally: Tally, road: Road, cost: Cost, volume: Floats) -> None:
    """Count the queues at the start of a step."""
    for source in range(len(tally.storage)):
        cell = road.sources[source]
        weight, free_of_charge = cost.overflow[cell], cost.storage[cell]
        for b in range(len(tally.penalty)):
            queue = volume[cell, b]
            tally.longest_queue[source, b] = max(tally.longest_queue[source, b], queue)
            tally.waiting[source, b] += queue
            tally.steps_over_storage[source, b] += queue > tally.storage[source]
            tally.penalty[b] += weight * max(queue - free_of_charge, 0.0) ** 2


@inlined
def tally_releases(tally: Tally, road: Road, traffic: Traffic) -> None:
    """Count the vehicles that left the sources in a step. Driving along a source is no wait."""
    for source in range(len(tally.storage)):
        cell = road.sources[source]
        for b in range(len(tally.penalty)):
            rate = traffic.free_rate[cell, b] if len(traffic.free_rate) else road.free_rate[cell]
            tally.released[source, b] += traffic.outflow[cell, b]
            tally.waiting[source, b] -= tally.is_driven[source] * traffic.outflow[cell, b] / rate


@inlined
def tally_controls(tally: Tally, driven: ActuatorMap, actions: Action) -> None:
    """Count how far the actions (B, entries) move each rate, speed limit and advised ratio."""
    if not len(tally.levels):
        return
    actuators = len(driven.low)
    for b in range(len(actions)):
        for entry in range(actuators):
            _move(tally, entry, b, compiled_level_of(actions[b, entry]))
        for diverge in range(len(driven.first_weight) - 1):
            first, end = driven.first_weight[diverge], driven.first_weight[diverge + 1]
            total = 0.0
            for k in range(first, end):
                total += compiled_level_of(actions[b, actuators + k])
            for k in range(first, end):
                share = driven.ratios.base[driven.turns[k]]  # if there is no advice
                if total > 0.0:
                    share = compiled_level_of(actions[b, actuators + k]) / total
                _move(tally, actuators + k, b, share)


@inlined
def _move(tally: Tally, entry: int, b: int, level: float) -> None:
    if not np.isnan(tally.levels[entry, b]):
        tally.movement[b] += abs(level - tally.levels[entry, b])
    tally.levels[entry, b] = level
