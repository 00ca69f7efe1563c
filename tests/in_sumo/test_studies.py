"""Benchmarks, tuning and calibration in SUMO, on a short made-up merge."""

import json
import shutil
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import yaml
from roads import freeway, link

from ctm_baselines import benchmark, calibrate, make_policy, run_experiment, train, tune
from ctm_baselines.calibration import probing
from ctm_baselines.cli import main
from ctm_baselines.episodes.seeds import training_seeds, tuning_seeds
from ctm_baselines.evaluation import jobs
from ctm_baselines.training import scoring
from ctm_gym import CTMEnv, InputError, load_scenario
from ctm_gym.simulators import choose_simulator

MERGE = freeway(
    link("in", "a", "b", length="300 m", lanes=1),
    link("approach", "b", "c", length="600 m", lanes=1),
    link(
        "ramp",
        "town",
        "c",
        length="300 m",
        lanes=1,
        lane_capacity="900 veh/h",
        free_flow_speed="60 km/h",
    ),
    link("neck", "c", "d", length="900 m", lanes=1, capacity_drop=0.1),
    inflows={"in": "1400 veh/h", "ramp": "600 veh/h"},
    actuators=[{"meter": "ramp", "min_rate": "200 veh/h"}],
    control_interval="30 s",
    duration="600 s",
)
EXPERIMENT = {
    "format": 1,
    "scenario": "road.yaml",
    "simulator": "sumo",
    "episodes": 2,
    "calibrate": {"episodes": 3},
    "policies": {
        "uncontrolled": "uncontrolled",
        "rule": {"tune": {"policy": "alinea", "trials": 8, "episodes": 1}},
        "network": {
            "train": {"config": {"algorithm": "gradient", "steps": 640, "validation_episodes": 2}}
        },
    },
}


def cost(road, policy, seed, **options):
    env, total, done = CTMEnv(road, simulator="sumo", **options), 0.0, False
    agent, (observation, _) = make_policy(policy, env), env.reset(seed=seed)
    while not done:
        observation, _, done, _, info = env.step(agent.predict(observation)[0])
        total += info["cost"]
    return total


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sumo")
    for name, content in (("road", MERGE), ("study", EXPERIMENT)):
        (folder / f"{name}.yaml").write_text(yaml.safe_dump(content, sort_keys=False))
    return folder, run_experiment(folder / "study.yaml", folder / "out")


def test_a_benchmark_gives_the_environments_costs_and_no_regret_on_any_workers(tmp_path):
    policies = ["alinea", "uncontrolled", "open-loop-released"]
    results = benchmark(MERGE, policies, episodes=2, simulator="sumo", workers=2, out=tmp_path)
    idle = [cost(MERGE, "uncontrolled", seed) for seed in (0, 1)]
    assert idle[0] != idle[1]
    for row in results.rows:
        assert row.cost == pytest.approx(cost(MERGE, row.policy, row.seed), rel=1e-12)
        assert (row.uncontrolled, row.regret, row.hindsight) == (
            pytest.approx(idle[row.seed]),
            None,
            None,
        )
    recorded = json.loads((tmp_path / "summary.json").read_text())["simulator"]
    assert (recorded["name"], recorded["step"], recorded["drivers"]["sigma"]) == ("sumo", 1, "0.8")
    assert f"SUMO {recorded['version']}" in (tmp_path / "table.md").read_text()
    for other in (
        {},
        {"simulator": "sumo", "drivers": "sumo-default"},
        {"simulator": "sumo", "sumo_step": "0.5s"},
    ):
        with pytest.raises(InputError, match="its simulator differs"):
            benchmark(MERGE, policies, episodes=2, out=tmp_path, **other)
    with pytest.raises(InputError, match="no bound in SUMO"):
        benchmark(MERGE, simulator="sumo", hindsight_episodes=1)


def test_an_experiment_resumes_without_playing_again_and_counts_its_episodes(study, monkeypatch):
    folder, results = study
    monkeypatch.setattr(jobs, "play", None)
    monkeypatch.setattr(scoring, "rollout", None)
    monkeypatch.setattr("ctm_baselines.calibrating.probe", None)
    assert run_experiment(folder / "study.yaml", folder / "out").rows == results.rows
    used = {name: facts["sumo_episodes"] for name, facts in results.setup["entrants"].items()}
    assert (used["uncontrolled"], used["network"]) == (0, 3)
    assert not any("unequal" in note for note in results.setup["notes"])
    assert not (folder / "out/training.png").exists()


def test_a_fit_is_not_taken_over_by_an_experiment_whose_meter_lets_less_through(study, tmp_path):
    """The first run was stopped after its fit, so nothing else in the folder shows its task."""
    folder, _ = study
    shutil.copytree(folder / "out/fitted-report", tmp_path / "out/fitted-report")
    shutil.copy(folder / "out/fitted.yaml", tmp_path / "out")
    (tmp_path / "out/progress.sqlite").touch()
    road = MERGE | {"actuators": [{"meter": "ramp", "max_rate": "300 veh/h"}]}
    (tmp_path / "road.yaml").write_text(yaml.safe_dump(road, sort_keys=False))
    with pytest.raises(InputError, match=r"fitted\.yaml holds .* its actuators differs"):
        run_experiment(folder / "study.yaml", tmp_path / "out", scenario=tmp_path / "road.yaml")


def test_the_fitted_road_is_the_same_road_in_sumo_and_closer_to_it_in_the_model(study):
    folder, results = study
    fitted = load_scenario(folder / "out/fitted.yaml")
    assert fitted.links[1].free_flow_speed < 0.97 * 100 / 3.6
    assert CTMEnv(fitted).cell_names == CTMEnv(MERGE).cell_names
    hidden = {"cost": "delay", "perturbation": {"capacity": 0.9, "speed": 0.9, "incident": 0.5}}
    assert cost(fitted, "uncontrolled", 4, **hidden) == pytest.approx(
        cost(MERGE, "uncontrolled", 4, **hidden), rel=1e-9
    )
    network = folder / "out/policies/network"
    assert results.rows[-1].cost == pytest.approx(cost(fitted, network, 1), rel=1e-12)
    with pytest.raises(InputError, match="fitted to a simulator"):
        make_policy(network, CTMEnv(MERGE, simulator="sumo"))
    days = json.loads((folder / "out/fitted-report/summary.json").read_text())["days"]
    after, before = (
        np.mean([day[key]["speed"] for day in days]) for key in ("calibrated", "uncalibrated")
    )
    assert after < 0.8 * before


def test_tuning_reports_a_cost_in_sumo_and_every_episode_that_it_played(tmp_path, monkeypatch):
    played, rollout = [], scoring.rollout
    monkeypatch.setattr(scoring, "rollout", lambda *a, **k: played.append(a[2]) or rollout(*a, **k))
    found = tune(MERGE, "alinea", simulator="sumo", trials=8, episodes=2, out=tmp_path)
    record = json.loads((tmp_path / "policy.json").read_text())["training"]
    assert record["sumo_episodes"] == len(played)
    assert found.cost == pytest.approx(
        np.mean([cost(MERGE, found.policy, *seeds) for seeds in played[:2]])
    )
    in_model = benchmark(MERGE, [tmp_path], episodes=1, hindsight=False)
    assert in_model.setup["entrants"][str(tmp_path)]["untuned"]


def test_the_commands_take_the_simulator_and_its_drivers(study, tmp_path, capsys):
    road = str(study[0] / "road.yaml")
    options = ["--drivers", "sumo-default", "--drivers", "tau=1.5,sigma=0.2", "--sumo-step", "0.5s"]
    for words in (
        ["export-sumo", road, "--out", str(tmp_path)],
        ["simulate", road, "--simulator", "sumo", "--json"],
    ):
        with pytest.raises(SystemExit, match="0"):
            main([*words, *options])
    drivers = {"base": "sumo-default", "tau": 1.5, "sigma": 0.2}
    expected = cost(MERGE, "uncontrolled", 0, drivers=drivers, sumo_step="0.5 s")
    assert json.loads(capsys.readouterr().out)["cost"] == pytest.approx(expected)
    assert 'sigma="0.2" tau="1.5"' in (tmp_path / "drivers.add.xml").read_text()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either a table"),
        ({"detectors": "x.csv", "simulator": "sumo"}, "either a table"),
        ({"simulator": "sumo", "validate": "2024-05-20"}, "validate is for a table"),
        ({"detectors": "x.csv", "episodes": 3}, "a table takes none"),
    ],
)
def test_calibrate_takes_one_source_of_readings(options, message):
    with pytest.raises(InputError, match=message):
        calibrate(MERGE, **options)


def test_a_policy_from_a_fitted_road_meets_the_same_initial_vehicles_or_is_refused(tmp_path):
    built = {"posted_speed": "100 km/h", "design_lane_capacity": "2000 veh/h"}
    fit = {"free_flow_speed": "90 km/h", "lane_jam_density": "140 veh/km", **built}
    road = MERGE | {"duration": "60 s"}
    fitted = road | {"links": [*MERGE["links"][:3], MERGE["links"][3] | fit]}
    tune(fitted, "alinea", trials=5, episodes=1, out=tmp_path)
    options = {"episodes": 1, "simulator": "sumo"}
    results = benchmark(road, [tmp_path], perturbations=[{"initial": 5}], **options)
    assert results.rows[0].cost == cost(fitted, tmp_path, 0, perturbation={"initial": 5})
    assert "sumo_episodes" not in results.setup["entrants"][str(tmp_path)]
    with pytest.raises(InputError, match="other initial vehicles"):
        benchmark(road, [tmp_path], perturbations=[{"initial": 25}], **options)


def test_a_network_counts_its_bases_episodes_and_typed_settings_claim_none(tmp_path):
    road = MERGE | {"duration": "60 s"}
    config = {"algorithm": "es", "steps": 64, "validation_episodes": 2}
    policies = {
        "typed": "alinea@set_point=1.3",
        "rule": {"tune": {"policy": "alinea", "trials": 5, "episodes": 1}},
        "network": {"train": {"config": config, "base": "rule"}},
    }
    study = EXPERIMENT | {"episodes": 1, "policies": policies}
    del study["calibrate"]
    for name, content in (("road", road), ("study", study)):
        (tmp_path / f"{name}.yaml").write_text(yaml.safe_dump(content, sort_keys=False))
    entrants = run_experiment(tmp_path / "study.yaml", tmp_path / "out").setup["entrants"]
    assert entrants["network"]["sumo_episodes"] == entrants["rule"]["sumo_episodes"] >= 5
    assert "sumo_episodes" not in entrants["typed"]
    alone = tmp_path / "alone"
    train(road, alone, config=config, base=tmp_path / "out/policies/rule")
    record = json.loads((alone / "policy.json").read_text())["training"]
    assert record["sumo_episodes"] == entrants["rule"]["sumo_episodes"]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"inflows": {}}, "no vehicle drives"),
        ({"links": MERGE["links"][:1], "inflows": {}, "actuators": None}, "none to fit"),
        ({"actuators": [{"speed_limit": "neck", "min_speed": "99 km/h"}]}, "as fitted to SUMO: "),
    ],
)
def test_a_road_that_cannot_be_fitted_is_refused_with_the_cause(keys, message):
    road = {key: value for key, value in (MERGE | keys).items() if value is not None}
    with pytest.raises(InputError, match=message):
        calibrate(road, simulator="sumo", episodes=1)


def test_a_fit_keeps_room_for_the_initial_vehicles_and_for_more_capacity():
    fitted = load_scenario(MERGE)
    neck = replace(fitted.links[3], jam_density=0.1)
    road = load_scenario(MERGE | {"initial_vehicles": {"neck": 108}})
    scenario = replace(fitted, links=(*fitted.links[:3], neck))

    def jam_density(discharging):
        evidence = SimpleNamespace(discharging=[discharging] * 4, congested=[0] * 4)
        found = SimpleNamespace(scenario=scenario, evidence=evidence)
        return probing.with_fitted_diagrams(road, found).links[3].jam_density

    assert jam_density(0) == pytest.approx(0.12)
    assert jam_density(1000) == pytest.approx(2.3 / 100 + 2.3 / 18, abs=1e-3)


def test_fitting_tuning_and_evaluation_share_no_seed(monkeypatch):
    played, rollout = [], probing.rollout
    monkeypatch.setattr(probing, "rollout", lambda *a, **k: played.extend(a[2]) or rollout(*a, **k))
    probing.probe(load_scenario(MERGE | {"duration": "60 s"}), choose_simulator("sumo"), 2)
    assert len(set(played)) == 2
    assert tuning_seeds(10**6)[-1] < min(played) <= max(played) < training_seeds(0, 1)[0]
