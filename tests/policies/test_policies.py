import json
import shutil

import gymnasium
import numpy as np
import pytest
import yaml
from roads import episode_cost
from stable_baselines3.common.evaluation import evaluate_policy

from ctm_baselines import CTMVecEnv, make_policy
from ctm_gym import CTMEnv, InputError
from ctm_gym.storage.loading import config_folder

COMO = (config_folder("scenarios") / "como.yaml").read_text()


@pytest.mark.parametrize(
    ("name", "cost"),
    [("uncontrolled", 284.527778), ("open-loop", 252), ("open-loop-released", 252)],
)
def test_stable_baselines_evaluates_the_built_in_policies(name, cost):
    envs = CTMVecEnv("como", num_envs=3, routing="controlled", cost="volume")
    mean, spread = evaluate_policy(make_policy(name, envs), envs, n_eval_episodes=6)
    assert -mean * envs.reward_scale == pytest.approx(cost, rel=1e-6)
    assert spread == pytest.approx(0, abs=1e-12)


def test_the_plan_is_the_nominal_one_whatever_the_perturbation():
    env = gymnasium.make("CTM-v0", cost="volume", perturbation={"scale": 1.25})
    policy = make_policy("open-loop", env)
    assert episode_cost(env, lambda seen: policy.predict(seen)[0]) == pytest.approx(468.5, abs=0.05)


def test_a_policy_folder_reproduces_its_validation_cost(policy_folder):
    env = CTMEnv("como", routing="controlled", perturbation={"noise": 0.2})
    policy = make_policy(policy_folder, env)
    record = json.loads((policy_folder / "policy.json").read_text())
    costs = [episode_cost(env, lambda seen: policy.predict(seen)[0], 2**61 + k) for k in range(8)]
    assert record["format"] == 2
    assert record["training"]["best_step"] > 0
    assert np.mean(costs) == pytest.approx(record["training"]["validation_cost"], rel=1e-7)
    assert {path.name for path in policy_folder.iterdir()} == {"policy.json", "weights.safetensors"}
    with pytest.raises(InputError, match="22 entries"):
        policy.predict(np.zeros(5))


@pytest.mark.parametrize(
    ("old", "new", "routing", "message"),
    [
        ("", "", "fixed", "needs controlled routing"),
        ("c7", "c77", "controlled", "c7"),
        ("id: c5, from: n2, to: n4", "id: c5, from: n2, to: n5", "controlled", "'c5' leads to"),
        ("to: exit, lanes: 2", "to: exit, lanes: 3", "controlled", "'c10' has another capacity"),
        ("time_step: 10 s", "time_step: 5 s", "controlled", "time step"),
    ],
)
def test_a_policy_refuses_a_road_that_it_does_not_fit(policy_folder, old, new, routing, message):
    env = CTMEnv(yaml.safe_load(COMO.replace(old, new)), routing=routing)
    with pytest.raises(InputError, match=f"does not fit.*{message}"):
        make_policy(policy_folder, env)


def test_a_policy_warns_of_another_horizon_on_its_own_road(policy_folder):
    with pytest.warns(UserWarning, match="steps = 25, and now meets 200"):
        make_policy(policy_folder, CTMEnv("como-steady", routing="controlled"))


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("weights.safetensors", lambda data: data[:-4] + b"\0\0\0\1", "damaged"),
        ("policy.json", lambda data: data[:50], "not valid JSON"),
        ("policy.json", lambda data: data.replace(b'"format": 2', b'"format": 9'), "not 9"),
        ("policy.json", lambda data: data.replace(b'"links"', b'"lynx"'), "'links' is missing"),
    ],
)
def test_a_damaged_folder_is_refused(policy_folder, tmp_path, name, change, message):
    folder = shutil.copytree(policy_folder, tmp_path / "copy")
    (folder / name).write_bytes(change((folder / name).read_bytes()))
    with pytest.raises(InputError, match=message):
        make_policy(folder, CTMEnv("como", routing="controlled"))
