"""What each entry of an observation means, and how it is scaled."""

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import NDArray

from ..model.cells import Cells, Indices
from ..model.compiled import compiled
from ..scenario.series import Floats

Observation = NDArray[np.float32]


class ObservationLayout:
    """The layout of an observation: cells, link capacities, last inflows and time remaining.

    Attributes:
        names: one for each entry, such as ``queue:c1``, ``volume:c2`` or ``capacity:c4``.
    """

    def __init__(self, cells: Cells, link_ids: list[str]) -> None:
        road = cells.road
        self._cells = cells
        self._source_links = road.link[road.sources]
        self.names = (
            *(
                f"{'queue' if source else 'volume'}:{name}"
                for name, source in zip(cells.names, road.is_source, strict=True)
            ),
            *(f"capacity:{link}" for link in link_ids),
            *(f"inflow:{cells.names[cell]}" for cell in road.sources),
            "time_remaining",
        )

    def space(self) -> Box[np.float32]:
        """A new observation space. Only a capacity that the scenario raises goes above 1."""
        capacity = self._cells.capacity
        peak = capacity.values.max(axis=0) / capacity.base[capacity.varying]
        high = np.ones(len(self.names), dtype=np.float32)
        high[self._cells.count + capacity.varying] = np.maximum(peak, 1.0)
        return Box(np.zeros_like(high), high, dtype=np.float32)

    def step_of(self, observation: Observation) -> Indices:
        """The number of steps that preceded an observation, or each of a batch."""
        elapsed = 1.0 - np.asarray(observation)[..., -1].astype(np.float64)
        steps: Indices = np.rint(elapsed * self._cells.steps).astype(np.int64)
        return steps

    def observe(self, step: int, volume: Floats, capacity: Floats, inflow: Floats) -> Observation:
        """New rows (B, entries) from `volume` (N, B), `capacity` (L, B) and `inflow` (S, B)."""
        cells = self._cells
        rows = np.empty((volume.shape[1], len(self.names)), dtype=np.float32)
        _observe(
            rows,
            volume,
            capacity,
            inflow,
            1.0 - step / cells.steps,
            cells.road.is_source,
            cells.road.jam_volume,
            cells.capacity.base,
            self._source_links,
        )
        return rows


@compiled
def _observe(
    rows: Observation,
    volume: Floats,
    capacity: Floats,
    inflow: Floats,
    time_remaining: float,
    is_source: NDArray[np.bool_],
    jam_volume: Floats,
    own_capacity: Floats,
    source_links: Indices,
) -> None:
    cells, links, batch = len(volume), len(capacity), len(rows)
    # Queues and inflows have no upper limit, so u / (u + scale) bounds them without clipping.
    for i in range(cells):
        for b in range(batch):
            scale = jam_volume[i] + volume[i, b] if is_source[i] else jam_volume[i]
            rows[b, i] = volume[i, b] / scale
    for link in range(links):
        for b in range(batch):
            rows[b, cells + link] = capacity[link, b] / own_capacity[link]
    for source, link in enumerate(source_links):
        for b in range(batch):
            arrived = inflow[source, b]
            rows[b, cells + links + source] = arrived / (arrived + own_capacity[link])
    rows[:, -1] = time_remaining
