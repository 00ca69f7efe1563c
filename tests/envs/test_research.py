"""Reset options, snapshots and the PettingZoo environment."""

import pickle

import numpy as np
import pytest
from pettingzoo.test import parallel_api_test, parallel_seed_test
from roads import drive, limited_road, random_action, road

from ctm_baselines import CTMVecEnv, hindsight_optimum
from ctm_gym import CTMEnv, CTMVectorEnv, InputError, parallel_env

STEADY = road(inflows={"in": "360 veh/h"})  # one vehicle a step


def entered(env, steps=20):
    return [env.step(env.actions.encode())[4]["entered"] for _ in range(steps)]


def test_options_hold_for_one_episode():
    env = CTMEnv(STEADY, perturbation={"scale": 2})
    env.reset(seed=0, options={"inflows": {"in": np.array([360, 720])}, "perturbation": None})
    assert entered(env) == pytest.approx([1] * 10 + [2] * 10)
    env.reset(options={"inflows": {"in": "0.3 veh/s"}})
    assert entered(env, 1) == pytest.approx([6])
    env.reset()
    assert entered(env, 1) == pytest.approx([2])


def test_an_episodes_perturbation_gives_the_episode_and_the_optimum_of_that_perturbation():
    options = {"perturbation": {"noise": 0.3, "incident": 0.5, "surge": 1}}
    env, other = CTMEnv("como"), CTMEnv("como", **options)
    nominal, best = hindsight_optimum(env, 4), hindsight_optimum(other, 4)
    assert hindsight_optimum(env, 4, options=options) == best != nominal
    env.reset(seed=4, options=options)
    assert [env.step(env.actions.encode())[4] for _ in range(25)] == drive(other, seed=4)
    assert (hindsight_optimum(env, 4), hindsight_optimum(env, 4, options={})) == (best, nominal)


def test_vector_environments_take_options_too():
    envs, open_ = CTMVectorEnv(STEADY, num_envs=3), np.ones((3, 2))
    envs.reset(seed=0, options={"perturbation": {"scale": 3}})
    assert envs.step(open_)[4]["entered"] == pytest.approx([3] * 3)
    sb3 = CTMVecEnv(STEADY, num_envs=3, max_episode_steps=1)
    sb3.set_options([{"inflows": {"in": 720}}, {}, {"perturbation": {"scale": 3}}])
    sb3.reset()
    sb3.set_options({"perturbation": {"scale": 4}})  # for the next automatic reset
    found = [[info["entered"] for info in sb3.step(open_)[3]] for _ in range(3)]
    assert np.allclose(found, [[2, 1, 3], [4] * 3, [1] * 3])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"inflow": {}}, "Did you mean 'inflows'"),
        ({"inflows": {"main": 1}}, "unknown source 'main'"),
        ({"inflows": {"in": [1, -1]}}, "inflow of in: must be zero or more"),
        ({"inflows": {"in": np.nan}}, "expected a number"),
        ({"inflows": {"in": []}}, "give one flow"),
        ({"inflows": [1]}, "map sources"),
    ],
)
def test_bad_options_are_refused_and_the_episode_goes_on(options, message):
    env = CTMEnv(STEADY)
    env.reset(seed=1)
    with pytest.raises(InputError, match=message):
        env.reset(seed=2, options=options)
    assert env.step(env.actions.encode())[4]["seed"] == 1


@pytest.mark.parametrize("seed", range(3))
def test_a_snapshot_replays_the_rest_of_its_episode_anywhere(seed):
    options = {"observation": "centred", "reward": "refund", "action": "relative"}
    env, other = (CTMEnv(limited_road(seed), **options) for _ in range(2))
    actions = [random_action(env, np.random.default_rng(k)) for k in range(5)]

    def rest(where):
        steps = [where.step(action) for action in actions[2:]]
        return [(each[0].tolist(), *each[1:]) for each in steps], where.reset()[1]

    env.reset(seed=seed, options={"perturbation": {"noise": 0.3, "incident": 0.9}})
    for action in actions[:2]:
        env.step(action)
    state, expected = env.get_state(), rest(env)
    for where, copy in ((env, state), (env, state), (other, pickle.loads(pickle.dumps(state)))):
        where.set_state(copy)
        assert rest(where) == expected
    with pytest.raises(InputError, match="other arguments"):
        CTMEnv(limited_road(seed), **options, cost="delay").set_state(state)


@pytest.mark.parametrize(
    "options",
    [{}, {"action_levels": 3, "action": "relative"}, {"observation": "plain", "reward": "cost"}],
)
@pytest.mark.parametrize(
    "scenario", ["como", "como-steady", "spillback", "merge", "corridor", "detour"]
)
def test_pettingzoos_checks_pass(scenario, options):
    parallel_api_test(parallel_env(scenario, **options), num_cycles=30)
    parallel_seed_test(lambda: parallel_env(scenario, perturbation={"noise": 0.1}, **options), 5)


def test_agents_together_play_the_single_environment_and_see_their_own_surroundings():
    options = {"routing": "controlled", "perturbation": {"noise": 0.2}}
    agents = parallel_env("como", reach="100 m", **options)
    env = CTMEnv("como", observation="centred", reward="refund", **options)
    agents.reset(seed=3), env.reset(seed=3)
    widths = [agents.action_space(agent).shape[0] for agent in agents.agents]
    assert agents.agents[-2:] == ["route:c2", "route:c3"]
    rng = np.random.default_rng(0)
    while agents.agents:
        action = random_action(env, rng)
        parts = dict(zip(agents.agents, np.split(action, np.cumsum(widths)[:-1]), strict=True))
        seen, rewards, *_ = agents.step(dict(reversed(parts.items())))
        whole, reward, *_ = env.step(action)
        assert set(rewards.values()) == {reward}
        assert np.array_equal(agents.state(), whole)
        for agent, names in agents.observation_names.items():
            assert seen[agent].tolist() == [whole[env.observations.names.index(n)] for n in names]
    near = ("queue:c1", "volume:c2", "capacity:c1", "capacity:c2", "inflow:c1", "outflow:c1")
    assert agents.observation_names["meter:c1"] == (*near, "time_remaining")


def test_an_agent_with_no_detector_in_reach_reads_the_nearest():
    agents = parallel_env("merge", reach="0 m", detectors={"links": ["entry", "merge_area"]})
    names = ("occupancy:merge_area", "flow:merge_area", "time_remaining")
    assert agents.observation_names == {"meter:ramp": names}
    agents.reset(seed=0)
    with pytest.raises(InputError, match="Missing or unknown: meter:ramp"):
        agents.step({})


def test_a_snapshot_brings_back_the_returns_that_are_reported():
    envs, action = CTMVecEnv("merge", max_episode_steps=4), np.ones((1, 1))
    envs.seed(0), envs.reset(), envs.step(action)
    state, returns = envs.get_state(), []
    for _ in range(2):
        envs.set_state(state)
        returns.append([envs.step(action) for _ in range(3)][-1][3][0]["episode"]["r"])
    assert returns[0] == returns[1] != 0


def test_the_multi_agent_environment_has_snapshots_and_an_optimum():
    env = parallel_env("merge")
    env.reset(seed=0)
    state, actions = env.get_state(), {"meter:ramp": [0.0]}
    first = [env.step(actions)[1] for _ in range(150)]
    env.set_state(state)
    assert [env.step(actions)[1] for _ in range(150)] == first
    assert hindsight_optimum(env, 0) == hindsight_optimum(CTMEnv("merge"), 0)


def test_spaces_pickle_whatever_functions_the_task_has():
    env = CTMEnv("merge", reward=lambda state: -state.cost, observation=lambda state: state.volumes)
    assert pickle.loads(pickle.dumps(env.observation_space)) == env.observation_space
