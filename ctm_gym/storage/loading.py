"""Find a scenario by name or path, and assemble its file's entries into a Scenario."""

import re
import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from importlib import resources
from pathlib import Path
from typing import Any

from ..errors import InputError, LocatedError, Place, check_choice, join_names, suggestion
from ..files import PathLike
from ..scenario.capacity import unreachable_capacity_note
from ..scenario.days import USES, Day
from ..scenario.diagrams import implied_values, needed_values
from ..scenario.freeways import PREFIX, generate_freeway
from ..scenario.links import Link
from ..scenario.network import Scenario
from ..scenario.operation import picked_actuators
from ..scenario.perturbation import parse_perturbation
from . import schema
from .documents import Document, read_yaml
from .ids import FREEWAYS, TASKS, arguments_of, is_freeways
from .real_roads import REAL_ROADS
from .series_entries import SeriesReader

ScenarioLike = Scenario | PathLike | Mapping[str, Any]


def config_folder(kind: str) -> Path:
    """The folder of shipped files of one kind, such as `scenarios`."""
    return Path(str(resources.files("ctm_configs"))) / kind


def shipped_scenarios() -> tuple[str, ...]:
    """The names of the scenarios that come with ctm-gym."""
    return tuple(sorted(path.stem for path in config_folder("scenarios").glob("*.yaml")))


def load_scenario(scenario: ScenarioLike) -> Scenario:
    """Load a shipped or fetched scenario's name, a file's path, or a mapping with a file's keys.

    An environment's id gives its road, and ``"freeway:17"`` the generated road of that seed.
    """
    if isinstance(scenario, Scenario):
        return scenario
    if arguments := arguments_of(scenario):
        return load_scenario(arguments["scenario"])
    if isinstance(scenario, Mapping):
        return _load_users_road(Document(scenario, "scenario"), Path("scenario"))
    if not isinstance(scenario, str) and not hasattr(scenario, "__fspath__"):
        raise InputError(f"a scenario is a name, a path or a Scenario, not {scenario!r}")
    shipped = shipped_scenarios()
    if scenario in shipped:
        path = config_folder("scenarios") / f"{scenario}.yaml"
        return assemble(read_yaml(path), path)
    path = Path(scenario).expanduser()
    if isinstance(scenario, str) and scenario in REAL_ROADS and not path.is_file():
        road = REAL_ROADS[scenario]
        road.check_fetched()
        return assemble(read_yaml(road.scenario_file), road.scenario_file)
    if not path.exists():
        if str(scenario).startswith(PREFIX):
            return _generated_road(str(scenario))
        if is_freeways(scenario):
            raise InputError(
                f"{FREEWAYS} has another road in every episode. Name one road, such as {PREFIX}0."
            )
        if str(scenario).startswith(("CTM-", "ctm_gym:")):
            check_choice(
                "environment id", str(scenario).removeprefix("ctm_gym:"), [*TASKS, FREEWAYS]
            )
        raise InputError(
            f"no scenario {str(scenario)!r}: it is neither a file nor one of the shipped "
            f"scenarios ({join_names(shipped)}) or real roads ({join_names(REAL_ROADS)})"
        )
    return _load_users_road(read_yaml(path), path)


def _generated_road(name: str) -> Scenario:
    seed = name.removeprefix(PREFIX)
    if not re.fullmatch("[0-9]{1,30}", seed):
        raise InputError(
            f"a generated road is named by a whole number, as {PREFIX}17, not {name!r}"
        )
    return generate_freeway(int(seed))


def _load_users_road(document: Document, path: Path) -> Scenario:
    """Assemble a scenario, and warn of what its author can mend. Shipped ones never change."""
    scenario = assemble(document, path)
    if note := unreachable_capacity_note(scenario):
        warnings.warn(f"{document.origin}: {note}", stacklevel=3)
    return scenario


def assemble(document: Document, path: Path) -> Scenario:
    """Build a Scenario from a document. `path` gives its default name and its tables' folder."""
    with document.located_errors():
        file = schema.ScenarioFile.model_validate(document.data)
        _check_ids(file)
        series = SeriesReader(file, path.parent)
        links = tuple(_links(file, series))
        name = file.name or path.stem
        operation = file.operation() | {"incidents": file.incidents and file.incidents.value()}
        operation["coordinates"] = tuple((node, *place) for node, place in file.coordinates.items())
        operation["start_time"] = file.start_time
        operation["days"] = tuple(_day(name, entry, series) for name, entry in file.days.items())
        operation["perturbation"] = tuple(
            (key, value if isinstance(value, str) else tuple(value))
            for key, value in file.perturbation.items()
        )
        scenario = Scenario(
            name, file.time_step, file.duration, links, file.description, **operation
        )
        try:
            parse_perturbation(dict(scenario.perturbation), scenario)
        except InputError as error:
            raise LocatedError(str(error), ("perturbation",)) from None
        return scenario


def _day(name: str, day: schema.DayEntry, series: SeriesReader) -> Day:
    if name in (*USES, "none", "0"):
        raise LocatedError(f"a day cannot be named {name!r}", ("days", name))
    try:
        inflows = tuple((link, series.inflow(link, flow)) for link, flow in day.inflows.items())
        ratios = tuple(
            (link, series.ratios(link, turns)) for link, turns in day.turning_ratios.items()
        )
    except LocatedError as error:
        raise LocatedError(str(error), ("days", name, *error.place)) from None
    changes = None
    if day.capacity_changes is not None:
        changes = tuple((change.link, change.value()) for change in day.capacity_changes)
    return Day(name, day.use, inflows, ratios, tuple(day.initial_vehicles.items()), changes)


def with_operation(scenario: Scenario, **keys: object) -> Scenario:
    """Replace a scenario's `actuators`, `control_interval` or `detectors`; None keeps the value."""
    changes = {key: value for key, value in keys.items() if value is not None}
    if names := _listed_names(changes.get("actuators")):
        scenario = replace(
            scenario, actuators=picked_actuators(scenario.links, scenario.actuators, names)
        )
        del changes["actuators"]
    if not changes:
        return scenario
    with Document(changes, scenario.name).located_errors():
        return replace(scenario, **schema.Operation.model_validate(changes).operation())


def _listed_names(actuators: object) -> list[str]:
    """Return the names in ``"r1,r3"`` or ``["r1", "r3"]``, and none for any other value."""
    if isinstance(actuators, str) and actuators != "all":
        actuators = actuators.split(",")
    if isinstance(actuators, list | tuple) and all(isinstance(name, str) for name in actuators):
        return [name.strip() for name in actuators]
    return []


def _check_ids(file: schema.ScenarioFile) -> None:
    """Refuse an id that two links share, and any mention of a link or node that does not exist."""
    ids: dict[str, None] = {}  # a set that keeps its order
    for index, link in enumerate(file.links):
        if link.id in ids:
            raise LocatedError(f"two links have the id {link.id!r}", ("links", index, "id"))
        ids[link.id] = None
    mentions: list[tuple[str, Place]] = [
        (name, (section, name))
        for section in ("inflows", "inflow_factors", "turning_ratios", "initial_vehicles")
        for name in getattr(file, section)
    ]
    mentions += [
        (name, ("days", day, section, name))
        for day, entry in file.days.items()
        for section in schema.TrafficKeys.model_fields
        for name in getattr(entry, section)
    ]
    mentions += [(c.link, ("capacity_changes", k)) for k, c in enumerate(file.capacity_changes)]
    mentions += [
        (change.link, ("days", day, "capacity_changes", k))
        for day, entry in file.days.items()
        for k, change in enumerate(entry.capacity_changes or ())
    ]
    nodes = {node for link in file.links for node in (link.from_node, link.to_node)}
    for node in file.coordinates:
        if node not in nodes:
            raise LocatedError(f"no link starts or ends at node {node!r}", ("coordinates", node))
    for name, place in mentions:
        if name not in ids:
            raise LocatedError(f"there is no link {name!r}. {suggestion(name, ids)}", place)


def _links(file: schema.ScenarioFile, series: SeriesReader) -> Iterator[Link]:
    changes = defaultdict(list)
    for change in file.capacity_changes:
        changes[change.link].append(change.value())
    for index, entry in enumerate(file.links):
        values = _link_values(entry, file.link_defaults, index)
        lanes = values["lanes"]
        inflow = file.inflows.get(entry.id)
        factor = file.inflow_factors.get(entry.id)
        metanet = file.link_defaults.metanet.given() | entry.metanet.given()
        yield Link(
            id=entry.id,
            from_node=entry.from_node,
            to_node=entry.to_node,
            length=values["length"],
            lanes=lanes,
            free_flow_speed=values["free_flow_speed"],
            wave_speed=values["wave_speed"],
            capacity=lanes * values["lane_capacity"],
            jam_density=lanes * values["lane_jam_density"],
            inflow=series.inflow(entry.id, inflow) if inflow else None,
            turning_ratios=series.ratios(entry.id, file.turning_ratios.get(entry.id, {})),
            capacity_changes=tuple(changes[entry.id]),
            initial_vehicles=file.initial_vehicles.get(entry.id, 0.0),
            posted_speed=entry.posted_speed,
            design_capacity=entry.design_lane_capacity and lanes * entry.design_lane_capacity,
            diagram=values["diagram"],
            merge_priority=values.get("merge_priority"),
            cost_weight=values.get("cost_weight", 1.0),
            storage=entry.storage,
            capacity_drop=entry.capacity_drop,
            overflow_weight=values.get("overflow_weight", 1.0),
            inflow_factor=series.factor(entry.id, factor) if factor else None,
            metanet=tuple(sorted(metanet.items())),
        )


def _link_values(
    entry: schema.LinkEntry, defaults: schema.LinkValues, index: int
) -> dict[str, Any]:
    """Merge the defaults, the values on a link itself and those that its diagram implies."""
    on_link = {key: value for key, value in entry if value is not None}
    values = {key: value for key, value in defaults if value is not None} | on_link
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
        if key in on_link or (key in values and "diagram" not in on_link):
            place: Place = ("links", index, key) if key in on_link else ("link_defaults", key)
            raise LocatedError(
                f"the diagram of link {entry.id!r} decides its {key}. Leave it out.", place
            )
    return values | implied
