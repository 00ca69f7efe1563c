"""What each entry of an observation means, and how it is scaled."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike, NDArray

from ..errors import InputError
from ..model.cells import Cells, Indices, Road
from ..model.compilation import kernel
from ..model.step import Traffic
from ..scenario.network import Scenario
from ..scenario.series import Floats
from .disturbances import Draws, normal

Observation = NDArray[np.float32]


class State(NamedTuple):
    """The input to a custom observation or reward function, with a row for each environment.

    Attributes:
        time: seconds since the start of the episode.
        volumes: (envs, cells) vehicles, queues included.
        outflows: (envs, cells) vehicles that left each cell in the last model step.
        capacities: (envs, links) vehicles that each link can pass in the coming model step.
        arrivals: (envs, sources) vehicles that arrived during the last action.
        cost: (envs,) the cost of the last action.
    """

    time: float
    volumes: Floats
    outflows: Floats
    capacities: Floats
    arrivals: Floats
    cost: Floats


OwnFunction = Callable[[State], ArrayLike]


class Sensors(NamedTuple):
    """What the compiled code needs in order to observe. Without detectors, D is 0."""

    base_capacity: Floats  # (L,)
    first_cell: Indices  # (D,) the first cell of each detector's link
    end_cell: Indices  # (D,) one past the link's last cell
    flow_scale: Floats  # (D,) the link's peak capacity, in vehicles per step
    noise: float


class ObservationLayout:
    """The layout of an observation: the whole state, or what the detectors read.

    Attributes:
        names: one for each entry, such as ``queue:c1``, ``volume:c2`` or ``capacity:c4``.
    """

    def __init__(self, scenario: Scenario, cells: Cells) -> None:
        road, capacity = cells.road, cells.capacity
        index = {link.id: k for k, link in enumerate(scenario.links)}
        detector_links = scenario.detectors.links if scenario.detectors else ()
        links = np.array([index[name] for name in detector_links], dtype=np.int64)
        peak = capacity.base.copy()
        peak[capacity.varying] = np.maximum(capacity.values.max(axis=0), peak[capacity.varying])
        self._steps = cells.steps
        self._sensors = Sensors(
            base_capacity=capacity.base,
            first_cell=np.searchsorted(road.link, links),
            end_cell=np.searchsorted(road.link, links, "right"),
            flow_scale=peak[links],
            noise=scenario.detectors.noise if scenario.detectors else 0.0,
        )
        if detector_links:
            kinds = np.where(road.is_source[self._sensors.first_cell], "queue", "occupancy")
            names = [f"{kind}:{name}" for kind, name in zip(kinds, detector_links, strict=True)]
            names += [f"flow:{name}" for name in detector_links]
        else:
            kinds = np.where(road.is_source, "queue", "volume")
            names = [f"{kind}:{name}" for kind, name in zip(kinds, cells.names, strict=True)]
            names += [f"capacity:{name}" for name in index]
            names += [f"inflow:{cells.names[cell]}" for cell in road.sources]
        self.names = (*names, "time_remaining")
        self._high = np.ones(len(self.names), dtype=np.float32)
        if not detector_links:
            self._high[cells.count : cells.count + len(peak)] = peak / capacity.base

    def space(self) -> Box[np.float32]:
        """A new observation space. Only a capacity that the scenario raises goes above 1."""
        return Box(np.zeros_like(self._high), self._high.copy(), dtype=np.float32)

    def step_of(self, observation: Observation) -> Indices:
        """The number of model steps that preceded an observation, or each of a batch."""
        elapsed = 1.0 - np.asarray(observation)[..., -1].astype(np.float64)
        steps: Indices = np.rint(elapsed * self._steps).astype(np.int64)
        return steps


def call_own(what: str, function: OwnFunction, state: State, dimensions: int) -> Floats:
    """Call a user's function and check its observations (envs, entries) or rewards (envs,)."""
    values, rows = np.asarray(function(state), dtype=np.float64), len(state.cost)
    if values.ndim != dimensions or len(values) != rows:
        wanted = f"({rows}, entries)" if dimensions == 2 else f"({rows},)"
        raise InputError(
            f"the {what} function must return shape {wanted}, a row for each environment, "
            f"not {values.shape}"
        )
    if not (np.abs(values) <= np.finfo(np.float32).max).all():
        raise InputError(f"the {what} function returned a value that is not finite")
    return values


@kernel
def accumulate_counts(sensors: Sensors, traffic: Traffic, counts: Floats) -> None:
    """Add a step's volumes and outflows to the detectors' `counts` (2, D, B)."""
    for d, first in enumerate(sensors.first_cell):
        end = sensors.end_cell[d]
        for b in range(counts.shape[2]):
            for i in range(first, end):
                counts[0, d, b] += traffic.volume[i, b]
            counts[1, d, b] += traffic.outflow[end - 1, b]


@kernel
def read_detectors(
    sensors: Sensors,
    road: Road,
    volume: Floats,
    draws: Draws,
    counts: Floats,
    step: int,
    steps_counted: int,
    rows: Observation,
) -> None:
    """Write the detectors' entries into `rows` (B, entries)."""
    detectors = len(sensors.first_cell)
    for d, first in enumerate(sensors.first_cell):
        jam = road.jam_volume[first] * (sensors.end_cell[d] - first)
        for b in range(len(rows)):
            position, key = 2 * (step * detectors + d), draws.reading_key[b]
            vehicles = (
                volume[first, b] if road.is_source[first] else counts[0, d, b] / steps_counted
            )
            vehicles *= max(1.0 + sensors.noise * normal(key, position), 0.0)
            rows[b, d] = min(vehicles / (jam + vehicles * road.is_source[first]), 1.0)
            flow = counts[1, d, b] / steps_counted / sensors.flow_scale[d]
            flow *= max(1.0 + sensors.noise * normal(key, position + 1), 0.0)
            rows[b, detectors + d] = min(flow, 1.0)


@kernel
def read_state(
    sensors: Sensors,
    road: Road,
    volume: Floats,
    capacity: Floats,
    arrivals: Floats,
    steps_counted: int,
    rows: Observation,
) -> None:
    """Write the cells, the capacities and the mean inflows into `rows` (B, entries)."""
    cells, links, base = len(volume), len(capacity), sensors.base_capacity
    batch = len(rows)
    for i in range(cells):
        jam = road.jam_volume[i]
        for b in range(0 if road.is_source[i] else batch):
            rows[b, i] = volume[i, b] / jam
    # Writing across rows is slow, and most links are at their base capacity in every episode.
    for b in range(batch):
        rows[b, cells : cells + links] = 1.0
    for link in range(links):
        changed = 0
        for b in range(batch):
            changed += capacity[link, b] != base[link]
        for b in range(batch if changed else 0):
            rows[b, cells + link] = capacity[link, b] / base[link]
    # Queues and inflows have no upper limit, so u / (u + scale) bounds them without clipping.
    for source, i in enumerate(road.sources):
        jam, source_capacity = road.jam_volume[i], base[road.link[i]]
        for b in range(batch):
            arrived = arrivals[source, b] / steps_counted
            rows[b, i] = volume[i, b] / (jam + volume[i, b])
            rows[b, cells + links + source] = arrived / (arrived + source_capacity)
