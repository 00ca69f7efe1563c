"""Feedback ramp metering: ALINEA, its PI and adaptive forms, and coordination as in HERO."""

from typing import NamedTuple

import numpy as np

from ctm_gym import InputError
from ctm_gym.model import Cells, Indices, compiled, downstream, merge_of, on_ramps, upstream
from ctm_gym.scenario import Floats
from ctm_gym.task import Action, ControlRange, Observation, Task

from .interface import BasePolicy
from .readings import ObservedTraffic, TrafficReader

_GAUGE_REACH = 1000.0  # m from a merge, within which the narrowest cell is its bottleneck
_MAX_ADAPTATION = 0.3  # the share by which an estimate may differ from the nominal capacity
_NEAR_SET_POINT = 0.9  # the share of its set point above which a ramp can become a master


class _Ramp(NamedTuple):
    entry: int  # the index of its meter in the action
    cell: int
    merge: int  # the first cell that it shares with other traffic
    before: int | None  # the mainline cell that feeds the merge cell


class Alinea(BasePolicy):
    """Each meter steers the densest cell near its merge toward a set point.

    Densities are multiples of the critical density, and gains are in mainline capacities per unit
    of density.

    Args:
        set_point: the density to hold.
        gain: the integral gain, per minute.
        proportional_gain: the proportional gain of PI-ALINEA; 0 gives plain ALINEA.
        reach: metres downstream of the merge that are measured, as well as the cell before it.
        headroom: the anti-windup limit: how far the rate may exceed the ramp's demand, in veh/h.
        queue_limit: the share of a ramp's storage at which the override opens the meter.
        relief: a factor on the set point of meters with no capacity drop near their merge, on a
            road that has one elsewhere.
        queue_time: the seconds in which a queue is brought to its target; 0 is one interval.
        arrival_time: with detectors, the seconds over which a ramp's arrivals are estimated from
            its outflow and its queue. With 0, the outflow stands in for them.
    """

    def __init__(
        self,
        task: Task,
        set_point: float,
        gain: float,
        reach: float,
        headroom: float,
        queue_limit: float,
        relief: float,
        queue_time: float,
        arrival_time: float,
        proportional_gain: float = 0.0,
    ) -> None:
        cells, road = task.cells, task.cells.road
        self._reader = TrafficReader(task)
        self._ramps = _ramps(task)
        self._entries = np.array([ramp.entry for ramp in self._ramps])
        self._sources = sources = np.array([ramp.cell for ramp in self._ramps])
        merges = [ramp.merge for ramp in self._ramps]
        self._measured = [self._measured_cells(cells, ramp, reach) for ramp in self._ramps]
        self._measured_pairs = _pairs(self._measured)
        self._inflow_columns = np.searchsorted(road.sources, sources)
        capacity = cells.capacity.base[road.link]
        low, span = task.actuator_map.alpha_range(self._entries)
        self._rates = ControlRange(low * capacity[sources], span * capacity[sources])
        self._max_rate = self._rates.low + self._rates.span
        is_near_drop = [road.drop[downstream(cells, cell, _GAUGE_REACH)].any() for cell in merges]
        relief = relief if any(is_near_drop) else 1.0
        self._set_point = set_point * np.where(is_near_drop, 1.0, relief)
        self._no_control = task.actions.encode()
        self._gain = gain * capacity[merges] * task.steps_per_action * cells.time_step / 60
        self._proportional_gain = proportional_gain * capacity[merges]
        self._headroom = headroom * cells.time_step / 3600
        self._storage = cells.storage[sources]
        self._queue_limit = np.where(self._storage > 0, queue_limit * self._storage, np.inf)
        self._queue_steps = max(queue_time / cells.time_step, task.steps_per_action)
        estimates_arrivals = arrival_time and task.scenario.detectors
        interval = task.steps_per_action * cells.time_step
        self._arrival_gain = min(interval / arrival_time, 1.0) if estimates_arrivals else 0.0
        # Memory: the rates, the last densities and queues, the arrivals, and a subclass's part.
        unknown = np.full(len(sources), np.nan)
        arrivals = cells.inflow[0, self._inflow_columns]
        extra = np.zeros(len(sources))
        super().__init__(task, np.concatenate([self._max_rate, unknown, unknown, arrivals, extra]))

    def _observed(self, cells: list[int]) -> list[int]:
        return [cell for cell in cells if self._reader.seen[cell]]

    def _measured_cells(self, cells: Cells, ramp: _Ramp, reach: float) -> list[int]:
        """Return the observed cells near a ramp's merge, or else the next one downstream."""
        near = downstream(cells, ramp.merge, reach)
        if ramp.before is not None:
            near.append(ramp.before)
        measured = self._observed(near) or self._observed(downstream(cells, ramp.merge, np.inf))[:1]
        if not measured:
            raise InputError(
                f"no detector lies downstream of the meter on {cells.names[ramp.cell]}"
            )
        return measured

    def act(self, observations: Observation, memory: Floats) -> Action:
        steps_per_action = self.task.steps_per_action
        count = len(self._entries)
        state = memory.reshape(len(memory), -1, count).swapaxes(0, 1).copy()
        rate, last_density, last_queue, arrivals, extra = state
        seen = self._reader.read(observations)
        density = _highest(seen.volume / self.task.cells.road.critical, self._measured_pairs, count)
        queue = seen.volume.take(self._sources, axis=1)
        inflow = seen.inflow.take(self._inflow_columns, axis=1)
        if self._arrival_gain:
            arrived = inflow + (queue - last_queue) / steps_per_action
            arrivals += self._arrival_gain * np.where(np.isnan(last_queue), 0.0, arrived - arrivals)
            inflow = np.maximum(arrivals, 0.0)
            last_queue[:] = queue
        rise = np.where(np.isnan(last_density), 0.0, density - last_density)
        change = self._gain * (self._target(seen, density, extra) - density)
        change -= self._proportional_gain * rise
        limited_rate = np.minimum(rate, inflow + queue / steps_per_action + self._headroom)
        rate[:] = (limited_rate + change).clip(self._rates.low, self._max_rate)
        last_density[:] = density
        command = self._coordinate(rate, density, queue, inflow, extra)
        override = inflow + (queue - self._queue_limit) / self._queue_steps
        actions = self._no_control[None].repeat(len(observations), axis=0)
        actions[:, self._entries] = self._rates.entries(np.maximum(command, override))
        memory[:] = state.swapaxes(0, 1).reshape(memory.shape)
        return actions

    def _target(self, seen: ObservedTraffic, density: Floats, memory: Floats) -> Floats:
        return self._set_point

    def _coordinate(
        self, rate: Floats, density: Floats, queue: Floats, inflow: Floats, memory: Floats
    ) -> Floats:
        return rate


class AdaptiveAlinea(Alinea):
    """PI-ALINEA whose set point follows an estimate of the bottleneck's capacity.

    The critical density is in proportion to capacity, and a bottleneck shows its capacity only
    while traffic presses on it. So whenever the density is near the set point or above, the
    estimate moves toward the flow that is measured downstream of the merge.

    Args:
        adaptation: the share of that difference which the estimate makes up in a minute.
        margin: the share by which it aims above the measured flow, so that it probes for more.
        onset: the share of the set point from which the density counts as near it.
    """

    def __init__(
        self, task: Task, adaptation: float, margin: float, onset: float, **alinea: float
    ) -> None:
        super().__init__(task, **alinea)
        cells = task.cells
        minutes = task.steps_per_action * cells.time_step / 60
        self._adaptation = min(adaptation * minutes, 1.0)
        self._margin, self._onset = margin, onset
        capacity = cells.capacity.base[cells.road.link]
        self._gauges = []  # the cell whose flow shows each bottleneck's capacity
        for ramp, measured in zip(self._ramps, self._measured, strict=True):
            near = self._observed(downstream(cells, ramp.merge, _GAUGE_REACH))
            self._gauges.append(min(near or measured, key=capacity.__getitem__))
        self._capacity = capacity[self._gauges]

    def _target(self, seen: ObservedTraffic, density: Floats, memory: Floats) -> Floats:
        """Move the set points. `memory` holds each estimate over the nominal capacity, less 1."""
        shown = seen.flow[:, self._gauges] / self._capacity * (1 + self._margin) - 1
        is_pressed = density >= self._onset * self._set_point * (1 + memory)
        memory += self._adaptation * is_pressed * (shown - memory)
        memory.clip(-_MAX_ADAPTATION, _MAX_ADAPTATION, out=memory)
        return self._set_point * (1 + memory)


class Hero(Alinea):
    """PI-ALINEA with coordination: when a ramp fills up, ramps upstream also hold a queue.

    Args:
        activation: the relative queue (queue / storage) at which a ramp near its set point becomes
            a master ramp, until it falls to half of that. Without a storage limit, the ramp's jam
            volume is used.
        helpers: the number of ramps upstream of a master that then hold a queue.
        share: their target relative queue, as a fraction of the master's.
    """

    def __init__(
        self, task: Task, activation: float, helpers: float, share: float, **alinea: float
    ) -> None:
        super().__init__(task, **alinea)
        cells = task.cells
        self._activation, self._share = activation, share
        jam_volume = cells.road.jam_volume[self._sources]
        self._max_queue = np.where(self._storage > 0, self._storage, jam_volume)
        masters: list[list[int]] = [[] for _ in self._ramps]  # those that each ramp helps
        for master, ramp in enumerate(self._ramps):
            upstream_ramps = [
                index
                for cell in upstream(cells, ramp.before)
                for index, other in enumerate(self._ramps)
                if other.merge == cell and index != master
            ]
            for helper in upstream_ramps[: round(helpers)]:
                masters[helper].append(master)
        self._masters = _pairs(masters)

    def _coordinate(
        self, rate: Floats, density: Floats, queue: Floats, inflow: Floats, memory: Floats
    ) -> Floats:
        """Lower the helpers' rates. `memory` holds 1 for each ramp that is a master."""
        relative_queue = queue / self._max_queue
        is_near_set_point = density > _NEAR_SET_POINT * self._set_point
        activates = (relative_queue > self._activation) & is_near_set_point
        stays_active = (memory > 0) & (relative_queue > self._activation / 2)
        memory[:] = activates | stays_active
        master_queue = _highest(memory * relative_queue, self._masters, len(self._ramps))
        target_queue = self._share * master_queue * self._max_queue
        queue_holding_rate = inflow + (queue - target_queue) / self._queue_steps
        return np.where(master_queue > 0, np.minimum(rate, queue_holding_rate), rate)


def _pairs(groups: list[list[int]]) -> Indices:
    """Return a row (group, member) for each member of each group."""
    pairs = [(group, member) for group, members in enumerate(groups) for member in members]
    return np.array(pairs, np.int64).reshape(-1, 2)


@compiled
def _highest(values: Floats, pairs: Indices, groups: int) -> Floats:
    """Return for each row the highest value in each group of its columns, or 0 if that is more."""
    highest = np.zeros((len(values), groups))
    for row in range(len(values)):
        for k in range(len(pairs)):
            group, member = pairs[k, 0], pairs[k, 1]
            highest[row, group] = max(highest[row, group], values[row, member])
    return highest


def _ramps(task: Task) -> list[_Ramp]:
    """Return the scenario's metered ramps; or all on-ramps, if every cell has an actuator."""
    cells = task.cells
    chosen = on_ramps(cells) if task.scenario.actuators is None else cells.road.sources
    actuated = zip(task.actuator_map.entry, task.actuator_map.cells, strict=True)
    ramps = [
        _Ramp(entry, cell, *merge_of(cells, cell)) for entry, cell in actuated if cell in chosen
    ]
    if not ramps:
        raise InputError(f"{task.scenario.name} has no metered on-ramp for this policy to control")
    return ramps
