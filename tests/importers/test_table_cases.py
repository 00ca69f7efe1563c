"""Small made-up tables, shaped like agencies' exports, with their right values."""

import warnings
from dataclasses import replace
from pathlib import Path

import pytest

from ctm_gym import InputError, import_scenario, load_scenario, save_scenario

CASES = Path(__file__).with_name("cases")


def imported(case, counts="counts.csv", **options):
    """Return a case's scenario and its notes."""
    road = next(
        path for name in ("road", "corridor") if (path := CASES / case / f"{name}.csv").exists()
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        scenario = import_scenario(road, counts=CASES / case / counts, time_step="10s", **options)
    return scenario, " ".join(str(each.message) for each in caught)


def vehicles(scenario):
    return sum(k.inflow.per_step(10, scenario.steps).sum() * 10 for k in scenario.links if k.inflow)


@pytest.mark.parametrize(
    ("case", "options", "start", "total"),
    [
        ("end-stamped-times", {"start": "7:00", "end": "7:30"}, 7, 1900),
        ("interval-ending", {}, 7, 2475),
        ("comment-row", {}, 7, 3900),
        ("comment-with-comma", {}, 7, 3900),
        (
            "several-days",
            {"counts": "adjacent.csv", "start": "2024-05-20 7:00", "end": "2024-05-20 8:00"},
            7,
            4000,
        ),
        (
            "several-days",
            {"counts": "weekdays.csv", "start": "2024-05-20 7:00", "end": "8:00"},
            7,
            4000,
        ),
        ("time-header-unknown", {"counts": "pems.csv"}, 7, 990),
        ("time-header-unknown", {"counts": "england.csv"}, 7, 1900),
        ("table-layout", {"counts": "long.csv", "count_unit": "veh/h"}, 7, 2150),
        ("table-layout", {"counts": "across.csv", "count_unit": "veh/h"}, 7, 2150),
        ("fault-outside-window", {"start": "5:00", "end": "7:00"}, 5, 11400),
        ("daylight-saving", {"start": "6:00", "end": "8:00"}, 6, 9400),
        ("daylight-saving", {}, 0, 8 * 4700),
        ("units-row", {}, 7, 2475),
        ("weekday", {}, 7, 2475),
        ("hhmm", {}, 7, 3775),
        ("pc-h-ln", {}, 7, 3900),
    ],
)
def test_a_case_starts_at_its_hour_and_brings_its_vehicles(case, options, start, total):
    scenario, _ = imported(case, **options)
    assert (scenario.start_time, vehicles(scenario)) == (start * 3600, pytest.approx(total))
    assert not [link.id for link in scenario.links if "#" in link.id]


@pytest.mark.parametrize(
    ("case", "options", "message"),
    [
        ("interval-range", {}, "line 3.*no row covers 07:15.*gap"),
        ("merged-lane-header", {"count_unit": "veh/h"}, "'mainline': columns 3 to 4 .*no header"),
        ("thousands-points", {}, "line 2.*4.000 could be decimal or for thousands"),
        ("implausible-counts", {}, "line 3, column 'High.*99999"),
        ("capacity-drop-10", {}, "line 3, column 'capacity drop': a capacity drop is"),
        ("fault-outside-window", {}, "line 2, column 'mainline.*'NA'"),
        ("several-days", {"counts": "weekdays.csv"}, "2024-05-18 00:00.*gap"),
        (
            "several-days",
            {"counts": "weekdays.csv", "start": "2024-05-18 7:00"},
            "no rows on 2024-05-18",
        ),
    ],
)
def test_a_case_is_refused_for_its_real_cause(case, options, message):
    with pytest.raises(InputError, match=message):
        imported(case, **options)


@pytest.mark.parametrize(
    ("counts", "day"), [("adjacent.csv", "2024-05-19"), ("weekdays.csv", "2024-05-17")]
)
def test_a_day_that_is_taken_by_default_is_named(counts, day):
    scenario, notes = imported("several-days", counts, start="7:00", end="8:00")
    assert vehicles(scenario) == pytest.approx(1000)
    assert f"the window is on {day}" in notes


def test_the_ramp_gets_the_meter_even_if_it_is_the_busier():
    assert [meter.link for meter in imported("meter-on-mainline")[0].actuators] == ["High"]


def test_a_series_starts_with_the_interval_that_ends_after_its_start():
    road = load_scenario(CASES / "series-interval-ending" / "road.yaml")
    assert road.links[0].inflow.values[0] * 3600 == pytest.approx(4000)


@pytest.mark.parametrize("name", ["works", "sheets", "unit"])
def test_a_series_reads_a_pems_workbook(name):
    assert vehicles(load_scenario(CASES / "pems-series" / f"{name}.yaml")) == pytest.approx(990)


@pytest.mark.parametrize(
    "name", [None, "<<", "station", "hour", "lane 1", "end", "weekday", "flow"]
)
def test_any_id_loads_back_equal(tmp_path, name):
    road = load_scenario(CASES / "full-width-id" / "road.yaml")
    road = replace(road, links=(replace(road.links[0], id=name or road.links[0].id), road.links[1]))
    save_scenario(road, tmp_path / "road.yaml")
    assert load_scenario(tmp_path / "road.yaml") == road
