"""What every reader of another format gives and takes."""

from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from ..errors import InputError, error_context, join_names
from ..scenario.units import quantity, unit_size

JAM_DENSITY = 0.125  # veh/m in a lane, where a file gives none


@dataclass
class Imported:
    """A file's content in the keys of format 1, but that a series' `every` is whole seconds."""

    description: str = ""
    links: list[dict[str, Any]] = field(default_factory=list)
    inflows: dict[str, dict[str, Any]] = field(default_factory=dict)
    turning_ratios: dict[str, dict[str, dict[str, Any]]] = field(default_factory=dict)
    coordinates: dict[str, list[float]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    origin: int = 0  # the time of day at which the series start
    duration: int | None = None  # s, where the series do not tell it
    metered: bool = (
        True  # a freeway, whose on-ramps get meters; a network may run on past its trips
    )


@dataclass(frozen=True)
class ImportOptions:
    """What a format leaves open. `import_scenario` explains each."""

    counts: Path | None = None
    counts_sheet: str | None = None
    count_unit: str | None = None
    length_unit: str | None = None
    speed_unit: str | None = None
    time_unit: str | None = None
    lane_capacity: str | None = None
    free_flow_speed: str | None = None
    inflows: dict[str, str] | None = None
    period: str | None = None
    profile: tuple[float, ...] | None = None
    demand_scale: float | None = None
    destination: str | None = None

    def allow(self, kind: str, *names: str) -> None:
        """Refuse all but `names`, which would otherwise be ignored in silence."""
        given = [each.name for each in fields(self) if getattr(self, each.name) is not None]
        if others := [option(name) for name in given if name not in names]:
            raise InputError(f"{kind} takes no {join_names(others)}")

    def size(self, name: str, dimension: str) -> float | None:
        """The unit or quantity `name` in metres, seconds and vehicles, if it is given."""
        if (text := getattr(self, name)) is None:
            return None
        with error_context(option(name)):
            value = (
                unit_size(text, dimension) if name.endswith("unit") else quantity(text, dimension)
            )
        if value <= 0:
            raise InputError(f"{option(name)} must be above zero")
        return value


def option(name: str) -> str:
    """How the command line spells a hint."""
    return "--inflow" if name == "inflows" else f"--{name.replace('_', '-')}"


def triangle(speed: float, lane_capacity: float, jam: float | None = None) -> dict[str, str]:
    """A link's diagram, with the wave speed that joins its capacity to its jam density."""
    critical = lane_capacity / speed
    jam = jam or max(JAM_DENSITY, 2 * critical)
    if jam <= critical:
        raise InputError(
            f"the jam density must exceed capacity over speed, {critical * 1000:.0f} veh/km"
        )
    return {
        "free_flow_speed": f"{speed * 3.6:.12g} km/h",
        "wave_speed": f"{lane_capacity / (jam - critical) * 3.6:.12g} km/h",
        "lane_capacity": f"{lane_capacity * 3600:.12g} veh/h",
        "lane_jam_density": f"{jam * 1000:.12g} veh/km",
    }


JAM_NOTE = (
    f"No jam density was given: it is {JAM_DENSITY * 1000:g} veh/km a lane, or twice the critical "
    "density if that is more. Wave speeds follow from it."
)
