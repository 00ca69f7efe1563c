"""A corridor's table of sections."""

import re
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from ...errors import InputError, join_names
from ...scenario.units import count, inflow_unit, quantity, ratio
from ...tables.table import Table, plain, unit_of
from ..interface import JAM_NOTE, ImportOptions, triangle

_COLUMNS = {
    "section": ("section id", "section name", "section", "name", "id", "segment", "link"),
    "length": ("length",),
    "lanes": ("number of lanes", "lanes"),
    "speed": ("free flow speed", "speed limit", "speed"),
    "drop": ("capacity drop",),
    "capacity": ("lane capacity", "capacity"),
    "on": ("on ramp",),
    "off": ("off ramp",),
    "jam": ("jam density",),
    "storage": ("ramp storage", "storage"),
}
_MEASURED = ("length", "speed", "capacity", "jam")  # a unit may follow these without brackets
_PER_LANE = re.compile(r"(/|per\s+)\s*(lane|ln)\b|(?<=vph)pl\b", re.IGNORECASE)
_TOTAL = re.compile(r",?\s*total\b,?", re.IGNORECASE)
_BARE = re.compile(r"[-+]?[\d.]+(e[-+]?\d+)?", re.IGNORECASE)


class Ramp(NamedTuple):
    """What a section says of a ramp."""

    text: str  # as typed, which may be a name
    amount: str  # the same read as an amount, with any unit of its column


class Section(NamedTuple):
    """One row."""

    link: dict[str, Any]
    on: Ramp
    off: Ramp
    storage: float | None


def _split(header: str) -> tuple[str, str]:
    """A header's column and what else it says, as in ``Length (km)`` or ``length_km``."""
    bare = re.sub(r"\s*[(\[].*", "", header).strip().casefold()
    for column, names in _COLUMNS.items():
        for name in names:
            found = re.fullmatch(name.replace(" ", r"[-_\s]*") + r"(?:[-_\s,]+(?:in )?(.*))?", bare)
            if found and (not found[1] or column in _MEASURED):
                rest = f"{(found[1] or '').replace('_', ' ')} {unit_of(header)}".strip()
                return column, rest + " per lane" * (name == "lane capacity")
    return plain(header), ""


def open_sections(path: Path) -> Table:
    """The table, which knows each column by any of its names."""
    return Table(path, ["lanes"], name=lambda header: _split(header)[0])


def read_sections(table: Table, hints: ImportOptions, notes: list[str]) -> list[Section]:
    """The sections from upstream. What was assumed or left out goes into `notes`."""
    for name in ("length", "speed", "capacity"):
        table.need(name)
    columns = zip(
        table.texts(table.find("section")),
        table.values(table.need("lanes"), count),
        table.values(
            table.find("length"), partial(_measure, table, "length", "length", hints.length_unit)
        ),
        table.values(
            table.find("speed"), partial(_measure, table, "speed", "speed", hints.speed_unit)
        ),
        table.values(table.find("capacity drop"), partial(_drop, table)),
        table.values(table.find("storage"), partial(_storage, table)),
        strict=True,
    )
    capacities = table.values(table.find("capacity"), partial(_with_unit, table, "capacity"))
    jams = table.values(table.find("jam density"), partial(_with_unit, table, "jam density"))
    ramps = [
        map(
            Ramp,
            table.texts(table.find(side)),
            table.values(table.find(side), partial(_with_unit, table, side)),
        )
        for side in ("on ramp", "off ramp")
    ]
    sections: dict[str, Section] = {}
    for row, (name, lanes, length, speed, drop, storage) in enumerate(columns):
        with table.at(row):
            if (name := name or f"s{row + 1}") in sections:
                raise InputError(f"the section {name!r} is listed twice")
            _check_plausible(length, speed, lanes)
            diagram = triangle(
                speed, _lane_capacity(capacities[row], lanes), _lane_jam(jams[row], lanes)
            )
        place = {"id": name, "from": f"n{row}", "to": f"n{row + 1}", "length": f"{length:.12g} m"}
        link = place | {"lanes": lanes} | diagram | ({"capacity_drop": drop} if drop else {})
        sections[name] = Section(link, next(ramps[0]), next(ramps[1]), storage)
    notes += [JAM_NOTE] * ("" in jams)
    if others := [title for title in table.header if title and _split(title)[0] not in _COLUMNS]:
        notes.append(f"These columns of {table.path.name} were not read: {join_names(others, 99)}.")
    return list(sections.values())


def _with_unit(table: Table, name: str, text: str) -> str:
    """A cell, with what its header says of the unit unless it has one of its own."""
    if not text:
        return ""
    said = _split(table.header[table.need(name)])[1]
    if _BARE.fullmatch(text):
        return f"{text} {said}".strip()
    return text + " per lane" * bool(_PER_LANE.search(said)) + " total" * bool(_TOTAL.search(said))


def _amount(text: str, dimension: str) -> float:
    text = _TOTAL.sub("", _PER_LANE.sub("", text)).strip()
    if _BARE.fullmatch(text):
        raise InputError(
            f"{text} has no unit of {dimension}. Put one into the header, as in 'length (km)'."
        )
    return quantity(text, dimension)


def _measure(table: Table, name: str, dimension: str, hint: str | None, text: str) -> float:
    text = _with_unit(table, name, text)
    return _amount(f"{text} {hint}" if hint and _BARE.fullmatch(text) else text, dimension)


def _drop(table: Table, text: str) -> float:
    return ratio(_with_unit(table, "capacity drop", text)) if text else 0.0


def _storage(table: Table, text: str) -> float | None:
    amount, _, unit = _with_unit(table, "storage", text).partition(" ")
    if unit and not (unit.lower().startswith(("veh", "car")) and inflow_unit(unit) is None):
        raise InputError(f"a ramp's storage is in vehicles, not {unit}")
    return count(amount) if amount else None


def _lane_capacity(text: str, lanes: float) -> float:
    value = _amount(text, "flow")
    each = value if _PER_LANE.search(text) else value / lanes
    doubtful = each < value <= 2600 / 3600 and not _TOTAL.search(text)
    if doubtful or not 200 <= each * 3600 <= 3500:
        raise InputError(
            f"as read, the capacity is {each * 3600:,.0f} veh/h a lane. Head the column 'capacity "
            "(veh/h/lane)' if it is for each lane, or 'capacity (veh/h total)' if it is for all."
        )
    return each


def _lane_jam(text: str, lanes: float) -> float | None:
    if not text:
        return None
    each = _amount(text, "density") / (lanes if _TOTAL.search(text) else 1)
    if not 40 <= each * 1000 <= 220:
        raise InputError(
            f"as read, the jam density is {each * 1000:,.0f} veh/km a lane. Check its unit, and "
            "head the column 'jam density (veh/km total)' if it is for all lanes."
        )
    return each


def _check_plausible(length: float, speed: float, lanes: float) -> None:
    if not 0.5 <= lanes <= 30:
        raise InputError(f"a road has no {lanes:g} lanes")
    if not 5 <= length <= 100_000:
        raise InputError(f"a section of {length:,g} m is implausible. Check the unit of length.")
    if not 5 <= speed * 3.6 <= 200:
        raise InputError(f"a speed of {speed * 3.6:,.0f} km/h is implausible. Check its unit.")
