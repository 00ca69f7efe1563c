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
}

_SPELLINGS = {
    word: unit
    for unit, words in {
        "m": "meter meters metre metres",
        "ft": "foot feet",
        "mi": "mile miles",
        "s": "sec secs second seconds",
        "min": "mins minute minutes",
        "h": "hr hrs hour hours",
        "km": "kilometer kilometers kilometre kilometres kms",
        "veh": "cars vehs vehicle vehicles",
        "km/h": "kph kmh kmph",
        "mph": "mi/h",
        "veh/h": "vph",
        "ft/s": "fps",
    }.items()
    for word in words.split()
}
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


def unit_size(unit: object, dimension: str) -> float:
    """The size of one `unit` of `dimension` in metres, seconds and vehicles."""
    words = ["".join(word.split()) for word in re.split(r"/|\bper\b", str(unit).lower())]
    name = "/".join(_SPELLINGS.get(word, word) for word in words)
    name = _SPELLINGS.get(name, name)
    if name not in UNITS[dimension]:
        raise InputError(
            f"{unit!r} is not a unit of {dimension}. Use {join_names(UNITS[dimension])}."
        )
    return UNITS[dimension][name]


def quantity(value: object, dimension: str) -> float:
    """A number with its unit, such as ``"1.2 km"``, in metres, seconds and vehicles."""
    units = join_names(UNITS[dimension])
    match = _QUANTITY.fullmatch(str(value).strip())
    if not match:
        raise InputError(
            f"expected a {dimension} with its unit ({units}), found {_describe(value)}"
        )
    if not match[2]:
        raise InputError(f"{match[1]} has no unit. Add one of {units}.")
    return number(number(match[1]) * unit_size(match[2], dimension))


def inflow_unit(unit: object) -> float | None:
    """The size of a unit of flow, or None for ``veh``: the vehicles in each interval."""
    if re.fullmatch(
        r"(veh|vehs|vehicles|cars|count|counts)(\s*(/|per)\s*interval)?", str(unit).strip().lower()
    ):
        return None
    if spanned := re.fullmatch(
        r"(?:veh\w*|cars)\s*(?:/|per)\s*([1-9].*)", str(unit).strip().lower()
    ):
        return 1 / quantity(spanned[1], "time")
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
    if size and not 1e-9 * (not zero) <= size <= 1e12:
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
