"""The command that fits a road to detector readings."""

import textwrap
from pathlib import Path
from typing import Annotated

from typer import Option

from ctm_gym.simulators import choose_simulator

from . import options
from .printing import print_json, print_message, print_table, working


def calibrate(
    scenario: options.Scenario,
    out: Annotated[Path, Option(help="The scenario file. The report goes beside it.")],
    detectors: Annotated[
        list[Path] | None,
        Option(help="A table of readings. Repeat it if flows and speeds are in two files."),
    ] = None,
    column: options.Column = None,
    fit: Annotated[
        list[str] | None,
        Option(metavar="DATE", help="A day to fit; by default all. May be repeated."),
    ] = None,
    validate: Annotated[
        list[str] | None,
        Option(metavar="DATE", help="A day on which only the demands are fitted. May be repeated."),
    ] = None,
    start: Annotated[str | None, Option(help="A time of day; by default the scenario's.")] = None,
    end: Annotated[str | None, Option(help="A time of day; by default the scenario's.")] = None,
    count_unit: Annotated[str | None, Option(help="veh/h, or veh for each interval.")] = None,
    speed_unit: Annotated[str | None, Option(help="Such as mph or km/h.")] = None,
    sheet: Annotated[str | None, Option(help="The readings' sheet, if there are several.")] = None,
    direction: Annotated[str | None, Option(help="Such as N, if the table has both.")] = None,
    keep_demands: Annotated[
        bool | None,
        Option(
            "--keep-demands/--estimate-demands",
            help="By default, the scenario's demands are kept if they fit the readings.",
        ),
    ] = None,
    simulator: options.Simulator = "ctm",
    drivers: options.Drivers = None,
    sumo_step: options.SumoStep = None,
    episodes: Annotated[
        int | None,
        Option(help="Probing episodes; 8 by default.", rich_help_panel=options.SIMULATORS),
    ] = None,
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
) -> None:
    """Fit a road's capacities, speeds and demands to detector readings, or to a simulator."""
    with working("Calibrating"):
        from ..calibrating import TableOptions, report_folder, run_calibration, verdict_text
        from ..report.calibration import errors_table

        fitted, held_out = options.listed(fit), options.listed(validate)
        reading = TableOptions(
            fitted, held_out, start, end, count_unit, speed_unit, sheet, direction, keep_demands
        )
        reading = reading._replace(columns=options.columns(column))
        chosen = choose_simulator(options.simulator(simulator, drivers, sumo_step))
        _, findings = run_calibration(
            scenario, detectors, reading, chosen, episodes, out, overwrite
        )
    for note in findings["notes"]:
        print_message(note, "note")
    if as_json:
        print_json({"out": str(out), **findings})
    else:
        if findings["verdict"]:
            print(f"{textwrap.fill(verdict_text(findings), 80)}\n")
        print_table(*errors_table(findings))
        sections = findings["sections"]
        determined = sum("capacity" in row["determined"] for row in sections)
        print(f"\nThe readings determine the capacity of {determined} of {len(sections)} sections.")
    print_message(f"Wrote {out}. The report is {report_folder(out) / 'report.html'}.")
