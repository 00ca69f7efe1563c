"""Read the CSV files that hold a scenario's long series."""

import csv
import io
import re
from collections.abc import Callable
from pathlib import Path

from ..errors import InputError, suggestion
from ..files import read_text

_SUMMARY = re.compile(r"(grand |sub)?(total|sum|average|mean)s?\b", re.IGNORECASE)


class Table:
    """A CSV file with one header row, one column per series and one row per interval."""

    def __init__(self, path: Path) -> None:
        self._path = path
        text = read_text(path)
        first = next((line for line in text.splitlines() if line.strip()), "")
        self._delimiter = max(",;\t", key=re.sub(r'"[^"]*"', "", first).count)
        reader = csv.reader(io.StringIO(text, newline=""), delimiter=self._delimiter)
        try:
            rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
        except csv.Error as error:
            raise InputError(f"{path}, line {reader.line_num}: {error}") from None
        filled = [index for index, (_, cells) in enumerate(rows) if any(cells)]
        if len(filled) < 2:
            raise InputError(f"{path}: expected a header row with rows of values below it")
        self._header = rows[filled[0]][1]
        # An empty row between values stays, as a gap: to skip it would move all later values.
        self._rows = rows[filled[1] : filled[-1] + 1]
        for line, cells in self._rows:
            if label := next(filter(_SUMMARY.match, cells), None):
                raise InputError(f"{path}, line {line}: {label!r} is no interval. Delete the row.")

    def column(self, name: str, parse: Callable[[object], float]) -> tuple[float, ...]:
        """The values under the header `name`, each read by `parse`."""
        index = self._find(name)
        values = []
        for line, cells in self._rows:
            try:
                if any(cells) and len(cells) != len(self._header):
                    raise InputError(
                        f"the row has {len(cells)} fields, but the header has {len(self._header)}"
                    )
                values.append(parse(cells[index] if any(cells) else ""))
            except InputError as error:
                raise InputError(f"{self._path}, line {line}, column {name!r}: {error}") from None
        return tuple(values)

    def _find(self, name: str) -> int:
        found = [k for k, title in enumerate(self._header) if title in (name, f"'{name}")] or [
            k for k, title in enumerate(self._header) if title.casefold() == name.casefold()
        ]
        if not found:
            raise InputError(
                f"{self._path}: its first row has no column {name!r}. "
                + suggestion(name, self._header)
            )
        if len(found) > 1:
            raise InputError(f"{self._path}: the column {name!r} appears {len(found)} times")
        return found[0]
