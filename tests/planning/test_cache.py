from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
from roads import link, road

from ctm_baselines import hindsight_optimum, solve
from ctm_baselines.planning import cache, plan
from ctm_gym import CTMEnv


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    monkeypatch.setenv("CTM_GYM_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def busy(inflow="2500 veh/h", **values):
    return road(link("in", "a", "b", **values), link("main", "b", "c"), inflows={"in": inflow})


def test_a_plan_comes_back_whole_without_a_solve(monkeypatch):
    first = solve("como")
    monkeypatch.setattr(plan, "SolverChain", None)
    again = solve("como")
    for name, value in vars(first).items():
        assert name == "seconds" or np.array_equal(getattr(again, name), value)
    assert (type(again.tight), type(again.solver), again.actions.dtype) == (bool, str, np.float32)


def test_all_that_changes_the_answer_changes_the_key():
    scenarios = [busy(), busy("2501 veh/h"), busy(storage=5), busy(lanes=2), busy(cost_weight=2)]
    options = [{"cost": "delay"}, {"supply_margin": 0.1}, {"solver": "piqp"}]
    options += [{"control_interval": "20 s"}, {"actuators": [{"meter": "in"}]}]
    for scenario in scenarios:
        solve(scenario)
    for changes in options:
        solve(busy(), **changes)
    env = CTMEnv(busy(), perturbation={"noise": 0.1})
    assert hindsight_optimum(env, 0) == hindsight_optimum(env, 0) != hindsight_optimum(env, 1)
    assert len(cache.entries()) == len(scenarios) + len(options) + 2


def test_turning_ratios_and_routing_are_in_the_key():
    links = link("in", "a", "b"), link("near", "b", "c"), link("far", "b", "c", length="1 km")

    def optimum(share, routing):
        ratios = {"in": {"near": share, "far": 1 - share}}
        fork = road(*links, inflows={"in": "900 veh/h"}, turning_ratios=ratios)
        return hindsight_optimum(CTMEnv(fork, routing=routing), 0)

    assert optimum(0.25, "fixed") > optimum(0.5, "fixed") > optimum(0.5, "controlled")


def test_a_damaged_entry_is_solved_again():
    optimum = solve(busy()).optimum
    (path,) = cache.entries()
    whole = path.read_bytes()
    position = whole.index(np.float64(optimum).tobytes())
    for damaged in (b"", whole[:200], whole[:position] + b"12345678" + whole[position + 8 :]):
        path.write_bytes(damaged)
        assert solve(busy()).optimum == optimum


def test_writers_that_race_leave_one_whole_entry(home):
    env = CTMEnv("spillback")
    with ThreadPoolExecutor(4) as pool:
        found = set(pool.map(lambda _: hindsight_optimum(env, 0), range(4)))
    assert found == {hindsight_optimum(env, 0)}
    assert len(list(home.iterdir())) == 1


def test_the_cache_can_be_bypassed_and_holds_no_own_cost(home):
    solve(busy(), cache=False)
    solve(busy(), cost=lambda volume, outflow: cp.square(volume))
    assert not home.exists()


def test_clearing_spares_other_files(home):
    solve(busy())
    (home / "mine.npz").write_text("precious")
    cache.clear()
    assert [path.name for path in home.iterdir()] == ["mine.npz"]


def test_an_unwritable_cache_is_only_a_warning(home):
    home.write_text("a file in the folder's place")
    with pytest.warns(UserWarning, match="CTM_GYM_CACHE"):
        assert solve(busy()).tight
