"""The physics: one compiled step for a batch of B copies of a road.

The batch is the last axis of every array and the innermost loop, so that the loops vectorise.
Starting a loop costs more than its arithmetic, so an ordinary cell takes just one in each pass.
"""

from typing import NamedTuple

import numpy as np

from ..scenario.series import Floats
from .cells import Road
from .compilation import aligned, inlined, kernel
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
    share: Floats  # (N, B) at a merge, the part of the traffic bound for a cell that fits into it

    @classmethod
    def empty(cls, road: Road, batch: int) -> "Traffic":
        """An empty road."""
        volume, outflow, *working = (aligned(len(road.link), batch) for _ in range(5))
        turn_flow = aligned(len(road.turn_to), batch)
        totals = (aligned(1, batch, value)[0] for value in (0.0, 0.0, 1.0))
        return cls(volume, outflow, turn_flow, *totals, *working)


@inlined
def _parabola(rate: float, jam: float, amount: float) -> float:
    """Greenshields' demand for a volume, and equally his supply for an amount of room."""
    amount = min(amount, jam / 2.0)
    return rate * amount * (1.0 - amount / jam)


@inlined
def _send(is_source: bool, alpha: float, demand: float, capacity: float) -> float:
    """d̄, under a ramp meter on a source and a speed limit elsewhere."""
    return min(demand, alpha * capacity) if is_source else min(alpha * demand, capacity)


@inlined
def diagrams(
    batch: int,
    road: Road,
    volume: Floats,
    alpha: Floats | None,
    capacity: Floats,
    demand: Floats,
    supply: Floats,
) -> None:
    """Write s(x), and d(x) or with `alpha` d̄; each is (N, B)."""
    piece = 0
    for i in range(len(volume)):
        free, wave, jam = road.free_rate[i], road.wave_rate[i], road.jam_volume[i]
        link, is_source = road.link[i], road.is_source[i]
        has_pieces = piece < len(road.pieces) and road.piece_cell[piece] == i
        if not (has_pieces or road.is_parabolic[i]):
            for b in range(batch):
                x, most = volume[i, b], capacity[link, b]
                supply[i, b] = max(min(wave * (jam - x), most), 0.0)
                demand[i, b] = (
                    free * x if alpha is None else _send(is_source, alpha[i, b], free * x, most)
                )
            continue
        first = piece
        while piece < len(road.pieces) and road.piece_cell[piece] == i:
            piece += 1
        for b in range(batch):
            most = capacity[link, b]
            wanting, room = _curved(road, i, first, piece, volume[i, b])
            supply[i, b] = max(min(room, most), 0.0)
            demand[i, b] = (
                wanting if alpha is None else _send(is_source, alpha[i, b], wanting, most)
            )


@inlined
def _curved(road: Road, i: int, first_piece: int, end_piece: int, x: float) -> tuple[float, float]:
    """The demand and the supply of a cell whose diagram is no triangle."""
    free, wave, jam = road.free_rate[i], road.wave_rate[i], road.jam_volume[i]
    if road.is_parabolic[i]:
        return _parabola(free, jam, x), _parabola(wave, jam, jam - x)
    demand, supply = free * x, wave * (jam - x)
    for piece in range(first_piece, end_piece):
        line = road.pieces[piece, 0] * x + road.pieces[piece, 1]
        if road.pieces[piece, 0] > 0.0:
            demand = max(min(demand, line), 0.0)
        else:
            supply = min(supply, line)
    return demand, supply


def demand_and_supply(road: Road, volume: Floats, capacity: Floats) -> tuple[Floats, Floats]:
    """d(x) and s(x) of one state: `volume` is (N,) and `capacity` is (L,)."""
    demand, supply = np.empty((2, len(volume), 1))
    diagrams(1, road, volume[:, None].copy(), None, capacity[:, None].copy(), demand, supply)
    return demand[:, 0], np.where(road.is_source, np.inf, supply[:, 0])


@inlined
def _drop(batch: int, road: Road, volume: Floats, capacity: Floats, supply: Floats) -> None:
    """Lower each bottleneck's supply as the road before it goes beyond its critical volume."""
    for j in range(len(volume)):
        for entry in range(road.first_entry[j], road.first_entry[j + 1] * (road.drop[j] > 0.0)):
            i, link = road.turn_from[road.entries[entry]], road.link[j]
            for b in range(0 if road.is_source[i] else batch):
                queue = min((volume[i, b] / road.critical[i] - 1.0) / _FULL_DROP, 1.0)
                supply[j, b] = min(supply[j, b], capacity[link, b] * (1.0 - road.drop[j] * queue))


@inlined
def _merge(batch: int, road: Road, traffic: Traffic, ratios: Floats) -> None:
    """Share each cell's supply in proportion to the traffic that is bound for it.

    This leaves in `turn_flow` the outflow that each turn alone would allow its cell.
    """
    sending, supply, share = traffic.sending, traffic.supply, traffic.share
    allowed, congestion = traffic.turn_flow, traffic.congestion
    for b in range(batch):
        congestion[b] = 1.0
    for j in range(len(sending)):
        entries = road.entries[road.first_entry[j] : road.first_entry[j + 1]]
        if len(entries) == 1:
            turn, i = entries[0], road.turn_from[entries[0]]
            for b in range(batch):
                fitting, counted = _fitting(ratios[turn, b] * sending[i, b], supply[j, b])
                allowed[turn, b], congestion[b] = (
                    fitting * sending[i, b],
                    min(congestion[b], counted),
                )
        elif len(entries) > 1:
            for b in range(batch):
                share[j, b] = 0.0
            for turn in entries:
                i = road.turn_from[turn]
                for b in range(batch):
                    share[j, b] += ratios[turn, b] * sending[i, b]
            for b in range(batch):
                share[j, b], counted = _fitting(share[j, b], supply[j, b])
                congestion[b] = min(congestion[b], counted)
            for turn in entries:
                i = road.turn_from[turn]
                for b in range(batch):
                    allowed[turn, b] = share[j, b] * sending[i, b]


@inlined
def _fitting(bound: float, supply: float) -> tuple[float, float]:
    """The share of the traffic `bound` for a cell that fits, and the same as congestion counts."""
    quotient = supply / bound
    return quotient if bound > supply else 1.0, quotient if bound > supply + _NEGLIGIBLE else 1.0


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


@inlined
def _diverge(batch: int, road: Road, fifo: float, traffic: Traffic, ratios: Floats) -> None:
    """The tightest turn in use holds back the FIFO fraction; the rest heeds only its own turn."""
    outflow, sending, flow = traffic.outflow, traffic.sending, traffic.turn_flow
    for i in range(len(outflow)):
        first, end = road.first_turn[i], road.first_turn[i + 1]
        if end - first == 1 and fifo == 1.0:
            for b in range(batch):
                ratio = ratios[first, b]
                leaving = _fifo_limit(sending[i, b], ratio, flow[first, b])
                outflow[i, b], flow[first, b] = leaving, ratio * leaving
        elif end - first == 2 and fifo == 1.0:
            for b in range(batch):
                one, other = ratios[first, b], ratios[first + 1, b]
                leaving = _fifo_limit(
                    _fifo_limit(sending[i, b], one, flow[first, b]), other, flow[first + 1, b]
                )
                outflow[i, b], flow[first, b], flow[first + 1, b] = (
                    leaving,
                    one * leaving,
                    other * leaving,
                )
        else:
            _split(batch, i, first, end, fifo, sending, ratios, outflow, flow)


@inlined
def _split(
    batch: int,
    i: int,
    first: int,
    end: int,
    fifo: float,
    sending: Floats,
    ratios: Floats,
    outflow: Floats,
    flow: Floats,
) -> None:
    for b in range(batch):
        outflow[i, b] = sending[i, b]
    for turn in range(first, end):
        for b in range(batch):
            outflow[i, b] = _fifo_limit(outflow[i, b], ratios[turn, b], flow[turn, b])
    for turn in range(first, end):
        for b in range(batch):
            mixed = fifo * outflow[i, b] + (1.0 - fifo) * flow[turn, b]
            flow[turn, b] = ratios[turn, b] * mixed
    for b in range(batch if fifo < 1.0 and end > first else 0):
        total = 0.0
        for turn in range(first, end):
            total += flow[turn, b]
        outflow[i, b] = min(total, sending[i, b])  # rounding must not overdraw the cell


@inlined
def _fifo_limit(outflow: float, ratio: float, allowed: float) -> float:
    return min(outflow, allowed if ratio > 0.0 else outflow)


@inlined
def _move(batch: int, road: Road, cost: Cost, traffic: Traffic, inflow: Floats) -> None:
    """Charge the step's cost, and move the vehicles."""
    volume, outflow, total, exited = traffic.volume, traffic.outflow, traffic.cost, traffic.exited
    for b in range(batch):
        total[b] = exited[b] = 0.0
    source = 0
    for j in range(len(volume)):
        linear, square, moving = cost.volume[j], cost.squared_volume[j], cost.outflow[j]
        overflow, storage, first = cost.overflow[j], cost.storage[j], road.first_entry[j]
        arriving, row = (
            (inflow, source) if road.is_source[j] else (traffic.turn_flow, road.entries[first])
        )
        source += road.is_source[j]
        for b in range(batch):
            x, z = volume[j, b], outflow[j, b]
            total[b] = (
                total[b]
                + ((linear + square * x) * x + moving * z)
                + overflow * max(x - storage, 0.0) ** 2
            )
            volume[j, b] = x - z + arriving[row, b]
        for entry in range(first + 1, road.first_entry[j + 1]):
            turn = road.entries[entry]
            for b in range(batch):
                volume[j, b] += traffic.turn_flow[turn, b]
        for b in range(batch if road.first_turn[j] == road.first_turn[j + 1] else 0):
            exited[b] += outflow[j, b]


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
    batch = alpha.shape[1]
    if batch == 1:  # The same code, compiled apart: a loop that is known to run once disappears.
        _advance(1, road, rule, cost, traffic, alpha, ratios, capacity, inflow)
    else:
        _advance(batch, road, rule, cost, traffic, alpha, ratios, capacity, inflow)


@inlined
def _advance(
    batch: int,
    road: Road,
    rule: JunctionRule,
    cost: Cost,
    traffic: Traffic,
    alpha: Floats,
    ratios: Floats,
    capacity: Floats,
    inflow: Floats,
) -> None:
    diagrams(batch, road, traffic.volume, alpha, capacity, traffic.sending, traffic.supply)
    _drop(batch, road, traffic.volume, capacity, traffic.supply)
    _merge(batch, road, traffic, ratios)
    if rule.priority:
        _prioritise(road, traffic, ratios)
    _diverge(batch, road, rule.fifo, traffic, ratios)
    _move(batch, road, cost, traffic, inflow)
