"""Place a network's links in the plane: by its coordinates, or else automatically."""

from collections import Counter, defaultdict

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from ..scenario.links import Link
from ..scenario.loads import link_loads
from ..scenario.network import Scenario
from ..scenario.series import Floats

_MAX_LOOPS = 8  # a network with more is not drawn as a corridor
_PIVOTS = 40


def layout(scenario: Scenario) -> list[Floats]:
    """Each link's line, as points (K, 2) in the direction of travel."""
    links = scenario.links
    nodes = list(dict.fromkeys(node for link in links for node in (link.from_node, link.to_node)))
    given = {node: np.array([x, y]) for node, x, y in scenario.coordinates}
    if all(node in given for node in nodes):
        return _straight_layout(links, given)
    if len(links) - len(nodes) < _MAX_LOOPS and (lines := _corridor_layout(scenario)):
        return lines
    return _straight_layout(links, dict(zip(nodes, _pivot_mds(links, nodes), strict=True)))


def main_route(scenario: Scenario) -> list[Link]:
    """The route from the busiest source on whose links the most vehicle-kilometres are driven."""
    loads = dict(
        zip((link.id for link in scenario.links), link_loads(scenario).vehicles, strict=True)
    )
    link = max(scenario.links, key=lambda each: (scenario.is_source(each), loads[each.id]))
    # Depth first, so that a link is scored after all links downstream of it. Loops add nothing.
    score: dict[str, float] = {}
    pending = [(link, False)]
    while pending:
        each, ready = pending.pop()
        if ready:
            onward = max((score[way.id] for way in scenario.downstream(each)), default=0.0)
            score[each.id] = (loads[each.id] + 1e-9) * each.length + onward
        elif each.id not in score:
            score[each.id] = 0.0
            pending += [(each, True), *((way, False) for way in scenario.downstream(each))]
    route, passed = [link], {link.from_node, link.to_node}
    while ways := [way for way in scenario.downstream(route[-1]) if way.to_node not in passed]:
        route.append(max(ways, key=lambda way: score[way.id]))
        passed.add(route[-1].to_node)
    return route


def _straight_layout(links: tuple[Link, ...], positions: dict[str, Floats]) -> list[Floats]:
    """Draw links straight, except that links between the same two nodes curve to their right."""
    pairs = Counter(frozenset((link.from_node, link.to_node)) for link in links)
    drawn: Counter[tuple[str, str]] = Counter()
    lines = []
    for link in links:
        start, end = positions[link.from_node], positions[link.to_node]
        drawn[link.from_node, link.to_node] += 1
        bow = drawn[link.from_node, link.to_node] * (
            pairs[frozenset((link.from_node, link.to_node))] > 1
        )
        aside = 0.05 * bow * (end - start)[::-1] * [1, -1]
        lines.append(
            start + np.outer([0, 0.15, 0.85, 1], end - start) + np.outer([0, 1, 1, 0], aside)
        )
    return lines


def _corridor_layout(scenario: Scenario) -> list[Floats] | None:
    """The main route from left to right, entries below it, and exits and detours beside it."""
    route = main_route(scenario)
    marks = np.cumsum([0.0, *(link.length for link in route)])
    row = marks[-1] / 11
    ends = [route[0].from_node, *(link.to_node for link in route)]
    positions = {node: np.array([x, 0.0]) for node, x in zip(ends, marks, strict=True)}
    lines = {
        link.id: np.array([positions[link.from_node], positions[link.to_node]]) for link in route
    }
    arriving = defaultdict(list)
    for link in scenario.links:
        arriving[link.to_node].append(link)
    detours: list[tuple[float, float]] = []
    used: Counter[tuple[str, bool]] = Counter()
    while chain := _next_chain(scenario, arriving, positions, set(lines)):
        start, end = positions.get(chain[0].from_node), positions.get(chain[-1].to_node)
        if start is not None and end is not None and start[1] != end[1]:
            path = np.array([start, end])
        elif start is not None and end is not None:
            span = min(start[0], end[0]), max(start[0], end[0])
            rank = sum(low < span[1] and span[0] < high for low, high in detours)
            detours.append(span)
            rise, run = (-1) ** rank * (rank // 2 + 1) * row * 0.7, (end - start) * 0.12
            path = np.array([start, start + run + [0, rise], end - run + [0, rise], end])
        else:
            root = chain[-1].to_node if start is None else chain[0].from_node
            used[root, start is None] += 1
            reach = np.array([0.35 * used[root, start is None], 0.8]) * row
            path = np.array(
                [positions[root] - reach, positions[root]]
                if start is None
                else [start, start + reach]
            )
        cuts = np.cumsum([0.0, *(link.length for link in chain)])
        for link, low, high in zip(chain, cuts / cuts[-1], cuts[1:] / cuts[-1], strict=False):
            lines[link.id] = line = line_segment(path, low, high)
            positions.setdefault(link.from_node, line[0])
            positions.setdefault(link.to_node, line[-1])
    return (
        [lines[link.id] for link in scenario.links] if len(lines) == len(scenario.links) else None
    )


def _next_chain(
    scenario: Scenario,
    arriving: dict[str, list[Link]],
    positions: dict[str, Floats],
    drawn: set[str],
) -> list[Link]:
    """The next chain of consecutive undrawn links that has a position for at least one end."""

    def is_new(node: str) -> bool:
        return node in positions or all(
            node not in (link.from_node, link.to_node) for link in chain
        )

    left = [link for link in scenario.links if link.id not in drawn]
    chain = [link for link in left if link.from_node in positions][:1]
    while chain and chain[-1].to_node not in positions:
        if not (onward := [way for way in scenario.downstream(chain[-1]) if is_new(way.to_node)]):
            break
        chain.append(onward[0])
    chain = chain or [link for link in left if link.to_node in positions][:1]
    while chain and chain[0].from_node not in positions:
        if not (before := [way for way in arriving[chain[0].from_node] if is_new(way.from_node)]):
            break
        chain.insert(0, before[0])
    return chain


def line_segment(line: Floats, low: float, high: float) -> Floats:
    """The piece of a line between two fractions of its length."""
    along = np.concatenate([[0.0], np.cumsum(np.hypot(*np.diff(line, axis=0).T))])
    along /= along[-1] or 1.0
    wanted = np.concatenate([[low], along[(along > low) & (along < high)], [high]])
    return np.column_stack([np.interp(wanted, along, axis) for axis in line.T])


def _pivot_mds(links: tuple[Link, ...], nodes: list[str]) -> Floats:
    """Node positions that approximate the distances by road: Pivot MDS (Brandes and Pich, 2006)."""
    index = {node: k for k, node in enumerate(nodes)}
    lengths = {(index[link.from_node], index[link.to_node]): link.length for link in links}
    graph = sparse.csr_matrix(
        (list(lengths.values()), np.transpose(list(lengths))), (len(nodes),) * 2
    )
    nearest, columns = np.full(len(nodes), np.inf), []
    for _ in range(min(_PIVOTS, len(nodes))):
        columns.append(dijkstra(graph, directed=False, indices=int(np.argmax(nearest))))
        nearest = np.minimum(nearest, columns[-1])
    distances = np.transpose(columns)
    distances[np.isinf(distances)] = 1.5 * distances[np.isfinite(distances)].max()
    squares = distances**2 - np.mean(distances**2, axis=0)
    left, sizes, _ = np.linalg.svd(
        squares - squares.mean(axis=1, keepdims=True), full_matrices=False
    )
    positions = np.pad(left * np.sqrt(sizes), ((0, 0), (0, 2)))[:, :2]
    # Jitter separates nodes that are equally far from all pivots, which would otherwise coincide.
    return np.asarray(
        positions + np.random.default_rng(0).normal(0, 0.01 * positions.std(), positions.shape)
    )
