"""Turn a Scenario back into the keys of its file, so that it loads back equal."""

import math
from itertools import starmap
from pathlib import Path
from typing import Any

from ..files import PathLike
from ..scenario.clock import clock
from ..scenario.days import Day, listed_changes
from ..scenario.diagrams import needed_values
from ..scenario.links import CapacityChange, Link
from ..scenario.network import Scenario
from ..scenario.operation import Actuator, Junction, SpeedLimit
from ..scenario.series import Series
from ..scenario.units import UNITS
from .schema import FORMAT, METANET_QUANTITIES
from .writing import write_scenario

# A link's keys that have no unit. They are written only if they differ from their defaults.
_PLAIN_NUMBERS = ("merge_priority", "cost_weight", "storage", "overflow_weight", "capacity_drop")


def save_scenario(scenario: Scenario, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a scenario file. Long series go into CSV files beside it."""
    write_scenario(scenario_keys(scenario), Path(path), (), overwrite=overwrite)


def scenario_keys(scenario: Scenario) -> dict[str, Any]:
    """The content of a scenario file, with all series inline."""
    links, incidents = scenario.links, scenario.incidents
    optional = {
        "description": scenario.description,
        "start_time": scenario.start_time is not None and clock(scenario.start_time),
        "control_interval": scenario.control_interval
        and _format_quantity(scenario.control_interval, "time"),
        "capacity_changes": list(starmap(_change, listed_changes(links))),
        "inflow_factors": {
            link.id: _ratio(link.inflow_factor) for link in links if link.inflow_factor
        },
        "initial_vehicles": {
            link.id: link.initial_vehicles for link in links if link.initial_vehicles
        },
        "actuators": [_actuator(actuator) for actuator in scenario.actuators or ()],
        "detectors": scenario.detectors
        and {"links": list(scenario.detectors.links), "noise": scenario.detectors.noise},
        "perturbation": {
            name: value if isinstance(value, str) else list(value)
            for name, value in scenario.perturbation
        },
        "days": {day.name: _day(day) for day in scenario.days},
        "coordinates": {node: place for node, *place in scenario.coordinates},
        "incidents": incidents
        and {
            "links": list(incidents.links),
            "loss": list(incidents.loss),
            "duration": [_format_quantity(end, "time") for end in incidents.duration],
        },
    }
    return {
        "format": FORMAT,
        "name": scenario.name,
        "time_step": _format_quantity(scenario.time_step, "time"),
        "duration": _format_quantity(scenario.duration, "time"),
        "links": [_link(link) for link in links],
        "inflows": {link.id: _inflow(link.inflow) for link in links if link.inflow},
        "turning_ratios": {
            link.id: {way: _ratio(series) for way, series in link.turning_ratios}
            for link in links
            if link.turning_ratios
        },
    } | {key: value for key, value in optional.items() if value}


def _change(link_id: str, change: CapacityChange) -> dict[str, str]:
    return {
        "link": link_id,
        "start": _format_quantity(change.start, "time"),
        "end": _format_quantity(change.end, "time"),
        "capacity": _format_quantity(change.capacity, "flow"),
    }


def _day(day: Day) -> dict[str, Any]:
    keys: dict[str, Any] = {
        "use": day.use,
        "inflows": {link: _inflow(series) for link, series in day.inflows},
        "turning_ratios": {
            link: {way: _ratio(series) for way, series in turns}
            for link, turns in day.turning_ratios
        },
        "initial_vehicles": dict(day.initial_vehicles),
    }
    if day.capacity_changes is not None:
        keys["capacity_changes"] = list(starmap(_change, day.capacity_changes))
    return keys


def _format_quantity(value: float, dimension: str, lanes: float = 1.0) -> str:
    """Format `value / lanes` with a unit, so that parsing and multiplying restores it exactly."""
    per_lane = value / lanes
    for unit, size in UNITS[dimension].items():
        text = f"{per_lane / size:.8g}"
        if float(text) * size * lanes == value:
            return f"{text} {unit}"
    si_unit = next(unit for unit, size in UNITS[dimension].items() if size == 1)
    neighbours = (per_lane + ulps * math.ulp(per_lane) for ulps in (0, 1, -1, 2, -2))
    exact = next((number for number in neighbours if number * lanes == value), per_lane)
    return f"{exact!r} {si_unit}"


def _link(link: Link) -> dict[str, Any]:
    values = {
        "free_flow_speed": _format_quantity(link.free_flow_speed, "speed"),
        "wave_speed": _format_quantity(link.wave_speed, "speed"),
        "lane_capacity": _format_quantity(link.capacity, "flow", link.lanes),
        "lane_jam_density": _format_quantity(link.jam_density, "density", link.lanes),
    }
    entry: dict[str, Any] = {"id": link.id, "from": link.from_node, "to": link.to_node}
    entry |= {"length": _format_quantity(link.length, "length"), "lanes": link.lanes}
    entry |= {key: values[key] for key in needed_values(link.diagram)}
    for key in ("diagram", *_PLAIN_NUMBERS):
        if getattr(link, key) != getattr(Link, key):
            entry[key] = getattr(link, key)
    if link.posted_speed:
        entry["posted_speed"] = _format_quantity(link.posted_speed, "speed")
    if link.design_capacity:
        entry["design_lane_capacity"] = _format_quantity(link.design_capacity, "flow", link.lanes)
    for key, value in link.metanet:
        dimension = METANET_QUANTITIES.get(key)
        text = _format_quantity(value, dimension) if dimension else value
        entry.setdefault("metanet", {})[key] = text
    if not isinstance(link.diagram, str):
        entry["diagram"] = [
            [_format_quantity(density, "density"), _format_quantity(flow, "flow")]
            for density, flow in link.diagram
        ]
    return entry


def _is_constant(series: Series) -> bool:
    return series == Series(series.values[:1])


def _inflow(series: Series) -> Any:
    if _is_constant(series):
        return _format_quantity(series.values[0], "flow")
    hourly = UNITS["flow"]["veh/h"]
    unit = "veh/h"
    values = [float(f"{value / hourly:.10g}") for value in series.values]
    if tuple(value * hourly for value in values) != series.values:
        unit, values = "veh/s", list(series.values)
    return {"unit": unit, "every": _format_quantity(series.every, "time"), "values": values}


def _ratio(series: Series) -> Any:
    if _is_constant(series):
        return series.values[0]
    return {"every": _format_quantity(series.every, "time"), "values": list(series.values)}


def _actuator(actuator: Actuator) -> dict[str, Any]:
    if isinstance(actuator, Junction):
        return {"junction": actuator.node, "compliance": actuator.compliance}
    if isinstance(actuator, SpeedLimit):
        min_speed = _format_quantity(actuator.min_speed, "speed")
        return {"speed_limit": actuator.link, "min_speed": min_speed}
    rates = {"min_rate": actuator.min_rate, "max_rate": actuator.max_rate}
    limits = {key: _format_quantity(rate, "flow") for key, rate in rates.items() if rate}
    return {"meter": actuator.link} | limits
