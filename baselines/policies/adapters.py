"""Let a built-in or learned policy play under another form of observation or action."""

from typing import Any

import numpy as np

from ctm_gym import InputError
from ctm_gym.scenario import Floats
from ctm_gym.task import (
    LARGEST_CHANGE,
    Action,
    ControlRange,
    Observation,
    Task,
    centre,
    describe_road,
    level_of,
    uncentre,
)

from .interface import BasePolicy
from .open_loop import Uncontrolled
from .readings import TrafficReader

_STANDARD_ACTION = {"action": "absolute", "action_levels": None}


def adapt(policy: BasePolicy, task: Task, name: str = "this policy") -> BasePolicy:
    """Return a policy that acts as `policy` does, under the interface of `task`."""
    interface = task.interface
    if not interface.has_flat_observation:
        if policy.reads_observations or not interface.has_standard_action:
            raise InputError(
                f"{name} reads the plain or the centred observation, and not a local one or one "
                "of your own. Compare it with your agent in a benchmark."
            )
        return Uncontrolled(task)
    if not interface.has_standard_action:
        centred = task.with_interface(observation="centred")
        policy = InActionForm(adapt(policy, centred.with_interface(**_STANDARD_ACTION)), centred)
    if policy.task.interface.observation == interface.observation or not policy.reads_observations:
        return policy
    if interface.observation == "centred":
        return FromCentred(policy, task)
    return FromPlain(policy, task)


class InActionForm(BasePolicy):
    """Turns a policy's actions into the nearest relative or discrete ones.

    A relative action starts from a ramp's last flow. While its detector is dark, the meter's last
    rate stands in, which is kept at the end of the memory.
    """

    def __init__(self, inner: BasePolicy, task: Task) -> None:
        road = describe_road(task)
        meters = [each for each in road.actuators if each.kind == "meter"]
        unseen = [each.name for each in meters if task.observations.entry_of["flow"][each.cell] < 0]
        if unseen and task.interface.action == "relative":
            raise InputError(
                f"a relative action starts from the ramp's flow, but no detector counts that at "
                f"{unseen[0]}. Add one, or leave this policy its absolute actions."
            )
        self._entries = [meter.entries[0] for meter in meters]
        self._ramps = [meter.cell for meter in meters]
        self._rates = ControlRange(*(part[self._entries] for part in task.setting_range))
        self._largest_change = LARGEST_CHANGE * road.capacity[self._ramps]
        greatest_rates = self._rates.low + self._rates.span
        super().__init__(task, np.append(inner.initial_memory, greatest_rates))
        self.inner = inner

    def act(self, observations: Observation, memory: Floats) -> Any:
        inner_size, interface = len(self.inner.initial_memory), self.task.interface
        actions = self.inner.act(observations, memory[:, :inner_size]).astype(np.float64)
        if interface.action == "absolute":
            return self._in_form(actions)
        last_rates, layout = memory[:, inner_size:], self.task.observations
        flows = layout.decode(observations).flow[:, self._ramps]
        is_first = layout.step_of(observations)[:, None] == 0
        start = np.where(is_first | np.isnan(flows), last_rates, flows)
        wanted = self._rates.values(actions[:, self._entries])
        actions[:, self._entries] = ((wanted - start) / self._largest_change).clip(-1, 1)
        reached = start + actions[:, self._entries] * self._largest_change
        last_rates[:] = reached.clip(self._rates.low, self._rates.low + self._rates.span)
        return self._in_form(actions)

    def _in_form(self, actions: Floats) -> Any:
        levels = self.task.interface.action_levels
        if levels is None:
            return actions.astype(np.float32)
        choices = np.rint(level_of(actions) * (levels - 1)).astype(np.int64)
        return choices[:, 0] if choices.shape[1] == 1 else choices


class FromCentred(BasePolicy):
    """Gives a policy the plain observation, which the centred one holds in full."""

    def __init__(self, inner: BasePolicy, task: Task) -> None:
        super().__init__(task, inner.initial_memory)
        self.inner = inner
        self._kept = np.r_[: len(inner.task.observations.names) - 1, -1]  # the time is last

    def act(self, observations: Observation, memory: Floats) -> Action:
        plain = uncentre(self.task.sensors.centring, observations)
        return self.inner.act(plain[:, self._kept], memory)


class FromPlain(BasePolicy):
    """Gives a policy the centred observation.

    That also has each source's last outflow, which follows from its arrivals and the change in its
    queue. So the queues of the last observation are kept at the end of the memory.
    """

    def __init__(self, inner: BasePolicy, task: Task) -> None:
        self._queue_count = len(inner.task.observations.names) - len(task.observations.names)
        super().__init__(task, np.append(inner.initial_memory, np.full(self._queue_count, np.nan)))
        self.inner = inner
        self._reader = TrafficReader(task)

    def act(self, observations: Observation, memory: Floats) -> Action:
        cells = self.task.cells
        inner_size = len(self.inner.initial_memory)
        rows = observations.copy()
        if self._queue_count:
            seen = self._reader.read(observations)
            queues = seen.volume[:, cells.road.sources]
            shortening = np.nan_to_num(memory[:, inner_size:] - queues)
            memory[:, inner_size:] = queues
            outflow = np.maximum(seen.inflow + shortening / self.task.steps_per_action, 0.0)
            shares = outflow / cells.capacity.base[cells.road.link[cells.road.sources]]
            rows = np.hstack([rows[:, :-1], shares, rows[:, -1:]], dtype=np.float32)
        rows = np.ascontiguousarray(rows)
        centre(self.inner.task.sensors.centring, rows)
        return self.inner.act(rows, memory[:, :inner_size])


class LastReadingHeld(BasePolicy):
    """Gives a rule each dark detector's last reading, which is kept at the end of the memory."""

    def __init__(self, inner: BasePolicy) -> None:
        readings = np.zeros(len(inner.task.observations.names) - 1)  # all entries but the time
        super().__init__(inner.task, np.append(inner.initial_memory, readings))
        self.inner = inner

    def act(self, observations: Observation, memory: Floats) -> Action:
        inner_size = len(self.inner.initial_memory)
        held = memory[:, inner_size:]
        is_dark = self.task.observations.dark_entries(observations)[:, :-1]
        rows = observations.copy()
        np.copyto(rows[:, :-1], held, where=is_dark)
        held[:] = rows[:, :-1]
        return self.inner.act(rows, memory[:, :inner_size])
