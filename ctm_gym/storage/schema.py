"""Format 1 of the scenario file: its keys, and the value that each may take."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from ..errors import InputError, LocatedError, check_choice
from ..scenario.clock import Moment, time_of_day
from ..scenario.diagrams import SHAPES, Diagram, check_points
from ..scenario.links import CapacityChange
from ..scenario.operation import Actuator, Detectors, Incidents, Junction, Meter, SpeedLimit
from ..scenario.units import amount, count, fraction, inflow_unit, number, ratio
from .documents import Section

FORMAT = 1


def _share(value: object) -> float:
    share = fraction(value)
    if not 0 <= share <= 1:
        raise InputError(f"must lie between 0 and 1, not {value}")
    return share


def _range(parse: Callable[[object], float]) -> BeforeValidator:
    """Read one value, or a list of the lowest and the highest."""

    def read(value: object) -> tuple[float, float]:
        texts = value if isinstance(value, list | tuple) else (value, value)
        ends = [parse(text) for text in texts]
        if len(ends) != 2 or ends[0] > ends[1]:
            raise InputError("write a range as [low, high]")
        return ends[0], ends[1]

    return BeforeValidator(read)


def _positive(dimension: str | None) -> BeforeValidator:
    return BeforeValidator(lambda value: amount(value, dimension, zero=False))


def _not_negative(dimension: str) -> BeforeValidator:
    return BeforeValidator(lambda value: amount(value, dimension))


def _flow(value: object) -> float:
    return amount(value, "flow")


def _moment(value: object) -> Moment:
    from ..reading.tables.dates import parse_moment  # only a series from a table has a start

    return parse_moment(value)


def _diagram(value: Any) -> Diagram:
    if isinstance(value, str):
        check_choice("diagram", value, SHAPES)
        return value
    pairs = value if isinstance(value, list | tuple) else [value]
    if not all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in pairs):
        raise InputError(
            "write a diagram's points as [density, flow], such as [20 veh/km, 1800 veh/h]"
        )
    return check_points(tuple((amount(density, "density"), _flow(flow)) for density, flow in pairs))


Name = Annotated[str, Field(min_length=1)]
Number = Annotated[float, BeforeValidator(number)]
Count = Annotated[float, BeforeValidator(count)]
Ratio = Annotated[float, BeforeValidator(ratio)]
Share = Annotated[float, BeforeValidator(_share)]
Period = Annotated[float, _positive("time")]
Flow = Annotated[float, BeforeValidator(_flow)]
ElapsedTime = Annotated[float, _not_negative("time")]


METANET_QUANTITIES = {
    "segment_length": "length",
    "critical_density": "density",
    "jam_density": "density",
    "relaxation_time": "time",
    "anticipation": "diffusivity",
    "density_offset": "density",
    "initial_speed": "speed",
}


class MetanetEntry(Section):
    """A link's parameters in METANET. Densities are for one lane."""

    segment_length: Annotated[float | None, _positive("length")] = None
    critical_density: Annotated[float | None, _positive("density")] = None
    jam_density: Annotated[float | None, _positive("density")] = None
    exponent: Annotated[Number, Field(ge=0.5, le=20)] | None = None
    relaxation_time: Period | None = None
    anticipation: Annotated[float | None, _not_negative("diffusivity")] = None
    density_offset: Annotated[float | None, _positive("density")] = None
    merging: Count | None = None
    lane_drop: Count | None = None
    noncompliance: Share | None = None
    initial_speed: Annotated[float | None, _not_negative("speed")] = None

    def given(self) -> dict[str, float]:
        """The parameters that the entry has."""
        return {key: value for key, value in self if value is not None}


class LinkValues(Section):
    """What a link may give itself or take from `link_defaults`."""

    length: Annotated[float | None, _positive("length")] = None
    lanes: Annotated[float | None, _positive(None)] = None
    free_flow_speed: Annotated[float | None, _positive("speed")] = None
    wave_speed: Annotated[float | None, _positive("speed")] = None
    lane_capacity: Annotated[float | None, _positive("flow")] = None
    lane_jam_density: Annotated[float | None, _positive("density")] = None
    diagram: Annotated[Diagram | None, BeforeValidator(_diagram)] = None
    merge_priority: Annotated[float | None, _positive(None)] = None
    cost_weight: Count | None = None
    overflow_weight: Count | None = None
    metanet: MetanetEntry = MetanetEntry()


class LinkEntry(LinkValues):
    """One of `links`."""

    id: Name
    from_node: Name = Field(alias="from")
    to_node: Name = Field(alias="to")
    storage: Annotated[float | None, _positive(None)] = None
    capacity_drop: Annotated[Share, Field(lt=1)] = 0.0
    posted_speed: Annotated[float | None, _positive("speed")] = None
    design_lane_capacity: Annotated[float | None, _positive("flow")] = None


class SeriesEntry(Section):
    """Values at equal intervals, given in place or as a column of a table."""

    every: Period | None = None
    values: list[float] | None = None
    file: Name | None = None
    column: Name | None = None
    sheet: Name | None = None
    start: Annotated[Moment | None, BeforeValidator(_moment, json_schema_input_type=str)] = None

    @model_validator(mode="after")
    def _check_origin(self) -> Self:
        keys = {key for key in ("values", "file", "column") if getattr(self, key) is not None}
        if keys not in ({"values"}, {"file", "column"}):
            raise InputError("a series needs either 'values', or 'file' and 'column'")
        if self.values is not None and self.every is None:
            raise InputError("the key 'every' is missing")
        if self.values is not None and not (self.sheet is None and self.start is None):
            raise InputError("only a series from a file has a 'sheet' or a 'start'")
        return self


class InflowEntry(SeriesEntry):
    """A series of flows."""

    unit: Annotated[float | None, BeforeValidator(inflow_unit, json_schema_input_type=str)]
    values: list[Count] | None = Field(default=None, min_length=1)


class FactorEntry(SeriesEntry):
    """A series of factors on an inflow."""

    values: list[Count] | None = Field(default=None, min_length=1)


class RatioEntry(SeriesEntry):
    """A series of turning ratios."""

    values: list[Ratio] | None = Field(default=None, min_length=1)


def _or_constant(parse: Callable[[object], float], **keys: str) -> BeforeValidator:
    """Read a constant as a series of one value."""

    def as_series(value: object) -> object:
        if isinstance(value, Mapping):
            return value
        if isinstance(value, list):
            needed = ", ".join(f"{key}: ..." for key in (*keys, "every"))
            raise InputError(f"write a series as {{{needed}, values: [...]}}")
        return {"every": "1 s", "values": [parse(value)], **keys}

    return BeforeValidator(as_series)


class ChangeEntry(Section):
    """One of `capacity_changes`."""

    link: Name
    start: ElapsedTime
    end: ElapsedTime
    capacity: Flow

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.end <= self.start:
            raise InputError(f"the end, {self.end:g} s, is not after the start, {self.start:g} s")
        return self

    def value(self) -> CapacityChange:
        """The change, without its link."""
        return CapacityChange(self.start, self.end, self.capacity)


_ACTUATOR_KEYS = {
    "meter": {"min_rate", "max_rate"},
    "speed_limit": {"min_speed"},
    "junction": {"compliance"},
}


class ActuatorEntry(Section):
    """One of `actuators`."""

    meter: Name | None = None
    speed_limit: Name | None = None
    junction: Name | None = None
    min_rate: Flow = 0.0
    max_rate: Annotated[float | None, _positive("flow")] = None
    min_speed: Annotated[float, _not_negative("speed")] = 0.0
    compliance: Annotated[Share, Field(gt=0)] = 1.0

    @model_validator(mode="after")
    def _check_kind(self) -> Self:
        kinds = [kind for kind in _ACTUATOR_KEYS if getattr(self, kind) is not None]
        if len(kinds) != 1:
            raise InputError("an actuator needs exactly one of meter, speed_limit and junction")
        kind = kinds[0]
        if stray := sorted(self.model_fields_set - {kind, *_ACTUATOR_KEYS[kind]}):
            raise LocatedError(f"a {kind} has no {stray[0]}", (stray[0],))
        return self

    def value(self) -> Actuator:
        """The actuator that this entry describes."""
        if self.meter is not None:
            return Meter(self.meter, self.min_rate, self.max_rate)
        if self.speed_limit is not None:
            return SpeedLimit(self.speed_limit, self.min_speed)
        return Junction(str(self.junction), self.compliance)


class DetectorsEntry(Section):
    """The `detectors`."""

    links: list[Name] = Field(min_length=1)
    noise: Share = 0.0


class IncidentsEntry(Section):
    """The `incidents`."""

    links: list[Name] = Field(min_length=1)
    loss: Annotated[tuple[float, float], _range(_share)]
    duration: Annotated[tuple[float, float], _range(partial(amount, dimension="time"))]

    def value(self) -> Incidents:
        """The `Incidents` that this entry describes."""
        return Incidents(tuple(self.links), self.loss, self.duration)


def _all_is_none(value: object) -> object:
    if isinstance(value, str) and value != "all":
        raise InputError(f"expected 'all', or the entries as in a scenario file, not {value!r}")
    return None if value == "all" else value


_ALL_IS_NONE = BeforeValidator(_all_is_none)


class Operation(Section):
    """The keys that an environment's arguments can replace."""

    actuators: Annotated[
        Annotated[list[ActuatorEntry], Field(min_length=1)] | None, _ALL_IS_NONE
    ] = None
    control_interval: Period | None = None
    detectors: Annotated[DetectorsEntry | None, _ALL_IS_NONE] = None

    def operation(self) -> dict[str, Any]:
        """The fields of a Scenario, for the keys that are given."""
        detectors = self.detectors
        values = {
            "actuators": self.actuators and tuple(entry.value() for entry in self.actuators),
            "control_interval": self.control_interval,
            "detectors": detectors and Detectors(tuple(detectors.links), detectors.noise),
        }
        return {key: value for key, value in values.items() if key in self.model_fields_set}


class TrafficKeys(Section):
    """The keys that a day can replace."""

    inflows: dict[Name, Annotated[InflowEntry, _or_constant(_flow, unit="veh/s")]] = Field(
        default_factory=dict
    )
    turning_ratios: dict[Name, dict[Name, Annotated[RatioEntry, _or_constant(ratio)]]] = Field(
        default_factory=dict
    )
    initial_vehicles: dict[Name, Count] = Field(default_factory=dict)


class DayEntry(TrafficKeys):
    """One of `days`."""

    use: Literal["training", "evaluation"]
    capacity_changes: list[ChangeEntry] | None = None


class ScenarioFile(Operation, TrafficKeys):
    """A whole scenario file."""

    format: str
    name: Name | None = None
    description: str = ""
    time_step: Period
    duration: Period
    start_time: Annotated[int | None, BeforeValidator(time_of_day, json_schema_input_type=str)] = (
        None
    )
    link_defaults: LinkValues = LinkValues()
    links: list[LinkEntry] = Field(min_length=1)
    inflow_factors: dict[Name, Annotated[FactorEntry, _or_constant(count)]] = Field(
        default_factory=dict
    )
    capacity_changes: list[ChangeEntry] = Field(default_factory=list)
    incidents: IncidentsEntry | None = None
    perturbation: dict[Name, str | list[str]] = Field(default_factory=dict)
    days: dict[Name, DayEntry] = Field(default_factory=dict)
    coordinates: dict[Name, tuple[Number, Number]] = Field(default_factory=dict)

    @model_validator(mode="before")
    @classmethod
    def _check_format(cls, data: Any) -> Any:
        # This runs first, so that a later format is reported as such and not as unknown keys.
        if not isinstance(data, Mapping):
            raise InputError(
                f"not a scenario file, which starts with 'format: {FORMAT}'. "
                "To convert another kind of file, use 'ctm-gym import'."
            )
        if str(data.get("format", FORMAT)) != str(FORMAT):
            raise LocatedError(
                f"this version of ctm-gym reads format {FORMAT}, not {data['format']!r}. "
                "A later format needs a later ctm-gym.",
                ("format",),
            )
        return {key: value for key, value in data.items() if value not in ("", None)}
