"""Read a CSV or xlsx file as rows of text, however it was saved."""

import csv
import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..errors import InputError, suggestion
from ..files import MAX_BYTES, read_bytes, read_text

Row = tuple[int, list[str]]
"""A row's line number, and its cells."""

MAX_CELLS = 20_000_000
# Maps no-break spaces, and the full-width characters of East Asian keyboards, to ASCII.
_TO_ASCII = {0xA0: 32, 0x202F: 32, 0x3000: 32} | {
    code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)
}
WORKBOOK = "xlsx"  # stands in for the delimiter


def is_workbook(path: Path) -> bool:
    """Whether the file's name says that it is an Excel workbook."""
    return path.suffix.lower() in (".xlsx", ".xlsm")


def candidate_parses(path: Path, sheet: str | None = None) -> Iterator[tuple[str, list[Row]]]:
    """Yield (delimiter or `WORKBOOK`, rows) for each way to parse the file, likeliest first."""
    if is_workbook(path):
        yield from ((WORKBOOK, rows) for rows in _sheets(path, sheet))
        return
    if path.suffix.lower() in (".xls", ".ods", ".numbers"):
        raise InputError(f"{path}: this format is not supported; save it as .xlsx or .csv")
    text = re.sub(r"\r+\n?", "\n", read_text(path)).translate(_TO_ASCII)
    sample = re.sub(r'"[^"\n]*"', "", text[:20_000])
    # Decimal commas can outnumber the real delimiter, so the other candidates count triple.
    for delimiter in sorted(
        "\t;,|", key=lambda each: -sample.count(each) * (1 + 2 * (each != ","))
    ):
        reader = csv.reader(
            io.StringIO(text), delimiter=delimiter, skipinitialspace=delimiter != "\t"
        )
        try:
            yield delimiter, [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
        except csv.Error as error:
            raise InputError(f"{path}, line {reader.line_num}: {error}") from None


def _sheets(path: Path, wanted: str | None) -> list[list[Row]]:
    import openpyxl  # which reads XML through defusedxml

    data = io.BytesIO(read_bytes(path))
    try:
        with zipfile.ZipFile(data) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
                raise InputError(f"it unpacks to more than {MAX_BYTES // 10**6} MB")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # they concern styles and extensions, which are unused
            book = openpyxl.load_workbook(data, read_only=True, data_only=True)
            formulas = openpyxl.load_workbook(io.BytesIO(data.getvalue()), read_only=True)
            names = [each.title for each in book.worksheets]
            chosen = [name for name in names if book[name].sheet_state == "visible"]
            if wanted is not None:
                chosen = [name for name in names if name.casefold() == wanted.casefold()]
            if not chosen:
                raise InputError(f"it has no sheet {wanted!r}. {suggestion(wanted, names)}")
            return [_rows(book[name], formulas[name]) for name in chosen]
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except Exception as error:  # a damaged workbook can fail in any way
        raise InputError(f"{path}: not a readable xlsx workbook ({error!r})") from None


def _rows(sheet: Any, formulas: Any) -> list[Row]:
    sheet.reset_dimensions()
    formulas.reset_dimensions()
    rows, count = [], 0
    for line, (cells, typed) in enumerate(
        zip(sheet.iter_rows(), formulas.iter_rows(), strict=True), 1
    ):
        for cell, source in zip(cells, typed, strict=True):
            if source.data_type == "f" and cell.value is None and cell.data_type == "n":
                raise InputError(
                    f"the formula in {sheet.title}!{source.coordinate} has no value. Open the "
                    "workbook and save it."
                )
        if (count := count + len(cells) + 1) > MAX_CELLS:
            raise InputError(f"a sheet has more than {MAX_CELLS:,} cells")
        rows.append((line, [_cell_text(cell.value, cell.number_format or "") for cell in cells]))
    return rows


def _cell_text(value: object, style: str) -> str:
    """A cell as the user sees it, but with all its digits."""
    if isinstance(value, datetime.time):
        value = datetime.timedelta(
            hours=value.hour, minutes=value.minute, seconds=value.second + value.microsecond / 1e6
        )
    if isinstance(value, datetime.datetime):
        if value.year > 1900:
            return f"{value + datetime.timedelta(seconds=0.5):%Y-%m-%d %H:%M:%S}"
        value = value - datetime.datetime(1899, 12, 31)  # a time that was filled in past midnight
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, int | float) and "%" in style:
        return f"{value * 100:.12g}%"
    if isinstance(value, int) and re.fullmatch("0+", style):
        return f"{value:0{len(style)}}"
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return "" if value is None else str(value).translate(_TO_ASCII).strip()
