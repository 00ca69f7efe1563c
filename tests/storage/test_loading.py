import copy
import dataclasses
import pickle

import pytest
import yaml
from roads import link, road

from ctm_gym import CTMEnv, InputError, load_scenario, shipped_scenarios
from ctm_gym.scenario.units import quantity

FORK = (link("in", "a", "b"), link("left", "b", "c"), link("right", "b", "d"))

TEXT = """\
format: 1
time_step: 10 s
duration: 1 min
link_defaults: &usual
  length: 200 m
  lanes: 1
  free_flow_speed: 72 km/h
  wave_speed: 18 km/h
  lane_capacity: 1800 veh/h
  lane_jam_density: 150 veh/km
links:
  - {id: no, from: 1, to: 1.0}
  - {<<: *usual, id: 010, from: 1.0, to: null, lanes: 2}
inflows:
  no: 900veh/h
"""


def write(tmp_path, text, encoding="utf-8"):
    path = tmp_path / "road.yaml"
    path.write_bytes(text.encode(encoding))
    return path


@pytest.mark.parametrize(
    ("text", "dimension", "expected"),
    [
        ("1.2 km", "length", 1200),
        ("500ft", "length", 152.4),
        ("2 miles", "length", 3218.688),
        ("1.5h", "time", 5400),
        ("1e1 S", "time", 10),
        ("90 km/h", "speed", 25),
        ("45 mph", "speed", 20.1168),
        ("1800 vph", "flow", 0.5),
        ("160.9344 veh / mi", "density", 0.1),
    ],
)
def test_metric_and_us_units_convert(text, dimension, expected):
    assert quantity(text, dimension) == pytest.approx(expected, rel=1e-12)


def test_shipped_scenarios_load_by_name():
    assert {"como", "como-steady", "spillback"} <= set(shipped_scenarios())
    assert [load_scenario(name).name for name in shipped_scenarios()] == list(shipped_scenarios())


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_ids_stay_as_typed_in_any_unicode_encoding(tmp_path, encoding):
    scenario = load_scenario(write(tmp_path, TEXT.replace("\n", "\r\n"), encoding))
    assert [(each.id, each.from_node, each.to_node) for each in scenario.links] == [
        ("no", "1", "1.0"),
        ("010", "1.0", "null"),
    ]
    assert (scenario.name, scenario.steps, scenario.links[1].capacity) == ("road", 6, 1.0)


def test_a_scenario_is_an_immutable_value_that_stays_valid():
    scenario = load_scenario("spillback")
    assert pickle.loads(pickle.dumps(scenario)) == copy.deepcopy(scenario) == scenario
    assert hash(scenario) == hash(load_scenario("spillback"))
    with pytest.raises(dataclasses.FrozenInstanceError):
        scenario.time_step = 5
    with pytest.raises(InputError, match="too short"):
        dataclasses.replace(scenario, time_step=60)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("lanes: 2", "lane: 2", r"road.yaml, line 13: links\[010\].lane: .*Did you mean 'lanes'"),
        ("length: 200 m", "length: 200", "line 5: link_defaults.length: 200 has no unit"),
        ("length: 200 m", "length: 200 mph", "'mph' is not a unit of length"),
        ("length: 200 m", "length: 1,200 m", "decimal point"),
        ("length: 200 m", "length: -200 m", "above zero"),
        ("length: 200 m", "length: 1e999 m", "expected a number"),
        ("lanes: 1", "lanes: .nan", "expected a number"),
        ("  wave_speed: 18 km/h\n", "", "link 'no' has no wave_speed"),
        ("format: 1", "format: 2\nnovelty: 1", "reads format 1, not '2'"),
        ("format: 1\n", "", "'format' is missing"),
        ("duration: 1 min", "duration: 65 s", "not a whole number of 10 s steps"),
        ("duration: 1 min", "duration: 1e9 h", "implausibly large"),
        ("duration: 1 min", "duration: 1 min\nduration: 2 min", "already given on line 3"),
        ("time_step: 10 s", "time_step: 12 s", "'010' is too short.*at most 10 s"),
        ("id: 010", "id: no", "two links have the id 'no'"),
        ("no: 900", "mo: 900", "line 15: inflows.mo: there is no link 'mo'"),
        ("no: 900", "010: 900", "'010' is not a source"),
        ("900veh/h", "[900, 800]", "write a series as"),
        ("900veh/h", "{unit: veh/h, every: 5 s, values: [1, -1]}", r"values\[1\]: must be zero"),
        ("900veh/h", "{unit: veh/h, every: 5 s}", "either 'values', or 'file'"),
        ("links:", "links: [", "not valid YAML"),
        (TEXT, "", "empty"),
        (TEXT, "just words", "not a scenario file"),
        ("900veh/h", "&loop [*loop]", "no complete anchor"),
        ("900veh/h", "!!python/object/apply:print [900]", "write a series as"),
    ],
)
def test_a_bad_file_is_refused_with_its_place_and_cause(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        load_scenario(write(tmp_path, TEXT.replace(old, new)))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "'in' splits into left, right"),
        ({"turning_ratios": {"in": {"left": 0.5, "right": 0.4}}}, "sum to 0.9"),
        ({"turning_ratios": {"in": {"left": 1.5, "right": -0.5}}}, "between 0 and 1"),
        ({"turning_ratios": {"in": {"left": "1/0"}}}, "fraction"),
        ({"turning_ratios": {"in": {"in": 1}}}, "'in' does not leave node 'b'"),
        (
            {"turning_ratios": {"in": {"left": {"every": "1 min", "values": [1, 0.5]}}}},
            "sum to 0.5 at 60 s",
        ),
        (
            {"turning_ratios": {"in": {"left": 1}}, "initial_vehicles": {"left": 31}},
            "holds 30 vehicles",
        ),
        (
            {"capacity_changes": [{"link": "in", "start": "9s", "end": "9s", "capacity": "0vph"}]},
            "not after the start",
        ),
    ],
)
def test_impossible_traffic_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        load_scenario(road(*FORK, **keys))


def test_a_missing_scenario_lists_the_shipped_ones():
    with pytest.raises(InputError, match=r"'cmo'.*como, como-steady"):
        load_scenario("cmo")


def test_the_largest_step_that_an_error_names_does_work():
    links = (link("in", "a", "b"), link("short", "b", "c", length="133.337 m"))
    with pytest.raises(InputError, match=r"at most 6\.666 s"):
        load_scenario(road(*links))
    assert len(CTMEnv(road(*links, time_step="6.666 s", duration="66.66 s")).cell_names) == 2


def load_with_table(tmp_path, table):
    (tmp_path / "counts.csv").write_bytes(table.encode())
    series = {"unit": "veh/s", "every": "1 min", "file": "counts.csv", "column": "in"}
    return load_scenario(write(tmp_path, yaml.safe_dump(road(inflows={"in": series}))))


@pytest.mark.parametrize(
    "table",
    ["in\n1\n2.5\n", "\ufefftime; IN \r\n7:00;1\r\n7:01; 2.5\r\n;\r\n", 'x\t"in"\n\t1\n\t2.5'],
)
def test_a_series_can_come_from_a_csv_file(tmp_path, table):
    assert load_with_table(tmp_path, table).links[0].inflow.values == (1, 2.5)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("in\n1\n\n2\n", "counts.csv, line 3.*may be a gap"),
        ("in\n1,5\n", "line 2.*2 fields"),
        ("in,in\n1,2\n", "appears 2 times"),
        ("inn\n1\n", "Did you mean 'inn'"),
        ("label,in\nfirst,1\nTotal,1\n", "line 3: 'Total' is a summary"),
        ("in\n", "no rows below"),
    ],
)
def test_a_bad_csv_file_is_refused(tmp_path, table, message):
    with pytest.raises(InputError, match=message):
        load_with_table(tmp_path, table)
