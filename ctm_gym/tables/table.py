"""Read a user's table: find its header row, and parse its times and its numbers in any locale."""

import re
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import TypeVar

from ..errors import InputError, LocatedError, join_names, suggestion
from ..scenario.units import UNITS, quantity
from .clock import clock, start_and_interval
from .sheets import WORKBOOK, Row, candidate_parses

_Value = TypeVar("_Value")

TIME_HEADERS = (
    "time",
    "time of day",
    "start",
    "start time",
    "timestamp",
    "date time",
    "datetime",
    "date and time",
    "interval",
    "period",
    "interval start",
    "time period",
    "start of interval",
)
_MAX_TITLE_ROWS = 50
_BRACKETS = re.compile(r"[(\[]([^()\[\]]*)[)\]]\s*$")
_CLOCK = re.compile(r"\d:\d\d|\d\s*[ap]m\b", re.IGNORECASE)
_SUMMARY = re.compile(r"(grand |sub)?(total|sum|average|mean)s?:?", re.IGNORECASE)
_NUMBER = re.compile(r"[-+]?\d[\d.,]*(?:[ ']\d{3}(?!\d)[\d.,]*)*")


def normalize_header(header: str) -> str:
    """A header without its case, its spacing or its unit in brackets."""
    name = _BRACKETS.sub("", header.strip().removeprefix("'"))
    return " ".join(re.sub(r"[-_/]", " ", name).casefold().split())


def unit_of(header: str) -> str:
    """The unit in brackets at the end of a header, or an empty string."""
    found = _BRACKETS.search(header)
    return found[1].strip() if found else ""


class Table:
    """The rows of a file below its header row, which is the row that has one of `keys`.

    Attributes:
        header: the column headers, as typed.
        lines: the line number of each row that is not empty.
    """

    def __init__(
        self,
        path: Path,
        keys: Collection[str],
        sheet: str | None = None,
        name: Callable[[str], str] = normalize_header,
    ) -> None:
        self.path, self._name = path, name
        self._delimiter, rows = self._rows_from_header({name(key) for key in keys}, keys, sheet)
        self.header = rows[0][1]
        while not self.header[-1]:
            self.header.pop()
        self._rows = [
            (line, cells)
            for line, cells in rows[1:]
            if any(cells[1:]) or (any(cells) and not cells[0].startswith("# "))
        ]
        self.lines = [line for line, _ in self._rows]
        if not self._rows:
            raise InputError(f"{path}, line {rows[0][0]}: there are no rows below the header")
        self._blank = [
            line for line, cells in rows if not any(cells) and self.lines[0] < line < self.lines[-1]
        ]
        self._double_spaced = all(b - a == 2 for a, b in pairwise([rows[0][0], *self.lines]))
        for row, (_, cells) in enumerate(self._rows):
            with self.errors_at(row):
                if any(cells[len(self.header) :]):
                    raise InputError(
                        f"the row has {len(cells)} fields, but the header has {len(self.header)}"
                    )
                if _SUMMARY.fullmatch(label := next(filter(None, cells))):
                    raise InputError(f"{label!r} is a summary of other rows. Delete the row.")

    def _rows_from_header(
        self, names: set[str], keys: Collection[str], sheet: str | None
    ) -> tuple[str, list[Row]]:
        likeliest: list[str] = []
        tables = []
        for delimiter, rows in candidate_parses(self.path, sheet):
            top = [
                (index, cells)
                for index, (_, cells) in enumerate(rows[:_MAX_TITLE_ROWS])
                if any(cells)
            ]
            found = [(index, cells) for index, cells in top if names & set(map(self._name, cells))]
            if found:  # a title may mention a header, but has fewer cells
                tables.append(rows[max(found, key=lambda each: sum(map(bool, each[1])))[0] :])
                if delimiter != WORKBOOK:
                    return delimiter, tables[0]
            likeliest = likeliest or max((cells for _, cells in top), key=len, default=[])
        first = next(iter(keys))
        if len(tables) > 1:
            raise InputError(
                f"{self.path}: {len(tables)} sheets have the header {first!r}. Name one ('sheet' "
                "in a series, or --counts-sheet), or hide the others."
            )
        if tables:
            return WORKBOOK, tables[0]
        raise InputError(
            f"{self.path}: no row has the header {first!r}. "
            f"{suggestion(first, likeliest) if likeliest else 'It is empty.'}"
        )

    @contextmanager
    def errors_at(self, row: int | None, column: int | None = None) -> Iterator[None]:
        """Prefix errors raised inside the block with the file, the row's line and the column."""
        try:
            yield
        except InputError as error:
            where = (
                ""
                if row is None
                else f", {'row' if self._delimiter == WORKBOOK else 'line'} {self.lines[row]}"
            )
            where += "" if column is None else f", column {self.header[column]!r}"
            raise InputError(f"{self.path}{where}: {error}") from None

    def find_column(self, *names: str) -> int | None:
        """The index of the column for the first of `names` that the table has, or None."""
        for name in names:
            found = [k for k, title in enumerate(self.header) if title in (name, f"'{name}")]
            found = found or [
                k
                for k, title in enumerate(self.header)
                if normalize_header(title) == " ".join(name.casefold().split())
            ]
            found = found or [
                k for k, title in enumerate(self.header) if self._name(title) == self._name(name)
            ]
            if len(found) > 1:
                raise InputError(f"{self.path}: the column {name!r} appears {len(found)} times")
            if found:
                return found[0]
        return None

    def require_column(self, *names: str) -> int:
        """The index of the column for the first of `names` that the table has, or an error."""
        if (column := self.find_column(*names)) is None:
            raise InputError(
                f"{self.path}: there is no column {names[0]!r}. It has {join_names(self.header)}."
            )
        return column

    def texts(self, column: int | None) -> list[str]:
        """A column's cells as typed, or empty strings if `column` is None."""
        return [
            cells[column] if column is not None and column < len(cells) else ""
            for _, cells in self._rows
        ]

    def values(self, column: int | None, parse: Callable[[str], _Value]) -> list[_Value]:
        """A column's cells, each read by `parse` after its number format is normalised."""
        values = []
        try:
            for text in self.texts(column):
                values.append(parse(self.normalize_number(text)))
        except InputError:
            with self.errors_at(len(values), column):
                raise
        return values

    def normalize_number(self, text: str) -> str:
        """Rewrite the leading number of `text` with a decimal point and no thousands separator."""
        if text.isdigit() or not (match := _NUMBER.match(text)):
            return text
        digits = re.sub(r"[^-+\d.,]", "", match[0])
        mark = _infer_decimal_separator(digits)
        if mark is None and not digits.lstrip("+-").isdigit():
            mark = self._decimal_separator
            if mark is None:
                raise InputError(
                    f"the separator in {match[0]} could be decimal or for thousands. Remove it if "
                    "it is for thousands, or add a digit if it is decimal."
                )
        whole, _, part = digits.partition(mark or ".")
        if not re.fullmatch(r"[-+]?(\d+|\d{1,3}([.,]\d{3})+)", whole):
            return text
        return re.sub("[.,]", "", whole) + (f".{part}" if part else "") + text[match.end() :]

    @cached_property
    def _decimal_separator(self) -> str | None:
        """The decimal separator, inferred from unambiguous numbers or else from the file type."""
        dates = {self.time_column, self.find_column("date", "day")}
        texts = (text for k in range(len(self.header)) if k not in dates for text in self.texts(k))
        numbers = (_NUMBER.fullmatch(text.rstrip("% ")) for text in texts)
        marks = {_infer_decimal_separator(match[0]) for match in numbers if match} - {None}
        if len(marks) == 1 and self._delimiter != WORKBOOK:
            return marks.pop()
        return "." if self._delimiter in (",", WORKBOOK) else None

    def times(self) -> tuple[int, int | None] | None:
        """The first time of day and the seconds between rows, if there is a column of times."""
        return self._times

    @cached_property
    def time_column(self) -> int | None:
        """The first column that holds times of day, or else one with a header such as `time`."""
        first = self._rows[0][1][: len(self.header)]
        clocks = [k for k, text in enumerate(first) if _CLOCK.search(text)]
        real = [k for k in clocks if any(not text.endswith(" 00:00:00") for text in self.texts(k))]
        return (real or clocks)[0] if clocks else self.find_column(*TIME_HEADERS)

    def _clock_texts(self, column: int) -> list[str] | None:
        """A column as times of day, also from ``0730`` or elapsed time; None for row numbers."""
        texts, unit = self.texts(column), unit_of(self.header[column])
        if any(map(_CLOCK.search, texts)):
            return texts
        if unit in UNITS["time"]:
            return self.values(
                column, lambda text: clock(round(abs(quantity(f"{text} {unit}", "time"))))
            )
        if all(re.fullmatch(r"[0-2]\d[0-5]\d", text) for text in texts):
            return [f"{text[:2]}:{text[2:]}" for text in texts]
        is_index = (
            all(map(str.isdecimal, texts))
            and len({int(b) - int(a) for a, b in pairwise(texts)}) < 2
        )
        return None if is_index else texts

    @cached_property
    def _times(self) -> tuple[int, int | None] | None:
        column, date = self.time_column, self.find_column("date", "day")
        if column is None or (texts := self._clock_texts(column)) is None:
            return None
        if date not in (None, column):
            texts = [
                f"{day.removesuffix(' 00:00:00')} {text}".strip()
                for day, text in zip(self.texts(date), texts, strict=True)
            ]
        try:
            return start_and_interval(texts)
        except LocatedError as error:
            with self.errors_at(int(error.place[0]), column):
                raise

    def refuse_gaps(self) -> None:
        """Refuse empty rows, which may be missing intervals in a table without times."""
        if self._blank and not self._double_spaced:
            raise InputError(
                f"{self.path}, line {self._blank[0]}: the row is empty, which may be a gap. Fill "
                "it in, delete it, or add a column 'time'."
            )


def _infer_decimal_separator(digits: str) -> str | None:
    """The decimal separator of a number, or None if its digits alone do not determine it."""
    marks = re.findall("[.,]", digits)
    if len(set(marks)) == 2:
        return str(marks[-1])
    if len(marks) > 1:
        return (
            {".": ",", ",": "."}[marks[0]]
            if re.fullmatch(r"[-+]?\d{1,3}([.,]\d{3})+", digits)
            else None
        )
    return (
        None if not marks or re.fullmatch(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", digits) else str(marks[0])
    )
