"""The settings of a perturbation: their names, units and limits."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, check_choice, error_context
from ..scenario.network import Scenario
from ..scenario.units import number, quantity

Value = float | str
PerturbationLike = Mapping[str, Value | Sequence[Value]]
Range = tuple[float, float]

NOMINAL: dict[str, float] = {"incident": 0}
"""The settings that leave nothing to chance, even on a road with incidents of its own."""

_LARGE = 1e9


class _Rule(NamedTuple):
    least: float
    most: float
    unit: str
    dimension: str | None = None


RULES = {
    "scale": _Rule(0, _LARGE, "× nominal inflow"),
    "offset": _Rule(-_LARGE, _LARGE, "veh per step", "flow"),
    "noise": _Rule(0, _LARGE, "relative standard deviation"),
    "noise_time": _Rule(0, _LARGE, "s", "time"),
    "shift": _Rule(-_LARGE, _LARGE, "s", "time"),
    "surge": _Rule(0, _LARGE, "share of inflow added"),
    "surge_duration": _Rule(0, _LARGE, "s", "time"),
    "initial": _Rule(0, _LARGE, "veh per cell"),
    "incident": _Rule(0, 1, "share of capacity lost"),
    "incident_duration": _Rule(0, _LARGE, "s", "time"),
}


class Perturbation(NamedTuple):
    """The range from which each episode draws each setting, in the units of `RULES`.

    The order of the fields is part of what a seed means: add new ones at the end, with a
    default that has no effect.
    """

    scale: Range
    offset: Range
    noise: Range
    noise_time: Range
    shift: Range
    surge: Range
    surge_duration: Range
    initial: Range
    incident: Range
    incident_duration: Range

    @property
    def is_random(self) -> bool:
        """Whether the seed has any say in an episode."""
        drawn = (self.noise, self.surge, self.initial, self.incident)
        return any(high > 0 for _, high in drawn) or any(low != high for low, high in self)


def parse_perturbation(settings: PerturbationLike | None, scenario: Scenario) -> Perturbation:
    """Check the user's settings and fill in the defaults, which include the road's incidents."""
    if settings is None:
        settings = {}
    if not isinstance(settings, Mapping):
        raise InputError(f"a perturbation is a mapping such as {{'noise': 0.2}}, not {settings!r}")
    passing = scenario.duration / 10
    defaults = dict.fromkeys(RULES, 0.0) | {
        "scale": 1.0,
        "noise_time": 60.0,
        "surge_duration": passing,
        "incident_duration": passing,
    }
    ranges = {name: (value, value) for name, value in defaults.items()}
    ranges |= Perturbation._field_defaults
    if own := scenario.incidents:
        ranges |= {"incident": own.loss, "incident_duration": own.duration}
    for name, value in settings.items():
        check_choice("perturbation", name, RULES)
        parent = name.partition("_")[0]
        if parent not in settings and ranges[parent] == (0, 0):
            raise InputError(f"perturbation {name} does nothing without {parent}")
        with error_context(f"perturbation {name}"):
            ranges[name] = _range(value, RULES[name], scenario.time_step)
    return Perturbation(**ranges)


def plain_values(value: Any) -> Any:
    """Replace NumPy's arrays and scalars, at any depth, with lists and plain numbers."""
    if isinstance(value, dict):
        return {key: plain_values(each) for key, each in value.items()}
    if isinstance(value, np.ndarray):
        return [plain_values(each) for each in value] if value.ndim else plain_values(value[()])
    if type(value) in (list, tuple):
        return type(value)(map(plain_values, value))
    if isinstance(value, np.floating):
        return float(str(value))
    return value.item() if isinstance(value, np.generic) else value


def _range(value: object, rule: _Rule, time_step: float) -> Range:
    value = plain_values(value)
    ends = value if isinstance(value, list | tuple) else (value, value)
    if len(ends) != 2:
        raise InputError(f"a range has two ends, low and high, not {len(ends)}")
    low, high = (_value(end, rule, time_step) for end in ends)
    if low > high:
        raise InputError(f"a range goes from low to high, not from {ends[0]} to {ends[1]}")
    return low, high


def _value(value: object, rule: _Rule, time_step: float) -> float:
    try:
        amount = number(value)
    except InputError:
        if rule.dimension is None:
            raise
        amount = quantity(value, rule.dimension) * (time_step if rule.dimension == "flow" else 1)
    if amount < rule.least:
        raise InputError(f"must be at least {rule.least:g}, not {value}")
    if amount > rule.most:
        raise InputError(f"must be at most {rule.most:g} ({rule.unit}), not {value}")
    return amount
