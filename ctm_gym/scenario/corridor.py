"""Read a corridor from a table of its sections and a table of counts by time of day."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, listing
from .counts import Counts
from .imported import JAM_NOTE, Hints, Imported, triangle
from .schema import count, ratio
from .series import Floats
from .sheets import is_workbook
from .tables import Table, plain, unit_of
from .units import number, quantity

_COLUMNS = {
    "section": ("section", "name", "id", "segment", "link"),
    "length": ("length",),
    "lanes": ("number of lanes", "lanes"),
    "speed": ("free flow speed", "speed limit", "speed"),
    "drop": ("capacity drop",),
    "capacity": ("lane capacity", "capacity"),
    "on": ("on ramp", "onramp"),
    "off": ("off ramp", "offramp"),
    "jam": ("jam density",),
    "storage": ("ramp storage", "storage"),
}
_PER_LANE = re.compile(r"(/|per\s+)\s*(lane|ln)\b|^lane\b|(?<=vph)pl\b", re.IGNORECASE)
_RAMP_LENGTH, _RAMP_SPEED, _RAMP_CAPACITY = 300.0, 60 / 3.6, 0.5  # m, m/s, veh/s a lane
_RAMP_NOTE = (
    f"Ramps are {_RAMP_LENGTH:g} m long at {_RAMP_SPEED * 3.6:g} km/h, with enough lanes of "
    f"{_RAMP_CAPACITY * 3600:g} veh/h for their peak. An off-ramp's share is its count over what "
    "has entered upstream in the same interval."
)


def _split(header: str) -> tuple[str, str]:
    """A header's column and what else it says, as in ``Length (km)`` or ``length_km``."""
    bare = re.sub(r"\s*[(\[].*", "", header).strip()
    for column, names in _COLUMNS.items():
        for name in names:
            if found := re.fullmatch(
                name.replace(" ", r"[-_\s]*") + r"(?:[-_\s,]+(.*))?", bare, re.IGNORECASE
            ):
                rest = f"{(found[1] or '').replace('_', ' ')} {unit_of(header)}".removeprefix(
                    "in "
                ).strip()
                if (
                    not found[1]
                    or column in ("length", "speed", "capacity", "jam")
                    or (column == "section" and plain(rest) in ("id", "name"))
                ):
                    return column, rest + " per lane" * name.startswith("lane c")
    return plain(header), ""


class _Section(NamedTuple):
    link: dict[str, Any]
    on: str
    off: str
    storage: float | None


def read_corridor(path: Path, hints: Hints) -> Imported:
    """An on-ramp joins at the start of its section, and an off-ramp leaves at the end."""
    hints.allow("a corridor table", "counts", "count_unit", "length_unit", "speed_unit")
    table = Table(path, ["lanes"], name=lambda header: _split(header)[0])
    if hints.counts is None and not is_workbook(path):
        raise InputError(f"{path} is a corridor table. Name its table of counts with --counts.")
    road, counts = Imported(), Counts(Path(hints.counts or path), hints.count_unit)
    sections = _sections(table, hints, road.notes)
    road.origin, road.duration = counts.origin, counts.every * len(counts.table.lines)
    entry = counts.table.need("mainline", "main", "upstream", "entry", sections[0].link["id"])
    flow = counts.flows(entry)
    name = "mainline" + " entry" * any(each.link["id"] == "mainline" for each in sections)
    first = {key: value for key, value in sections[0].link.items() if key != "capacity_drop"}
    road.links.append(first | {"id": name, "from": "start", "to": "n0", "length": None})
    road.inflows[name] = counts.series(flow * 3600, unit="veh/h")
    for row, (link, on, off, storage) in enumerate(sections):
        onward = sections[row + 1].link["id"] if row + 1 < len(sections) else "end"
        road.links.append(link)
        with table.at(row):
            if joining := counts.ramp(on, link["id"], "on", flow):
                flow = flow + joining[1]
                road.links.append(
                    _ramp(*joining, f"before {joining[0]}", link["from"])
                    | ({"storage": storage} if storage else {})
                )
                if row and sections[row - 1].link["id"] in road.turning_ratios:  # an exit too
                    road.turning_ratios[joining[0]] = {link["id"]: {"every": 1, "values": [1.0]}}
                road.inflows[joining[0]] = counts.series(joining[1] * 3600, unit="veh/h")
            if leaving := counts.ramp(off, link["id"], "off", flow):
                share = np.divide(leaving[1], flow, out=np.zeros_like(flow), where=flow > 0).clip(
                    max=1
                )
                flow = np.maximum(flow - leaving[1], 0.0)
                road.links.append(_ramp(*leaving, link["to"], f"beyond {leaving[0]}"))
                road.turning_ratios[link["id"]] = {
                    leaving[0]: counts.series(share),
                    onward: counts.series(1 - share),
                }
    if leaving:
        road.links.append(
            link
            | {"id": "end", "from": link["to"], "to": "end", "length": None, "capacity_drop": 0}
        )
    road.notes += [_RAMP_NOTE] * (len(road.links) > len(sections) + 1) + counts.notes()
    return road


def _ramp(name: str, flow: Floats, start: str, end: str) -> dict[str, Any]:
    lanes = max(int(np.ceil(flow.max() / _RAMP_CAPACITY)), 1)
    place = {"id": name, "from": start, "to": end, "length": f"{_RAMP_LENGTH:g} m", "lanes": lanes}
    return place | triangle(_RAMP_SPEED, _RAMP_CAPACITY)


def _measure(
    table: Table, name: str, dimension: str, hint: str | None = None
) -> Callable[[str], float]:
    """A reader for a column, whose unit is in each cell, in its header, or else in `hint`."""
    unit = (
        _PER_LANE.sub("", _split(table.header[table.need(name)])[1])
        .replace("total", "")
        .strip(" ,")
        or hint
    )

    def parse(text: str) -> float:
        text = _PER_LANE.sub("", text)
        try:
            number(text)
        except InputError:
            value = quantity(text, dimension)
        else:
            if not unit:
                raise InputError(
                    f"{text} has no unit. Put one into the header, as in 'length (km)'."
                )
            value = quantity(f"{text} {unit}", dimension)
        if value <= 0:
            raise InputError(f"must be above zero, not {text}")
        return value

    return parse


def _lane_capacity(table: Table, row: int, value: float, lanes: float) -> float:
    column = table.need("capacity")
    said = f"{_split(table.header[column])[1]} {table.texts(column)[row]}"
    each = value if _PER_LANE.search(said) else value / lanes
    doubtful = each < value <= 2600 / 3600 and "total" not in said
    if doubtful or not 200 <= each * 3600 <= 3500:
        raise InputError(
            f"as read, this is {each * 3600:,.0f} veh/h a lane. Head the column 'capacity "
            "(veh/h/lane)' if it is for each lane, or 'capacity (veh/h total)' if it is for all."
        )
    return each


def _sections(table: Table, hints: Hints, notes: list[str]) -> list[_Section]:
    def optional(name: str, parse: Callable[[str], float]) -> list[float | None]:
        return table.values(table.find(name), lambda text: parse(text) if text else None)

    lengths = table.values(
        table.need("length"), _measure(table, "length", "length", hints.length_unit)
    )
    speeds = table.values(table.need("speed"), _measure(table, "speed", "speed", hints.speed_unit))
    capacities = table.values(table.need("capacity"), _measure(table, "capacity", "flow"))
    lanes, storages = table.values(table.need("lanes"), count), optional("storage", count)
    jams = optional("jam density", lambda text: _measure(table, "jam density", "density")(text))
    percent = "%" in "".join(
        table.header[k] for k in [table.find("capacity drop")] if k is not None
    )
    drops = optional(
        "capacity drop", lambda text: ratio(text.rstrip("%") + "%" if percent else text)
    )
    names, ons, offs = (
        table.texts(table.find(name)) for name in ("section", "on ramp", "off ramp")
    )
    sections, seen = [], set()
    for row, given in enumerate(names):
        with table.at(row):
            if (name := given or f"s{row + 1}") in seen:
                raise InputError(f"the section {name!r} is listed twice")
            seen.add(name)
            _check_plausible(lengths[row], speeds[row], lanes[row])
            link = {
                "id": name,
                "from": f"n{row}",
                "to": f"n{row + 1}",
                "length": f"{lengths[row]:.12g} m",
                "lanes": lanes[row],
            }
            link |= triangle(
                speeds[row], _lane_capacity(table, row, capacities[row], lanes[row]), jams[row]
            )
        link |= {"capacity_drop": drops[row]} if drops[row] else {}
        sections.append(_Section(link, ons[row], offs[row], storages[row]))
    notes += [JAM_NOTE] * (None in jams)
    if others := [title for title in table.header if title and _split(title)[0] not in _COLUMNS]:
        notes.append(f"These columns of {table.path.name} were not read: {listing(others, 99)}.")
    return sections


def _check_plausible(length: float, speed: float, lanes: float) -> None:
    if not 0.5 <= lanes <= 30:
        raise InputError(f"a road has no {lanes:g} lanes")
    if not 5 <= length <= 100_000:
        raise InputError(f"a section of {length:,g} m is implausible. Check the unit of length.")
    if not 5 <= speed * 3.6 <= 200:
        raise InputError(f"a speed of {speed * 3.6:,.0f} km/h is implausible. Check its unit.")
