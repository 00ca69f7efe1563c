import copy
import pickle
import subprocess
import sys

import gymnasium
import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from gymnasium.utils.env_checker import check_env
from roads import COSTS, drive, link, random_action, road
from stable_baselines3.common.env_checker import check_env as check_sb3

from ctm_gym import CTMEnv, InputError
from ctm_gym.envs.registration import TASKS

EVERYTHING = {
    "scale": (0.8, 1.2),
    "offset": 0.1,
    "noise": 0.2,
    "shift": (-30, 30),
    "surge": 0.5,
    "initial": 1,
    "incident": 0.7,
}


@pytest.mark.parametrize("perturbation", [None, EVERYTHING])
@pytest.mark.parametrize("env_id", TASKS)
def test_both_checkers_pass_without_a_warning(env_id, perturbation):
    env = gymnasium.make(f"ctm_gym:{env_id}", perturbation=perturbation)
    check_env(env.unwrapped)
    check_sb3(env)
    assert env.action_space.dtype == env.observation_space.dtype == np.float32


@pytest.mark.parametrize(
    "options",
    [
        {"action_levels": 5},
        {"action": "relative"},
        {"action": "relative", "action_levels": 3},
        {"detectors": {"links": ["ramp", "merge_area"], "noise": 0.1}},
        {"observation": lambda state: np.tanh(state.volumes), "observation_bounds": (0, 1)},
    ],
)
@pytest.mark.parametrize("env_id", ["CTM-Merge-v1", "CTM-Merge-v0", "CTM-v1"])
def test_both_checkers_pass_with_every_option(env_id, options):
    more = {"scenario": "merge", "actuators": "all"} if env_id == "CTM-v1" else {}
    env = gymnasium.make(env_id, **options, **more)
    check_env(env.unwrapped)
    check_sb3(env)


def test_a_v1_id_has_the_noise_of_its_published_results_unless_told_otherwise():
    def costs(env_id, **options):
        return drive(gymnasium.make(env_id, **options), seed=1)

    assert costs("CTM-Merge-v1") == costs("CTM-Merge-v0", perturbation={"noise": 0.1})
    assert costs("CTM-Merge-v1", perturbation=None) == costs("CTM-Merge-v0")


def test_importing_the_environment_loads_no_heavy_library():
    code = "import sys, ctm_gym; print({'cvxpy', 'torch', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize(
    ("cost", "scale"), list(zip(COSTS, [100 / 3600, 100 / 3600, 2, 10, 50], strict=True))
)
def test_the_reward_is_minus_the_cost_over_the_documented_scale(cost, scale):
    env = CTMEnv(road(initial_vehicles={"in": 9}), cost=cost)
    env.reset(seed=0)
    _, reward, _, _, info = env.step([1, 1])
    assert info["cost"] != 0
    assert reward == pytest.approx(-info["cost"] / scale)


def test_an_episode_terminates_at_the_horizon_and_then_needs_a_reset():
    env = CTMEnv(road(duration="30 s"))
    with pytest.raises(ResetNeeded):
        env.step([1, 1])
    env.reset()
    assert [env.step([1, 1])[2:4] for _ in range(3)] == [(False, False)] * 2 + [(True, False)]
    with pytest.raises(ResetNeeded):
        env.step([1, 1])


def test_the_observation_holds_the_present_and_no_future():
    closure = {"link": "main", "start": "10 s", "end": "20 s", "capacity": "900 veh/h"}
    inflow = {"unit": "veh/s", "every": "10 s", "values": [1.5, 9]}
    env = CTMEnv(
        road(inflows={"in": inflow}, initial_vehicles={"main": 6}, capacity_changes=[closure])
    )
    assert env.observations.names == (
        *("queue:in", "volume:main", "capacity:in", "capacity:main"),
        *("inflow:in", "time_remaining"),
    )
    assert env.reset()[0] == pytest.approx([0, 6 / 30, 1, 1, 0, 1])
    assert env.step([1, 1])[0] == pytest.approx([15 / 45, 1 / 30, 1, 0.5, 15 / 20, 0.95])


def test_huge_queues_and_raised_capacities_stay_inside_the_space():
    shoulder = {"link": "main", "start": "0 s", "end": "1 h", "capacity": "2345 veh/h"}
    env = CTMEnv(road(inflows={"in": "1e9 veh/h"}, capacity_changes=[shoulder]))
    env.reset()
    assert all(env.step([1, 1])[0] in env.observation_space for _ in range(20))


def test_a_meter_scales_capacity_and_a_speed_limit_scales_demand():
    env = CTMEnv(road(initial_vehicles={"in": 4, "main": 4}))
    env.reset()
    env.step([0, 0])
    assert env.outflows == pytest.approx([2.5, 2])


def test_controls_convert_both_ways_with_exact_zeros():
    actions = CTMEnv("como", routing="controlled").actions
    assert actions.names[:2] == ("meter:c1", "speed:c2")
    assert actions.names[10:] == ("route:c2>c3", "route:c2>c5", "route:c3>c4", "route:c3>c6")
    alpha, ratios = actions.decode(actions.encode(np.linspace(0, 1, 10), [0, 1, 0.3, 0.7]))
    assert alpha == pytest.approx(np.linspace(0, 1, 10), abs=1e-7)
    assert ratios == pytest.approx([0, 1, 0.3, 0.7], abs=1e-7)
    assert alpha[0] == ratios[0] == 0
    assert actions.decode(actions.encode())[1] == pytest.approx([2 / 3, 1 / 3] * 2, abs=1e-15)
    assert actions.decode([1e300] * 13 + [-np.inf])[1].tolist() == [0.5, 0.5, 1, 0]
    with pytest.raises(InputError, match="between 0 and 1"):
        actions.encode(1.5)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        ([1, np.nan] + [1] * 8, r"NaN at entry 1 \(speed:c2\)"),
        ([1] * 9, r"shape \(10,\), not \(9,\)"),
        ([[1] * 10], "shape"),
        (["open"] * 10, "not an array of numbers"),
        (None, "not an array of numbers"),
    ],
)
def test_a_bad_action_raises_and_leaves_the_episode_as_it_was(action, message):
    env, twin = (CTMEnv("como", perturbation=EVERYTHING) for _ in range(2))
    for each in (env, twin):
        each.reset(seed=1)
        each.step(np.ones(10))
    with pytest.raises(InputError, match=message):
        env.step(action)
    assert np.array_equal(env.step(np.ones(10))[0], twin.step(np.ones(10))[0])


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_keeps_its_episode_and_those_that_follow(clone):
    env = gymnasium.make("CTM-ComoDTA-v0", perturbation=EVERYTHING)
    env.reset(seed=4)
    action = random_action(env, np.random.default_rng(0))
    env.step(action)
    twin = clone(env)
    assert [env.step(action)[4] for _ in range(9)] == [twin.step(action)[4] for _ in range(9)]
    assert drive(env, seed=None) == drive(twin, seed=None)


def test_controlled_routing_needs_one_destination():
    with pytest.raises(InputError, match=r"one destination.*off_ramp to town"):
        CTMEnv("spillback", routing="controlled")
    parallel = link("in", "a", "b"), link("left", "b", "c"), link("right", "b", "c")
    env = CTMEnv(road(*parallel, turning_ratios={"in": {"left": 1}}), routing="controlled")
    assert env.action_space.shape == (5,)


@pytest.mark.parametrize("option", ["routing", "junctions", "cost"])
def test_an_unknown_option_is_named(option):
    with pytest.raises(InputError, match=r"unknown .*'zzz'\. Choose from"):
        CTMEnv("como", **{option: "zzz"})
