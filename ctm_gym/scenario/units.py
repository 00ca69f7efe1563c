"""Parse numbers and quantities with units into metres, seconds and vehicles."""

import math
import re

from ..errors import InputError, join_names

_MILE, _FOOT, _HOUR = 1609.344, 0.3048, 3600.0

UNITS: dict[str, dict[str, float]] = {
    "length": {"m": 1.0, "km": 1000.0, "ft": _FOOT, "mi": _MILE},
    "time": {"s": 1.0, "min": 60.0, "h": _HOUR},
    "speed": {"km/h": 1000.0 / _HOUR, "mph": _MILE / _HOUR, "m/s": 1.0, "ft/s": _FOOT},
    "flow": {"veh/h": 1 / _HOUR, "veh/min": 1 / 60.0, "veh/s": 1.0},
    "density": {"veh/km": 1e-3, "veh/mi": 1 / _MILE, "veh/m": 1.0, "veh/ft": 1 / _FOOT},
    "diffusivity": {"km2/h": 1e6 / _HOUR, "km²/h": 1e6 / _HOUR, "m2/s": 1.0},
}

_CAR_UNITS = "pc pcs pcu pcus pce pkw-e uvp pae"  # passenger car units, which count as vehicles
_SYNONYMS = {
    "m": "meter meters metre metres",
    "ft": "foot feet",
    "mi": "mile miles",
    "s": "sec secs second seconds",
    "min": "mins minute minutes",
    "h": "hr hrs hour hours std u",
    "km": "kilometer kilometers kilometre kilometres kms",
    "veh": f"cars vehs vehicle vehicles v vh véh kfz fz mvt vtg {_CAR_UNITS}",
    "km/h": "kph kmh kmph",
    "mph": "mi/h",
    "veh/h": "vph pcph pcuph",
    "veh/km": "vpk vpkm",
    "veh/mi": "vpmi",
    "ft/s": "fps",
}
_SPELLINGS = {word: unit for unit, words in _SYNONYMS.items() for word in words.split()}
PER_LANE = re.compile(r"(/|per\s+)\s*(lane|ln|fs)\b|(?<=ph)pl\b", re.IGNORECASE)
ALL_LANES = re.compile(r",?\s*total\b,?", re.IGNORECASE)
_LEAST_AMOUNT, _GREATEST_AMOUNT = 1e-9, 1e12
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_QUANTITY = re.compile(rf"({_NUMBER})\s*([^\d\s.,:].*)?")


def number(value: object) -> float:
    """A finite number, given as a number or as text."""
    text = str(value).strip()
    if not re.fullmatch(_NUMBER, text) or not math.isfinite(float(text)):
        raise InputError(f"expected a number, found {_describe(value)}")
    return float(text)


def fraction(value: object) -> float:
    """A number, a fraction such as ``2/3``, or a percentage."""
    if str(value).strip().endswith("%"):
        return number(str(value).strip()[:-1]) / 100
    numerator, slash, denominator = str(value).partition("/")
    try:
        return number(numerator) / number(denominator) if slash else number(value)
    except (InputError, ZeroDivisionError):
        raise InputError(
            f"expected a number or a fraction such as 2/3, found {_describe(value)}"
        ) from None


def unit_name(unit: object) -> str:
    """The spelling of a unit that `UNITS` has."""
    parts = re.split(r"/|\bper\b", str(unit).lower())
    words = ["".join(part.split()).rstrip(".") for part in parts]
    name = "/".join(_SPELLINGS.get(word, word) for word in words)
    return _SPELLINGS.get(name, name)


def unit_size(unit: object, dimension: str) -> float:
    """The size of one `unit` of `dimension` in metres, seconds and vehicles."""
    name = unit_name(unit)
    if name not in UNITS[dimension]:
        raise InputError(
            f"{unit!r} is not a unit of {dimension}. Use {join_names(UNITS[dimension])}."
        )
    return UNITS[dimension][name]


def is_unit(text: str) -> bool:
    """Whether a text is a unit of any dimension, for one lane or for all."""
    name = unit_name(ALL_LANES.sub("", PER_LANE.sub("", text)))
    is_count = re.fullmatch(r"veh(/(interval|[1-9]\d*-?[a-z]+))?", name)
    return bool(is_count) or any(name in units for units in UNITS.values())


def is_in_car_units(unit: str) -> bool:
    """Whether a unit counts passenger car equivalents."""
    return re.split(r"/| |p?h", unit.strip().lower())[0] in _CAR_UNITS.split()


def quantity(value: object, dimension: str) -> float:
    """A number with its unit, such as ``"1.2 km"``, in metres, seconds and vehicles."""
    units = join_names(UNITS[dimension])
    match = _QUANTITY.fullmatch(str(value).strip())
    if not match:
        raise InputError(
            f"expected a {dimension} with its unit ({units}), found {_describe(value)}"
        )
    digits, unit = match.groups()
    if not unit:
        raise InputError(f"{digits} has no unit. Add one of {units}.")
    return number(number(digits) * unit_size(unit, dimension))  # The product can overflow.


def inflow_unit(unit: object) -> float | None:
    """The size of a unit of flow, or None for ``veh``: the vehicles in each interval."""
    counted, _, span = unit_name(unit).partition("/")
    if counted in ("veh", "count", "counts") and span in ("", "interval"):
        return None
    if counted == "veh" and re.match("[1-9]", span):
        return 1 / quantity(span.replace("-", ""), "time")
    return unit_size(unit, "flow")


def _describe(value: object) -> str:
    """Describe a rejected value for an error message."""
    if isinstance(value, list | dict):
        return "a list" if isinstance(value, list) else "a mapping"
    if re.search(r"\d,\d", str(value)):
        return f"{value!r} (write numbers with a decimal point and no thousands separator)"
    return repr(value) if value != "" else "nothing"


def amount(value: object, dimension: str | None = None, *, zero: bool = True) -> float:
    """A number or a quantity that is not negative, and not zero unless `zero` allows it."""
    size = quantity(value, dimension) if dimension else number(value)
    if size < 0 or (size == 0 and not zero):
        raise InputError(f"must be {'zero or more' if zero else 'above zero'}, not {value}")
    if size > _GREATEST_AMOUNT or (size < _LEAST_AMOUNT and not zero):
        raise InputError(f"{value} is implausibly large or small")
    return size


def count(value: object) -> float:
    """A plain number that is not negative."""
    return amount(value)


def ratio(value: object) -> float:
    """A number or a fraction from 0 to 1."""
    share = fraction(value)
    if not 0 <= share <= 1:
        raise InputError(f"a turning ratio must lie between 0 and 1, not {value}")
    return share
