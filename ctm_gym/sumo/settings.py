"""SUMO's drivers and step."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any, Self

from defusedxml import ElementTree

from ..errors import InputError, check_choice, error_context
from ..scenario.units import amount, number
from .process import check_free, library, sumo_home

DRIVERS: dict[str, dict[str, str]] = {
    # These fit no field data. They were chosen because a queue of them discharges below capacity.
    "capacity-drop": {
        "accel": "1.5",
        "lcAssertive": "1.5",
        "lcKeepRight": "0",
        "length": "5",
        "minGap": "3.33",
        "sigma": "0.8",
        "speedDev": "0.05",
        "tau": "1",
    },
    "sumo-default": {},
}
_SUMO_DEFAULTS = {"tau": 1.0, "length": 5.0, "minGap": 2.5}  # of a passenger car

_Drivers = str | Mapping[str, str | float]


@dataclass(frozen=True)
class Sumo:
    """How SUMO is run.

    Attributes:
        drivers: the attributes of its vehicle type, sorted by name.
        step: the length of its step, in seconds.
        version: the version of SUMO that was installed when these settings were made.
    """

    drivers: tuple[tuple[str, str], ...]
    step: float
    version: str

    @classmethod
    def choose(cls, drivers: _Drivers | None, sumo_step: str | None) -> Self:
        """Check a user's settings."""
        version = _version()
        with error_context("the SUMO step"):
            step = amount("1 s" if sumo_step is None else sumo_step, "time", zero=False)
            if not 0.05 <= step <= 1 or abs(step * 1000 - round(step * 1000)) > 1e-6:
                raise InputError(f"must be whole milliseconds from 0.05 s to 1 s, not {sumo_step}")
        attributes = _attributes({} if drivers is None else drivers)
        return cls(tuple(sorted(attributes.items())), step, version)

    def driver_value(self, name: str) -> float:
        """The drivers' `tau`, `length` or `minGap`."""
        return float(dict(self.drivers).get(name, _SUMO_DEFAULTS[name]))

    def record(self) -> dict[str, Any]:
        """All that a result depends on, as JSON values."""
        return {
            "name": "sumo",
            "version": self.version,
            "step": self.step,
            "drivers": dict(self.drivers),
        }

    def check_ready(self) -> None:
        """Refuse a SUMO that is busy, or of another version, as a worker's may be."""
        installed = _version()
        if installed != self.version:
            raise InputError(f"a worker has SUMO {installed}, and the study is for {self.version}")
        check_free()


def describe_sumo(record: Mapping[str, Any]) -> str:
    """Put `Sumo.record` into words."""
    attributes = record["drivers"]
    listed = "drivers " + " ".join(f"{name}={value}" for name, value in attributes.items())
    drivers = next((f"{name} drivers" for name in DRIVERS if DRIVERS[name] == attributes), listed)
    return f"SUMO {record['version']} at a step of {record['step']:g} s, with the {drivers}"


def _version() -> str:
    return str(library().getVersion()[1]).removeprefix("SUMO ")


def _attributes(drivers: _Drivers) -> dict[str, str]:
    """The attributes of the named base drivers, with the user's changes applied."""
    if not isinstance(drivers, str | Mapping):
        raise InputError(f"drivers are a name or a mapping such as {{'tau': 1.2}}, not {drivers!r}")
    changes = {"base": drivers} if isinstance(drivers, str) else dict(drivers)
    base = changes.pop("base", "capacity-drop")
    check_choice("drivers", base, DRIVERS)
    attributes = dict(DRIVERS[str(base)])
    for name, value in changes.items():
        check_choice("attribute of SUMO's drivers", name, _known_attributes())
        if name == "vClass":
            raise InputError(
                "the drivers are of SUMO's passenger class. Give their length and accel in place "
                "of a vClass."
            )
        with error_context(f"the drivers' {name}"):
            attributes[name] = _text(name, value)
    return attributes


def _text(name: str, value: object) -> str:
    """Spell a value in one way, so that equal drivers are recorded alike."""
    if name in _SUMO_DEFAULTS:
        return f"{amount(value, zero=name == 'minGap'):.12g}"
    if isinstance(value, bool):
        return str(value).lower()
    try:
        return f"{number(value):.12g}"
    except InputError:
        # SUMO only warns of some values that it cannot read, so its schema decides.
        if _known_attributes()[name] or not isinstance(value, str) or not value.isprintable():
            raise
        return value


@cache
def _known_attributes() -> dict[str, bool]:
    """The attributes of a vehicle type in SUMO's schema, and whether each is a number."""
    schema = ElementTree.parse(sumo_home() / "data/xsd/types/route.xsd")
    is_number = {}
    for attribute in schema.findall("{*}complexType[@name='vTypeBaseType']/{*}attribute"):
        name = attribute.attrib["name"]
        kind = attribute.get("type", "").lower()
        if name not in ("id", "refId", "probability"):
            is_number[name] = "float" in kind and "distribution" not in kind
    return is_number
