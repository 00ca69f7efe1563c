"""Read the XML of the BeATS freeway simulator (schema 1.0) into the keys of a scenario file."""

import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException, ElementTree

from ..errors import InputError, check_choice, error_context, join_names
from ..files import read_bytes
from ..scenario.units import count, number, ratio
from .interface import Imported, ImportOptions


class _Units(NamedTuple):
    length: str
    speed: str
    flow: str
    density: str


_UNIT_SYSTEMS = {
    "us": _Units("mi", "mph", "veh/h", "veh/mi"),
    "metric": _Units("km", "km/h", "veh/h", "veh/km"),
    "si": _Units("m", "m/s", "veh/s", "veh/m"),
}

# These change the traffic, so a file that uses one would come out as a different road.
_UNSUPPORTED = {
    "capacityProfile": "downstream capacity profiles",
    "density": "initial densities",
    "weavingfactors": "weaving factors",
    "event": "events",
    "signal": "signals",
    "networkpair": "connections between networks",
}


def read_beats(path: Path, options: ImportOptions) -> Imported:
    """Read links, diagrams, demands and split ratios, and refuse what cannot be carried over."""
    options.check_supported("a BeATS file")
    data = read_bytes(path)
    with error_context(str(path)):
        root = _parse(data)
        _refuse_unsupported(root)
        system = (root.findtext("settings/units") or "").strip().lower()
        check_choice("<settings><units>", system, _UNIT_SYSTEMS)
        units = _UNIT_SYSTEMS[system]
        return Imported(
            description=" ".join((root.findtext(".//network/description") or "").split()),
            links=list(_links(root, units)),
            inflows=_inflows(root, units),
            turning_ratios=_turning_ratios(root),
            notes=_left_out(root),
        )


def _parse(data: bytes) -> Element:
    try:
        root = ElementTree.fromstring(data)
    except DefusedXmlException:
        raise InputError("XML that declares entities is not supported") from None
    except (ParseError, LookupError, ValueError) as error:
        raise InputError(f"not valid XML ({error}).") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    if root.tag != "scenario" or root.find("NetworkList/network/LinkList/link") is None:
        raise InputError("not a BeATS file of schema 1.0: no links under <scenario><NetworkList>")
    return root


def _attribute(element: Element, *names: str) -> str:
    for name in names:
        if value := element.get(name, "").strip():
            return value
    raise InputError(f"<{element.tag}> has no {names[0]}")


def _amount(element: Element, *names: str) -> float:
    text = _attribute(element, *names)
    with error_context(names[0]):
        return count(text)


def _refuse_unsupported(root: Element) -> None:
    for tag, what in _UNSUPPORTED.items():
        if any(len(element) or (element.text or "").strip() for element in root.iter(tag)):
            raise InputError(f"{what} (<{tag}>) cannot be imported. Remove them from a copy.")
    if len(root.findall("settings/VehicleTypes/*")) > 1:
        raise InputError("it has several vehicle types, but the model has only one")


def _left_out(root: Element) -> list[str]:
    def uses(tag: str, name: str) -> bool:
        return any(number(element.get(name) or 0) for element in root.iter(tag))

    found = {
        "controllers": root.find(".//controller") is not None,
        "capacity drops": uses("fundamentalDiagram", "capacityDrop"),
        "random demands": uses("demandProfile", "std_dev_add")
        or uses("demandProfile", "std_dev_mult"),
    }
    return [f"The file's {what} were left out." for what, present in found.items() if present]


def _links(root: Element, units: _Units) -> Iterator[dict[str, Any]]:
    diagrams: dict[str, list[Element]] = {}
    for profile in root.iter("fundamentalDiagramProfile"):
        found = profile.findall("fundamentalDiagram")
        diagrams.setdefault(_attribute(profile, "link_id"), []).extend(found)
    for link in root.iterfind("NetworkList/network/LinkList/link"):
        name = _attribute(link, "id")
        with error_context(f"link {name}"):
            if len(own := diagrams.get(name, [])) != 1:
                raise InputError(f"expected one <fundamentalDiagram>, found {len(own)}")
            diagram, begin, end = own[0], link.find("begin"), link.find("end")
            if begin is None or end is None:
                raise InputError("it needs both <begin> and <end>")
            speed = _amount(diagram, "freeflow_speed", "free_flow_speed")
            jam = _amount(diagram, "densityJam", "jam_density")
            yield {
                "id": name,
                "from": _attribute(begin, "node_id"),
                "to": _attribute(end, "node_id"),
                "length": f"{_amount(link, 'length')} {units.length}",
                "lanes": _amount(link, "lanes"),
                "free_flow_speed": f"{speed} {units.speed}",
                "wave_speed": f"{_amount(diagram, 'congestion_speed')} {units.speed}",
                "lane_capacity": f"{_amount(diagram, 'capacity')} {units.flow}",
                "lane_jam_density": f"{jam} {units.density}",
            }


def _series(profile: Element, text: str, parse: Callable[[object], float]) -> dict[str, Any]:
    if number(profile.get("start_time") or 0) != 0:
        raise InputError("a profile must start at midnight, with no start_time")
    values = [parse(value) for value in text.strip().rstrip(",").split(",")]
    every = _amount(profile, "dt") if len(values) > 1 else 1.0
    if every < 1 or every != math.floor(every):
        raise InputError(f"dt must be a whole number of seconds, not {every:g}")
    return {"every": int(every), "values": values}


def _inflows(root: Element, units: _Units) -> dict[str, dict[str, Any]]:
    inflows: dict[str, dict[str, Any]] = {}
    for profile in root.iter("demandProfile"):
        if not (text := (profile.text or "").strip()):
            continue
        link = _attribute(profile, "link_id_origin")
        with error_context(f"demand of link {link}"):
            if link in inflows:
                raise InputError("it is given twice")
            knob = count(profile.get("knob") or 1)
            series = _series(profile, text, count)
            values = [knob * value for value in series["values"]]
            inflows[link] = {"unit": units.flow, **series, "values": values}
    return inflows


def _turning_ratios(root: Element) -> dict[str, dict[str, dict[str, Any]]]:
    ratios: dict[str, dict[str, dict[str, Any]]] = {}
    for profile in root.iter("splitratioProfile"):
        for split in profile.iter("splitratio"):
            ends = _attribute(split, "link_in"), _attribute(split, "link_out")
            with error_context(f"split ratio of links {join_names(ends)}"):
                turns = ratios.setdefault(ends[0], {})
                if ends[1] in turns:
                    raise InputError("it is given twice")
                turns[ends[1]] = _series(profile, split.text or "", ratio)
    return ratios
