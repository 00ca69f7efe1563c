"""A short tour of the dependencies. `make test-lowest` runs it on their lowest versions."""

import gymnasium
import numpy as np
import openpyxl
import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env

import ctm_gym
from ctm_baselines import benchmark, load_results, make_policy, solve, train, tune
from ctm_baselines.cli import main
from ctm_gym.storage import config_folder

NOISE = {"perturbation": {"noise": 0.1}}


def test_every_kind_of_environment_steps():
    env = gymnasium.make("CTM-Merge-v1", render_mode="rgb_array")
    observation, _ = env.reset(seed=0)
    action = make_policy("pretrained", env).predict(observation)[0]
    cost = env.step(action)[4]["cost"]
    assert env.render().ndim == 3
    envs, agents = gymnasium.make_vec("CTM-Merge-v1", 2), ctm_gym.parallel_env("merge", **NOISE)
    envs.reset(seed=0), agents.reset(seed=0)
    assert envs.step(np.array([action] * 2))[4]["cost"][0] == cost
    assert agents.step({"meter:ramp": action})[4]["meter:ramp"]["cost"] == cost


@pytest.mark.parametrize("solver", ["auto", "riccati", "clarabel", "highs", "piqp"])
def test_every_solver_finds_the_optimum(solver):
    plan = solve("como", routing="controlled", cost="volume", solver=solver)
    assert (plan.optimum, plan.replay_cost) == pytest.approx((252, 252), rel=1e-5)


def test_policies_are_made_and_benchmarked(tmp_path):
    brief = {"num_envs": 4, "validations": 1, "validation_episodes": 2}
    for name in ("ppo", "sac"):
        logs = tmp_path / "logs"
        train("merge", tmp_path / name, algorithm=name, steps=640, config=brief, tensorboard=logs)
    tune("merge", "alinea", out=tmp_path / "rule", trials=7, episodes=1)
    PPO("MlpPolicy", make_vec_env("CTM-Merge-v1"), n_steps=64).learn(1).save(tmp_path / "model")
    policies = [tmp_path / "ppo", tmp_path / "sac", tmp_path / "rule", f"sb3:{tmp_path}/model.zip"]
    results = benchmark("merge", policies, **NOISE, episodes=2, out=tmp_path / "out")
    assert all(row.regret >= 0 for row in results.rows)
    assert (tmp_path / "out" / "report.html").exists()
    assert load_results(tmp_path / "out").to_dataframe().equals(results.to_dataframe())


def test_the_command_imports_a_workbook(tmp_path, capsys):
    book = openpyxl.Workbook()
    for name in ("corridor", "counts"):
        sheet = book.create_sheet(name)
        for line in (config_folder("templates") / f"{name}.csv").read_text("utf-8").splitlines():
            sheet.append(line.split(","))
    book.save(tmp_path / "road.xlsx")
    words = [
        "import",
        tmp_path / "road.xlsx",
        "--time-step",
        "10s",
        "--out",
        tmp_path / "road.yaml",
    ]
    for command in (words, ["simulate", "--help"]):
        with pytest.raises(SystemExit, match="0"):
            main(list(map(str, command)))
    assert "--perturb" in capsys.readouterr().out
    assert ctm_gym.load_scenario(tmp_path / "road.yaml").time_step == 10
