"""What each entry of an observation means, and how it is scaled."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike, NDArray

from ..model.cells import Cells, Indices, Road
from ..model.compilation import kernel
from ..model.step import Traffic
from ..scenario.network import Scenario
from ..scenario.series import Floats
from .centring import Centring
from .disturbances import Draws, hidden_factor, normal

Observation = NDArray[np.float32]


class Sensors(NamedTuple):
    """What the compiled code needs in order to observe. Without detectors, D is 0."""

    base_capacity: Floats  # (L,)
    first_cell: Indices  # (D,) the first cell of each detector's link
    end_cell: Indices  # (D,) one past the link's last cell
    flow_scale: Floats  # (D,) the link's peak capacity, in vehicles per step
    noise: float
    centring: Centring


class ObservationLayout:
    """The layout of an observation: the whole state, or what the detectors read.

    Attributes:
        names: one for each entry, such as ``queue:c1``, ``volume:c2`` or ``capacity:c4``.
    """

    def __init__(self, scenario: Scenario, cells: Cells, centred: bool = False) -> None:
        road, capacity = cells.road, cells.capacity
        index = {link.id: k for k, link in enumerate(scenario.links)}
        detector_links = scenario.detectors.links if scenario.detectors else ()
        links = np.array([index[name] for name in detector_links], dtype=np.int64)
        first_cell = np.searchsorted(road.link, links)
        peak = capacity.base.copy()
        peak[capacity.varying] = np.maximum(capacity.values.max(axis=0), peak[capacity.varying])

        # Each group of entries: its kinds, its labels, and the cell at which each is measured.
        groups: list[tuple[ArrayLike, Sequence[str], Indices]]
        if detector_links:
            held = np.where(road.is_source[first_cell], "queue", "occupancy")
            groups = [(kind, detector_links, first_cell) for kind in (held, "flow")]
        else:
            sources = [cells.names[cell] for cell in road.sources], road.sources
            groups = [
                (np.where(road.is_source, "queue", "volume"), cells.names, np.arange(cells.count)),
                ("capacity", tuple(index), np.searchsorted(road.link, np.arange(len(index)))),
                *((kind, *sources) for kind in ("inflow", "outflow")[: 1 + centred]),
            ]
        names = [
            f"{kind}:{label}"
            for kinds, labels, _ in groups
            for kind, label in zip(np.broadcast_to(kinds, len(labels)), labels, strict=True)
        ]
        self.names = (*names, "time_remaining")
        self._cells = np.concatenate([at for *_, at in groups])
        self._steps, self._centred = cells.steps, centred
        self._high = np.ones(len(self.names), dtype=np.float32)
        if not detector_links:
            self._high[cells.count : cells.count + len(peak)] = peak / capacity.base

        # A queue's reference is its storage, and that of any other volume is the critical one.
        storage = np.where(cells.storage > 0, cells.storage, road.jam_volume)
        factors, at = np.ones(len(self.names)), groups[0][2]
        factors[: len(at)] = (road.jam_volume / np.where(road.is_source, storage, road.critical))[
            at
        ]
        self._sensors = Sensors(
            base_capacity=capacity.base,
            first_cell=first_cell,
            end_cell=np.searchsorted(road.link, links, "right"),
            flow_scale=peak[links],
            noise=scenario.detectors.noise if scenario.detectors else 0.0,
            centring=Centring.of(self.names, factors) if centred else Centring.of((), factors[:0]),
        )

    def space(self) -> "Box[np.float32]":
        """Make a new observation space."""
        if self._centred:
            _, _, offset, gain = self._sensors.centring
            return Box(offset - gain, offset + gain, dtype=np.float32)
        return Box(np.zeros_like(self._high), self._high.copy(), dtype=np.float32)

    @cached_property
    def _highest(self) -> Observation:
        return self.space().high

    def step_of(self, observation: Observation) -> Indices:
        """The number of model steps that preceded an observation, or each of a batch."""
        remaining = np.asarray(observation)[..., -1].astype(np.float64)
        elapsed = (1.0 - remaining) / (2 if self._centred else 1)
        steps: Indices = np.rint(elapsed * self._steps).astype(np.int64)
        return steps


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
    draws: Draws,
    arrivals: Floats,
    steps_counted: int,
    rows: Observation,
) -> None:
    """Write the cells, the capacities and the mean inflows into `rows` (B, entries)."""
    capacity, hidden = draws.capacity, draws.capacity_factor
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
            changed += capacity[link, b] != base[link] * hidden_factor(hidden, link, b)
        for b in range(batch if changed else 0):
            rows[b, cells + link] = capacity[link, b] / (
                base[link] * hidden_factor(hidden, link, b)
            )
    # Queues and inflows have no upper limit, so u / (u + scale) bounds them without clipping.
    for source, i in enumerate(road.sources):
        jam, source_capacity = road.jam_volume[i], base[road.link[i]]
        for b in range(batch):
            arrived = arrivals[source, b] / steps_counted
            rows[b, i] = volume[i, b] / (jam + volume[i, b])
            rows[b, cells + links + source] = arrived / (arrived + source_capacity)


@kernel
def read_outflows(
    sensors: Sensors, road: Road, departures: Floats, steps_counted: int, rows: Observation
) -> None:
    """Write each source's mean outflow over its capacity into `rows`, just before the time."""
    first = rows.shape[1] - 1 - len(road.sources)
    for source, i in enumerate(road.sources):
        scale = 1.0 / (steps_counted * sensors.base_capacity[road.link[i]])
        for b in range(len(rows)):
            rows[b, first + source] = departures[source, b] * scale
