"""Read a network in the General Modeling Network Specification (GMNS)."""

import re
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

from ..errors import InputError, join_names
from ..scenario.units import count, number, unit_size
from ..tables.headers import unit_of
from ..tables.table import Table
from .interface import Imported, ImportOptions, cli_flag
from .zones import Arc, PlanningNetwork, check_scale, convert_network

_LEFT_OUT = ("movement", "segment", "lane", "signal_controller", "link_tod")
_MOTOR = re.compile(r"auto|all|car|sov|hov|truck|\bc\b", re.IGNORECASE)
_DIRECTED = {
    "": True,
    "1": True,
    "true": True,
    "yes": True,
    "0": False,
    "false": False,
    "no": False,
}


def read_gmns(folder: Path, options: ImportOptions) -> Imported:
    """Read node.csv, link.csv, and config.csv and demand.csv where they exist."""
    options.check_supported(
        "a GMNS network",
        *("length_unit", "speed_unit", "lane_capacity", "free_flow_speed", "inflows"),
        *("period", "profile", "demand_scale", "destination"),
    )
    files = {
        path.stem.casefold(): path for path in folder.iterdir() if path.suffix.lower() == ".csv"
    }
    network, nodes = PlanningNetwork(), Table(files.get("node", folder / "node.csv"), ["node_id"])
    names = _unique_ids(nodes, "node_id")
    kinds = [kind.casefold() for kind in nodes.texts(nodes.find_column("node_type"))]
    xs, ys = (
        nodes.values(nodes.find_column(axis), lambda text: number(text) if text else None)
        for axis in ("x_coord", "y_coord")
    )
    network.coordinates = {
        name: [x, y]
        for name, x, y in zip(names, xs, ys, strict=True)
        if x is not None and y is not None
    }
    _links(
        Table(files["link"], ["link_id"]),
        set(names),
        _units(files.get("config"), folder, options),
        options,
        network,
    )
    network.closed = {
        name for name, kind in zip(names, kinds, strict=True) if kind in ("centroid", "external")
    }
    if "demand" in files:
        _trips(
            Table(files["demand"], ["orig_taz", "o_zone_id", "origin"]),
            nodes,
            dict(zip(names, kinds, strict=True)),
            network,
        )
    if others := [files[name].name for name in _LEFT_OUT if name in files]:
        network.notes.append(
            f"The model has no turn bans, lane changes or signals, so {join_names(others)} were "
            "not read."
        )
    return convert_network(network, options)


def _unique_ids(table: Table, header: str) -> list[str]:
    column, seen = table.require_column(header), dict[str, None]()
    for row, name in enumerate(table.texts(column)):
        if not name or name in seen:
            with table.errors_at(row, column):
                raise InputError(f"{name!r} is given twice" if name else "it is empty")
        seen[name] = None
    return list(seen)


def _units(config: Path | None, folder: Path, options: ImportOptions) -> list[float]:
    table, sizes = config and Table(config, ["long_length", "speed", "dataset_name"]), []
    for header, kind, example in (("long_length", "length", "ft"), ("speed", "speed", "mph")):
        size = options.size(f"{kind}_unit", kind)
        if size is None and table and (text := table.texts(table.find_column(header))[0]):
            with table.errors_at(0, table.find_column(header)):
                size = unit_size(text, kind)
        if size is None:
            raise InputError(
                f"{folder}: no config.csv gives the unit of {kind}. Name it, as in --{kind}-unit "
                f"{example}."
            )
        sizes.append(size)
    return sizes


def _directed(text: str) -> bool:
    if text.casefold() not in _DIRECTED:
        raise InputError(f"expected true or false, found {text!r}")
    return _DIRECTED[text.casefold()]


def _links(
    table: Table,
    nodes: set[str],
    units: list[float],
    options: ImportOptions,
    network: PlanningNetwork,
) -> None:
    def amounts(header: str) -> list[float | None]:
        return table.values(table.find_column(header), lambda text: count(text) if text else None)

    for header in ("length", "free_speed", "capacity"):
        if (column := table.find_column(header)) is not None and unit_of(table.header[column]):
            with table.errors_at(None, column):
                raise InputError(
                    "GMNS has its units in config.csv. Remove the unit from this header."
                )
    names, directed = (
        _unique_ids(table, "link_id"),
        table.values(table.find_column("directed"), _directed),
    )
    tails, heads = (
        table.texts(table.require_column(header)) for header in ("from_node_id", "to_node_id")
    )
    lengths, lanes = table.values(table.require_column("length"), count), amounts("lanes")
    speeds, capacities, uses = (
        amounts("free_speed"),
        amounts("capacity"),
        table.texts(table.find_column("allowed_uses")),
    )
    default_speed, default_capacity = (
        options.size("free_flow_speed", "speed"),
        options.size("lane_capacity", "flow"),
    )
    filled, blank = defaultdict(list), table.texts(table.find_column("directed"))
    lacking: dict[str, int] = {}
    for row, name in enumerate(names):
        if lanes[row] == 0 or (uses[row] and not _MOTOR.search(uses[row])):
            filled["carry no motor traffic, and were left out"].append(name)
            continue
        if unknown := {tails[row], heads[row]} - nodes:
            with table.errors_at(row):
                raise InputError(f"node.csv has no node {min(unknown)!r}")
        speed, capacity = (
            (speeds[row] or 0) * units[1] or default_speed,
            (capacities[row] or 0) / 3600 or default_capacity,
        )
        for what, missing in {
            "do not say whether they are directed, and are taken to be": not blank[row],
            "give no lanes, and get one": lanes[row] is None,
            f"give no speed, and get {options.free_flow_speed}": not speeds[row],
            f"give no capacity, and get {options.lane_capacity} a lane": not capacities[row],
            "have no length, and get one step's travel": not lengths[row],
        }.items():
            filled[what] += [name] * missing
        lacking |= {
            key: row
            for key, value in (("free_flow_speed", speed), ("lane_capacity", capacity))
            if not value and key not in lacking
        }
        width = lanes[row] or 1
        arc = Arc(
            name,
            tails[row],
            heads[row],
            lengths[row] * units[0] or None,
            speed or 20.0,
            (capacity or 1) * width,
            width,
        )
        network.arcs += (
            [arc]
            if directed[row]
            else [arc, replace(arc, id=f"{name} (back)", tail=arc.head, head=arc.tail)]
        )
    if not any(arc.length for arc in network.arcs):
        raise InputError(f"{table.path}: it has no road with a length")
    check_scale([arc for arc in network.arcs if arc.length], str(table.path), "--speed-unit")
    for key, row in lacking.items():
        with table.errors_at(row):
            example = "1800veh/h" if key == "lane_capacity" else "50km/h"
            raise InputError(
                f"link {names[row]!r} has no {key.replace('_', ' ')}. Give a default for such "
                f"links, as in {cli_flag(key)} {example}."
            )
    network.notes += [
        f"{len(links)} links {what}: "
        f"{'all' if len(links) == len(names) else join_names(links, len(links))}."
        for what, links in filled.items()
        if links
    ]


def _zone_nodes(
    nodes: Table, kinds: dict[str, str], zones: set[str], network: PlanningNetwork
) -> None:
    """Find each zone's centroid node, and close it to through traffic if the zone has others."""
    members = defaultdict(list)
    for name, zone in zip(kinds, nodes.texts(nodes.find_column("zone_id")), strict=True):
        members[zone].append(name)
    for zone in zones:
        own = members[zone]
        chosen = [n for n in own if kinds[n] == "centroid"] or [n for n in own if n == zone] or own
        if len(chosen) == 1:
            network.zone_nodes[zone] = chosen[0]
    if len(network.zone_nodes) < len(zones) and zones <= set(kinds):
        network.zone_nodes = {zone: zone for zone in zones}
        network.notes.append(
            "zone_id gives no single node for every zone, so zones are the nodes of their names."
        )
    network.closed |= {node for zone, node in network.zone_nodes.items() if len(members[zone]) > 1}


def _trips(table: Table, nodes: Table, kinds: dict[str, str], network: PlanningNetwork) -> None:
    origins = table.texts(table.require_column("orig_taz", "o_zone_id", "origin"))
    ends = table.texts(table.require_column("dest_taz", "d_zone_id", "destination"))
    amounts = table.values(table.require_column("total", "volume", "trips", "demand"), count)
    _zone_nodes(nodes, kinds, {*origins, *ends}, network)
    served, seen = {node for arc in network.arcs for node in (arc.tail, arc.head)}, set()
    for row, (*pair, trips) in enumerate(zip(origins, ends, amounts, strict=True)):
        unplaced = [
            zone for zone in pair if trips and network.zone_nodes.get(str(zone)) not in served
        ]
        if unplaced or (origins[row], ends[row]) in seen:
            with table.errors_at(row):
                raise InputError(
                    f"zone {unplaced[0]!r} needs one node on a road with that zone_id, or one of "
                    "node_type centroid"
                    if unplaced
                    else f"the trips from {pair[0]} to {pair[1]} are given twice"
                )
        seen.add((origins[row], ends[row]))
        if trips:
            network.trips[origins[row], ends[row]] = trips
    network.notes.append(
        f"Travel times for the assignment rise by {Arc.factor:g} × (flow / capacity)^{Arc.power:g}."
    )
