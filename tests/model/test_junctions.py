import numpy as np
import pytest
from roads import curved_road, drive, link, random_action, road

from ctm_gym import CTMEnv, CTMVectorEnv, InputError
from ctm_gym.envs.base import task_of

RULES = ["non-fifo", "fifo=0.4", "fifo+priority", "non-fifo+priority", "fifo=0.7+priority"]


@pytest.mark.parametrize(("rule", "onward"), [("fifo", 1), ("non-fifo", 2), ("fifo=0.25", 1.75)])
def test_a_full_off_ramp_holds_back_the_fifo_fraction_of_through_traffic(rule, onward):
    scenario = road(
        *(link("in", "a", "b"), link("on", "b", "c"), link("off", "b", "d")),
        duration="10 s",
        turning_ratios={"in": {"on": 0.5, "off": 0.5}},
        initial_vehicles={"in": 4, "off": 26},
    )
    env = CTMEnv(scenario, junctions=rule)
    (info,) = drive(env)
    assert env.volumes == pytest.approx([3 - onward, onward, 22])
    assert info["congestion_factor"] == pytest.approx(0.5)


@pytest.mark.parametrize("demands", [(5, 5), (5, 0.5), (1, 5), (1, 2), (3.5, 0.9)])
def test_a_priority_merge_follows_daganzos_median_rule(demands):
    links = link("a", "x", "m", merge_priority=3), link("b", "y", "m"), link("main", "m", "z")
    vehicles = {"a": demands[0], "b": demands[1], "main": 14}  # which leaves a supply of 4
    env = CTMEnv(
        road(*links, duration="10 s", initial_vehicles=vehicles), junctions="fifo+priority"
    )
    drive(env)
    a, b = demands
    expected = demands if a + b <= 4 else (np.median([a, 4 - b, 3]), np.median([b, 4 - a, 1]))
    assert env.outflows[:2] == pytest.approx(expected)


@pytest.mark.parametrize("seed", range(20))
def test_every_rule_conserves_and_bounds_traffic_on_curved_diagrams(seed):
    options = {"junctions": RULES[seed % 5], "perturbation": {"initial": 20, "noise": 0.3}}
    env = CTMEnv(curved_road(seed), **options)
    envs = CTMVectorEnv(curved_road(seed), num_envs=5, **options)
    layout, rng = task_of(env).cells.road, np.random.default_rng(seed)
    env.reset(seed=seed)
    envs.reset(seed=seed)
    for _ in range(env.scenario.steps):
        before, actions = env.volumes.sum(), random_action(envs, rng)
        info = env.step(actions[0])[4]
        envs.step(actions)
        assert env.volumes.sum() == pytest.approx(before + info["entered"] - info["exited"], 1e-12)
        assert np.array_equal(env.volumes, envs.volumes[0])
        assert env.volumes.min() >= 0
        assert np.all(layout.is_source | (env.volumes <= layout.jam_volume * (1 + 1e-13)))


@pytest.mark.parametrize("rule", ["fifo=1.5", "fifo=-1", "non-fifo=0.5", "priority"])
def test_a_bad_rule_is_refused(rule):
    with pytest.raises(InputError, match=r"FIFO fraction"):
        CTMEnv("como", junctions=rule)
