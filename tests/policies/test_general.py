"""The shipped network for the meters of any road."""

import shutil
import subprocess
import sys

import numpy as np
import pytest

from ctm_baselines import benchmark, make_policy, simulate
from ctm_baselines.policies.folder import general_folder
from ctm_baselines.policies.general import Meters
from ctm_gym import CTMEnv, InputError, load_scenario
from ctm_gym.storage import config_folder, scenario_keys
from ctm_gym.task import build_task


def mean_costs(road, policies, **options):
    results = benchmark(road, policies, hindsight=False, **options)
    return {summary.policy: summary.cost.mean for summary in results.summaries}


@pytest.mark.parametrize("road", ["CTM-Merge-v1", "merge-uncertain", "corridor-uncertain"])
def test_it_beats_the_tuned_rule_on_roads_that_it_has_not_seen(road):
    costs = mean_costs(road, ["general", "pi-alinea"], episodes=100)
    assert costs["general"] < costs["pi-alinea"]


def test_it_holds_nobody_in_light_traffic():
    costs = mean_costs("corridor", ["general", "uncontrolled"], perturbation={"scale": 0.7})
    assert costs["general"] == pytest.approx(costs["uncontrolled"], rel=1e-3)


@pytest.mark.parametrize("observation", ["plain", "centred"])
def test_a_users_loop_gets_the_benchmarks_cost(observation):
    env = CTMEnv("corridor", observation=observation, perturbation={"noise": 0.1})
    policy, (seen, _) = make_policy("general", env), env.reset(seed=1)
    cost, done = 0.0, False
    while not done:
        seen, _, done, _, info = env.step(policy.predict(seen)[0])
        cost += info["cost"]
    rows = benchmark("CTM-Corridor-v1", ["general"], episodes=3, hindsight=False).rows
    assert cost == pytest.approx(rows[1].cost, rel=1e-4)


def test_a_ramps_placeholder_capacity_changes_little():
    keys = scenario_keys(load_scenario("merge"))
    ramp = next(link for link in keys["links"] if link["id"] == "ramp")
    ramp["lane_capacity"] = "10000 veh/h"
    keys["actuators"] = [{"meter": "ramp", "min_rate": "240 veh/h"}]
    assert simulate(keys, "general").cost == pytest.approx(simulate("merge", "general").cost, 0.01)


@pytest.mark.filterwarnings("ignore:general sees no queue")
def test_the_shipped_weights_keep_their_meaning():
    # This road decides every 30 s, and has a ramp with no detector and one with no storage.
    # Its meters stay open, so that no rounding error can grow.
    env = CTMEnv("freeway:33", observation="centred")
    policy, (seen, _) = make_policy("general", env), env.reset(seed=0)
    actions, done = [], False
    while not done:
        actions.append(policy.predict(seen)[0])
        seen, _, done, _, _ = env.step(env.actions.encode())
    expected = [0.6908, -0.1748, -0.7189, -0.6012, -0.5576, -0.2596, 0.3556]
    assert np.mean(actions, axis=0) == pytest.approx(expected, abs=1e-3)


def test_each_meter_hears_the_next_ones():
    below, above = Meters(build_task("corridor", actuators="on1,on4,on8")).neighbours
    assert (below.tolist(), above.tolist()) == ([1, 2, 3], [3, 0, 1])


def test_it_leaves_other_actuators_alone_and_says_so():
    env = CTMEnv("merge", actuators="all")
    with pytest.warns(UserWarning, match="leaves these as no control does: meter:entry, speed:"):
        policy = make_policy("general", env)
    seen, _ = env.reset(seed=0)
    actions = []
    for _ in range(80):
        actions.append(policy.predict(seen)[0])
        seen = env.step(actions[-1])[0]
    moved = (np.array(actions) != env.actions.encode()).any(axis=0)
    assert np.array(env.actions.names)[moved].tolist() == ["meter:ramp"]
    with pytest.raises(InputError, match="no metered on-ramp"):
        simulate("work-zone", "general")


def test_it_loads_without_torch():
    script = "import sys, ctm_baselines as b; b.simulate('merge', 'general'); print(*sys.modules)"
    assert "torch" not in subprocess.check_output([sys.executable, "-c", script], text=True).split()


def test_results_record_its_weights_and_an_untuned_rule_points_to_it():
    results = benchmark("freeway:3", ["general", "alinea"], episodes=1, hindsight=False)
    general = results.entrants["general"]
    assert len(general.weights_sha256) == 64
    assert not general.untuned
    assert "ctm-gym 0.1" not in " ".join(str(results).split())
    assert "general needs no tuning" in " ".join(str(results).split())


def test_its_report_has_no_curve_of_training_on_other_roads(tmp_path):
    benchmark("merge", ["general", "uncontrolled"], episodes=2, hindsight=False, out=tmp_path)
    assert (tmp_path / "cost.png").exists()
    assert not (tmp_path / "training.png").exists()


def test_a_users_folder_of_that_name_comes_first(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shipped = simulate("merge", "general").cost
    (tmp_path / "general").mkdir()
    assert simulate("merge", "general").cost == shipped
    shutil.copy(config_folder("policies") / "merge" / "alinea" / "policy.json", "general")
    assert simulate("merge", "general").cost == simulate("merge", "alinea").cost != shipped


def test_damaged_weights_are_refused(tmp_path):
    folder = shutil.copytree(general_folder("general"), tmp_path / "copy")
    (folder / "weights.safetensors").write_bytes(b"other")
    with pytest.raises(InputError, match="is damaged"):
        simulate("merge", folder)


@pytest.mark.parametrize(
    ("options", "doubt"),
    [({"cost": "quadratic"}, "not for quadratic"), ({"control_interval": "5 min"}, "gain at 5")],
)
def test_it_warns_of_a_task_unlike_any_that_it_was_trained_on(options, doubt):
    with pytest.warns(UserWarning, match=doubt):
        make_policy("general", CTMEnv("merge", **options))


def test_a_ramp_without_a_detector_is_named():
    with pytest.warns(UserWarning, match="sees no queue on on1"):
        make_policy("general", CTMEnv("freeway:6"))
    make_policy("general", CTMEnv("freeway:6", detectors={"links": ["on1", "merge1"]}))
