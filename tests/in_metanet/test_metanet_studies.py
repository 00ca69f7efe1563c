"""METANET with the rest of the product: environments, tuning, training, fits and benchmarks."""

import copy
import json
import pickle

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from roads import drive

from ctm_baselines import (
    CTMVecEnv,
    benchmark,
    calibrate,
    hindsight_optimum,
    run_experiment,
    simulate,
    solve,
    train,
    tune,
)
from ctm_baselines.cli import main
from ctm_gym import CTMEnv, InputError, load_scenario
from ctm_gym.storage import scenario_keys

NOISY = {"perturbation": {"noise": 0.1}}
TINY_PPO = {"steps": 512, "num_envs": 4, "validations": 1, "validation_episodes": 2}


def training_record(folder):
    return json.loads((folder / "policy.json").read_text())["training"]


@pytest.mark.parametrize("observation", ["plain", "centred", "local"])
def test_the_spaces_and_the_draws_are_those_of_the_model(observation):
    model, other = (
        gymnasium.make("CTM-Merge-v1", simulator=name, observation=observation).unwrapped
        for name in ("ctm", "metanet")
    )
    check_env(other, skip_render_check=True)
    assert (other.observation_space, other.action_space) == (
        model.observation_space,
        model.action_space,
    )
    ours, theirs = drive(model, seed=3), drive(other, seed=3)
    assert [info["entered"] for info in ours] == [info["entered"] for info in theirs]
    assert ours[-1].keys() == theirs[-1].keys()
    assert ours[-1]["cost"] != theirs[-1]["cost"]


def test_copies_and_snapshots_keep_the_speeds():
    env = CTMEnv("hegyi", simulator="metanet", **NOISY)
    env.reset(seed=1)
    slow = env.actions.encode(0.2)
    for _ in range(20):
        env.step(slow)
    restored = CTMEnv("hegyi", simulator="metanet", **NOISY)
    restored.set_state(env.get_state())
    with pytest.raises(InputError, match="other arguments"):
        CTMEnv("hegyi", **NOISY).set_state(env.get_state())
    others = [restored, copy.deepcopy(env), pickle.loads(pickle.dumps(env))]
    expected = [env.step(slow)[4]["cost"] for _ in range(5)]
    for other in others:
        assert [other.step(slow)[4]["cost"] for _ in range(5)] == expected


def test_a_snapshot_from_before_a_closure_meets_it_again():
    env = CTMEnv("como", simulator="metanet")
    env.reset(seed=0)
    for _ in range(25):
        state = env.get_state()
        expected = env.step(env.actions.encode())[0]
        env.set_state(state)
        np.testing.assert_array_equal(env.step(env.actions.encode())[0], expected)


def test_a_benchmark_has_the_environments_costs_and_no_bound():
    policies = ["uncontrolled", "pi-alinea"]
    results = benchmark("merge", policies, episodes=3, simulator="metanet", **NOISY)
    env = CTMEnv("merge", simulator="metanet", **NOISY)
    costs = [sum(info["cost"] for info in drive(env, seed=seed)) for seed in range(3)]
    assert [row.cost for row in results.rows[:3]] == pytest.approx(costs)
    assert all(row.regret is None for row in results.rows)
    assert results.setup["simulator"] == {"name": "metanet"}
    assert "The simulator is METANET" in results.setup["notes"][0]
    assert "no bound there" in results.setup["notes"][0]
    assert results.setup["notes"][1].endswith("may do badly in METANET: pi-alinea.")


def test_what_needs_the_model_refuses(tmp_path):
    vector = CTMVecEnv("merge", num_envs=2, simulator="metanet")
    with pytest.raises(InputError, match="no bound in METANET"):
        hindsight_optimum(vector, 0)
    with pytest.raises(InputError, match="no bound in METANET"):
        benchmark("merge", simulator="metanet", bracket_episodes=1)
    with pytest.raises(InputError, match="Cell Transmission Model alone"):
        solve("merge", simulator="metanet")
    with pytest.raises(InputError, match="its own junctions"):
        CTMEnv("merge", simulator="metanet", junctions="non-fifo")
    for how in ({"algorithm": "gradient"}, {"imitation_episodes": 2}, {"base": "general"}):
        with pytest.raises(InputError, match="cannot be trained in METANET"):
            train("merge", tmp_path, simulator="metanet", **how)


def test_a_plan_is_made_in_the_model_and_replayed_in_metanet():
    played = [simulate("spillback", "open-loop", simulator=name) for name in ("ctm", "metanet")]
    np.testing.assert_array_equal(played[0].actions, played[1].actions)
    assert played[0].cost != played[1].cost


def test_a_rule_that_is_tuned_in_metanet_gains_there_and_is_untuned_elsewhere(tmp_path):
    tuning = tune("hegyi", "alinea", out=tmp_path, trials=40, simulator="metanet")
    results = benchmark("hegyi", {"rule": tmp_path}, episodes=1, simulator="metanet")
    assert results.rows[0].cost == pytest.approx(tuning.cost)
    assert tuning.cost < 1420
    assert not results.entrants["rule"].untuned
    assert "Tuned or trained in METANET: rule." in results.setup["notes"]
    elsewhere = benchmark("hegyi", {"rule": tmp_path}, episodes=1, hindsight=False)
    assert elsewhere.entrants["rule"].untuned


def test_ppo_trains_and_is_validated_in_metanet(tmp_path):
    config = tmp_path / "tiny.yaml"
    config.write_text(json.dumps(TINY_PPO))
    words = f"train hegyi --simulator metanet --config {config} --out {tmp_path / 'ppo'}"
    with pytest.raises(SystemExit, match="0"):
        main(words.split())
    record = training_record(tmp_path / "ppo")
    assert record["simulator"] == {"name": "metanet"}
    assert record["uncontrolled_cost"] == pytest.approx(1438.3, rel=1e-3)


def test_a_run_is_not_resumed_in_another_simulator(tmp_path, monkeypatch):
    def stop(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("ctm_baselines.training.run.save_policy", stop)
    with pytest.raises(KeyboardInterrupt):
        train("merge", tmp_path, config=TINY_PPO, simulator="metanet")
    monkeypatch.undo()
    with pytest.raises(InputError, match="another simulator"):
        train("merge", tmp_path, config=TINY_PPO, resume=True)


def test_a_fit_follows_metanet_and_runs_there_as_the_same_road():
    change = {"link": "approach", "start": "5 min", "end": "15 min", "capacity": "3000 veh/h"}
    fitted = calibrate("merge", simulator="metanet", episodes=4)
    assert fitted.links[1].free_flow_speed < 0.9 * fitted.links[1].posted_speed
    hidden = {"noise": 0.1, "mainline_capacity": (0.9, 1), "speed": 0.9, "incident": 0.5}
    roads = [
        scenario_keys(each) | {"capacity_changes": [change]}
        for each in (load_scenario("merge"), fitted)
    ]
    costs = [
        simulate(each, simulator="metanet", perturbation=hidden, cost="delay").cost
        for each in roads
    ]
    assert costs[0] == pytest.approx(costs[1], rel=1e-9)


@pytest.mark.filterwarnings("ignore:Training never improved")
def test_an_experiment_trains_in_metanet_what_can_be_trained_there(tmp_path):
    gradient = {"algorithm": "gradient", "steps": 300, "validations": 1, "validation_episodes": 1}
    policies = {"ppo": {"train": {"config": TINY_PPO}}, "net": {"train": {"config": gradient}}}
    experiment = {"format": 1, "scenario": "hegyi", "simulator": "metanet", "episodes": 1}
    (tmp_path / "e.yaml").write_text(json.dumps(experiment | {"policies": policies}))
    for _resumed in (False, True):
        results = run_experiment(tmp_path / "e.yaml", tmp_path / "out")
        assert [results.entrants[name].made_in for name in policies] == ["metanet", "ctm"]
