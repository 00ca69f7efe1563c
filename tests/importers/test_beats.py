from pathlib import Path

import pytest
from roads import I80, drive, needs_i80

from ctm_gym import CTMEnv, InputError, import_scenario, load_scenario

FORK = Path(__file__).with_name("fork.xml")


def entered(scenario):
    return sum(info["entered"] for info in drive(CTMEnv(scenario)))


def test_a_written_scenario_loads_back_equal_with_long_series_beside_it(tmp_path):
    out = tmp_path / "new" / "fork.yaml"
    scenario = import_scenario(FORK, time_step="10s", out=out)
    assert load_scenario(out) == scenario
    assert {path.name for path in out.parent.iterdir()} == {"fork.yaml", "fork-inflows-60s.csv"}
    assert [(link.id, link.length, link.capacity) for link in scenario.links] == [
        ("01", 200, 1.0),
        ("2", 650, 1.0),
        ("3", 100, 0.25),
    ]
    assert entered(scenario) == pytest.approx(sum(range(10, 22)))


def test_a_window_may_start_inside_an_interval():
    scenario = import_scenario(FORK, time_step="10 s", start="00:05:30", end="00:07")
    assert entered(scenario) == pytest.approx(15 / 2 + 16)
    ratio = dict(scenario.links[0].turning_ratios)["2"]
    assert ratio.per_step(10, 9).tolist() == [0.75] * 3 + [0.5] * 6


def test_short_links_are_lengthened_and_reported(tmp_path):
    with pytest.warns(UserWarning, match=r"2 of 3 links.* 3 \(100 to 200 m\)"):
        scenario = import_scenario(FORK, time_step="20 s", out=tmp_path / "fork.yaml")
    assert [link.length for link in scenario.links] == pytest.approx([400, 650, 200])
    assert (tmp_path / "fork.yaml").read_text().startswith("# Lengthened")


@pytest.mark.parametrize("name", ["fork.yaml", "fork-inflows-60s.csv"])
def test_an_existing_file_is_kept_unless_asked(tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(InputError, match="already exists"):
        import_scenario(FORK, time_step="10 s", out=tmp_path / "fork.yaml")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
    import_scenario(FORK, time_step="10 s", out=tmp_path / "fork.yaml", overwrite=True)
    assert load_scenario(tmp_path / "fork.yaml").steps == 72


@pytest.mark.parametrize(
    ("old", "new", "arguments", "message"),
    [
        ("", "", {"time_step": "10"}, "no unit"),
        ("", "", {"time_step": "0 s"}, "above zero"),
        ("", "", {"end": "00:13"}, "ends at 00:12"),
        ("", "", {"start": "00:05", "end": "00:04"}, "not after the start"),
        ("", "", {"start": "noon"}, "time of day"),
        ("</scenario>", "", {}, "not valid XML"),
        ("<scenario ", '<!DOCTYPE s [<!ENTITY e "x">]><scenario ', {}, "entities"),
        ("Metric", "Imperial", {}, "units"),
        (' lanes="1"', "", {}, "link 3: <link> has no lanes"),
        ("300,330", "300,,330", {}, "demand of link 01: expected a number"),
        ('dt="60"', 'dt="60" start_time="0.5"', {}, "start_time"),
        ("0.25,0.5", "0.25,0.4", {}, "sum to 0.9"),
        ("<NetworkList>", "<density>20</density><NetworkList>", {}, "initial densities"),
    ],
)
def test_bad_input_is_refused_and_nothing_is_written(tmp_path, old, new, arguments, message):
    source = tmp_path / "fork.xml"
    source.write_text(FORK.read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        import_scenario(source, **{"time_step": "10 s", **arguments}, out=tmp_path / "x" / "y.yaml")
    assert list(tmp_path.iterdir()) == [source]


@needs_i80
@pytest.mark.parametrize(
    ("step", "start", "end", "cells", "vehicles", "travel_time"),
    [
        ("3 s", None, None, 362, 345_752.75, 29_433.29),
        ("10 s", None, None, 114, 345_752.75, 30_167.05),
        ("10 s", "15:00", "16:00", 114, 26_046.32, 1_951.912),
        ("10 s", "14:00", "20:00", 114, 147_401.47, 14_006.93),
    ],
)
def test_i80_matches_the_reference(tmp_path, step, start, end, cells, vehicles, travel_time):
    with pytest.warns(UserWarning, match="Lengthened"):
        import_scenario(I80, time_step=step, start=start, end=end, out=tmp_path / "i80.yaml")
    env = CTMEnv(tmp_path / "i80.yaml")
    infos = drive(env)
    assert len(env.cell_names) == cells
    assert sum(info["entered"] for info in infos) == pytest.approx(vehicles, rel=1e-6)
    assert sum(info["cost"] for info in infos) == pytest.approx(travel_time, rel=1e-6)
