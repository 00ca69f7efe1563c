"""Find a scenario's mainline, and the ramps between the stations on it."""

from collections import defaultdict
from collections.abc import Collection
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import NamedTuple

from ctm_gym import InputError, Scenario


class Gap(NamedTuple):
    """The ramps between a station and the one before it. Links are given by their index."""

    sources: list[int]
    exits: list[tuple[int, int, int]]  # the link before the exit, the off-ramp, and the link after


class Layout(NamedTuple):
    """The path that passes the most stations."""

    mainline: list[int]
    stations: list[int]  # the K measured links of the mainline, other than its entry
    gaps: list[Gap]  # (K,) the first has the mainline's entry
    is_corridor: bool  # whether no traffic that leaves the mainline joins it again


def find_layout(scenario: Scenario, measured: Collection[int]) -> Layout:
    """Lay the `measured` links out along the mainline."""
    links = scenario.links
    index = {link.id: k for k, link in enumerate(links)}
    after = [[index[each.id] for each in scenario.downstream(link)] for link in links]
    before = defaultdict(list)
    for k, ways in enumerate(after):
        for way in ways:
            before[way].append(k)
    try:
        order = list(TopologicalSorter({k: before[k] for k in range(len(links))}).static_order())
    except CycleError:
        raise InputError(
            f"{scenario.name} has a loop, but calibration needs a one-way road"
        ) from None
    best: dict[int, tuple[tuple[float, float], int | None]] = {}  # a path's worth and its last step
    for k in order:
        previous = max(before[k], key=lambda each: best[each][0], default=None)
        stations, size = (0.0, 0.0) if previous is None else best[previous][0]
        is_inner = bool(before[k] and after[k])  # a measured ramp must not replace an entry or exit
        worth = (
            stations + (k in measured and is_inner),
            size + links[k].capacity * links[k].free_flow_speed,
        )
        best[k] = worth, previous
    mainline = [max((k for k in order if not after[k]), key=lambda k: best[k][0])]
    while (previous := best[mainline[-1]][1]) is not None:
        mainline.append(previous)
    mainline.reverse()
    return _with_ramps(mainline, measured, before, after)


def _with_ramps(
    mainline: list[int],
    measured: Collection[int],
    before: dict[int, list[int]],
    after: list[list[int]],
) -> Layout:
    on_mainline, is_corridor = set(mainline), True
    stations, gaps = [], [Gap([mainline[0]], [])]
    for previous, link in pairwise(mainline):
        gaps[-1].exits.extend((previous, way, link) for way in after[previous] if way != link)
        feeding = [k for k in before[link] if k != previous]
        for k in feeding:
            is_corridor &= k not in on_mainline
            feeding += [each for each in before[k] if each not in feeding and k not in on_mainline]
            gaps[-1].sources.extend([k] * (not before[k]))
        if link in measured:
            stations.append(link)
            gaps.append(Gap([], []))
    sources = [k for gap in gaps for k in gap.sources]
    return Layout(mainline, stations, gaps[:-1], is_corridor and len(set(sources)) == len(sources))
