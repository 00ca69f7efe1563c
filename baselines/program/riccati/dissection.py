"""Nested dissection: an order of elimination for a graph that is repeated in every step.

A separator cuts the variables into two halves that do not touch. Each half is cut in the same way,
and eliminated before the separator. A cut across time takes one step of all nodes, and a cut across
the road takes a few nodes in all steps. Whichever is smaller is made.
"""

from functools import cache
from itertools import accumulate

import numpy as np

from ctm_gym.model import Indices

_LEAF = 12  # a group of at most this many variables is not cut

_Neighbours = dict[int, set[int]]


class _Part:
    """Some nodes of the graph. They are in the order of its two halves, and then its separator."""

    def __init__(self, neighbours: _Neighbours) -> None:
        *sides, separator = _bisect(neighbours)
        self.halves = [_Part(_restricted(neighbours, side)) for side in sides if side]
        self.separator = len(separator)
        self.nodes: list[int] = [node for half in self.halves for node in half.nodes] + separator


def dissect(cliques: list[set[int]], steps: int, nodes: int) -> Indices:
    """Return the group (steps, nodes) of each variable. The nodes of a clique touch each other."""

    @cache
    def groups(part: _Part, steps: int) -> Indices:
        width = len(part.nodes)
        if steps * width <= _LEAF or (steps == 1 and not part.halves):
            return np.zeros((steps, width), np.int64)
        if part.halves and part.separator * steps <= width:
            pieces = [groups(half, steps) for half in part.halves]
            return np.hstack(_in_turn([*pieces, np.zeros((steps, part.separator), np.int64)]))
        pieces = [groups(part, (steps - 1) // 2), groups(part, steps // 2)]
        before, after, separator = _in_turn([*pieces, np.zeros((1, width), np.int64)])
        return np.vstack([before, separator, after])

    neighbours: _Neighbours = {}
    for clique in cliques:
        for node in clique:
            neighbours.setdefault(node, set()).update(clique)
    whole = _Part(neighbours)
    grid = np.zeros((steps, nodes), np.int64)
    grid[:, whole.nodes] = groups(whole, steps)
    return grid


def _in_turn(pieces: list[Indices]) -> list[Indices]:
    """Number the groups of each piece after those of the piece before."""
    starts = accumulate((piece.max(initial=0) + 1 for piece in pieces), initial=0)
    return [piece + start for piece, start in zip(pieces, starts, strict=False)]


def _restricted(neighbours: _Neighbours, nodes: list[int]) -> _Neighbours:
    inside = set(nodes)
    return {node: neighbours[node] & inside for node in nodes}


def _levels(neighbours: _Neighbours, start: int) -> list[list[int]]:
    """Sort the nodes by their distance from `start`. Those that it does not reach follow."""
    levels, unseen = [[start]], set(neighbours) - {start}
    while unseen:
        level = unseen.intersection(other for node in levels[-1] for other in neighbours[node])
        levels.append(sorted(level) or [min(unseen)])
        unseen.difference_update(levels[-1])
    return levels


def _bisect(neighbours: _Neighbours) -> tuple[list[int], list[int], list[int]]:
    """Return two sides and their separator, which is the whole if there is no way to cut it.

    The separator lies at one distance from an end of the graph, and is small for what it divides.
    """
    nodes = list(neighbours)
    if len(nodes) < 3:
        return [], [], nodes
    levels = _levels(neighbours, _levels(neighbours, nodes[0])[-1][0])
    best: tuple[float, int, list[int]] = np.inf, 0, nodes
    reached = 0
    for number, (level, following) in enumerate(zip(levels, [*levels[1:], []], strict=True)):
        separator = [node for node in level if not neighbours[node].isdisjoint(following)]
        reached += len(level)
        pairs = (reached - len(separator)) * (len(nodes) - reached)
        if pairs:
            best = min(best, ((len(separator) + 0.01) / pairs, number + 1, separator))
    _, depth, separator = best
    near = {node for level in levels[:depth] for node in level}.union(separator)
    return (
        sorted(near.difference(separator)),
        [node for node in nodes if node not in near],
        separator,
    )
