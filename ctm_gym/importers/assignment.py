"""Static user-equilibrium assignment, by the conjugate Frank–Wolfe method.

Travel times follow the Bureau of Public Roads' curve. Flows are kept for each turn from one link to
the next, so the turning ratios are those of real routes, with no U-turns that no route makes.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import brentq
from scipy.sparse.csgraph import dijkstra

from ..model.cells import Indices
from ..model.compilation import compiled
from ..scenario.series import Floats

_GAP, _MOST_ITERATIONS = 1e-4, 500
_ORIGINS_AT_ONCE = 256


class Network(NamedTuple):
    """L links between V nodes, and T trips. Flows and capacities are for one period."""

    tail: Indices  # (L,)
    head: Indices  # (L,)
    free_time: Floats  # (L,)
    capacity: Floats  # (L,)
    factor: Floats  # (L,) time = free_time × (1 + factor × (flow / capacity) ** power)
    power: Floats  # (L,)
    origin: Indices  # (T,) nodes, sorted
    destination: Indices  # (T,)
    trips: Floats  # (T,)


class Assignment(NamedTuple):
    """The equilibrium."""

    turn_from: Indices  # (K,) links
    turn_to: Indices  # (K,)
    turn_flow: Floats  # (K,)
    gap: float  # the share of all travel time that better routes would save


def _graph(network: Network, times: Floats) -> tuple[sparse.csr_matrix, Indices]:
    """The nodes' graph, and the quickest link behind each of its entries."""
    nodes = int(max(network.tail.max(), network.head.max())) + 1
    order = np.lexsort((times, network.head, network.tail))
    links = order[np.unique((network.tail * nodes + network.head)[order], return_index=True)[1]]
    starts = np.searchsorted(network.tail[links], np.arange(nodes + 1))
    return sparse.csr_matrix((times[links], network.head[links], starts), (nodes, nodes)), links


def reachable(network: Network) -> np.ndarray:
    """Whether each trip has a route."""
    graph, found = _graph(network, network.free_time)[0], np.zeros(len(network.trips), np.bool_)
    for origin in np.unique(network.origin):
        mine = slice(*np.searchsorted(network.origin, (origin, origin + 1)))
        found[mine] = np.isfinite(dijkstra(graph, indices=origin)[network.destination[mine]])
    return found


def assign(network: Network) -> Assignment:
    """Route the trips, each of which must have a route, so that nobody could do better alone."""
    count = len(network.tail)
    leaving = np.argsort(network.tail, kind="stable")
    low, high = (
        np.searchsorted(network.tail[leaving], network.head, side) for side in ("left", "right")
    )
    first_turn = np.cumsum(high - low) - (high - low)
    turn_from = np.repeat(np.arange(count), high - low)
    turn_to = leaving[np.arange(len(turn_from)) + (low - first_turn)[turn_from]]
    rank = np.argsort(leaving) - np.searchsorted(network.tail[leaving], network.tail)

    def times(flows: Floats) -> Floats:
        load = np.maximum(flows[:count], 0.0) / network.capacity
        return np.asarray(network.free_time * (1 + network.factor * load**network.power))

    def quickest(cost: Floats) -> Floats:
        (graph, links), flows = _graph(network, cost), np.zeros(count + len(turn_from))
        origins = np.unique(network.origin)
        for some in np.split(origins, range(_ORIGINS_AT_ONCE, len(origins), _ORIGINS_AT_ONCE)):
            before = dijkstra(graph, indices=some, return_predecessors=True)[1].astype(np.int64)
            _load(
                network, some, before, graph.indptr.astype(np.int64), links, first_turn, rank, flows
            )
        return flows

    flows = aim = quickest(network.free_time)
    for _ in range(_MOST_ITERATIONS):
        cost = times(flows)
        best = quickest(cost)
        if (gap := float(1 - cost @ best[:count] / (cost @ flows[:count]))) <= _GAP:
            break
        curved = (
            (times(flows * (1 + 1e-6)) - cost)
            / np.maximum(flows[:count], 1e-12)
            * (aim - flows)[:count]
        )
        above, below = curved @ (best - flows)[:count], curved @ (best - aim)[:count]
        aim = best + float(np.clip(above / below, 0.0, 0.95) if below else 0.0) * (aim - best)
        aim = aim if cost @ (aim - flows)[:count] < 0 else best
        move = (aim - flows)[:count]

        def slope(step: float, start: Floats = flows[:count], move: Floats = move) -> float:
            return float(times(start + step * move) @ move)

        flows = flows + (1.0 if slope(1.0) <= 0 else brentq(slope, 0.0, 1.0)) * (aim - flows)
    return Assignment(turn_from, turn_to, np.maximum(flows[count:], 0.0), gap)


@compiled
def _load(
    network: Network,
    origins: Indices,
    before: Indices,
    first_link: Indices,
    links: Indices,
    first_turn: Indices,
    rank: Indices,
    flows: Floats,
) -> None:
    """Add the trips of `origins` to the links and turns of their quickest routes."""
    for row, origin in enumerate(origins):
        low, high = (
            np.searchsorted(network.origin, origin),
            np.searchsorted(network.origin, origin + 1),
        )
        for trip in range(low, high):
            node, onward = network.destination[trip], -1
            while node != origin:
                entry = first_link[before[row, node]]
                while network.head[links[entry]] != node:
                    entry += 1
                link, node = links[entry], before[row, node]
                flows[link] += network.trips[trip]
                if onward >= 0:
                    flows[len(rank) + first_turn[link] + rank[onward]] += network.trips[trip]
                onward = link
