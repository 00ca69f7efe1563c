"""What each entry of an observation means, and how to read it back."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike, NDArray

from ..errors import InputError
from ..model.cells import Cells, Indices, Road
from ..model.compilation import compiled
from ..scenario.network import Scenario
from ..scenario.series import Floats
from .centring import Centring, centre, uncentre
from .sensors import Observation, Sensors

_DARK = 0.0, 1.0  # the plain readings that mark a dark detector: nobody there, and the most flow
_BELOW_ONE = 1 - 2.0**-24


class Decoded(NamedTuple):
    """What an observation says of each of `cell_names`, with NaN where it does not say.

    A detector's readings stand for every cell of its link.

    Attributes:
        density: in veh/km a lane. A source has none.
        flow: in veh/h over all lanes, as the mean outflow of the last interval.
        queue: the vehicles at a source, with those that are driving on it.
    """

    density: Floats
    flow: Floats
    queue: Floats


class ObservationLayout:
    """The layout of an observation: the whole state, or what the detectors read.

    Attributes:
        names: one for each entry, such as ``queue:c1``, ``volume:c2`` or ``capacity:c4``.
    """

    def __init__(self, scenario: Scenario, cells: Cells, form: str = "plain") -> None:
        """Under the local form, this is the centred observation that it is made from."""
        road, capacity = cells.road, cells.capacity
        centred = form in ("centred", "local")
        self._form, self._road_cells = form, cells
        index_of = {link.id: index for index, link in enumerate(scenario.links)}
        detector_links = scenario.detectors.links if scenario.detectors else ()
        links = np.array([index_of[name] for name in detector_links], dtype=np.int64)
        first_cell = np.searchsorted(road.link, links)
        peak = capacity.base.copy()
        peak[capacity.varying] = np.maximum(capacity.values.max(axis=0), peak[capacity.varying])

        if detector_links:
            names, self._cells = _detector_entries(road, detector_links, first_cell)
        else:
            names, self._cells = _state_entries(cells, list(index_of), centred)
        self.names = (*names, "time_remaining")
        self._steps, self._centred = cells.steps, centred
        self._high = np.ones(len(self.names), dtype=np.float32)
        if not detector_links:
            self._high[cells.count : cells.count + len(peak)] = peak / capacity.base

        # A queue's reference is its storage, and that of any other volume is the critical one.
        storage = np.where(cells.storage > 0, cells.storage, road.jam_volume)
        reference = np.where(road.is_source, storage, road.critical)
        volume_cells = first_cell if detector_links else np.arange(cells.count)
        factors = np.ones(len(self.names))
        factors[: len(volume_cells)] = (road.jam_volume / reference)[volume_cells]
        self._sensors = Sensors(
            base_capacity=capacity.base,
            first_cell=first_cell,
            end_cell=np.searchsorted(road.link, links, "right"),
            flow_scale=peak[links],
            noise=scenario.detectors.noise if scenario.detectors else 0.0,
            centring=Centring.of(self.names, factors) if centred else Centring.of((), factors[:0]),
        )
        self._find_entries()

    def _find_entries(self) -> None:
        """Note each cell's entry of each kind, or −1, and the flow that its 1 stands for."""
        cells, road, sensors = self._road_cells, self._road_cells.road, self._sensors
        detectors = len(sensors.first_cell)
        kinds = "vehicles", "flow", "arrivals", "capacity"
        self.entry_of: dict[str, Indices] = {kind: np.full(cells.count, -1) for kind in kinds}
        self.flow_scale = cells.capacity.base[road.link]
        for detector, first in enumerate(sensors.first_cell):
            covered = slice(first, sensors.end_cell[detector])
            self.entry_of["vehicles"][covered] = detector
            self.entry_of["flow"][covered] = detectors + detector
            self.flow_scale[covered] = sensors.flow_scale[detector]
        if not detectors:
            sources = cells.count + len(cells.capacity.base) + np.arange(len(road.sources))
            self.entry_of["vehicles"][:] = np.arange(cells.count)
            self.entry_of["capacity"][:] = cells.count + road.link
            self.entry_of["arrivals"][road.sources] = sources
            if self._centred:
                self.entry_of["flow"][road.sources] = sources + len(sources)

    def decode(self, observation: ArrayLike) -> Decoded:
        """Turn an observation, or a batch of any shape, into `density`, `flow` and `queue`."""
        if self._form not in ("plain", "centred"):
            raise InputError(
                f"decode reads the plain or the centred observation, not a {self._form} one"
            )
        cells, given = self._road_cells, np.asarray(observation, dtype=np.float32)
        if given.shape[-1:] != (len(self.names),):
            raise InputError(
                f"this environment's {self._form} observation has {len(self.names)} entries, but "
                f"decode was given shape {given.shape}"
            )
        rows = given.reshape(-1, len(self.names))
        plain = uncentre(self._sensors.centring, rows) if self._centred else rows
        plain = np.where(self.dark_entries(rows), np.float32(np.nan), plain)
        vehicles = self.read("vehicles", plain)
        decoded = Decoded(
            density=np.where(
                cells.road.is_source, np.nan, vehicles / cells.lanes / cells.length * 1000
            ),
            flow=self.read("flow", plain) * 3600 / cells.time_step,
            queue=np.where(cells.road.is_source, vehicles, np.nan),
        )
        return Decoded._make(part.reshape(*given.shape[:-1], cells.count) for part in decoded)

    def read(
        self,
        kind: str,
        plain: Observation,
        cells: Indices | slice = slice(None),
        unseen: float = np.nan,
    ) -> Floats:
        """Read one kind of entry of plain observations (B, entries), in vehicles and steps."""
        road, entries = self._road_cells.road, self.entry_of[kind][cells]
        units = (road.jam_volume if kind == "vehicles" else self.flow_scale)[cells]
        is_unbounded = road.is_source[cells] & (kind in ("vehicles", "arrivals"))
        return _read(np.ascontiguousarray(plain), entries, units, is_unbounded, unseen)

    @cached_property
    def dark_mark(self) -> Observation:
        """What all the detectors' entries are when they are dark."""
        mark = np.append(np.repeat(_DARK, len(self._sensors.first_cell)), 0.0)
        rows = mark[None].astype(np.float32)
        centre(self._sensors.centring, rows)
        return rows[0, :-1]

    def dark_entries(self, rows: Observation) -> NDArray[np.bool_]:
        """Return which entries of observations (B, entries) belong to a dark detector."""
        is_dark = np.zeros(rows.shape, np.bool_)
        if len(self._sensors.first_cell):
            _find_dark(np.ascontiguousarray(rows), self.dark_mark, is_dark)
        return is_dark

    def space(self) -> "Box[np.float32]":
        """Make a new observation space."""
        if self._centred:
            _, _, offset, gain = self._sensors.centring
            return Box(offset - gain, offset + gain, dtype=np.float32)
        return Box(np.zeros_like(self._high), self._high.copy(), dtype=np.float32)

    def step_of(self, observation: Observation) -> Indices:
        """The number of model steps that preceded an observation, or each of a batch."""
        remaining = np.asarray(observation)[..., -1].astype(np.float64)
        elapsed = (1.0 - remaining) / (2 if self._centred else 1)
        steps: Indices = np.rint(elapsed * self._steps).astype(np.int64)
        return steps


@compiled
def _read(
    plain: Observation, entries: Indices, units: Floats, is_unbounded: np.ndarray, unseen: float
) -> Floats:
    values = np.full((len(plain), len(entries)), unseen)
    for row in range(len(plain)):
        for k, entry in enumerate(entries):
            if entry >= 0:
                value = np.float64(plain[row, entry])
                if is_unbounded[k]:  # the observation then holds x / (1 + x)
                    value /= 1 - min(value, _BELOW_ONE)
                values[row, k] = value * units[k]
    return values


@compiled
def _find_dark(rows: Observation, mark: Observation, is_dark: NDArray[np.bool_]) -> None:
    detectors = len(mark) // 2
    for row in range(len(rows)):
        for first in range(detectors):
            second = first + detectors
            offset = abs(rows[row, first] - mark[first]) + abs(rows[row, second] - mark[second])
            is_dark[row, first] = is_dark[row, second] = offset < 2e-7


def _detector_entries(
    road: Road, link_ids: Sequence[str], first_cell: Indices
) -> tuple[list[str], Indices]:
    """Return the names of the detectors' entries, and the cell at which each is measured."""
    kinds = np.where(road.is_source[first_cell], "queue", "occupancy")
    names = [f"{kind}:{link}" for kind, link in zip(kinds, link_ids, strict=True)]
    names += [f"flow:{link}" for link in link_ids]
    return names, np.tile(first_cell, 2)


def _state_entries(cells: Cells, link_ids: list[str], centred: bool) -> tuple[list[str], Indices]:
    """Return the names of the whole state's entries, and the cell at which each is measured."""
    road = cells.road
    kinds = np.where(road.is_source, "queue", "volume")
    names = [f"{kind}:{cell}" for kind, cell in zip(kinds, cells.names, strict=True)]
    names += [f"capacity:{link}" for link in link_ids]
    places = [np.arange(cells.count), np.searchsorted(road.link, np.arange(len(link_ids)))]
    source_kinds = ("inflow", "outflow") if centred else ("inflow",)
    for kind in source_kinds:
        names += [f"{kind}:{cells.names[cell]}" for cell in road.sources]
        places.append(road.sources)
    return names, np.concatenate(places)
