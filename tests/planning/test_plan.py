import json
from pathlib import Path

import numpy as np
import pytest
import yaml
from roads import COSTS, episode_cost, link, random_action, random_road, replay_cost, road

from ctm_baselines import hindsight_optimum, solve
from ctm_gym import CTMEnv, InputError
from ctm_gym.storage.loading import config_folder

# Computed by an independent implementation, to six decimals.
EXPECTED = json.loads((Path(__file__).parents[1] / "expected.json").read_text())


def scaled(name, factor):
    data = yaml.safe_load((config_folder("scenarios") / f"{name}.yaml").read_text())
    for series in data["inflows"].values() if factor != 1 else ():
        series["values"] = [value * factor for value in series["values"]]
    return data


@pytest.mark.parametrize(
    "row",
    EXPECTED,
    ids=lambda row: "-".join(map(str, list(row.values())[:6])),
)
def test_costs_match_the_independent_implementation(row):
    options = {key: row[key] for key in ("cost", "routing", "junctions")}
    perturbed = CTMEnv(row["scenario"], **options, perturbation={"scale": row["inflow_scale"]})
    scenario = scaled(row["scenario"], row["inflow_scale"])
    plan = solve(scenario, **options, supply_margin=row["supply_margin"])
    optimum = pytest.approx(row["optimum"], rel=1e-5)
    assert episode_cost(perturbed) == pytest.approx(row["uncontrolled"], rel=1e-5)
    assert plan.uncontrolled_cost == pytest.approx(row["uncontrolled"], rel=1e-5)
    assert plan.optimum == optimum
    assert plan.tight or row["junctions"] != "fifo"
    for actions in (plan.actions, plan.released_actions):
        cost = replay_cost(perturbed, actions)
        assert cost == optimum if plan.tight else plan.optimum < cost <= plan.uncontrolled_cost
    if not row["supply_margin"]:
        assert hindsight_optimum(perturbed, 0) == optimum


def random_options(seed):
    routing = "controlled" if seed % 2 else "fixed"
    return random_road(seed, exits=seed % 2), {"routing": routing, "cost": COSTS[seed % 5]}


@pytest.mark.parametrize("seed", range(40))
def test_the_replay_equals_the_optimum_on_random_networks(seed):
    scenario, options = random_options(seed)
    plan, env = solve(scenario, **options), CTMEnv(scenario, **options)
    assert plan.actions.dtype == np.float32
    assert replay_cost(env, plan.actions) == pytest.approx(plan.optimum, rel=1e-5)
    assert replay_cost(env, plan.released_actions) == pytest.approx(plan.optimum, rel=1e-5)


@pytest.mark.parametrize("seed", range(40, 60))
def test_no_action_sequence_beats_the_hindsight_optimum(seed):
    scenario, options = random_options(seed)
    perturbation = {"noise": 0.05, "initial": 0.1, "incident": 0.3}
    env, rng = CTMEnv(scenario, **options, perturbation=perturbation), np.random.default_rng(seed)
    planned = solve(scenario, **options).released_actions
    costs = [episode_cost(env, seed=seed), replay_cost(env, planned, seed)]
    for _ in range(5):
        costs.append(episode_cost(env, lambda _: random_action(env, rng), seed))
        costs.append(replay_cost(env, planned + rng.normal(0, 0.02, planned.shape), seed))
    best = hindsight_optimum(env, seed)
    assert min(costs) >= best - 1e-7 * abs(best)


def test_hindsight_sees_the_draws_of_its_own_episode():
    # On a plain road nothing beats no control, so the two agree only on the same draws.
    perturbation = {"noise": 0.5, "initial": 4, "incident": 1, "surge": 1}
    env = CTMEnv(road(inflows={"in": "1500 veh/h"}), perturbation=perturbation)
    for seed in range(5):
        assert hindsight_optimum(env, seed) == pytest.approx(episode_cost(env, seed=seed), 1e-7)


@pytest.mark.parametrize("solver", ["riccati", "highs", "clarabel", "piqp"])
def test_every_solver_gives_a_plan_that_holds_nobody_back_for_nothing(solver):
    plan = solve("como", cost="volume", solver=solver)
    busier = CTMEnv("como", cost="volume", perturbation={"scale": 1.25})
    assert plan.solver == solver
    assert replay_cost(busier, plan.actions) == pytest.approx(468.5, abs=0.05)
    assert replay_cost(busier, plan.released_actions) == pytest.approx(377.361111, rel=1e-6)


@pytest.mark.parametrize("solver", ["riccati", "clarabel", "piqp"])
def test_solver_dust_does_not_block_the_junction_before_a_closure(solver):
    plan = solve("como", routing="controlled", cost="volume", solver=solver)
    assert plan.replay_cost == pytest.approx(252, rel=1e-6)


@pytest.mark.parametrize("routing", ["fixed", "controlled"])
@pytest.mark.parametrize(
    ("scenario", "optimum"),
    [
        (road(), 0),
        (road(link("only", "a", "b"), initial_vehicles={"only": 8}), 8 + 3),
        (road(duration="10 s", initial_vehicles={"main": 30}), 30),
        (road(link("ring", "a", "a"), initial_vehicles={"ring": 2}), 2 * 20),
    ],
)
@pytest.mark.parametrize("solver", ["auto", "riccati"])
def test_degenerate_roads_solve(scenario, optimum, routing, solver):
    plan = solve(scenario, routing=routing, cost="volume", solver=solver)
    assert (plan.optimum, plan.replay_cost) == pytest.approx((optimum, optimum), abs=1e-6)
    assert plan.tight


@pytest.mark.parametrize("margin", [-0.1, 1, float("nan")])
def test_a_bad_supply_margin_is_refused(margin):
    with pytest.raises(InputError, match="supply margin"):
        solve("como", supply_margin=margin)
