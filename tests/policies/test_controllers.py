"""The feedback rules, MPC and the shipped weights, on the shipped tasks."""

import json

import numpy as np
import pytest
from roads import episode_cost, link, road
from stable_baselines3.common.evaluation import evaluate_policy

from ctm_baselines import CTMVecEnv, benchmark, hindsight_optimum, make_policy, solve
from ctm_baselines.seeds import tuning_seeds
from ctm_gym import CTMEnv, InputError
from ctm_gym.storage.loading import config_folder

RULES = {"merge": "pi-alinea", "corridor": "hero", "detour": "back-pressure"}


def cost_of(name, env, seed=0):
    policy = make_policy(name, env)
    return episode_cost(env, lambda seen: policy.predict(seen)[0], seed)


@pytest.mark.parametrize("task", RULES)
def test_the_optimum_removes_at_least_a_fifth_of_the_delay(task):
    env = CTMEnv(task)
    assert episode_cost(env) - hindsight_optimum(env, 0) > 0.2 * episode_cost(
        CTMEnv(task, cost="delay")
    )


@pytest.mark.parametrize("set_point", [0.91, 0.95])
def test_alinea_holds_its_set_point_through_the_peak(set_point):
    env = CTMEnv("merge")
    policy = make_policy(f"alinea@set_point={set_point}", env)
    observation, held = env.reset(seed=0)[0], []
    for _ in range(80):
        observation = env.step(policy.predict(observation)[0])[0]
        held.append(env.volumes[env.cell_names.index("merge_area")] / (4 * 20 * 0.4))
    # A queue sums up its inflow, so integral control alone swings about the set point.
    assert np.mean(held[45:]) == pytest.approx(set_point, abs=0.01)
    assert max(held) < 1.2


def test_the_override_keeps_a_queue_within_its_storage():
    policies = ["alinea@set_point=0.7@queue_limit=1", "alinea@set_point=0.7@queue_limit=10"]
    kept, free = benchmark("merge", policies, episodes=1, hindsight=False).rows
    assert kept.longest_queue < 1.3 * 120 < 2 * 120 < free.longest_queue


def test_coordination_shares_out_the_queue():
    policies = ["hero@helpers=3@activation=0.3", "hero@helpers=0"]
    shared, alone = benchmark("corridor", policies, episodes=1, hindsight=False).rows
    assert shared.longest_queue < 0.8 * alone.longest_queue


def test_alinea_works_from_noisy_detectors_and_mpc_says_that_it_cannot():
    env = CTMEnv("merge", detectors={"links": ["merge_area", "ramp"], "noise": 0.02})
    assert cost_of("alinea", env) < 0.85 * cost_of("uncontrolled", env)
    with pytest.raises(InputError, match="whole state"):
        make_policy("mpc", env)


def test_back_pressure_avoids_the_way_that_is_backed_up():
    links = link("in", "a", "b"), link("left", "b", "c"), link("right", "b", "c")
    scenario = road(*links, turning_ratios={"in": {"left": 1}}, initial_vehicles={"left": 25})
    env = CTMEnv(scenario, routing="controlled")
    action = make_policy("back-pressure", env).predict(env.reset(seed=0)[0])[0]
    assert env.actions.decode(action)[1] == pytest.approx([0, 1], abs=1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"routing": "controlled"},
        {"cost": "quadratic"},
        {"routing": "controlled", "cost": "quadratic"},
    ],
)
def test_with_the_full_horizon_and_no_perturbation_mpc_reaches_the_optimum(options):
    optimum = solve("como", **options).optimum
    assert cost_of("mpc@horizon=0", CTMEnv("como", **options)) == pytest.approx(optimum, rel=1e-5)


@pytest.mark.slow
def test_mpc_keeps_the_bottleneck_flowing_when_every_ramp_is_full():
    env = CTMEnv("corridor", perturbation={"noise": 0.1})
    heavy = tuning_seeds(28)[-1]
    assert cost_of("mpc", env, heavy) < cost_of("hero", env, heavy)


def test_mpc_nears_the_bound_under_operating_limits():
    env = CTMEnv("merge")
    assert cost_of("mpc@horizon=400", env) < 1.01 * hindsight_optimum(env, 0)


@pytest.mark.parametrize("name", ["hero", "pretrained"])
def test_a_rule_keeps_its_memory_apart_in_a_batch_and_across_episodes(name):
    noisy = {"perturbation": {"noise": 0.1}}
    envs = CTMVecEnv("corridor", num_envs=2, training=False, **noisy)
    envs.seed(7)
    policy, env = make_policy(name, envs), CTMEnv("corridor", **noisy)
    for _ in range(2):
        envs.seed(7)
        returns, _ = evaluate_policy(policy, envs, 2, return_episode_rewards=True)
        alone = [cost_of(name, env, seed) for seed in (7, 8)]
        assert -np.array(returns) * envs.reward_scale == pytest.approx(alone, rel=1e-5)


@pytest.mark.parametrize("task", RULES)
def test_the_shipped_weights_beat_the_tuned_rule_and_name_their_command(task):
    options = {"perturbation": {"noise": 0.1}, "episodes": 60, "seed": 10**6, "hindsight": False}
    results = benchmark(task, ["pretrained", RULES[task], "uncontrolled"], **options)
    assert all(pair.difference.high < 0 for pair in results.comparisons[:2])
    for path in config_folder("policies").glob(f"{task}/*/policy.json"):
        assert json.loads(path.read_text())["training"]["command"].startswith("ctm-gym t")
