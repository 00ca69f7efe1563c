"""Feedback ramp metering: ALINEA, its PI form, and coordination in the manner of HERO."""

from typing import NamedTuple

import numpy as np

from ctm_gym import InputError
from ctm_gym.model import Cells
from ctm_gym.scenario import Floats
from ctm_gym.task import Action, Observation, Task

from .interface import BasePolicy
from .readings import ObservationReader, downstream, merge_of, on_ramps, upstream


class _Ramp(NamedTuple):
    entry: int  # in the action
    cell: int
    merge: int  # the first cell that it shares with other traffic
    before: int | None  # the mainline cell that feeds that one


class Alinea(BasePolicy):
    """Each meter steers the densest cell near its merge toward a set point.

    Densities are in critical densities, and gains in mainline capacities per unit of density.

    Args:
        set_point: the density to hold.
        gain: the integral gain, for each minute.
        proportional_gain: what makes it PI-ALINEA.
        reach: metres beyond the merge that are watched, besides the cell before it.
        headroom: in veh/h, how far the rate may wind up beyond the ramp's demand.
        queue_limit: the share of a ramp's storage at which the override opens the meter.
    """

    def __init__(
        self,
        task: Task,
        set_point: float,
        gain: float,
        reach: float,
        headroom: float,
        queue_limit: float,
        proportional_gain: float = 0.0,
        extra_memory: int = 0,
    ) -> None:
        cells, road, actuator_map = task.cells, task.cells.road, task.actuator_map
        self._reader, self._ramps = ObservationReader(task), _ramps(task)
        entries, sources, merges, _ = map(np.array, zip(*self._ramps, strict=True))
        watched = [self._watched(cells, ramp, reach) for ramp in self._ramps]
        width = max(map(len, watched))
        self._watch = np.array([each + each[:1] * (width - len(each)) for each in watched])
        self.entries, self.sources = entries, sources
        self._columns = np.searchsorted(road.sources, sources)
        own = cells.capacity.base[road.link]
        self._least, self._range = (
            each[entries] * own[sources] for each in (actuator_map.low, actuator_map.span)
        )
        self._set_point, self._idle = set_point, task.actions.encode()
        self._gain = gain * own[merges] * task.steps_per_action * cells.time_step / 60
        self._proportional_gain = proportional_gain * own[merges]
        self._headroom = headroom * cells.time_step / 3600
        self._storage = cells.storage[sources]
        self._queue_limit = np.where(self._storage > 0, queue_limit * self._storage, np.inf)
        # Memory: the rates, the last densities, and whatever a subclass needs.
        initial_memory = [self._least + self._range, np.full(len(entries), np.nan)]
        super().__init__(
            task, np.concatenate(initial_memory + [np.zeros(len(entries))] * extra_memory)
        )

    def _watched(self, cells: Cells, ramp: _Ramp, reach: float) -> list[int]:
        near = downstream(cells, ramp.merge, reach) + ([] if ramp.before is None else [ramp.before])
        onward = downstream(cells, ramp.merge, np.inf)
        found = [cell for cell in near if self._reader.seen[cell]]
        found = found or [cell for cell in onward if self._reader.seen[cell]][:1]
        if not found:
            raise InputError(
                f"no detector lies downstream of the meter on {cells.names[ramp.cell]}"
            )
        return found

    def density(self, volume: Floats) -> Floats:
        """What each meter measures, shape (B, meters)."""
        return np.asarray((volume / self.task.cells.road.critical)[:, self._watch].max(axis=2))

    def act(self, observations: Observation, memory: Floats) -> Action:
        seen, steps_per_action, count = (
            self._reader.read(observations),
            self.task.steps_per_action,
            len(self.entries),
        )
        rate, last = memory[:, :count], memory[:, count : 2 * count]
        density, queue = self.density(seen.volume), seen.volume[:, self.sources]
        inflow = seen.inflow[:, self._columns]
        change = self._gain * (self._set_point - density)
        change -= self._proportional_gain * np.where(np.isnan(last), 0.0, density - last)
        wound = np.minimum(rate, inflow + queue / steps_per_action + self._headroom)
        rate[:] = (wound + change).clip(self._least, self._least + self._range)
        last[:] = density
        wanted = self._coordinate(rate, density, queue, inflow, memory[:, 2 * count :])
        wanted = np.maximum(wanted, inflow + (queue - self._queue_limit) / steps_per_action)
        actions = np.tile(self._idle, (len(observations), 1))
        actions[:, self.entries] = (2 * (wanted - self._least) / self._range - 1).clip(-1.0, 1.0)
        return actions

    def _coordinate(
        self, rate: Floats, density: Floats, queue: Floats, inflow: Floats, memory: Floats
    ) -> Floats:
        return rate


class Hero(Alinea):
    """PI-ALINEA, in which a ramp that fills up has those upstream hold a queue as well.

    Args:
        activation: the share of its storage at which a ramp near its set point calls for help.
            It stops at half of that. A ramp with no storage counts its jam volume.
        helpers: how many ramps upstream then keep their queues as full as the caller's.
        share: the fraction of the caller's fullness that they aim for.
    """

    def __init__(
        self, task: Task, activation: float, helpers: float, share: float, **local: float
    ) -> None:
        super().__init__(task, **local, extra_memory=1)
        cells = task.cells
        self._activation, self._share = activation, share
        self._room = np.where(self._storage > 0, self._storage, cells.road.jam_volume[self.sources])
        self._helps = np.zeros((len(self._ramps),) * 2)  # [caller, helper]
        for caller, ramp in enumerate(self._ramps):
            before = [
                index
                for cell in upstream(cells, ramp.before)
                for index, other in enumerate(self._ramps)
                if other.merge == cell and index != caller
            ]
            self._helps[caller, before[: round(helpers)]] = 1

    def _coordinate(
        self, rate: Floats, density: Floats, queue: Floats, inflow: Floats, memory: Floats
    ) -> Floats:
        fullness = queue / self._room
        starts = (fullness > self._activation) & (density > 0.9 * self._set_point)
        memory[:] = starts | (memory > 0) & (fullness > self._activation / 2)
        asked = ((memory * fullness)[:, :, None] * self._helps).max(axis=1)
        keeping = inflow + (queue - self._share * asked * self._room) / self.task.steps_per_action
        return np.where(asked > 0, np.minimum(rate, keeping), rate)


def _ramps(task: Task) -> list[_Ramp]:
    """The listed meters; where every cell has an actuator, those of the on-ramps."""
    cells = task.cells
    chosen = on_ramps(cells) if task.scenario.actuators is None else cells.road.sources
    driven = zip(task.actuator_map.entry, task.actuator_map.cells, strict=True)
    ramps = [_Ramp(entry, cell, *merge_of(cells, cell)) for entry, cell in driven if cell in chosen]
    if not ramps:
        raise InputError(f"{task.scenario.name} has no metered on-ramp for this policy to control")
    return ramps
