"""Fit a scenario's road to detector readings."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ctm_gym import Scenario, load_scenario
from ctm_gym.detectors import DetectorTable, Window
from ctm_gym.files import PathLike, check_output, write_files
from ctm_gym.storage import ScenarioLike, check_scenario_output, scenario_keys, write_scenario

from .calibration.findings import summary
from .calibration.fitting import fit_road
from .calibration.measurements import read_days
from .report.calibration import report_files


def calibrate(
    scenario: ScenarioLike,
    detectors: PathLike,
    *,
    fit: str | Sequence[str] = (),
    validate: str | Sequence[str] = (),
    start: str | None = None,
    end: str | None = None,
    count_unit: str | None = None,
    speed_unit: str | None = None,
    sheet: str | None = None,
    direction: str | None = None,
    keep_demands: bool | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
) -> Scenario:
    """Fit each mainline section's diagram and capacity drop, and the demands, to readings.

    Return the calibrated road with the first fitted day's traffic. Its `days` are the fitted ones
    for training, and the others for evaluation. Readings that were not used are named in warnings.

    Args:
        scenario: the road to start from. A station measures the link that has its id.
        detectors: a table with a row for each station and time: flow, and speed or occupancy.
        fit: the dates to fit the road to, such as ``"2024-05-20"``; by default, all the others.
        validate: dates on which the road stays fixed, and only the demands are estimated.
        start, end: times of day; by default, those of the scenario.
        count_unit, speed_unit: the units of headers that state none, such as ``"veh/h"``.
        sheet: the sheet with the readings, where a workbook has several.
        direction: the stations to use, where a table has both directions, such as ``"N"``.
        keep_demands: whether the scenario's inflows and turning ratios are right for these days.
            By default the fitted days keep them if they leave no more than noise in the errors.
        out: a scenario file to write. The report goes into a folder beside it, as `NAME-report`.
        overwrite: whether to replace files that exist.
    """
    table = DetectorTable(Path(detectors), sheet, count_unit, speed_unit)
    days = [[each] if isinstance(each, str) else list(each) for each in (fit, validate)]
    road, findings = run_calibration(
        scenario,
        table,
        Window.between(start, end),
        days[0],
        days[1],
        direction,
        keep_demands,
        None if out is None else Path(out),
        overwrite,
    )
    for note in findings["notes"]:
        warnings.warn(note, stacklevel=2)
    return road


def report_folder(out: Path) -> Path:
    """The folder of the report on the scenario file `out`."""
    return out.with_name(f"{out.stem}-report")


def run_calibration(
    scenario: ScenarioLike,
    table: DetectorTable,
    window: Window,
    fit: Sequence[str],
    validate: Sequence[str],
    direction: str | None,
    keep_demands: bool | None,
    out: Path | None,
    overwrite: bool,
) -> tuple[Scenario, dict[str, Any]]:
    """Calibrate, write any output, and return the road with the summary of the findings."""
    if out is not None:
        check_scenario_output(out, overwrite=overwrite)
        check_output(report_folder(out), folder=True, overwrite=overwrite)
    road = load_scenario(scenario)
    measurements = read_days(road, table, window, fit, validate, direction)
    fitted = ", ".join(day.name for day in measurements.days if day.is_fitted)
    road = replace(
        road,
        perturbation=tuple(each for each in road.perturbation if each[0] != "day"),
        name=out.stem if out else road.name,
        description=f"{road.description} (calibrated to {table.table.path.name}, {fitted})".strip(),
    )
    calibration = fit_road(road, measurements, keep_demands)
    findings = summary(calibration)
    if out is not None:
        notes = [*findings["notes"], *findings["undetermined"]]
        write_scenario(scenario_keys(calibration.scenario), out, notes, overwrite=overwrite)
        files = report_files(calibration, findings)
        write_files({report_folder(out) / name: content for name, content in files.items()})
    return calibration.scenario, findings
