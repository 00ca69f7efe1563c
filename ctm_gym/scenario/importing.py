"""Fit another format's road to a time step and a window, and make a scenario of it."""

import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..errors import InputError, listing
from ..files import PathLike
from .beats import Imported, read_beats
from .documents import Document
from .load import assemble
from .network import Link, Scenario
from .schema import FORMAT
from .units import quantity, time_of_day
from .writing import write_scenario


def import_scenario(
    path: PathLike,
    *,
    time_step: str,
    start: str | None = None,
    end: str | None = None,
    control_interval: str | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
) -> Scenario:
    """Convert a BeATS XML file. The road starts empty, with a meter on each on-ramp.

    Every change made is a warning.

    Args:
        path: the file to read.
        time_step: the model step with its unit, such as ``"10 s"``.
        start: a time of day such as ``"15:00"``; by default, where the data begins.
        end: a time of day; by default, where the data ends.
        control_interval: the time for which an action holds; by default, one step.
        out: a scenario file to write. Long series go into CSV files beside it.
        overwrite: whether to replace files that exist.
    """
    source = Path(path)
    try:
        step = quantity(time_step, "time")
    except InputError as error:
        raise InputError(f"time step: {error}") from None
    if step <= 0:
        raise InputError(f"the time step must be above zero, not {time_step}")
    road = read_beats(source)
    first, last = _window(road, start, end)
    notes = [*road.notes, *_lengthen(road.links, step)]
    window = f"{_clock(first)} to {_clock(last)}"
    data = {
        "format": FORMAT,
        "name": Path(out or source).stem,
        "description": f"{road.description} (imported from {source.name}, {window})".strip(),
        "time_step": f"{step:.15g} s",
        "duration": f"{last - first} s",
        "links": road.links,
        "inflows": {link: _cut(series, first, last) for link, series in road.inflows.items()},
        "turning_ratios": {
            link: {way: _cut(series, first, last) for way, series in turns.items()}
            for link, turns in road.turning_ratios.items()
        },
    }
    if control_interval is not None:
        data["control_interval"] = control_interval
    if ramps := _ramps(assemble(Document(data, str(source)), source), road):
        data["actuators"] = [{"meter": ramp} for ramp in ramps]
    scenario = assemble(Document(data, str(source)), source)
    for note in notes:
        warnings.warn(note, stacklevel=2)
    if out is not None:
        write_scenario(data, Path(out), notes, overwrite=overwrite)
    return scenario


def _ramps(scenario: Scenario, road: Imported) -> list[str]:
    """The sources that join other traffic. Where only sources meet, the busiest is the mainline."""

    def rank(link: Link) -> tuple[bool, float]:
        inflow = road.inflows.get(link.id, {"values": [0.0]})["values"]
        return not scenario.is_source(link), sum(inflow) / len(inflow)

    mainline = {link.to_node: link.id for link in sorted(scenario.links, key=rank)}
    sources = filter(scenario.is_source, scenario.links)
    return [link.id for link in sources if mainline[link.to_node] != link.id]


def _clock(seconds: int) -> str:
    text = f"{seconds // 3600:02}:{seconds // 60 % 60:02}"
    return f"{text}:{seconds % 60:02}" if seconds % 60 else text


def _window(road: Imported, start: str | None, end: str | None) -> tuple[int, int]:
    ratios = (series for turns in road.turning_ratios.values() for series in turns.values())
    spans = [
        series["every"] * len(series["values"])
        for series in (*road.inflows.values(), *ratios)
        if len(series["values"]) > 1
    ]
    covered = max(spans, default=None)
    first = 0 if start is None else time_of_day(start)
    last = covered if end is None else time_of_day(end)
    if last is None:
        raise InputError("the file's demands are constant, so give the window an end")
    if covered is not None and max(first + 1, last) > covered:
        raise InputError(f"the window goes beyond the data, which ends at {_clock(covered)}")
    if last <= first:
        raise InputError(f"the end, {_clock(last)}, is not after the start, {_clock(first)}")
    return first, last


def _cut(series: dict[str, Any], first: int, last: int) -> object:
    """The part of a series inside the window: on a finer grid if it starts mid-interval."""
    old, values = series["every"], series["values"]
    every = math.gcd(old, first) if len(values) > 1 else last - first
    inside = [values[min(moment // old, len(values) - 1)] for moment in range(first, last, every)]
    if len(set(inside)) > 1:
        return series | {"every": f"{every} s", "values": inside}
    return f"{inside[0]} {series['unit']}" if "unit" in series else inside[0]


def _lengthen(links: list[dict[str, Any]], step: float) -> Iterator[str]:
    """Lengthen each link that a wave would cross in under a step, and say so."""
    changes, added = [], 0.0
    for link in links:
        speed = max(quantity(link[key], "speed") for key in ("free_flow_speed", "wave_speed"))
        length, needed = quantity(link["length"], "length"), speed * step
        if 0 < length < needed:
            link["length"] = f"{needed} m"
            changes.append(f"{link['id']} ({length:.0f} to {needed:.0f} m)")
            added += needed - length
    if changes:
        yield (
            f"Lengthened {len(changes)} of {len(links)} links to one {step:g} s step's travel, "
            f"by {added:.0f} m in all; a shorter step changes less: "
            f"{listing(changes, len(changes))}."
        )
