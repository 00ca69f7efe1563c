"""Read the TNTP files of the Transportation Networks for Research collection."""

import math
import re
from collections import Counter
from pathlib import Path

from ..errors import InputError, error_context, join_names
from ..files import read_text
from ..scenario.units import count, number
from .interface import Imported, ImportOptions, cli_flag
from .zones import Arc, PlanningNetwork, check_scale, convert_network

_LANE_CAPACITY = 0.5  # veh/s
_DEFAULT_SPEED = 50 / 3.6  # m/s, for a link with no length or no travel time
_UNITS = {"length_unit": "ft", "time_unit": "min", "period": "1h"}


def read_tntp(net: Path, options: ImportOptions) -> Imported:
    """Read `net` with the `_trips` file, and any `_node` file, that lie beside it."""
    options.check_supported("a TNTP network", *_UNITS, "profile", "demand_scale", "destination")
    if missing := [
        f"{cli_flag(name)} {example}"
        for name, example in _UNITS.items()
        if not getattr(options, name)
    ]:
        raise InputError(
            f"{net}: TNTP files state no units. Give those of its lengths and free-flow times, and "
            f"the period that its trips and capacities are for, as in {' '.join(missing)}."
        )
    network, (metadata, rows) = PlanningNetwork(), _read(net)
    _links(net, rows, options, network)
    _check_total(net, metadata, "NUMBER OF LINKS", len(rows))
    nodes = {node for arc in network.arcs for node in (arc.tail, arc.head)}
    with error_context(net):
        network.closed = {
            node for node in nodes if int(node) < count(metadata.get("FIRST THRU NODE", 1))
        }
    _trips(_sibling(net, "trips"), nodes, network)
    if (places := _sibling(net, "node")).exists():
        for line, cells in _read(places)[1]:
            with error_context(places, line):
                if cells[0].isdigit():
                    network.coordinates[_node_id(cells[0])] = [
                        number(x) for x in [*cells, "", ""][1:3]
                    ]
    return convert_network(network, options)


def _sibling(net: Path, kind: str) -> Path:
    wanted = re.sub(r"(?i)net(?=[^_]*$)", kind, net.name).casefold()
    return next(
        (path for path in net.parent.iterdir() if path.name.casefold() == wanted),
        net.with_name(wanted),
    )


def _node_id(text: str) -> str:
    if not text.isdecimal():
        raise InputError(f"expected the number of a node, found {text!r}")
    return str(int(text))


def _read(path: Path) -> tuple[dict[str, str], list[tuple[int, list[str]]]]:
    """The metadata, and the words of each line of data."""
    metadata, rows = {}, []
    for line, text in enumerate(read_text(path).splitlines(), 1):
        if tag := re.match(r"\s*<([^>]*)>(.*)", text):
            metadata[tag[1].strip().upper()] = tag[2].strip()
        elif cells := re.findall(r"[^\s;:]+", text.partition("~")[0]):
            rows.append((line, cells))
    return metadata, rows


def _check_total(path: Path, metadata: dict[str, str], key: str, found: float) -> None:
    with error_context(path):
        if key in metadata and not math.isclose(number(metadata[key]), found, rel_tol=1e-4):
            raise InputError(
                f"its <{key}> is {metadata[key]}, but it holds {found:,.10g}. Is it truncated?"
            )


def _links(
    net: Path, rows: list[tuple[int, list[str]]], options: ImportOptions, network: PlanningNetwork
) -> None:
    metre, second, period = (
        options.size(name, kind) or 1.0
        for name, kind in zip(_UNITS, ("length", "time", "time"), strict=True)
    )
    seen, instant = Counter[str](), []
    for line, cells in rows:
        with error_context(net, line):
            if len(cells) < 7:
                raise InputError("a link needs two nodes, capacity, length, time, B and power")
            tail, head = map(_node_id, cells[:2])
            capacity, length, time, factor, power = map(count, cells[2:7])
            if not capacity:
                raise InputError("the capacity must be above zero")
        seen[name := f"{tail}-{head}"] += 1
        name += f" #{seen[name]}" * (seen[name] > 1)
        speed = length * metre / (time * second) if length and time else _DEFAULT_SPEED
        instant += [name] * (not (length and time))
        lanes = max(round(capacity / period / _LANE_CAPACITY), 1)
        network.arcs.append(
            Arc(
                name,
                tail,
                head,
                speed * time * second or None,
                speed,
                capacity / period,
                lanes,
                factor,
                power,
            )
        )
    if not any(arc.length for arc in network.arcs):
        raise InputError(f"{net}: it has no link with a length and a travel time")
    check_scale(
        [arc for arc in network.arcs if arc.length], str(net), "--length-unit and --time-unit"
    )
    network.notes.append(
        f"Lanes were not given: each link has one for every {_LANE_CAPACITY * 3600:g} veh/h."
    )
    if instant:
        network.notes.append(
            f"These links have no length or no time, and get {_DEFAULT_SPEED * 3.6:g} km/h: "
            f"{join_names(instant, len(instant))}."
        )


def _trips(path: Path, nodes: set[str], network: PlanningNetwork) -> None:
    (metadata, rows), origin = _read(path), None
    for line, cells in rows:
        with error_context(path, line):
            if cells[0].casefold() == "origin":
                origin, cells = _node_id("".join(cells[1:2])), cells[2:]
            if origin is None or len(cells) % 2:
                raise InputError("expected 'Origin 1', and below it pairs such as '2 : 100.0;'")
            for end, trips in zip(map(_node_id, cells[::2]), map(count, cells[1::2]), strict=True):
                if (origin, end) in network.trips:
                    raise InputError(f"the trips from {origin} to {end} are given twice")
                if trips and not {origin, end} <= nodes:
                    raise InputError(f"no link touches zone {min({origin, end} - nodes)}")
                if trips:
                    network.trips[origin, end] = trips
    _check_total(path, metadata, "TOTAL OD FLOW", sum(network.trips.values()))
    if not network.trips:
        raise InputError(f"{path}: it holds no trips")
    network.zone_nodes = {node: node for node in nodes}
