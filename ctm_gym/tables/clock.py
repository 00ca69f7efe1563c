"""Read times of day, and the even spacing of a column of them."""

import datetime
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise

from ..errors import InputError, LocatedError

DAY = 86_400
_TIME = re.compile(
    r"""(?:(?P<date>.*?\d.*?)[ T,]+)??
    (?P<hour>\d{1,4}) (?::(?P<minute>[0-5]\d) (?::(?P<second>[0-5]\d)(?:[.,]0+)?)? )?
    \s* (?:(?P<half>[ap])\.?\s?m\.?)?
    (?: \s*(?:-|–|to)\s*(?P<end>\d{1,2}):\d\d(?::\d\d)?\s*(?:(?P<end_half>[ap])m)?  # of an interval
      | Z | [-+]\d\d:?\d\d )?
    """,
    re.IGNORECASE | re.VERBOSE,
)
_DATE_FORMATS = (
    "%Y %m %d",
    "%m %d %Y",
    "%d %m %Y",
    "%m %d %y",
    "%d %m %y",
    "%d %b %Y",
    "%d %b %y",
    "%b %d %Y",
)


def _parse_timestamp(text: str) -> tuple[str, int]:
    """Parse a timestamp into its date (as text, possibly empty) and seconds since midnight."""
    match = _TIME.fullmatch(" ".join(text.split()))
    if not match or not (match["minute"] or match["half"]):
        raise InputError(f"expected a time of day such as 15:00, found {text!r}")
    hour = int(match["hour"])
    if match["half"]:
        if not 1 <= hour <= 12:
            raise InputError(f"{text!r} is not a time on a 12-hour clock")
        hour = hour % 12 + 12 * (match["half"].lower() == "p")
    elif match["end_half"]:  # 11:45-12:00 PM starts before noon
        end = int(match["end"]) % 12 + 12 * (match["end_half"].lower() == "p")
        hour = (end - (end - hour) % 12) % 24
    return match["date"] or "", hour * 3600 + int(match["minute"] or 0) * 60 + int(
        match["second"] or 0
    )


def time_of_day(value: object) -> int:
    """Seconds since midnight for ``15:00``, ``15:00:30`` or ``3:00 PM``."""
    date, seconds = _parse_timestamp(str(value))
    if date:
        raise InputError(f"expected a time of day such as 15:00, found {value!r}")
    return seconds


def clock(seconds: int) -> str:
    """Format seconds since midnight as ``15:00`` or ``15:00:30``."""
    text = f"{seconds // 3600:02}:{seconds // 60 % 60:02}"
    return f"{text}:{seconds % 60:02}" if seconds % 60 else text


def start_and_interval(texts: Sequence[str]) -> tuple[int, int | None]:
    """The first time and the seconds between times, which may have dates and pass midnight.

    The `place` of a `LocatedError` is the index of the offending text.
    """
    timestamps = []
    for index, text in enumerate(texts):
        try:
            timestamps.append(_parse_timestamp(text))
        except InputError as error:
            raise LocatedError(str(error), (index,)) from None
    gaps = [(later - earlier) % DAY for (_, earlier), (_, later) in pairwise(timestamps)]
    counts = Counter(gaps)
    usual = min(counts, key=lambda gap: (gap == 0, -counts[gap], gap), default=None)
    for index, gap in enumerate(gaps, 1):
        (before, earlier), (date, later) = timestamps[index - 1 : index + 1]
        pair = f"{texts[index]!r} follows {texts[index - 1]!r}"
        if gap == 0:
            raise LocatedError(f"{pair}: a time is given twice", (index,))
        if gap > DAY / 2:
            raise LocatedError(
                f"{pair}: the times must run forward, on a 24-hour clock or with AM and PM",
                (index,),
            )
        if gap != usual or (before and date and not _days_apart(before, date, later < earlier)):
            raise LocatedError(
                f"{pair}, but the rows are {usual} s apart: there is a gap", (index,)
            )
    return timestamps[0][1], usual


def _days_apart(before: str, date: str, days: int) -> bool:
    """Whether some order of day and month puts `date` exactly `days` days after `before`."""
    if not days:
        return before == date
    found = []
    for style in _DATE_FORMATS:
        with suppress(ValueError):
            first, second = (
                datetime.datetime.strptime(re.sub(r"\W+", " ", each), style)
                for each in (before, date)
            )
            found.append((second - first).days)
    return days in found if found else before != date
