"""The physics: one compiled step for a batch of B copies of a road.

The batch is the last axis of every array and the innermost loop, so that the loops vectorise.
"""

from typing import NamedTuple

import numpy as np

from ..scenario.series import Floats
from .cells import Road
from .compiled import compiled
from .costs import Cost

JUNCTIONS = ("fifo",)


class Traffic(NamedTuple):
    """The state, what the last step did, and working space."""

    volume: Floats  # (N, B) x
    outflow: Floats  # (N, B) z
    cost: Floats  # (B,)
    exited: Floats  # (B,)
    sending: Floats  # (N, B) the controlled demand d̄
    share: Floats  # (N, B) the part of the traffic bound for a cell that fits into it

    @classmethod
    def empty(cls, road: Road, batch: int) -> "Traffic":
        """An empty road."""
        volume, outflow, sending, share = (np.zeros((len(road.link), batch)) for _ in range(4))
        return cls(volume, outflow, np.zeros(batch), np.zeros(batch), sending, share)


@compiled
def _demand(free_rate: float, volume: float) -> float:
    return free_rate * volume


@compiled
def _supply(wave_rate: float, jam_volume: float, volume: float, capacity: float) -> float:
    return max(min(wave_rate * (jam_volume - volume), capacity), 0.0)


@compiled
def demand_and_supply(road: Road, volume: Floats, capacity: Floats) -> tuple[Floats, Floats]:
    """d(x) and s(x) of one state: `volume` is (N,) and `capacity` is (L,)."""
    demand, supply = np.empty_like(volume), np.empty_like(volume)
    for i in range(len(volume)):
        demand[i] = _demand(road.free_rate[i], volume[i])
        room = _supply(road.wave_rate[i], road.jam_volume[i], volume[i], capacity[road.link[i]])
        supply[i] = np.inf if road.is_source[i] else room
    return demand, supply


@compiled
def _send(road: Road, traffic: Traffic, alpha: Floats, capacity: Floats) -> None:
    """Apply the ramp meters on sources and the speed limits elsewhere."""
    volume, sending = traffic.volume, traffic.sending
    cells, batch = volume.shape
    for i in range(cells):
        rate, link = road.free_rate[i], road.link[i]
        if road.is_source[i]:
            for b in range(batch):
                sending[i, b] = min(_demand(rate, volume[i, b]), alpha[i, b] * capacity[link, b])
        else:
            for b in range(batch):
                sending[i, b] = min(alpha[i, b] * _demand(rate, volume[i, b]), capacity[link, b])


@compiled
def _merge(road: Road, traffic: Traffic, ratios: Floats, capacity: Floats) -> None:
    """Share each cell's supply in proportion to the traffic that is bound for it."""
    volume, sending, share = traffic.volume, traffic.sending, traffic.share
    cells, batch = volume.shape
    share[:] = 0.0
    for i in range(cells):
        for turn in range(road.first_turn[i], road.first_turn[i + 1]):
            j = road.turn_to[turn]
            for b in range(batch):
                share[j, b] += ratios[turn, b] * sending[i, b]
    for j in range(cells):
        rate, jam, link = road.wave_rate[j], road.jam_volume[j], road.link[j]
        for b in range(batch):
            supply, bound = _supply(rate, jam, volume[j, b], capacity[link, b]), share[j, b]
            share[j, b] = supply / bound if bound > supply else 1.0


@compiled
def _diverge(road: Road, traffic: Traffic, ratios: Floats) -> None:
    """First in, first out: the tightest turn in use holds back all of a cell's outflow."""
    outflow, sending, share = traffic.outflow, traffic.sending, traffic.share
    cells, batch = outflow.shape
    for i in range(cells):
        for b in range(batch):
            outflow[i, b] = sending[i, b]
        for turn in range(road.first_turn[i], road.first_turn[i + 1]):
            j = road.turn_to[turn]
            for b in range(batch):
                passing = share[j, b] if ratios[turn, b] > 0.0 else 1.0
                outflow[i, b] = min(outflow[i, b], passing * sending[i, b])


@compiled
def _charge(cost: Cost, traffic: Traffic) -> None:
    volume, outflow, total = traffic.volume, traffic.outflow, traffic.cost
    cells, batch = volume.shape
    total[:] = 0.0
    for i in range(cells):
        linear, square, moving = cost.volume[i], cost.squared_volume[i], cost.outflow[i]
        for b in range(batch):
            total[b] += (linear + square * volume[i, b]) * volume[i, b] + moving * outflow[i, b]


@compiled
def _move(road: Road, traffic: Traffic, ratios: Floats, inflow: Floats) -> None:
    volume, outflow, exited = traffic.volume, traffic.outflow, traffic.exited
    cells, batch = volume.shape
    exited[:] = 0.0
    for i in range(cells):
        for b in range(batch):
            volume[i, b] -= outflow[i, b]
        if road.first_turn[i] == road.first_turn[i + 1]:
            for b in range(batch):
                exited[b] += outflow[i, b]
        for turn in range(road.first_turn[i], road.first_turn[i + 1]):
            j = road.turn_to[turn]
            for b in range(batch):
                volume[j, b] += ratios[turn, b] * outflow[i, b]
    for source, i in enumerate(road.sources):
        for b in range(batch):
            volume[i, b] += inflow[source, b]


@compiled
def advance(
    road: Road,
    cost: Cost,
    traffic: Traffic,
    alpha: Floats,
    ratios: Floats,
    capacity: Floats,
    inflow: Floats,
) -> None:
    """Move `traffic` on by one step, in place.

    `alpha` is (N, B), `ratios` (E, B), `capacity` (L, B) and `inflow` (S, B).
    """
    _send(road, traffic, alpha, capacity)
    _merge(road, traffic, ratios, capacity)
    _diverge(road, traffic, ratios)
    _charge(cost, traffic)
    _move(road, traffic, ratios, inflow)
