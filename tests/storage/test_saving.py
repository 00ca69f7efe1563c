"""Saved scenarios, the JSON Schema, and the limits on what is read."""

import json
import zipfile
from pathlib import Path

import jsonschema
import pytest
import yaml
from roads import curved_road, limited_road, link, road

from ctm_gym import InputError, import_scenario, load_scenario, save_scenario, shipped_scenarios
from ctm_gym.scenario.loads import link_loads
from ctm_gym.storage.editor_schema import json_schema
from ctm_gym.storage.loading import config_folder

ODD = road(
    link("=no", "010", "1e3"),
    link("time", "x", "1e3"),
    link("ü: #", "1e3", "~"),
    inflows={
        name: {"unit": "veh", "every": "7 s", "values": list(range(n, 30))}
        for n, name in enumerate(["=no", "time"])
    },
    detectors={"links": ["=no"], "noise": 0.1},
)
EXAMPLES = [*shipped_scenarios(), ODD, *map(curved_road, range(5)), *map(limited_road, range(5))]


@pytest.mark.parametrize("example", EXAMPLES, ids=range(len(EXAMPLES)))
def test_a_saved_scenario_loads_back_equal_and_fits_the_schema(tmp_path, example):
    scenario = load_scenario(example)
    save_scenario(scenario, tmp_path / "saved.yaml")
    assert load_scenario(tmp_path / "saved.yaml") == scenario
    jsonschema.validate(yaml.safe_load((tmp_path / "saved.yaml").read_text()), json_schema())


def test_the_published_schema_is_current_and_tells_good_files_from_bad():
    published = json.loads((Path(__file__).parents[2] / "docs/scenario.schema.json").read_text())
    assert published == json_schema(), "run: ctm-gym schema > docs/scenario.schema.json"
    for path in config_folder("scenarios").glob("*.yaml"):
        jsonschema.validate(yaml.safe_load(path.read_text()), published)
    for bad in (road(time_step=10), road(inflow={}), road(link("a", "b", "c", lenght="1 m"))):
        with pytest.raises(jsonschema.ValidationError):
            jsonschema.validate(bad, published)


BOMB = "a0: &a0 [x]\n" + "".join(f"a{k + 1}: &a{k + 1} [{f'*a{k}, ' * 9}]\n" for k in range(30))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (BOMB, "5,000,000 values"),
        ("[" * 200_000, "32 levels|nesting depth"),
        (" " * 50_000_001, "limit of 50 MB"),
        ("!!python/object/apply:os.mkdir [ran]", "not a scenario file"),
        ("format: 1\n---\nformat: 1", "line 2: a second YAML document"),
    ],
    ids=["aliases", "nesting", "size", "code", "documents"],
)
def test_yaml_beyond_the_limits_is_refused(tmp_path, monkeypatch, text, message):
    monkeypatch.chdir(tmp_path)
    Path("road.yaml").write_text(text)
    with pytest.raises(InputError, match=message):
        load_scenario("road.yaml")
    assert not Path("ran").exists()


def test_a_damaged_workbook_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "road.xlsx", "w") as archive:
        archive.writestr("[Content_Types].xml", '<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>')
    with pytest.raises(InputError, match="not a readable xlsx"):
        import_scenario(tmp_path / "road.xlsx", time_step="10s")


def test_a_survey_finds_bottlenecks_and_traps():
    links = (
        link("in", "a", "b"),
        link("out", "b", "c"),
        link("astray", "b", "d"),
        link("ring", "d", "d"),
    )
    inflow = {"unit": "veh/h", "every": "100 s", "values": [1000, 3000]}
    found = link_loads(
        load_scenario(
            road(*links, inflows={"in": inflow}, turning_ratios={"in": {"out": 0.9, "astray": 0.1}})
        )
    )
    assert found.peak_demand[:3] * 3600 == pytest.approx([3000, 2700, 300])
    assert found.trapped == ["astray", "ring"]
