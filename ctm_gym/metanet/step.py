"""METANET's step, for B copies of a road. As in the model's step, the batch is the last axis.

The equations are those of Messmer and Papageorgiou (1990), with the speed limits and the origins of
Hegyi (2004). Flows are in veh/s over all lanes.
"""

from typing import Any, NamedTuple

import numpy as np

from ..model.cells import Road
from ..model.compilation import compiled, inlined, kernel
from ..model.costs import Cost
from ..model.step import Traffic
from ..scenario.series import Floats
from ..task.engine import Handle
from ..task.rewards import standing_cost
from .segments import Segments

_TINY = 1e-12  # in place of a zero that would be divided by


class Stream(NamedTuple):
    """The traffic on M segments of L links.

    `density`, `speed` and `flow` have a further row for each link, which holds what lies just
    outside it: the density after it, and the speed and the flow that come into it. For a source,
    that flow is the one that leaves it.
    """

    density: Floats  # (M + L, B)
    speed: Floats
    flow: Floats
    suited: Floats  # (M, B) V, the speed that suits the density
    limit: Floats  # (M, B) the speed that drivers keep to under a sign
    free_speed: Floats  # (L, B) each episode's
    critical: Floats  # (L, B) with each episode's capacity of the moment
    most_flow: Floats  # (L, B) finite during an incident or a closure
    ramp_flow: Floats  # (L, B) the part of the flow into a link that merges from a ramp
    entered: Floats  # (L, B) the vehicles of that further row of `flow`, in this step of the task
    weight: Floats  # (B,) working space


class Copies(NamedTuple):
    """METANET's arrays, with those of the model that it reads and writes."""

    segments: Segments
    stream: Stream
    road: Road
    cost: Cost
    extra_weight: Floats
    traffic: Traffic
    alpha: Floats
    ratios: Floats
    capacity: Floats  # (L, B) vehicles in a step of the task
    inflow: Floats  # (S, B) likewise


@compiled
def make_handle(copies: Copies) -> Any:
    """As in engine.py, whose cache would import this file in every process if it did the job."""
    return Handle(copies)


@compiled
def advance(handle: Any) -> None:
    """Make one step of the task, which may be several of METANET's."""
    _advance(handle.block)


@kernel
def _advance(copies: Copies) -> None:
    segments, stream = copies.segments, copies.stream
    standing_cost(copies.cost, copies.traffic.volume, copies.traffic.cost)
    stream.entered[:] = 0.0
    for _ in range(segments.steps):
        set_suited_speeds(segments, stream)
        _set_flows(segments, stream)
        _release_queues(copies)
        for link, count in enumerate(segments.links.segments):
            if count:
                _look_back(copies, link)
                _look_ahead(copies, link)
        _update_speeds(segments, stream)
        _update_densities(segments, stream)
    _count_cells(copies)
    _total_step(copies)


@kernel
def set_suited_speeds(segments: Segments, stream: Stream) -> None:
    """Set `suited` for the present densities."""
    curves, place = segments.curves, stream.weight
    for link, curve in enumerate(curves.of_link):
        terms, scale = curves.coefficients[curve], 1 / curves.width[curve]
        for i in range(segments.first[link], segments.first[link + 1]):
            for b in range(len(place)):
                root = np.sqrt(stream.density[i, b] / stream.critical[link, b])
                place[b] = min(scale * root, len(terms) - 1.0)
            for b in range(len(place)):
                k = np.uint32(place[b])
                x = place[b] - k
                share = terms[k, 0] + x * (terms[k, 1] + x * (terms[k, 2] + x * terms[k, 3]))
                stream.suited[i, b] = share * stream.free_speed[link, b]


@inlined
def _outside(segments: Segments, link: int) -> int:
    return int(segments.first[-1] + link)


@inlined
def _set_flows(segments: Segments, stream: Stream) -> None:
    for link, lanes in enumerate(segments.links.lanes):
        for i in range(segments.first[link], segments.first[link + 1]):
            for b in range(len(stream.weight)):
                flow = lanes * stream.density[i, b] * stream.speed[i, b]
                stream.flow[i, b] = min(flow, stream.most_flow[link, b])


@inlined
def _release_queues(copies: Copies) -> None:
    """Let each source send what it has, as far as its meter and the links after it allow."""
    segments, stream, road, queue = (
        copies.segments,
        copies.stream,
        copies.road,
        copies.traffic.volume,
    )
    links, per_second = segments.links, 1 / (segments.steps * segments.time_step)
    for source, cell in enumerate(road.sources):
        link = road.link[cell]
        sent = stream.flow[_outside(segments, link)]
        for b in range(len(sent)):
            waiting = copies.inflow[source, b] + queue[cell, b] * segments.steps
            sent[b] = min(waiting, copies.alpha[cell, b] * copies.capacity[link, b]) * per_second
        for turn in range(road.first_turn[cell], road.first_turn[cell + 1]):
            into = road.turn_to[turn]
            way, is_ramp = road.link[into], road.first_entry[into + 1] - road.first_entry[into] > 1
            first = segments.first[way]
            jam = links.jam_density[way] / links.critical_density[way]
            if is_ramp:
                for b in range(len(sent)):
                    room = (jam - stream.density[first, b] / stream.critical[way, b]) / (jam - 1)
                    most = copies.capacity[link, b] * per_second * max(room, 0.0)
                    sent[b] = min(sent[b], most) if copies.ratios[turn, b] > 0 else sent[b]
            else:
                exponent = links.exponent[way]
                critical_share = np.exp(-1 / exponent)
                for b in range(len(sent)):
                    # The flow at the first segment's speed on the congested side of its diagram.
                    share = max(stream.speed[first, b] / stream.free_speed[way, b], _TINY)
                    most = critical_share
                    if share < critical_share:
                        most = share * (-exponent * np.log(share)) ** (1 / exponent)
                    most *= links.lanes[way] * stream.free_speed[way, b] * stream.critical[way, b]
                    sent[b] = min(sent[b], most / max(copies.ratios[turn, b], _TINY))
        for b in range(len(sent)):
            change = (copies.inflow[source, b] * per_second - sent[b]) * segments.time_step
            queue[cell, b] = max(queue[cell, b] + change, 0.0)


@inlined
def _look_back(copies: Copies, link: int) -> None:
    """Set the flow into a link, and the mean speed of what comes from other segments."""
    segments, stream, road = copies.segments, copies.stream, copies.road
    cell, outside, weight = segments.first_cell[link], _outside(segments, link), stream.weight
    speed, flow, ramp_flow = stream.speed, stream.flow, stream.ramp_flow
    for b in range(len(weight)):
        flow[outside, b] = speed[outside, b] = ramp_flow[link, b] = weight[b] = 0.0
    has_mainline = False
    for turn in road.entries[road.first_entry[cell] : road.first_entry[cell + 1]]:
        other = road.link[road.turn_from[turn]]
        if not segments.links.segments[other]:
            sent = _outside(segments, other)
            for b in range(len(weight)):
                ramp_flow[link, b] += copies.ratios[turn, b] * flow[sent, b]
            continue
        has_mainline, last = True, segments.first[other + 1] - 1
        for b in range(len(weight)):
            coming = copies.ratios[turn, b] * flow[last, b]
            flow[outside, b] += coming
            speed[outside, b] += (coming + _TINY) * speed[last, b]
            weight[b] += coming + _TINY
    first = segments.first[link]
    for b in range(len(weight)):
        flow[outside, b] += ramp_flow[link, b]
        if has_mainline:
            speed[outside, b] /= weight[b]
        else:
            speed[outside, b], ramp_flow[link, b] = speed[first, b], 0.0


@inlined
def _look_ahead(copies: Copies, link: int) -> None:
    """Set the density after a link. At a diverge, the denser way counts for more."""
    segments, stream, road = copies.segments, copies.stream, copies.road
    cell, outside = segments.first_cell[link + 1] - 1, _outside(segments, link)
    ways = road.turn_to[road.first_turn[cell] : road.first_turn[cell + 1]]
    density, weight = stream.density, stream.weight
    if not len(ways):
        last = segments.first[link + 1] - 1
        for b in range(len(weight)):
            density[outside, b] = min(density[last, b], stream.critical[link, b])
        return
    for b in range(len(weight)):
        density[outside, b] = weight[b] = 0.0
    for way in ways:
        first = segments.first[road.link[way]]
        for b in range(len(weight)):
            density[outside, b] += density[first, b] ** 2
            weight[b] += density[first, b]
    for b in range(len(weight)):
        density[outside, b] /= max(weight[b], _TINY)


@inlined
def _update_speeds(segments: Segments, stream: Stream) -> None:
    links, step, density, speed = segments.links, segments.time_step, stream.density, stream.speed
    for link, length in enumerate(links.segment_length):
        first, last = segments.first[link], segments.first[link + 1] - 1
        relaxation, convection = step / links.relaxation_time[link], step / length
        anticipation = links.anticipation[link] * relaxation / length
        for i in range(last, first - 1, -1):  # so that the speed before each is still the old one
            before = i - 1 if i > first else _outside(segments, link)
            after = i + 1 if i < last else _outside(segments, link)
            merging = (i == first) * links.merging[link] * convection / links.lanes[link]
            lane_drop = (i == last) * links.lane_drop[link] * convection / links.lanes[link]
            offset = links.density_offset[link]
            for b in range(len(stream.weight)):
                v, rho = speed[i, b], density[i, b]
                wanted = min(stream.suited[i, b], stream.limit[i, b])
                braking = anticipation * (density[after, b] - rho)
                braking += merging * stream.ramp_flow[link, b] * v
                change = relaxation * (wanted - v) + convection * v * (speed[before, b] - v)
                change -= braking / (rho + offset)
                if lane_drop:
                    change -= lane_drop * rho * v**2 / stream.critical[link, b]
                # At a higher speed, a segment would send more vehicles than it has.
                speed[i, b] = min(max(v + change, 0.0), 1 / convection)


@inlined
def _update_densities(segments: Segments, stream: Stream) -> None:
    links, density, flow = segments.links, stream.density, stream.flow
    for link, length in enumerate(links.segment_length):
        before, gain = _outside(segments, link), segments.time_step / length / links.lanes[link]
        for b in range(len(stream.weight)):
            stream.entered[link, b] += flow[before, b] * segments.time_step
        for i in range(segments.first[link], segments.first[link + 1]):
            for b in range(len(stream.weight)):
                density[i, b] = max(density[i, b] + gain * (flow[before, b] - flow[i, b]), 0.0)
            before = i


@kernel
def _count_cells(copies: Copies) -> None:
    """Give each cell its share of the segments' vehicles. What it has lost has left it."""
    segments, stream, road = copies.segments, copies.stream, copies.road
    volume, outflow, overlaps = copies.traffic.volume, copies.traffic.outflow, segments.overlaps
    piece = 0
    for cell, link in enumerate(road.link):
        if road.is_source[cell]:
            for b in range(len(stream.weight)):
                outflow[cell, b] = stream.entered[link, b]
            continue
        coming = stream.entered[link] if cell == segments.first_cell[link] else outflow[cell - 1]
        for b in range(len(coming)):
            outflow[cell, b], volume[cell, b] = volume[cell, b] + coming[b], 0.0
        while piece < len(overlaps.cell) and overlaps.cell[piece] == cell:
            segment, lane_metres = overlaps.segment[piece], overlaps.lane_metres[piece]
            for b in range(len(coming)):
                volume[cell, b] += lane_metres * stream.density[segment, b]
            piece += 1
        for b in range(len(coming)):
            outflow[cell, b] = max(outflow[cell, b] - volume[cell, b], 0.0)


@kernel
def _total_step(copies: Copies) -> None:
    """Finish the step's cost, and find what has left the road and how congested it is."""
    segments, stream, road, traffic = copies.segments, copies.stream, copies.road, copies.traffic
    for b in range(len(traffic.cost)):
        traffic.exited[b], traffic.congestion[b] = 0.0, 1.0
    for cell, weight in enumerate(copies.cost.outflow):
        if road.first_turn[cell] == road.first_turn[cell + 1]:
            for b in range(len(traffic.cost)):
                traffic.exited[b] += traffic.outflow[cell, b]
        if weight and not road.is_source[cell]:  # a queue has no length to drive along
            for b in range(len(traffic.cost)):
                extra = copies.extra_weight[cell, b] if len(copies.extra_weight) else 0.0
                traffic.cost[b] += (weight + extra) * traffic.outflow[cell, b]
    for link in range(len(copies.capacity)):
        for i in range(segments.first[link], segments.first[link + 1]):
            for b in range(len(traffic.cost)):
                factor = stream.critical[link, b] / max(stream.density[i, b], _TINY)
                traffic.congestion[b] = min(traffic.congestion[b], factor)
