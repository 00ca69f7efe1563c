"""The commands that list, import and check scenarios."""

import warnings
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from ctm_gym import InputError, import_scenario, load_scenario, shipped_scenarios
from ctm_gym.errors import join_names
from ctm_gym.files import check_output, read_bytes, write_files
from ctm_gym.scenario import Scenario, number
from ctm_gym.storage import config_folder

from . import options
from .printing import print_facts, print_json, print_message, print_table, working

_MAX_BOTTLENECKS = 10
_MAX_NOTE_LENGTH = 400


def _size(scenario: Scenario) -> dict[str, Any]:
    return {
        "name": scenario.name,
        "description": scenario.description,
        "links": len(scenario.links),
        "cells": sum(map(scenario.cell_count, scenario.links)),
        "steps": scenario.steps,
        "time_step": scenario.time_step,
    }


def scenarios(as_json: options.Json = False) -> None:
    """List the shipped scenarios."""
    sizes = [_size(load_scenario(name)) for name in shipped_scenarios()]
    if as_json:
        print_json({"scenarios": sizes})
    else:
        header = ["name", "description", "cells", "steps"]
        print_table(header, [[[str(size[key]) for key in header] for size in sizes]], left=2)


def _option(help_text: str, panel: str | None = None) -> Any:
    return Option(help=help_text, rich_help_panel=panel)


_TABLE, _NETWORK, _UNITS = "Corridor tables", "GMNS and TNTP", "Units that a file does not state"
_STATIONS = "Detector stations"


def import_(
    path: Annotated[
        Path,
        Argument(help="A corridor table, detector readings, a GMNS or TNTP folder, or BeATS XML."),
    ],
    time_step: Annotated[str, Option(help="The model step with its unit, such as 10s.")],
    out: Annotated[Path, Option(help="The scenario file; CSV files of series go beside it.")],
    start: Annotated[str | None, _option("Such as 15:00, or '2024-05-20 15:00'.")] = None,
    end: Annotated[str | None, _option("A time of day, such as 16:00.")] = None,
    control_interval: options.ControlInterval = None,
    counts: Annotated[Path | None, _option("The table of counts by time of day.", _TABLE)] = None,
    counts_sheet: Annotated[str | None, _option("Its sheet, if there are several.", _TABLE)] = None,
    training_day: Annotated[
        list[str] | None, _option("A date for the perturbation 'day'. May be repeated.", _TABLE)
    ] = None,
    evaluation_day: Annotated[list[str] | None, _option("Likewise.", _TABLE)] = None,
    direction: Annotated[str | None, _option("Keep one direction, such as N.", _STATIONS)] = None,
    stretch: Annotated[
        str | None, _option("The mileposts from entry to exit, such as 95:105.", _STATIONS)
    ] = None,
    count_unit: Annotated[str | None, _option("veh/h, or veh for each interval.", _UNITS)] = None,
    length_unit: Annotated[str | None, _option("Such as ft, mi, m or km.", _UNITS)] = None,
    speed_unit: Annotated[str | None, _option("Such as mph or km/h.", _UNITS)] = None,
    time_unit: Annotated[str | None, _option("The unit of TNTP's free-flow times.", _UNITS)] = None,
    period: Annotated[
        str | None, _option("The time over which the trips set out.", _NETWORK)
    ] = None,
    profile: Annotated[
        str | None, _option("Demand over that time, such as 1,3,2.", _NETWORK)
    ] = None,
    demand_scale: Annotated[float | None, _option("A factor on the trips.", _NETWORK)] = None,
    destination: Annotated[
        str | None, _option("Keep only the trips to this zone.", _NETWORK)
    ] = None,
    lane_capacity: Annotated[str | None, _option("For links that give none.", _NETWORK)] = None,
    free_flow_speed: Annotated[str | None, _option("For links that give none.", _NETWORK)] = None,
    total_capacity: Annotated[
        bool,
        Option(
            "--total-capacity", help="Capacities are for whole links.", rich_help_panel=_NETWORK
        ),
    ] = False,
    inflow: Annotated[
        list[str] | None, _option("LINK=FLOW, where there are no trips. May be repeated.", _NETWORK)
    ] = None,
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
) -> None:
    """Convert your own road into a scenario file."""
    inflows = {
        link.strip(): flow for link, _, flow in (each.rpartition("=") for each in inflow or ())
    }
    if "" in inflows or len(inflows) < len(inflow or ()):
        raise InputError("--inflow takes LINK=FLOW, such as 12=900veh/h, once for each link")
    with warnings.catch_warnings(record=True) as caught, working("Importing"):
        warnings.simplefilter("always")
        scenario = import_scenario(
            path,
            time_step=time_step,
            start=start,
            end=end,
            control_interval=control_interval,
            counts=counts,
            counts_sheet=counts_sheet,
            count_unit=count_unit,
            length_unit=length_unit,
            speed_unit=speed_unit,
            time_unit=time_unit,
            lane_capacity=lane_capacity,
            free_flow_speed=free_flow_speed,
            inflows=inflows or None,
            period=period,
            profile=None if profile is None else [number(part) for part in profile.split(",")],
            demand_scale=demand_scale,
            destination=destination,
            total_capacity=total_capacity,
            direction=direction,
            stretch=stretch,
            training_days=options.listed(training_day),
            evaluation_days=options.listed(evaluation_day),
            out=out,
            overwrite=overwrite,
        )
    notes, size = list(dict.fromkeys(str(each.message) for each in caught)), _size(scenario)
    for note in notes:
        rest = f" … (in full at the top of {out})" * (len(note) > _MAX_NOTE_LENGTH)
        print_message(f"{note[:_MAX_NOTE_LENGTH]}{rest}", "note")
    if as_json:
        print_json({"out": str(out), **size, "notes": notes})
    else:
        print(f"Wrote {out}: {size['links']} links, {size['cells']} cells, {size['steps']} steps.")


def template(
    out: Annotated[Path, Option(help="The folder to write into.")] = Path(),
    overwrite: options.Overwrite = False,
) -> None:
    """Write corridor.csv and counts.csv for a made-up road, to fill in with your own."""
    files = {
        out / path.name: read_bytes(path)
        for path in sorted(config_folder("templates").glob("*.csv"))
    }
    for path in files:
        check_output(path, folder=False, overwrite=overwrite)
    write_files(files)
    corridor, counts = files
    print(
        f"Edit them, then run:\n  ctm-gym import {corridor} --counts {counts} \\\n"
        "    --time-step 10s --out road.yaml"
    )


def schema() -> None:
    """Print the JSON Schema of scenario files, for editors."""
    from ctm_gym.storage import json_schema

    print_json(json_schema())


def check(
    scenario: options.Scenario,
    plot: Annotated[Path | None, Option(help="A PNG file for a picture of the network.")] = None,
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
) -> None:
    """Validate a scenario, and show its size, its bottlenecks and its dead ends."""
    from ctm_gym.scenario import link_loads

    road = load_scenario(scenario)
    options.check_picture(plot, ".png", overwrite)
    found = link_loads(road)
    ratios = found.peak_demand / [link.capacity for link in road.links]
    loads: list[dict[str, Any]] = [
        {
            "link": link.id,
            "vehicles": total,
            "peak_demand": peak * 3600,
            "capacity": link.capacity * 3600,
            "ratio": ratio,
        }
        for link, total, peak, ratio in zip(
            road.links,
            found.vehicles.tolist(),
            found.peak_demand.tolist(),
            ratios.tolist(),
            strict=True,
        )
    ]
    loads.sort(key=lambda load: -load["ratio"])
    inner = (link for link in road.links if not road.is_source(link))
    shortest = min(inner, key=lambda link: link.crossing_time, default=None)
    if plot:
        from ctm_gym.drawing import load_picture
        from ctm_gym.task import build_task

        write_files({plot: load_picture(build_task(road, "fixed", actuators="all"), ratios)})
    facts = _size(road) | {
        "sources": sum(map(road.is_source, road.links)),
        "exits": sum(not road.downstream(link) for link in road.links),
        "largest_time_step": shortest and shortest.crossing_time,
        "no_exit": found.trapped,
        "no_exit_by_ratios": found.circling,
    }
    if as_json:
        print_json(facts | {"bottlenecks": loads})
        return
    print_facts(
        {
            "size": "{links:,} links, {sources:,} sources, {exits:,} exits".format(**facts),
            "cells": "{cells:,}, over {steps:,} steps of {time_step:g} s".format(**facts),
            "largest valid step": f"{shortest.crossing_time:.4g} s, set by {shortest.id}"
            if shortest
            else "any",
            "links with no way to an exit": join_names(found.trapped) or "none",
            "links whose ratios reach no exit": join_names(found.circling) or "none",
        }
    )
    print()
    rows = [
        [
            load["link"],
            f"{load['peak_demand']:,.0f}",
            f"{load['capacity']:,.0f}",
            f"{load['ratio']:.2f}",
        ]
        for load in loads[:_MAX_BOTTLENECKS]
    ]
    print_table(["link", "peak demand (veh/h)", "capacity (veh/h)", "ratio"], [rows], left=1)
