"""The stress test, and the inflow factors by which its scenario replays."""

import json

import numpy as np
import pytest
import yaml
from roads import episode_cost, link, road

from ctm_baselines import (
    benchmark,
    hindsight_optimum,
    make_policy,
    robustness_bounds,
    stress,
    train,
    tune,
)
from ctm_baselines.analysis.worst_case import Budget, Search, cost_and_gradient
from ctm_baselines.cli import main
from ctm_baselines.policies.learned import Layer, Learned
from ctm_gym import CTMEnv, InputError, load_scenario, save_scenario
from ctm_gym.storage import config_folder
from ctm_gym.task import build_task

PLAIN = road(link("in", "a", "b"), duration="40 s", inflows={"in": "360 veh/h"})


def entered(env, **reset):
    env.reset(seed=0, **reset)
    return [env.step([1.0])[4]["entered"] for _ in range(4)]


def test_inflow_factors_change_episodes_and_hindsight_but_no_plan(tmp_path):
    changed = PLAIN | {"inflow_factors": {"in": {"every": "20 s", "values": [2, 0.5]}}}
    env = CTMEnv(changed, perturbation={"scale": 3})
    assert entered(env) == pytest.approx([6, 6, 1.5, 1.5])
    assert entered(env, options={"inflows": {"in": 360}}) == pytest.approx([3] * 4)
    told = PLAIN | {"inflows": {"in": {"unit": "veh", "every": "20 s", "values": [12, 3]}}}
    assert hindsight_optimum(env, 1) == pytest.approx(hindsight_optimum(CTMEnv(told), 0))
    plans = [make_policy("open-loop", CTMEnv(each)).actions for each in (changed, PLAIN)]
    assert np.array_equal(*plans)
    save_scenario(env.scenario, tmp_path / "road.yaml")
    assert load_scenario(tmp_path / "road.yaml") == env.scenario
    for wrong, message in (({"in": -1}, "inflow_factors"), ({"out": 1}, "no link 'out'")):
        with pytest.raises(InputError, match=message):
            load_scenario(PLAIN | {"inflow_factors": wrong})
    with pytest.raises(InputError, match="no inflow for a factor"):
        load_scenario(changed | {"inflows": {}})


def test_the_gradient_includes_a_networks_response():
    task, rng = build_task("merge", observation="centred"), np.random.default_rng(0)
    sizes = [(8, len(task.observations.names)), (1, 8)]
    layers = [Layer(rng.normal(0, 0.1, s).astype("f"), np.full(s[0], -0.1, "f")) for s in sizes]
    budget, policy = Budget(task, 0.1, 100), Learned(task, layers)
    point = rng.uniform(-1, 1, (1, *budget.shape))
    gradient = cost_and_gradient(budget, policy, 0, point)[1]
    for change in rng.normal(0, 1e-3, (3, *budget.shape)):
        up, down = cost_and_gradient(budget, policy, 0, point + np.array([change, -change]))[0]
        assert (gradient * change).sum() == pytest.approx((up - down) / 2, rel=0.01)


@pytest.mark.parametrize(
    ("scenario", "policy", "search"),
    [
        ("merge", "pretrained", "gradients and batches"),
        ("merge", "pi-alinea", "batches"),
        ("detour", "back-pressure", "batches"),
    ],
)
def test_the_worst_found_is_within_the_budget_and_replays(tmp_path, scenario, policy, search):
    found = stress(scenario, policy, budget=0.05, episodes=96, seed=2, out=tmp_path)
    assert (found.search, found.episodes) == (search, 96)
    assert np.abs(np.array([*found.inflow_factors.values()]) - 1).max() <= 0.05 + 1e-12
    (row,) = benchmark(tmp_path / "scenario.yaml", [policy], episodes=1, seed=2).rows
    assert (found.cost, found.hindsight, found.regret) == (row.cost, row.hindsight, row.regret)
    assert json.loads((tmp_path / "summary.json").read_text())["cost"] == found.cost
    for scale in (1, 1.05):
        env = CTMEnv(scenario, perturbation={"scale": scale})
        made = make_policy(policy, env)
        cost = episode_cost(env, lambda seen, made=made: made.predict(seen)[0], 2)
        assert found.cost >= cost * (1 - 1e-6)
        assert scale != 1 or found.nominal_cost == pytest.approx(cost, rel=1e-5)


def test_the_ascent_climbs_from_its_starts():
    task = build_task("merge")
    policy, budget = make_policy("open-loop", CTMEnv("merge")), Budget(task, 0.1, 30)
    search = Search(budget, 0, lambda _: None)
    search._starts = lambda count: np.zeros((count, *budget.shape))
    search.ascend(policy, 64)
    assert search.cost > 1.5 * episode_cost(CTMEnv("merge"), lambda x: policy.predict(x)[0])


def test_the_search_plays_the_incident_of_its_seed_and_drops_earlier_factors(monkeypatch):
    searches, evolve = [], Search.evolve
    monkeypatch.setattr(
        Search, "evolve", lambda *given: searches.append(given[0]) or evolve(*given)
    )
    options = {"episodes": 8, "seed": 3, "hindsight": False}
    found = stress("detour", "back-pressure", **options)
    assert found.cost == pytest.approx(searches[0].cost, rel=1e-9)
    with pytest.warns(UserWarning, match="replaces the scenario's own"):
        assert stress(found.scenario, "back-pressure", **options) == found


def test_nothing_that_makes_a_policy_sees_inflow_factors(tmp_path):
    merge = yaml.safe_load((config_folder("scenarios") / "merge.yaml").read_text())
    both, seen = (merge, merge | {"inflow_factors": {"entry": 1.15}}), []
    tuned = [tune(each, "alinea", trials=5, episodes=1).cost for each in both]
    config = {"algorithm": "gradient", "steps": 2400, "validations": 1, "validation_episodes": 1}
    trained = [train(each, tmp_path / str(k), config=config) for k, each in enumerate(both)]
    assert tuned[0] == tuned[1]
    assert trained[0].uncontrolled_cost == trained[1].uncontrolled_cost
    policies = {"mine": lambda env: seen.append(env.scenario) or Fragile(env)}
    benchmark(both[1], policies, episodes=1, hindsight=False)
    assert seen == [load_scenario(merge)]
    assert robustness_bounds(both[1], {}, policy="uncontrolled").cost_change > 100


class Fragile:
    """Shuts the meter for good once the ramp's arrivals fall by 2%."""

    def __init__(self, env):
        self.entry = env.observations.names.index("inflow:ramp")

    def predict(self, observation, state=None, **_):
        now = observation[..., self.entry]
        before, shut = (now, False) if state is None else state
        shut = shut | (now < 0.98 * before)
        return np.where(shut, -1.0, 1.0)[..., None], (now, shut)


@pytest.mark.parametrize("batched", [True, False])
def test_the_search_finds_a_weakness_that_high_inflows_do_not_show(batched):
    links = link("ramp", "a", "b"), link("main", "b", "c")
    scenario = road(*links, duration="400 s", inflows={"ramp": "600 veh/h"})
    scenario |= {"actuators": [{"meter": "ramp"}]}
    policy = {"policy": Fragile, "batched": batched}
    found = stress(scenario, policy, block="100 s", episodes=160, hindsight=False)
    factors = found.inflow_factors["ramp"]
    assert factors[1] < 0.98 * factors[0]
    assert found.cost > 3 * found.nominal_cost


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": 10}, "a share above 0"),
        ({"block": "0 s"}, "above zero"),
        ({"episodes": 0}, "episodes"),
        ({"perturbation": {"noise": 0.1}}, "no perturbation"),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        stress("merge", "uncontrolled", **options)


def test_the_command_says_worst_found(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["stress", "como", "--policy", "uncontrolled", "--episodes", "4"])
    assert "worst found" in capsys.readouterr().out
