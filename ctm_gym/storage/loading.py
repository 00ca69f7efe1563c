"""Find a scenario by name or path, and assemble its file's entries into a Scenario."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from importlib import resources
from pathlib import Path
from typing import Any

from ..errors import InputError, LocatedError, Place, join_names, suggestion
from ..files import PathLike
from ..scenario.diagrams import implied_values, needed_values
from ..scenario.links import CapacityChange, Link
from ..scenario.network import Scenario
from ..scenario.series import Series
from ..scenario.units import count, inflow_unit, ratio
from ..tables.clock import DAY, clock
from ..tables.table import Table, unit_of
from . import schema
from .documents import Document, read_yaml

ScenarioLike = Scenario | PathLike | Mapping[str, Any]


def config_folder(kind: str) -> Path:
    """The folder of shipped files of one kind, such as `scenarios`."""
    return Path(str(resources.files("ctm_configs"))) / kind


def shipped_scenarios() -> tuple[str, ...]:
    """The names of the scenarios that come with ctm-gym."""
    return tuple(sorted(path.stem for path in config_folder("scenarios").glob("*.yaml")))


def load_scenario(scenario: ScenarioLike) -> Scenario:
    """Load a shipped scenario's name, a file's path, or a mapping with a file's keys."""
    if isinstance(scenario, Scenario):
        return scenario
    if isinstance(scenario, Mapping):
        return assemble(Document(scenario, "scenario"), Path("scenario"))
    if not isinstance(scenario, str) and not hasattr(scenario, "__fspath__"):
        raise InputError(f"a scenario is a name, a path or a Scenario, not {scenario!r}")
    shipped = shipped_scenarios()
    if scenario in shipped:
        path = config_folder("scenarios") / f"{scenario}.yaml"
    elif not (path := Path(scenario).expanduser()).exists():
        raise InputError(
            f"no scenario {str(scenario)!r}: it is neither a file nor one of the shipped "
            f"scenarios ({join_names(shipped)})"
        )
    return assemble(read_yaml(path), path)


def assemble(document: Document, path: Path) -> Scenario:
    """Build a Scenario from a document. `path` gives its default name and its tables' folder."""
    with document.located_errors():
        file = schema.ScenarioFile.model_validate(document.data)
        _check_ids(file)
        links = tuple(_links(file, _SeriesReader(path.parent)))
        name = file.name or path.stem
        operation = file.operation() | {"incidents": file.incidents and file.incidents.value()}
        operation["coordinates"] = tuple((node, *place) for node, place in file.coordinates.items())
        return Scenario(name, file.time_step, file.duration, links, file.description, **operation)


def with_operation(scenario: Scenario, **keys: object) -> Scenario:
    """Replace a scenario's `actuators`, `control_interval` or `detectors`; None keeps the value."""
    given = {key: value for key, value in keys.items() if value is not None}
    if not given:
        return scenario
    with Document(given, scenario.name).located_errors():
        return replace(scenario, **schema.Operation.model_validate(given).operation())


def _check_ids(file: schema.ScenarioFile) -> None:
    ids: dict[str, None] = {}
    for index, link in enumerate(file.links):
        if link.id in ids:
            raise LocatedError(f"two links have the id {link.id!r}", ("links", index, "id"))
        ids[link.id] = None
    mentions: list[tuple[str, Place]] = [
        (name, (section, name))
        for section in ("inflows", "inflow_factors", "turning_ratios", "initial_vehicles")
        for name in getattr(file, section)
    ]
    mentions += [(c.link, ("capacity_changes", k)) for k, c in enumerate(file.capacity_changes)]
    nodes = {node for link in file.links for node in (link.from_node, link.to_node)}
    for node in file.coordinates:
        if node not in nodes:
            raise LocatedError(f"no link starts or ends at node {node!r}", ("coordinates", node))
    for name, place in mentions:
        if name not in ids:
            raise LocatedError(f"there is no link {name!r}. {suggestion(name, ids)}", place)


class _SeriesReader:
    """Makes series from their entries, reading each table once."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._tables: dict[tuple[str, str | None], Table] = {}
        self._starts: dict[int, str] = {}

    def inflow(self, link: str, entry: schema.InflowEntry) -> Series:
        series = self._series(entry, count, ("inflows", link))
        unit = entry.unit or 1 / series.every
        return Series(tuple(value * unit for value in series.values), series.every)

    def factor(self, link: str, entry: schema.FactorEntry) -> Series:
        return self._series(entry, count, ("inflow_factors", link))

    def ratio(self, link: str, way: str, entry: schema.RatioEntry) -> Series:
        return self._series(entry, ratio, ("turning_ratios", link, way))

    def _series(
        self, entry: schema.SeriesEntry, parse: Callable[[object], float], place: Place
    ) -> Series:
        if entry.file is None or entry.column is None:
            return Series(tuple(entry.values or ()), entry.every or 1.0)
        try:
            table = self._tables.get((entry.file, entry.sheet))
            if table is None or table.find_column(entry.column) is None:
                table = Table(
                    self._folder / entry.file.replace("\\", "/"), [entry.column], entry.sheet
                )
                self._tables[entry.file, entry.sheet] = table
            column = table.require_column(entry.column)
            _check_unit(table, column, entry)
            skipped, every = self._timing(table, entry)
            return Series(tuple(table.values(column, parse))[skipped:], every)
        except InputError as error:
            raise LocatedError(str(error), place) from None

    def _timing(self, table: Table, entry: schema.SeriesEntry) -> tuple[int, float]:
        """The number of rows to skip before the series starts, and the seconds per row."""
        first, every = table.times() or (None, None)
        if first is None:
            table.refuse_gaps()
        with table.errors_at(None):
            if every and entry.every and abs(every - entry.every) > 1e-6:
                raise InputError(f"its times are {every} s apart, but 'every' is {entry.every:g} s")
            if not (step := every or entry.every) or (first is None and entry.start is not None):
                raise InputError(
                    "it has no column 'time' with two or more times, so give 'every' and no 'start'"
                )
            if first is None:
                return 0, step
            start = first if entry.start is None else entry.start
            skipped, rest = divmod((start - first) % DAY, step)
            if rest or skipped >= len(table.lines):
                raise InputError(f"no row starts at {clock(start)}")
            self._starts[start % DAY] = table.path.name
            if len(self._starts) > 1:
                times = join_names(
                    f"{clock(time)} in {name}" for time, name in self._starts.items()
                )
                raise InputError(
                    f"the series start at different times ({times}). Give each the same 'start'."
                )
        return int(skipped), float(step)


def _check_unit(table: Table, column: int, entry: schema.SeriesEntry) -> None:
    """Refuse a header that states a different unit from the scenario's."""
    unit = unit_of(table.header[column])
    if not isinstance(entry, schema.InflowEntry) or not re.search(
        r"(?i)/|per |veh|vph|car|count", unit
    ):
        return
    with table.errors_at(None, column):
        if inflow_unit(unit) != entry.unit:
            raise InputError("the unit in the header differs from the series' 'unit'")


def _links(file: schema.ScenarioFile, series: _SeriesReader) -> Iterator[Link]:
    changes = defaultdict(list)
    for change in file.capacity_changes:
        changes[change.link].append(CapacityChange(change.start, change.end, change.capacity))
    for index, entry in enumerate(file.links):
        values = _link_values(entry, file.link_defaults, index)
        inflow, factor = file.inflows.get(entry.id), file.inflow_factors.get(entry.id)
        turns = file.turning_ratios.get(entry.id, {})
        yield Link(
            id=entry.id,
            from_node=entry.from_node,
            to_node=entry.to_node,
            length=values["length"],
            lanes=values["lanes"],
            free_flow_speed=values["free_flow_speed"],
            wave_speed=values["wave_speed"],
            capacity=values["lanes"] * values["lane_capacity"],
            jam_density=values["lanes"] * values["lane_jam_density"],
            inflow=series.inflow(entry.id, inflow) if inflow else None,
            turning_ratios=tuple((way, series.ratio(entry.id, way, turns[way])) for way in turns),
            capacity_changes=tuple(changes[entry.id]),
            initial_vehicles=file.initial_vehicles.get(entry.id, 0.0),
            diagram=values["diagram"],
            merge_priority=values.get("merge_priority"),
            cost_weight=values.get("cost_weight", 1.0),
            storage=entry.storage,
            capacity_drop=entry.capacity_drop,
            overflow_weight=values.get("overflow_weight", 1.0),
            inflow_factor=series.factor(entry.id, factor) if factor else None,
        )


def _link_values(
    entry: schema.LinkEntry, defaults: schema.LinkValues, index: int
) -> dict[str, Any]:
    """Merge the defaults, a link's own values and the values that its diagram implies."""
    own = {key: value for key, value in entry if value is not None}
    values = {key: value for key, value in defaults if value is not None} | own
    diagram = values.setdefault("diagram", "triangular")
    for key in ("length", "lanes", *needed_values(diagram)):
        if key not in values:
            raise LocatedError(
                f"link {entry.id!r} has no {key}. Give it here or under link_defaults.",
                ("links", index),
            )
    implied = implied_values(diagram, values)
    for key in implied:
        # The diagram would silently override a value given at its own level or a more specific one.
        if key in own or (key in values and "diagram" not in own):
            place: Place = ("links", index, key) if key in own else ("link_defaults", key)
            raise LocatedError(
                f"the diagram of link {entry.id!r} decides its {key}. Leave it out.", place
            )
    return values | implied
