"""How a road is operated: its actuators, control interval and detectors, and its incidents."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from ..errors import Place, PlacedError, suggestion

if TYPE_CHECKING:
    from .network import Link, Scenario

_ROUNDING = 1e-9


@dataclass(frozen=True)
class Meter:
    """A ramp meter on a source, with its least and greatest rate in veh/s."""

    link: str
    min_rate: float = 0.0
    max_rate: float | None = None  # by default, the link's capacity


@dataclass(frozen=True)
class SpeedLimit:
    """One speed limit for all of a link, with its lowest speed in m/s."""

    link: str
    min_speed: float = 0.0


@dataclass(frozen=True)
class Junction:
    """A node at which the share `compliance` of the drivers follows routing advice."""

    node: str
    compliance: float = 1.0


Actuator = Meter | SpeedLimit | Junction


@dataclass(frozen=True)
class Detectors:
    """The links that are observed, and the relative standard deviation of each reading."""

    links: tuple[str, ...]
    noise: float = 0.0


@dataclass(frozen=True)
class Incidents:
    """Each episode has one incident, on one of `links`. The pairs are ranges to draw from."""

    links: tuple[str, ...]
    loss: tuple[float, float]
    duration: tuple[float, float]


def check_operation(scenario: "Scenario") -> None:
    """Refuse what does not fit the scenario's links and time step."""
    links = {link.id: link for link in scenario.links}
    if scenario.control_interval is not None:
        steps = scenario.control_interval / scenario.time_step
        if round(steps) < 1 or abs(steps - round(steps)) > 1e-6:
            raise PlacedError(
                f"{scenario.control_interval:g} s is no whole number of "
                f"{scenario.time_step:g} s steps",
                ("control_interval",),
            )
    for key, section in (("detectors", scenario.detectors), ("incidents", scenario.incidents)):
        seen: set[object] = set()
        for index, name in enumerate(section.links if section else ()):
            _link(links, name, (key, "links", index))
            _check_new(seen, name, f"link {name!r}", (key, "links", index))
    seen = set()
    for index, actuator in enumerate(scenario.actuators or ()):
        place = ("actuators", index)
        if isinstance(actuator, Junction):
            _check_new(seen, (actuator.node,), f"junction {actuator.node!r}", place)
            _check_junction(scenario, actuator, place)
        else:
            _check_new(seen, actuator.link, f"link {actuator.link!r}", place)
            _check_on_link(scenario, _link(links, actuator.link, place), actuator, place)


def _link(links: dict[str, "Link"], name: str, place: Place) -> "Link":
    if name not in links:
        raise PlacedError(f"there is no link {name!r}. {suggestion(name, links)}", place)
    return links[name]


def _check_new(seen: set[object], key: object, what: str, place: Place) -> None:
    if key in seen:
        raise PlacedError(f"{what} is listed twice", place)
    seen.add(key)


def _check_junction(scenario: "Scenario", junction: Junction, place: Place) -> None:
    diverges = {link.to_node for link in scenario.links if len(scenario.downstream(link)) > 1}
    if junction.node not in diverges:
        advice = suggestion(junction.node, sorted(diverges)) if diverges else "No node has."
        raise PlacedError(f"{junction.node!r} is no node with several ways out. {advice}", place)


def _check_on_link(
    scenario: "Scenario", link: "Link", actuator: Meter | SpeedLimit, place: Place
) -> None:
    if isinstance(actuator, SpeedLimit):
        if scenario.is_source(link):
            raise PlacedError(f"link {link.id!r} is a source, which takes a meter", place)
        if actuator.min_speed >= link.free_flow_speed:
            speed = f"{link.free_flow_speed * 3.6:g} km/h"
            raise PlacedError(f"min_speed must be below the link's own {speed}", place)
        return
    if not scenario.is_source(link):
        raise PlacedError(
            f"link {link.id!r} is no source, so it takes a speed_limit and not a meter", place
        )
    greatest = link.capacity if actuator.max_rate is None else actuator.max_rate
    if greatest > link.capacity * (1 + _ROUNDING):
        raise PlacedError(
            f"max_rate exceeds the link's capacity of {link.capacity * 3600:g} veh/h", place
        )
    if actuator.min_rate >= greatest:
        raise PlacedError(f"min_rate must be below {greatest * 3600:g} veh/h", place)
