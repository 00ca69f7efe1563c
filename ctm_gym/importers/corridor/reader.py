"""Read a corridor from a table of its sections and a table of counts by time of day."""

from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...scenario.series import Floats
from ...tables.sheets import is_workbook
from ..interface import Imported, ImportOptions, triangular_diagram
from .counts import Counts
from .sections import open_sections, read_sections

_RAMP_LENGTH, _RAMP_SPEED, _RAMP_CAPACITY = 300.0, 60 / 3.6, 0.5  # m, m/s, veh/s a lane
_RAMP_NOTE = (
    f"Ramps are {_RAMP_LENGTH:g} m long at {_RAMP_SPEED * 3.6:g} km/h, with enough lanes of "
    f"{_RAMP_CAPACITY * 3600:g} veh/h for their peak. An off-ramp's share is its count over what "
    "has entered upstream in the same interval."
)


def read_corridor(path: Path, options: ImportOptions) -> Imported:
    """Read a corridor. On-ramps join at the start of a section, and off-ramps leave at its end."""
    options.check_supported(
        "a corridor table", "counts", "counts_sheet", "count_unit", "length_unit", "speed_unit"
    )
    table = open_sections(path)
    if options.counts is None and not is_workbook(path):
        raise InputError(f"{path} is a corridor table. Name its table of counts with --counts.")
    road, counts = (
        Imported(),
        Counts(Path(options.counts or path), options.counts_sheet, options.count_unit),
    )
    sections = read_sections(table, options, road.notes)
    road.origin, road.duration = counts.origin, counts.every * len(counts.table.lines)
    entry = counts.table.require_column(
        "mainline", "main", "upstream", "entry", sections[0].link["id"]
    )
    flow = counts.flows(entry)
    name = "mainline" + " entry" * any(each.link["id"] == "mainline" for each in sections)
    first = {key: value for key, value in sections[0].link.items() if key != "capacity_drop"}
    road.links.append(first | {"id": name, "from": "start", "to": "n0", "length": None})
    road.inflows[name] = counts.series(flow * 3600, unit="veh/h")
    names = {each.link["id"] for each in sections}
    for row, (link, on, off, storage) in enumerate(sections):
        onward = sections[row + 1].link["id"] if row + 1 < len(sections) else "end"
        road.links.append(link)
        with table.errors_at(row):
            if clash := [
                r.text for r in (on, off) if r.text in names and counts.table.find_column(r.text)
            ]:
                raise InputError(f"a ramp and a section are both named {min(clash)!r}")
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
    return place | triangular_diagram(_RAMP_SPEED, _RAMP_CAPACITY)
