"""Turn an episode's inflows, turning ratios and initial volumes into single vehicles."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..model.cells import Cells, Indices
from ..scenario.series import Floats
from ..task.task import Conditions
from .road import Road, is_unlimited
from .settings import Sumo


class Placement(NamedTuple):
    """Where a vehicle stands at the start."""

    edge: int
    lane: int  # from the left
    position: float  # m
    speed: float


class Vehicles:
    """All V vehicles of an episode, in the order in which they appear.

    Attributes:
        cell: (V,) the cell in which each appears.
        departure: (V,) the second from which SUMO may insert it.
        arrivals: (T, S) the vehicles that arrive at each source in each step.
        initial: (N,) the vehicles in each cell at the start.
        ways: (V, diverges + 1) which way each takes at each diverge; the last column is 0.
        placements: those of the vehicles that are on the road at the start.
    """

    def __init__(
        self,
        cells: Cells,
        road: Road,
        conditions: Conditions,
        sumo: Sumo,
        random: np.random.Generator,
    ) -> None:
        self._cells, self._road = cells, road
        model, step = cells.road, cells.time_step
        self.initial, self.arrivals = _whole(conditions.initial), _whole(conditions.inflow)
        when, source = np.divmod(
            np.repeat(np.arange(self.arrivals.size), self.arrivals.ravel()), len(model.sources)
        )
        self.cell = np.append(
            np.repeat(np.arange(cells.count), self.initial), model.sources[source]
        )
        self.departure = np.append(
            np.zeros(self.initial.sum()), (when + 1 - random.random(len(when))) * step
        )
        self._hold_to_capacity(self.initial.sum())
        self.departure = np.ceil(self.departure / sumo.step - 1e-9) * sumo.step

        # Each vehicle has one random number for each diverge, which picks its way there.
        self._last = np.searchsorted(model.link, np.arange(len(road.links)), "right") - 1
        self._forks = {
            k: n
            for n, k in enumerate(
                np.flatnonzero(np.diff(model.first_turn)[self._last] > 1).tolist()
            )
        }
        self._column = np.full(cells.count, len(self._forks))
        self._column[self._last[list(self._forks)]] = range(len(self._forks))
        self._draws = random.random((len(self.cell), len(self._forks)))
        self.ways = np.zeros((len(self.cell), len(self._forks) + 1), np.int16)
        self._ratios = cells.turning_ratios.table()
        self._choose_ways(np.arange(len(self.cell)), self.cell, self.departure)
        self.placements = self._place(sumo)

    def _hold_to_capacity(self, first: int) -> None:
        """Delay arrivals so that no source takes more than its capacity in any model step."""
        model = self._cells.road
        for cell in model.sources:
            own = first + np.flatnonzero(self.cell[first:] == cell)
            times, capacity = (
                np.sort(self.departure[own]),
                self._road.links[model.link[cell]].capacity,
            )
            burst = max(int(capacity * self._cells.time_step), 1)
            for k in range(burst):
                spaced = np.arange(len(times[k::burst])) * burst / capacity
                times[k::burst] = np.maximum.accumulate(times[k::burst] - spaced) + spaced
            self.departure[own] = times

    def _choose_ways(self, vehicles: Indices, cells: Indices, times: Floats) -> None:
        """Pick the ways ahead, by the ratios at the time when free flow would get there."""
        model, links = self._cells.road, self._road.links
        crossing = self._cells.length / np.array([k.free_flow_speed for k in links])[model.link]
        while len(vehicles):
            times = times + crossing[cells]
            for cell in np.unique(cells[self._column[cells] < len(self._forks)]):
                here = cells == cell
                steps = np.minimum(times[here] // self._cells.time_step, self._cells.steps - 1)
                self._choose(vehicles[here], cell, self._ratios[steps.astype(np.int64)])
            cells = self.next_cells(vehicles, cells)
            stays = cells >= 0
            vehicles, times, cells = vehicles[stays], times[stays], cells[stays]

    def _choose(self, vehicles: Indices, cell: int, ratios: Floats) -> None:
        first, end = self._cells.road.first_turn[cell : cell + 2]
        shares, column = np.cumsum(ratios[..., first:end], axis=-1), self._column[cell]
        draws = self._draws[vehicles, column, None] * shares[..., -1:]
        self.ways[vehicles, column] = (draws >= shares).sum(axis=1)

    def follow_advice(self, vehicles: Indices, link: int, ratios: Floats, time: float) -> Indices:
        """Choose again at the end of `link`, by these ratios (E,). Return those who change."""
        cell = self._last[link]
        before = self.ways[vehicles, self._column[cell]]
        self._choose(vehicles, cell, ratios)
        changed = vehicles[self.ways[vehicles, self._column[cell]] != before]
        onward = self.next_cells(changed, np.full(len(changed), cell))
        self._choose_ways(changed, onward, np.full(len(changed), time))
        return np.asarray(changed)

    def next_cells(self, vehicles: Indices, cells: Indices) -> Indices:
        """The cell into which each vehicle goes from its given one, or −1 at the road's end."""
        model = self._cells.road
        turns = model.first_turn[cells] + self.ways[vehicles, self._column[cells]]
        return np.where(
            turns < model.first_turn[cells + 1], np.append(model.turn_to, -1)[turns], -1
        )

    def route(self, vehicle: int, edge: int) -> list[int]:
        """The edges that a vehicle takes from `edge` on."""
        model, edges_of = self._cells.road, self._road.edges_of
        link = model.link[self._road.edges[edge].cell]
        edges = list(range(edge, edges_of[link].stop))
        while model.first_turn[last := self._last[link]] < model.first_turn[last + 1]:
            link = model.link[
                model.turn_to[model.first_turn[last] + self.ways[vehicle, self._column[last]]]
            ]
            edges += edges_of[link]
        return edges

    def _place(self, sumo: Sumo) -> dict[int, Placement]:
        """Spread each cell's vehicles evenly over its lanes, at the speed that their gaps allow."""
        model, road, placed = self._cells.road, self._road, {}
        length, spacing = (
            sumo.driver_value("length"),
            sumo.driver_value("length") + sumo.driver_value("minGap"),
        )
        top_speed = float(dict(sumo.drivers).get("maxSpeed", "inf")) - 0.005  # as files round it
        edges_in, open_lanes = defaultdict(list), defaultdict(set)
        for k, edge in enumerate(road.edges):
            edges_in[edge.cell].append(k)
        for each in road.connections:
            open_lanes[each.edge].add(each.lane)
        capacities = np.array([k.capacity * (not is_unlimited(k)) for k in road.links])
        sizes = np.append(capacities[model.link[model.turn_to]], 0.0)
        for cell in np.flatnonzero(self.initial).tolist():
            own = np.flatnonzero(self.cell[: self.initial.sum()] == cell)
            link, edges = model.link[cell], edges_in[cell][: 1 if model.is_source[cell] else None]
            ends = np.cumsum([road.edges[k].length for k in edges])
            lanes = round(road.links[link].lanes)
            # A lane that ends here is used only if the others are too full.
            through = len(open_lanes[edges[-1]]) or lanes
            if len(own) * spacing <= ends[-1] * through:
                lanes = min(lanes, through)
            if model.is_source[cell]:  # the others wait to be inserted
                own = own[: lanes * int(ends[-1] / spacing)]
            headway = ends[-1] / max(-(-len(own) // lanes), 1)
            if headway < length:
                raise InputError(
                    f"{len(own)} vehicles of {length:g} m do not fit into "
                    f"{self._cells.names[cell]} at the start"
                )
            most = min(road.links[link].free_flow_speed, top_speed)
            speed = min(most, max(headway - spacing, 0) / road.tau[link])
            # Those who leave at the end of the link start in the lanes on the right.
            onward = (
                model.first_turn[self._last[link]] + self.ways[own, self._column[self._last[link]]]
            )
            size = sizes[onward]
            rows = -(-len(own) // lanes)
            for place, vehicle in enumerate(own[np.argsort(-size, kind="stable")].tolist()):
                lane = place * lanes // len(own)
                row = place - -(-lane * len(own) // lanes)
                position = (row + (lane + 0.5) / lanes) * ends[-1] / rows
                k = int(np.searchsorted(ends, position))
                start = ends[k] - road.edges[edges[k]].length
                placed[vehicle] = Placement(edges[k], lane, position - start, speed)
        return placed


def _whole(amounts: Floats) -> Indices:
    """Round along the first axis so that no running total is off by more than half a vehicle."""
    return np.diff(np.floor(np.cumsum(amounts, axis=0) + 0.5), axis=0, prepend=0).astype(np.int64)
