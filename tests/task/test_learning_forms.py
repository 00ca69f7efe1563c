"""The centred observation, the refund reward, and discrete and relative actions."""

import cvxpy as cp
import numpy as np
import pytest
from roads import COSTS, curved_road, limited_road, link, random_action, road

from ctm_gym import CTMEnv, CTMVectorEnv, InputError
from ctm_gym.envs import task_of
from ctm_gym.task import uncentre

V1 = {"observation": "centred", "reward": "refund"}
ROUGH = {"noise": 0.3, "incident": 0.5, "initial": 2}


def named(env, observation):
    return dict(zip(env.observations.names, observation.tolist(), strict=True))


def test_centred_entries_by_hand():
    # A cell is critical at 5 vehicles, and the source sends at most 5 a step.
    links = link("in", "a", "b", storage=40), link("light", "b", "c"), link("full", "c", "d")
    closure = {"link": "full", "start": "0 s", "end": "1 h", "capacity": "900 veh/h"}
    scenario = road(
        *links,
        inflows={"in": "900 veh/h"},
        initial_vehicles={"in": 10, "light": 2.5, "full": 20},
        capacity_changes=[closure],
    )
    env = CTMEnv(scenario, **V1)
    first = named(env, env.reset(seed=0)[0])
    expected = {"queue:in": 0.25, "volume:light": -1.5, "volume:full": 2.25, "capacity:in": 0}
    expected |= {"capacity:light": 0, "capacity:full": -1.5, "inflow:in": -1, "outflow:in": -1}
    assert first == pytest.approx(expected | {"time_remaining": 1}, abs=1e-6)
    second = named(env, env.step(env.actions.encode([0.8, 1, 1]))[0])
    found = [second[name] for name in ("inflow:in", "outflow:in", "time_remaining")]
    assert found == pytest.approx([0, 0.6, 0.9], abs=1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_both_versions_meet_the_same_traffic_and_centring_loses_nothing(seed):
    scenario = (limited_road, curved_road)[seed % 2](seed)
    detectors = {"links": ["l0", scenario["links"][-2]["id"]], "noise": 0.1} if seed > 3 else None
    options = {"perturbation": ROUGH, "detectors": detectors}
    plain, centred = CTMEnv(scenario, **options), CTMEnv(scenario, **options, **V1)
    shared = [centred.observations.names.index(name) for name in plain.observations.names]
    rng, ended = np.random.default_rng(seed), False
    (old, info), (new, new_info) = plain.reset(seed=seed), centred.reset(seed=seed)
    while True:
        assert new in centred.observation_space
        assert info == new_info
        assert centred.observations.step_of(new) == plain.observations.step_of(old)
        assert uncentre(task_of(centred).sensors.centring, new)[shared] == pytest.approx(
            old, abs=3e-6
        )
        if ended:
            break
        action = random_action(plain, rng)
        (old, _, ended, _, info), (new, *_, new_info) = plain.step(action), centred.step(action)


def crowding(volume, outflow):
    return cp.square(volume) - outflow


@pytest.mark.parametrize("cost", [*COSTS, "delay+0.01*quadratic", crowding])
def test_the_return_is_minus_the_cost_plus_a_constant_that_no_policy_changes(cost):
    envs = CTMVectorEnv(limited_road(1), num_envs=3, cost=cost, perturbation=ROUGH, **V1)
    for _ in range(2):  # the second episode inherits nothing from the first
        envs.reset(seed=[5, 5, 5])
        rng, (returns, costs), ended = np.random.default_rng(0), np.zeros((2, 3)), [False]
        while not ended[0]:
            _, rewards, ended, _, info = envs.step(random_action(envs, rng))
            returns, costs = returns + rewards, costs + info["cost"]
        assert np.ptp(costs) > 1e-3 * abs(costs[0])
        assert np.ptp(returns * envs.reward_scale + costs) < 1e-9 * abs(costs[0])


@pytest.mark.parametrize("cost", ["volume", lambda volume, _: volume])
def test_a_vehicle_is_charged_on_entry_and_refunded_on_exit(cost):
    # One vehicle arrives in the first of 20 steps, and leaves in the third.
    inflow = {"unit": "veh/h", "every": "10 s", "values": [360, 0]}
    env = CTMEnv(road(inflows={"in": inflow}), cost=cost, reward="refund")
    env.reset(seed=0)
    rewards = [env.step(env.actions.encode())[1] for _ in range(4)]
    assert env.reward_scale == pytest.approx(5 * 20 / 2)
    assert np.multiply(rewards, env.reward_scale) == pytest.approx([-19, 0, 17, 0])


RAMP = road(
    inflows={"in": "1800 veh/h"},
    initial_vehicles={"in": 100},
    actuators=[{"meter": "in", "min_rate": "360 veh/h", "max_rate": "1440 veh/h"}],
)


def released(env, actions):
    env.reset(seed=0)
    return [(env.step(action), env.outflows[0])[1] for action in actions]


def test_discrete_levels_span_the_meters_range():
    env = CTMEnv(RAMP, action_levels=4)
    assert env.action_space.n == 4
    assert released(env, [0, np.int64(1), np.array(2), [3]]) == pytest.approx([1, 2, 3, 4])
    assert CTMEnv("corridor", action_levels=5).action_space.nvec.tolist() == [5] * 8


def test_a_relative_action_moves_the_rate_from_the_last_flow_within_the_range():
    changes = [[-1], [-1], [0], [0.5], [9], [1], [-1]]
    flows = released(CTMEnv(RAMP, action="relative"), changes)
    assert flows == pytest.approx([3.5, 3, 3, 3.25, 3.75, 4, 3.5])
    levels = CTMEnv(RAMP, action="relative", action_levels=3)
    assert released(levels, [0, 1, 0, 2]) == pytest.approx([3.5, 3.5, 3, 3.5])


def test_a_relative_action_starts_from_the_flow_and_not_from_the_last_rate():
    starved = RAMP | {"initial_vehicles": {"in": 2}, "control_interval": "20 s"}
    env = CTMEnv(starved, action="relative")
    # The first interval releases 2 and 4 vehicles, under a rate of 4.
    assert released(env, [[0], [0]]) == pytest.approx([4, 3])


@pytest.mark.parametrize("action", [4, -1, 1.0, [1, 1], "a", np.nan])
def test_a_bad_discrete_action_is_refused(action):
    env = CTMEnv(RAMP, action_levels=4)
    env.reset(seed=0)
    with pytest.raises(InputError, match="action"):
        env.step(action)
    assert env.volumes[0] == 100


def test_an_own_observation_keeps_its_bounds_and_its_width():
    sizes = []

    def observe(state):
        sizes.append(len(state.volumes))
        return state.volumes[:, : 1 if state.time < 20 else 2]

    envs = CTMVectorEnv(RAMP, num_envs=3, observation=observe, observation_bounds=(0, 101.5))
    assert (envs.single_observation_space.low, envs.single_observation_space.high) == (0, 101.5)
    envs.reset(seed=0)
    envs.step(np.ones((3, 1)))
    with pytest.raises(InputError, match="2 entries, but its space has 1"):
        envs.step(np.ones((3, 1)))
    envs.reset(seed=0)
    with pytest.raises(InputError, match="104 at entry 0, which is outside observation_bounds"):
        envs.step(-np.ones((3, 1)))
    assert set(sizes) == {3}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observation": "centered"}, "Did you mean 'centred'"),
        ({"reward": 3}, "reward must be a function"),
        ({"action": "change"}, "unknown action"),
        ({"action_levels": 1}, "at least 2"),
        ({"observation_bounds": (0, 1)}, "function of your own"),
        ({"observation": len, "observation_bounds": (1, 0)}, "low at most high"),
        ({"perturbaton": {}}, "unknown argument 'perturbaton'. Did you mean 'perturbation'"),
    ],
)
def test_a_bad_form_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        CTMEnv("merge", **options)
