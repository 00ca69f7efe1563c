"""What a scenario's links must carry, worked out from its inflows and ratios alone."""

from typing import NamedTuple

import numpy as np

from .network import Scenario
from .series import Floats

_MOST_MOMENTS = 300


class LinkLoads(NamedTuple):
    """For each link, with no travel time and no queue anywhere. Flows are in veh/s."""

    vehicles: Floats  # over the episode
    peak_demand: Floats
    trapped: list[str]  # the links from which the road leads to no exit
    circling: list[str]  # the others from which the turning ratios lead to none


def link_loads(scenario: Scenario) -> LinkLoads:
    """Follow the inflows through the ratios. A long episode is taken in up to 300 parts."""
    from scipy import sparse  # loaded here, as an environment does not need SciPy
    from scipy.sparse.csgraph import dijkstra
    from scipy.sparse.linalg import splu

    links, moments = scenario.links, min(scenario.steps, _MOST_MOMENTS)
    span, index = scenario.duration / moments, {link.id: k for k, link in enumerate(links)}
    inflows, turns, ratios = np.zeros((moments, len(links))), [], []
    for k, link in enumerate(links):
        inflows[:, k] = link.inflow.per_step(span, moments) if link.inflow else 0.0
        given = dict(link.turning_ratios)
        for way in scenario.downstream(link):
            turns.append((index[way.id], k))
            ratios.append(
                given[way.id].per_step(span, moments)
                if way.id in given
                else np.full(moments, float(not given))
            )
    places, table = (
        tuple(np.array(turns, dtype=np.int64).reshape(-1, 2).T),
        np.reshape(ratios, (-1, moments)).T,
    )
    exits = [k for k, link in enumerate(links) if not scenario.downstream(link)]

    def matrix(shares: Floats) -> sparse.csc_matrix:
        found = sparse.csc_matrix((shares, places), (len(links),) * 2)
        found.eliminate_zeros()
        return found

    def stuck(shares: Floats) -> np.ndarray:
        if not exits:
            return np.ones(len(links), dtype=np.bool_)
        return np.asarray(np.isinf(dijkstra(matrix(shares), indices=exits, min_only=True)))

    demand, last = np.empty_like(inflows), None
    for moment, shares in enumerate(table):
        if last is None or not np.allclose(shares, last, 0, 1e-12):
            # Traffic that can never leave would circle for ever, so it is followed no further.
            onward = matrix(shares * ~stuck(shares)[places[1]])
            system, last = splu(sparse.identity(len(links), format="csc") - onward), shares
        demand[moment] = system.solve(inflows[moment])
    trapped = stuck(np.ones(len(turns)))
    circling = stuck(table.max(axis=0)) & ~trapped
    ids = np.array([link.id for link in links])
    return LinkLoads(
        demand.sum(axis=0) * span, demand.max(axis=0), ids[trapped].tolist(), ids[circling].tolist()
    )
