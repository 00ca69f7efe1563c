"""The physics: one compiled step for a batch of B copies of a road.

The batch is the last axis of every array and the innermost loop, so that the loops vectorise.
"""

from typing import NamedTuple

import numpy as np

from ..scenario.series import Floats
from .cells import Road
from .compiled import kernel
from .costs import Cost
from .junctions import JunctionRule

_NEGLIGIBLE = 1e-5
"""Vehicles. A float32 action can overfill a cell by less, and that is no congestion."""

_FULL_DROP = 0.5
"""The share by which a volume exceeds the critical one when the capacity drop is complete."""


class Traffic(NamedTuple):
    """The state, what the last step did, and working space."""

    volume: Floats  # (N, B) x
    outflow: Floats  # (N, B) z
    turn_flow: Floats  # (E, B) f
    cost: Floats  # (B,)
    exited: Floats  # (B,)
    congestion: Floats  # (B,) γ, the least `share`
    sending: Floats  # (N, B) the controlled demand d̄
    supply: Floats  # (N, B) s
    share: Floats  # (N, B) the part of the traffic bound for a cell that fits into it

    @classmethod
    def empty(cls, road: Road, batch: int) -> "Traffic":
        """An empty road."""
        volume, outflow, *working = (np.zeros((len(road.link), batch)) for _ in range(5))
        turn_flow = np.zeros((len(road.turn_to), batch))
        totals = np.zeros(batch), np.zeros(batch), np.ones(batch)
        return cls(volume, outflow, turn_flow, *totals, *working)


@kernel
def _parabola(rate: float, jam: float, amount: float) -> float:
    """Greenshields' demand for a volume, and equally his supply for an amount of room."""
    amount = min(amount, jam / 2.0)
    return rate * amount * (1.0 - amount / jam)


@kernel
def diagrams(road: Road, volume: Floats, capacity: Floats, demand: Floats, supply: Floats) -> None:
    """Write d(x) and s(x), each (N, B)."""
    cells, batch = volume.shape
    for i in range(cells):
        free, wave, jam = road.free_rate[i], road.wave_rate[i], road.jam_volume[i]
        if road.is_parabolic[i]:
            for b in range(batch):
                demand[i, b] = _parabola(free, jam, volume[i, b])
                supply[i, b] = _parabola(wave, jam, jam - volume[i, b])
        else:
            for b in range(batch):
                demand[i, b] = free * volume[i, b]
                supply[i, b] = wave * (jam - volume[i, b])
        link = road.link[i]
        for b in range(batch):
            supply[i, b] = max(min(supply[i, b], capacity[link, b]), 0.0)
    for piece, i in enumerate(road.piece_cell):
        slope, intercept = road.pieces[piece, 0], road.pieces[piece, 1]
        side = demand if slope > 0.0 else supply
        for b in range(batch):
            side[i, b] = max(min(side[i, b], slope * volume[i, b] + intercept), 0.0)


def demand_and_supply(road: Road, volume: Floats, capacity: Floats) -> tuple[Floats, Floats]:
    """d(x) and s(x) of one state: `volume` is (N,) and `capacity` is (L,)."""
    demand, supply = np.empty((2, len(volume), 1))
    diagrams(road, volume[:, None].copy(), capacity[:, None].copy(), demand, supply)
    return demand[:, 0], np.where(road.is_source, np.inf, supply[:, 0])


@kernel
def _drop(road: Road, volume: Floats, capacity: Floats, supply: Floats) -> None:
    """Lower each bottleneck's supply as the road before it goes beyond its critical volume."""
    cells, batch = volume.shape
    for j in range(cells):
        for entry in range(road.first_entry[j], road.first_entry[j + 1] * (road.drop[j] > 0.0)):
            i, link = road.turn_from[road.entries[entry]], road.link[j]
            for b in range(0 if road.is_source[i] else batch):
                queue = min((volume[i, b] / road.critical[i] - 1.0) / _FULL_DROP, 1.0)
                supply[j, b] = min(supply[j, b], capacity[link, b] * (1.0 - road.drop[j] * queue))


@kernel
def _control(road: Road, sending: Floats, alpha: Floats, capacity: Floats) -> None:
    """Turn demand into d̄, by the ramp meters on sources and the speed limits elsewhere."""
    cells, batch = sending.shape
    for i in range(cells):
        link = road.link[i]
        if road.is_source[i]:
            for b in range(batch):
                sending[i, b] = min(sending[i, b], alpha[i, b] * capacity[link, b])
        else:
            for b in range(batch):
                sending[i, b] = min(alpha[i, b] * sending[i, b], capacity[link, b])


@kernel
def _merge(road: Road, traffic: Traffic, ratios: Floats) -> None:
    """Share each cell's supply in proportion to the traffic that is bound for it.

    This leaves in `turn_flow` the outflow that each turn alone would allow its cell.
    """
    sending, supply, share = traffic.sending, traffic.supply, traffic.share
    allowed, congestion = traffic.turn_flow, traffic.congestion
    cells, batch = sending.shape
    share[:] = 0.0
    congestion[:] = 1.0
    for turn, j in enumerate(road.turn_to):
        i = road.turn_from[turn]
        for b in range(batch):
            share[j, b] += ratios[turn, b] * sending[i, b]
    for j in range(cells):
        for b in range(batch):
            bound = share[j, b]
            share[j, b] = supply[j, b] / bound if bound > supply[j, b] else 1.0
            counted = share[j, b] if bound > supply[j, b] + _NEGLIGIBLE else 1.0
            congestion[b] = min(congestion[b], counted)
    for turn, j in enumerate(road.turn_to):
        i = road.turn_from[turn]
        for b in range(batch):
            allowed[turn, b] = share[j, b] * sending[i, b]


@kernel
def _prioritise(road: Road, traffic: Traffic, ratios: Floats) -> None:
    """Share out each overfilled merge again: by priority, passing on what a stream leaves."""
    sending, allowed = traffic.sending, traffic.turn_flow
    cells, batch = sending.shape
    for j in range(cells):
        entries = road.entries[road.first_entry[j] : road.first_entry[j + 1]]
        for b in range(batch if len(entries) > 1 else 0):
            if traffic.share[j, b] == 1.0:
                continue
            level = 0.0  # outflow per unit of priority; each round satisfies a stream or is final
            for _ in entries:
                room, claim = traffic.supply[j, b], 0.0
                for turn in entries:
                    i = road.turn_from[turn]
                    if sending[i, b] <= level * road.priority[i]:
                        room -= ratios[turn, b] * sending[i, b]
                    else:
                        claim += ratios[turn, b] * road.priority[i]
                if claim > 0.0:
                    level = max(level, room / claim)
            for turn in entries:
                i = road.turn_from[turn]
                allowed[turn, b] = min(sending[i, b], level * road.priority[i])


@kernel
def _diverge(road: Road, fifo: float, traffic: Traffic, ratios: Floats) -> None:
    """The tightest turn in use holds back the FIFO fraction; the rest heeds only its own turn."""
    outflow, sending, flow = traffic.outflow, traffic.sending, traffic.turn_flow
    cells, batch = outflow.shape
    for i in range(cells):
        turns = range(road.first_turn[i], road.first_turn[i + 1])
        for b in range(batch):
            outflow[i, b] = sending[i, b]
        for turn in turns:
            for b in range(batch):
                limit = flow[turn, b] if ratios[turn, b] > 0.0 else sending[i, b]
                outflow[i, b] = min(outflow[i, b], limit)
        for turn in turns:
            for b in range(batch):
                mixed = fifo * outflow[i, b] + (1.0 - fifo) * flow[turn, b]
                flow[turn, b] = ratios[turn, b] * mixed
        if fifo < 1.0 and len(turns) > 0:
            for b in range(batch):
                total = 0.0
                for turn in turns:
                    total += flow[turn, b]
                outflow[i, b] = min(total, sending[i, b])  # rounding must not overdraw the cell


@kernel
def _charge(cost: Cost, traffic: Traffic) -> None:
    volume, outflow, total = traffic.volume, traffic.outflow, traffic.cost
    cells, batch = volume.shape
    total[:] = 0.0
    for i in range(cells):
        linear, square, moving = cost.volume[i], cost.squared_volume[i], cost.outflow[i]
        for b in range(batch):
            total[b] += (linear + square * volume[i, b]) * volume[i, b] + moving * outflow[i, b]
        overflow, storage = cost.overflow[i], cost.storage[i]
        for b in range(batch if overflow > 0.0 else 0):
            total[b] += overflow * max(volume[i, b] - storage, 0.0) ** 2


@kernel
def _move(road: Road, traffic: Traffic, inflow: Floats) -> None:
    volume, outflow, exited = traffic.volume, traffic.outflow, traffic.exited
    cells, batch = volume.shape
    exited[:] = 0.0
    for i in range(cells):
        for b in range(batch):
            volume[i, b] -= outflow[i, b]
        if road.first_turn[i] == road.first_turn[i + 1]:
            for b in range(batch):
                exited[b] += outflow[i, b]
    for turn, j in enumerate(road.turn_to):
        for b in range(batch):
            volume[j, b] += traffic.turn_flow[turn, b]
    for source, i in enumerate(road.sources):
        for b in range(batch):
            volume[i, b] += inflow[source, b]


@kernel
def advance(
    road: Road,
    rule: JunctionRule,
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
    diagrams(road, traffic.volume, capacity, traffic.sending, traffic.supply)
    _drop(road, traffic.volume, capacity, traffic.supply)
    _control(road, traffic.sending, alpha, capacity)
    _merge(road, traffic, ratios)
    if rule.priority:
        _prioritise(road, traffic, ratios)
    _diverge(road, rule.fifo, traffic, ratios)
    _charge(cost, traffic)
    _move(road, traffic, inflow)
