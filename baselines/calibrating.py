"""Fit a scenario's road to detector readings, from a table or from a simulator."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from ctm_gym import InputError, Scenario, load_scenario
from ctm_gym.errors import check_whole, error_context
from ctm_gym.files import PathLike, as_paths, check_output, write_files
from ctm_gym.reading.detectors import DetectorTable, Window
from ctm_gym.reading.tables import ColumnsLike
from ctm_gym.simulators import Drivers, SimulatorLike, choose_simulator
from ctm_gym.storage import ScenarioLike, check_scenario_output, scenario_keys, write_scenario
from ctm_gym.task import Simulator

from .calibration.boundary import without_boundary
from .calibration.findings import summary
from .calibration.fitting import Calibration, fit_road
from .calibration.measurements import read_days
from .calibration.probing import probe, with_design_values, with_fitted_diagrams
from .report.calibration import report_files

PROBING_EPISODES = 8


def calibrate(
    scenario: ScenarioLike,
    detectors: PathLike | Sequence[PathLike] | None = None,
    *,
    columns: ColumnsLike | None = None,
    fit: str | Sequence[str] = (),
    validate: str | Sequence[str] = (),
    start: str | None = None,
    end: str | None = None,
    count_unit: str | None = None,
    speed_unit: str | None = None,
    sheet: str | None = None,
    direction: str | None = None,
    keep_demands: bool | None = None,
    simulator: SimulatorLike = "ctm",
    drivers: Drivers | None = None,
    sumo_step: str | None = None,
    episodes: int | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
) -> Scenario:
    """Fit each mainline section's diagram and capacity drop, and the demands, to readings.

    Return the calibrated road with the first fitted day's traffic. Its `days` are the fitted ones
    for training, and the others for evaluation. Warnings name the readings that were not used, and
    give the verdict on a road that does not suit a study of control.

    Args:
        scenario: the road to start from. A station measures the link that has its id.
        detectors: a table with a row for each station and time: flow, and speed or occupancy.
            It may be a list of files, such as one of flows and one of speeds.
        columns: the headers of columns that are not recognised, as in ``{"station": "det"}``.
        fit: the dates to fit the road to, such as ``"2024-05-20"``; by default, all the others.
        validate: dates on which the road stays fixed, and only the demands are estimated.
        start, end: times of day; by default, those of the scenario.
        count_unit, speed_unit: the units of headers that state none, such as ``"veh/h"``.
        sheet: the sheet with the readings, where a workbook has several.
        direction: the stations to use, where a table has both directions, such as ``"N"``.
        keep_demands: whether the scenario's inflows and turning ratios are right for these days.
            By default the fitted days keep them if they leave no more than noise in the errors.
        simulator: ``"metanet"`` or ``"sumo"`` takes the readings from episodes there, in place of
            a table. The result keeps the scenario's traffic, and runs there as the same road.
        drivers, sumo_step: as for the environment.
        episodes: how many are played in that simulator, by default 8.
        out: a scenario file to write. The report goes into a folder beside it, as `NAME-report`.
        overwrite: whether to replace files that exist.
    """
    fit = [fit] if isinstance(fit, str) else list(fit)
    validate = [validate] if isinstance(validate, str) else list(validate)
    options = TableOptions(
        fit, validate, start, end, count_unit, speed_unit, sheet, direction, keep_demands, columns
    )
    table = as_paths(detectors) or None
    chosen = choose_simulator(simulator, drivers, sumo_step)
    out = None if out is None else Path(out)
    road, findings = run_calibration(scenario, table, options, chosen, episodes, out, overwrite)
    if table:
        for note in findings["notes"]:
            warnings.warn(note, stacklevel=2)
        if findings["verdict"]["use"] != "control":
            warnings.warn(verdict_text(findings), stacklevel=2)
    return road


def verdict_text(findings: Mapping[str, Any]) -> str:
    """The verdict as one paragraph, which is empty for a road that is fitted to a simulator."""
    return " ".join(findings["verdict"]["sentences"]) if findings["verdict"] else ""


def report_folder(out: Path) -> Path:
    """The folder of the report on the scenario file `out`."""
    return out.with_name(f"{out.stem}-report")


class TableOptions(NamedTuple):
    """The arguments of `calibrate` that concern a table of readings."""

    fit: Sequence[str] = ()
    validate: Sequence[str] = ()
    start: str | None = None
    end: str | None = None
    count_unit: str | None = None
    speed_unit: str | None = None
    sheet: str | None = None
    direction: str | None = None
    keep_demands: bool | None = None
    columns: ColumnsLike | None = None


def run_calibration(
    scenario: ScenarioLike,
    table: Sequence[Path] | None,
    options: TableOptions,
    simulator: Simulator | None,
    episodes: int | None,
    out: Path | None,
    overwrite: bool,
) -> tuple[Scenario, dict[str, Any]]:
    """Calibrate, write any output, and return the road with the summary of the findings."""
    if (table is None) == (simulator is None):
        raise InputError(
            "calibrate needs either a table of detector readings, or another simulator"
        )
    given = [name for name, value in options._asdict().items() if value not in (None, [], ())]
    if simulator and given:
        raise InputError(f"{given[0]} is for a table of readings, and not for {simulator.title}")
    if table and episodes is not None:
        raise InputError("episodes are those played in a simulator, so a table takes none")
    if out is not None:
        check_scenario_output(out, overwrite=overwrite)
        check_output(report_folder(out), folder=True, overwrite=overwrite)
    road = load_scenario(scenario)
    road = replace(road, name=out.stem if out else road.name)
    if table:
        calibration = _fit_to_table(road, table, options)
        road = calibration.scenario
        findings = summary(calibration)
    else:
        assert simulator is not None
        road, calibration = _fit_to_simulator(road, simulator, episodes)
        findings = summary(calibration) | {"simulator": simulator.record()}
    if out is not None:
        notes = [verdict_text(findings), *findings["notes"], *findings["undetermined"]]
        write_scenario(scenario_keys(road), out, notes, overwrite=overwrite)
        files = report_files(calibration, findings)
        write_files({report_folder(out) / name: content for name, content in files.items()})
    return road, findings


def _fit_to_simulator(
    road: Scenario, simulator: Simulator, episodes: int | None
) -> tuple[Scenario, Calibration]:
    """Return the road with the fitted diagrams and its traffic unchanged, and the calibration."""
    episodes = PROBING_EPISODES if episodes is None else episodes
    count = check_whole("the number of episodes", episodes, 1)
    description = f"{road.description} (fitted to {count} episode(s) in {simulator.title})".strip()
    road = with_design_values(replace(road, description=description))
    measurements = probe(road, simulator, count)
    with error_context(f"the road as fitted to {simulator.title}"):
        calibration = fit_road(road, measurements, keep_demands=True)
        return with_fitted_diagrams(road, calibration), calibration


def _fit_to_table(road: Scenario, paths: Sequence[Path], options: TableOptions) -> Calibration:
    road = without_boundary(road)
    table = DetectorTable(
        paths, options.sheet, options.count_unit, options.speed_unit, options.columns
    )
    window = Window.between(options.start, options.end)
    measurements = read_days(road, table, window, options.fit, options.validate, options.direction)
    fitted = ", ".join(day.name for day in measurements.days if day.is_fitted)
    road = replace(
        road,
        perturbation=tuple((name, value) for name, value in road.perturbation if name != "day"),
        description=f"{road.description} (calibrated to {paths[0].name}, {fitted})".strip(),
    )
    return fit_road(road, measurements, options.keep_demands)
