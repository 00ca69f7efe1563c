"""A corridor's table of counts by time of day."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError, join_names, suggestion
from ...scenario.series import Floats
from ...scenario.units import count, inflow_unit, quantity, ratio
from ...tables.table import TIME_HEADERS, Table, normalize_header, unit_of
from .sections import Ramp

_NO, _YES = {"", "-", "–", "0", "no", "n", "none", "false"}, {"yes", "y", "x", "1", "true"}


class Counts:
    """The table of counts, with a record of which columns have been used."""

    def __init__(self, path: Path, sheet: str | None, unit: str | None) -> None:
        self.table, self._unit = Table(path, [*TIME_HEADERS, "date"], sheet), unit
        origin, every = self.table.times() or (0, None)
        if every is None:
            raise InputError(f"{path}: it needs two or more rows, with times such as 7:30")
        self.origin, self.every = origin, every
        self._used = {self.table.time_column, self.table.find_column("date", "day")}

    def series(self, values: Floats, **keys: str) -> dict[str, Any]:
        """A series with a value for each row."""
        return {**keys, "every": self.every, "values": [float(f"{value:.12g}") for value in values]}

    def flows(self, column: int, mainline: Floats | None = None) -> Floats:
        """A column in veh/s. An off-ramp's may be a share of the `mainline`."""
        table, unit = self.table, unit_of(self.table.header[column])
        if column in self._used:
            raise InputError(f"the counts of {table.header[column]!r} are used twice")
        self._used.add(column)
        percent = unit == "%" or all(text.endswith("%") for text in table.texts(column))
        if mainline is not None and (percent or unit.lower() == "share"):
            return mainline * table.values(
                column, lambda text: ratio(text.rstrip("%") + "%" * percent)
            )
        with table.errors_at(None, column):
            if not (unit := unit or self._unit or ""):
                raise InputError(
                    "it has no unit. Add '(veh/h)' for rates or '(veh)' for the vehicles in each "
                    "interval to its header, or pass --count-unit."
                )
            size = inflow_unit(unit) or 1 / self.every
        flows = np.array(table.values(column, count)) * size
        for row in (
            np.flatnonzero(flows > mainline * (1 + 1e-9))[:1] if mainline is not None else ()
        ):
            with table.errors_at(row, column):
                raise InputError(
                    "more vehicles leave here than have entered upstream in this interval"
                )
        return flows

    def ramp(
        self, ramp: Ramp, section: str, side: str, mainline: Floats
    ) -> tuple[str, Floats] | None:
        """A ramp's name and flows: from the column that it names, or a constant."""
        text, constant = ramp
        column, own = (
            self.table.find_column(text) if normalize_header(text) else None,
            f"{section} {side}",
        )
        if column is None and text.casefold() in _NO:
            return None
        if column is None and constant.casefold() in _YES:
            column, text = self.table.require_column(own, f"{own} ramp", f"{side} {section}"), own
        if column is not None:
            return text, self.flows(column, mainline if side == "off" else None)
        if not text[0].isdigit() and text[0] != ".":
            raise InputError(
                f"{self.table.path} has no column {text!r}. {suggestion(text, self.table.header)}"
            )
        if side == "off" and not re.search("[a-z]", constant, re.IGNORECASE):
            return own, mainline * ratio(constant)
        flow = np.full_like(mainline, quantity(constant, "flow"))
        if flow[0] < 0 or (side == "off" and (flow > mainline).any()):
            raise InputError(f"{text} is more than the mainline carries here")
        return own, flow

    def notes(self) -> list[str]:
        """A note that lists the unused columns, if there are any."""
        unused = [
            title for k, title in enumerate(self.table.header) if title and k not in self._used
        ]
        return [
            f"These columns of {self.table.path.name} were not used: {join_names(unused, 99)}."
        ] * bool(unused)
