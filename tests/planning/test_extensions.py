"""The optimum under other junction rules, diagrams and costs, and with a supply margin."""

import cvxpy as cp
import numpy as np
import pytest
from roads import COSTS, curved_road, episode_cost, link, random_action, replay_cost, road

from ctm_baselines import benchmark, hindsight_optimum, solve
from ctm_gym import CTMEnv, InputError

RULES = ["non-fifo", "fifo=0.4", "fifo+priority", "non-fifo+priority"]


@pytest.mark.parametrize("seed", range(16))
def test_the_replay_equals_the_optimum_with_concave_diagrams(seed):
    options = {"cost": COSTS[seed % 5], "junctions": "fifo+priority" if seed % 4 else "fifo"}
    if seed % 2:
        options |= {"routing": "controlled", "junctions": RULES[seed // 2 % 4]}
    scenario = curved_road(seed, exits=seed % 2)
    plan, env = solve(scenario, **options), CTMEnv(scenario, **options)
    assert replay_cost(env, plan.actions) == pytest.approx(plan.optimum, rel=1e-4)
    assert replay_cost(env, plan.released_actions) == pytest.approx(plan.optimum, rel=1e-4)


@pytest.mark.parametrize("seed", range(16, 32))
def test_hindsight_is_a_lower_bound_under_every_junction_rule(seed):
    options = {"cost": COSTS[seed % 5], "junctions": RULES[seed % 4]}
    env = CTMEnv(curved_road(seed), **options, perturbation={"initial": 10, "noise": 0.2})
    rng = np.random.default_rng(seed)
    costs = [episode_cost(env, lambda _: random_action(env, rng), seed) for _ in range(3)]
    best = hindsight_optimum(env, seed)
    assert min(*costs, episode_cost(env, seed=seed)) >= best - 1e-6 * abs(best)


def test_a_benchmark_says_when_hindsight_is_only_a_bound():
    results = benchmark("como", junctions="non-fifo", cost="volume", episodes=1)
    assert not results.setup["hindsight_is_reachable"]
    assert results.rows[0].regret == pytest.approx(261.492455 - 259.972222, abs=1e-5)


def test_costs_add_up_with_their_weights():
    env = CTMEnv("como", cost="volume + 1e-1*quadratic")
    assert episode_cost(env) == pytest.approx(284.527778 + 195.8196759)
    links = link("in", "a", "b", cost_weight=0), link("main", "b", "c", cost_weight=2.5)
    scenario = road(*links, initial_vehicles={"in": 3})
    assert episode_cost(CTMEnv(scenario, cost="volume")) == pytest.approx(7.5)
    plan = solve(scenario, cost="volume")  # waiting at the source is free
    assert (plan.optimum, plan.replay_cost) == pytest.approx((0, 0), abs=1e-6)


def test_a_queue_beyond_its_storage_costs_extra_in_reward_and_optimum():
    # The source sends 5 a step, so it holds 20, 15, 10 and 5, and `main` holds 5 four times.
    links = link("in", "a", "b", storage=8, overflow_weight=2), link("main", "b", "c")
    scenario = road(*links, initial_vehicles={"in": 20})
    expected = pytest.approx(50 + 20 + 2 * (12**2 + 7**2 + 2**2) / 8)
    assert episode_cost(CTMEnv(scenario, cost="volume")) == expected
    for solver in ("riccati", "clarabel"):
        assert solve(scenario, cost="volume", solver=solver).optimum == expected


def test_a_cone_program_on_which_clarabel_stalls_at_first_is_solved():
    options = {"routing": "controlled", "junctions": "fifo=0.4+priority", "cost": "delay"}
    plan = solve(curved_road(1181, 1), **options)
    assert plan.replay_cost == pytest.approx(plan.optimum, rel=1e-4)


def test_an_own_cost_serves_the_reward_and_the_optimiser():
    plan = solve("como", cost=lambda volume, outflow: cp.square(volume))
    expected = (1958.196759, 1650.562371, 1650.562371)
    assert (plan.uncontrolled_cost, plan.optimum, plan.replay_cost) == pytest.approx(expected, 1e-5)
    worst = solve("como", cost=lambda volume, outflow: cp.max(volume, axis=1))
    assert worst.tight
    assert worst.optimum < worst.uncontrolled_cost


@pytest.mark.parametrize(
    ("cost", "message"),
    [
        (lambda x, z: cp.sqrt(x), "not convex"),
        (lambda x, z: np.maximum(x, 1), "cvxpy's functions"),
        (lambda x, z: cp.sum(x), "for each of the 1 rows"),
        ("delay+-1*volume", "zero or more"),
        ("0*delay", "every weight"),
    ],
)
def test_a_bad_cost_is_refused(cost, message):
    with pytest.raises(InputError, match=message):
        solve("como", cost=cost)


def test_a_margin_costs_time_and_its_plan_flows_freely():
    policies = ["open-loop", "open-loop-released@supply_margin=0.5", "uncontrolled"]
    options = {"cost": "volume", "perturbations": [None], "episodes": 1}
    plain, wary, idle = benchmark("como", policies, **options).rows
    assert (wary.cost, wary.hindsight) == pytest.approx((332.638889, 284.527778), rel=1e-5)
    assert (plain.congestion_factor, wary.congestion_factor, idle.congestion_factor) == (1, 1, 0)
