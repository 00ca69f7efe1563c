"""One network for the ramp meters of any road, which needs only NumPy.

At each decision every meter runs the same layers, on its row of the local observation, its own
memory, and the memories of the next meter downstream and upstream. Flows are shares of the capacity
after the meter's merge. The constants here give stored weights their meaning, so they never change.
"""

import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ctm_gym import InputError
from ctm_gym.errors import join_names
from ctm_gym.model import compiled, downstream, on_ramps
from ctm_gym.scenario import Floats
from ctm_gym.task import Action, ControlRange, LocalLayout, Observation, Pooled, Task, describe_road

from .interface import BasePolicy
from .learned import Layer


class _Input(NamedTuple):
    """A column, which enters as ``gain × d / (1 + saturation × |d|)``, with d its offset."""

    column: str
    centre: float = 0.0
    gain: float = 1.0
    saturation: float = 0.0


_OF_METER = (
    _Input("outflow", 0.12, 8, 1),
    _Input("arrivals", 0.12, 8, 1),
    _Input("usual_demand", 0.12, 6, 1),
    _Input("ramp_seen"),
    _Input("interval"),
    _Input("least", 0, 10),
    _Input("storage", 0, 1, 1),
    _Input("storage", 0, 50, 50),  # whether there is any limit
    _Input("queue", 0.5, 1.5),
    _Input("backlog", 0, 12, 8),  # short queues
    _Input("backlog", 0, 0.7, 0.3),  # long ones
)
_OF_STRETCH = (
    _Input("share"),
    _Input("seen"),
    _Input("density", 0, 0.6),
    _Input("peak_density", 0, 3, 2),
    _Input("flow", 0.8, 4),
    _Input("peak_load", 1, 9, 6),
    _Input("capacity", 1, 2),
    _Input("capacity_drop", 0, 20, 10),
    _Input("drop_density", 0, 20, 10),
    _Input("drop_load", 0, 50, 20),
    _Input("ramp_queue"),
    _Input("ramp_backlog", 0, 1.2, 0.7),
    _Input("ramp_flow", 0, 3),
)
_STRETCHES = (*(f"ahead{number}" for number in range(6)), "behind0", "behind1")
_INPUTS = _OF_METER + tuple(
    each._replace(column=f"{stretch}:{each.column}")
    for stretch in _STRETCHES
    for each in _OF_STRETCH
)
COLUMNS = tuple(each.column for each in _INPUTS)
OUTFLOW, ARRIVALS, _USUAL_DEMAND, _RAMP_SEEN = range(4)
_CENTRE, GAIN, SATURATION = np.array([each[1:] for each in _INPUTS], np.float32).T.copy()

SLACK_GAIN = 12.0  # on the input that tells by how much the last rate exceeded the outflow
INERTIA = 0.5  # the last rate's weight in the next one; the arrivals have the rest
_HEADROOM = 0.04  # by which that last rate can count as above the outflow
_STEP = 0.06  # what an output of 1 adds to the rate, at intervals of a minute or more
_MEMORY_MINUTES = (0, 0, 1, 1, 3, 3, 10, 30)  # in which each unit forgets, repeated for more units
_NEIGHBOUR_REACH = 20_000.0  # m
_LONGEST_INTERVAL = 2  # minutes, on any generated road


def network_widths(hidden_layers: Sequence[int], memory: int) -> list[int]:
    """Return the widths from the inputs to the outputs, for this many units of memory."""
    return [len(COLUMNS) + 1 + 3 * memory, *hidden_layers, 1 + memory]


@compiled
def _saturate(
    values: np.ndarray, centre: np.ndarray, gain: np.ndarray, limit: np.ndarray, inputs: np.ndarray
) -> None:
    for row in range(len(values)):
        for k in range(values.shape[1]):
            offset = values[row, k] - centre[row]
            inputs[row, k] = gain[row] * offset / (np.float32(1.0) + limit[row] * abs(offset))


class Decision(NamedTuple):
    """What M meters did in B episodes. The last axis of each array runs over M × B."""

    rates: np.ndarray
    memory: np.ndarray  # (units, M × B)
    # For the gradient:
    pooled: Pooled
    signals: list[np.ndarray]  # each layer's inputs
    remembered: np.ndarray  # what the memory moved toward
    was_capped: np.ndarray  # whether the outflow stood in for the last rate
    is_in_range: np.ndarray


class Meters:
    """The metered on-ramps of one road, as the network sees and sets them.

    Attributes:
        task: the road's, with the centred observation.
        entries, ramps, merges: each meter's place in an action, its cell, and its merge cell.
        neighbours: (2, M) the next meter downstream and upstream; M where there is none.
    """

    def __init__(self, task: Task) -> None:
        task = self.task = task.with_interface(observation="centred")
        road = describe_road(task)
        ramps = set(on_ramps(task.cells))
        meters = [each for each in road.actuators if each.kind == "meter" and each.cell in ramps]
        if not meters:
            raise InputError(f"{task.scenario.name} has no metered on-ramp for general to control")
        self._left_alone = [each.name for each in road.actuators if each not in meters]
        self.layout = LocalLayout(task, meters, COLUMNS)
        self.entries = np.array([meter.entries[0] for meter in meters])
        self.ramps = np.array([meter.cell for meter in meters])
        self.merges = np.array([meter.merge_cell for meter in meters])
        self.neighbours = self._find_neighbours()
        self.capacity = road.capacity[self.merges, None]
        least, self.greatest = (
            np.array([meter.range for meter in meters]).T[..., None] / self.capacity
        )
        self.range = ControlRange(least, self.greatest - least)
        self.minutes = task.steps_per_action * task.cells.time_step / 60
        self.step = _STEP * math.sqrt(min(self.minutes, 1))
        self._no_control = task.actions.encode()

        # The local observation has a ramp's flows as shares of its greatest rate.
        factors = dict.fromkeys(("outflow", "arrivals", "usual_demand", "least"), self.greatest)
        factors["storage"] = 10 * self.greatest
        factors["queue"] = np.array([[meter.storage is not None] for meter in meters])
        ones = np.ones_like(least)
        self._factors = np.array([factors.get(name, ones) for name in COLUMNS], np.float32)
        self._repeated_factors = self._factors[:, :0, 0]

    def warn_of_other_actuators(self) -> None:
        """Say which of the road's actuators the network leaves alone, if any."""
        if self._left_alone:
            warnings.warn(
                "general sets only the meters of on-ramps, and leaves these as no control does: "
                f"{join_names(self._left_alone, 4)}.",
                stacklevel=2,
            )

    def warn_of_weaknesses(self) -> None:
        """Say so if the task has a cost, an interval or a blind spot that general is poor with."""
        unseen = self.ramps[self.task.observations.entry_of["flow"][self.ramps] < 0]
        if self.task.scenario.detectors and len(unseen):
            names = join_names([self.task.cells.names[ramp] for ramp in unseen], 4)
            warnings.warn(
                f"general sees no queue on {names}, for want of a detector, and may do worse than "
                "no control.",
                stacklevel=2,
            )
        if self.task.objective.name not in ("travel_time", "delay", "volume"):
            name = self.task.objective.name
            warnings.warn(f"general was trained for travel time, and not for {name}.", stacklevel=2)
        if self.minutes > _LONGEST_INTERVAL:
            warnings.warn(
                f"general was trained with decisions at most {_LONGEST_INTERVAL} minutes apart, "
                f"and loses much of its gain at {self.minutes:g}.",
                stacklevel=2,
            )

    def factors(self, batch: int) -> np.ndarray:
        """Return what turns the local observation's columns into the network's units."""
        if self._repeated_factors.shape[1] != len(self.ramps) * batch:
            self._repeated_factors = self._factors.repeat(batch, axis=2).reshape(len(COLUMNS), -1)
        return self._repeated_factors

    def _find_neighbours(self) -> np.ndarray:
        count = len(self.merges)
        meter_at = {cell: meter for meter, cell in enumerate(self.merges.tolist())}
        below, above = neighbours = np.full((2, count), count)
        for meter, merge in enumerate(self.merges.tolist()):
            onward = downstream(self.task.cells, merge, _NEIGHBOUR_REACH)[1:]
            below[meter] = next((meter_at[cell] for cell in onward if cell in meter_at), count)
            if below[meter] < count:
                above[below[meter]] = meter
        return neighbours

    def forgetting(self, units: int) -> np.ndarray:
        """Return the share (units, 1) of each unit of memory that a decision replaces."""
        lasting = np.resize(_MEMORY_MINUTES, (units, 1)).clip(min=1e-9)
        return np.asarray(1 - np.exp(-self.minutes / lasting), np.float32)

    def decide(
        self,
        layers: Sequence[Layer],
        centred: Observation,
        last_rates: np.ndarray,
        memory: np.ndarray,
        forgetting: np.ndarray,
        noise: np.ndarray | float = 0.0,
    ) -> Decision:
        """Run the network once, in the precision of its layers."""
        count, batch = len(self.entries), len(centred)
        pooled = self.layout.pool(centred)
        values = pooled.values.reshape(len(COLUMNS), -1) * self.factors(batch)
        outflow, is_seen = values[OUTFLOW], values[_RAMP_SEEN] > 0
        np.copyto(values[ARRIVALS], values[_USUAL_DEMAND], where=~is_seen)
        own = np.empty_like(values)
        _saturate(values, _CENTRE, GAIN, SATURATION, own)
        slack = np.tanh(SLACK_GAIN * (last_rates - outflow))

        with_nobody = np.zeros((len(memory), count + 1, batch), memory.dtype)
        with_nobody[:, :count] = memory.reshape(-1, count, batch)
        told = with_nobody[:, self.neighbours].reshape(-1, count * batch)
        signals = [np.concatenate([own, slack[None], memory, told])]
        for weight, bias in layers[:-1]:
            signals.append(np.tanh(weight @ signals[-1] + bias[:, None]))
        outputs = layers[-1].weight @ signals[-1] + layers[-1].bias[:, None]
        remembered = np.tanh(outputs[1:])

        was_capped = is_seen & (last_rates > outflow + _HEADROOM)
        held = np.where(was_capped, outflow + _HEADROOM, last_rates)
        wanted = INERTIA * held + (1 - INERTIA) * values[ARRIVALS]
        wanted += self.step * (outputs[0] + noise)
        rates = np.maximum(wanted.reshape(count, batch), self.range.low, dtype=wanted.dtype)
        rates = np.minimum(rates, self.greatest, dtype=wanted.dtype).ravel()
        memory = memory + forgetting * (remembered - memory)
        return Decision(rates, memory, pooled, signals, remembered, was_capped, rates == wanted)

    def actions(self, rates: np.ndarray) -> Action:
        """Return the actions (B, entries) that set these rates, and control nothing else."""
        entries = self.range.entries(rates.reshape(len(self.entries), -1))
        actions = self._no_control[None].repeat(entries.shape[1], axis=0)
        actions[:, self.entries] = entries.T
        return actions


class General(BasePolicy):
    """Plays the network. Its memory holds the meters' last rates, and then their units."""

    def __init__(self, meters: Meters, layers: Sequence[Layer]) -> None:
        self._meters = meters
        # In float64, the float32 action hardly ever depends on the batch size or the BLAS.
        self._layers = [Layer._make(part.astype(np.float64) for part in layer) for layer in layers]
        units = len(layers[-1].bias) - 1
        self._forgetting = meters.forgetting(units)
        super().__init__(
            meters.task, np.append(meters.greatest, np.zeros(units * len(meters.ramps)))
        )

    def act(self, observations: Observation, memory: Floats) -> Action:
        state = memory.T.reshape(1 + len(self._forgetting), -1)
        centred = np.ascontiguousarray(observations)
        decision = self._meters.decide(self._layers, centred, state[0], state[1:], self._forgetting)
        memory[:] = np.vstack([decision.rates, decision.memory]).reshape(-1, len(memory)).T
        return self._meters.actions(decision.rates)
