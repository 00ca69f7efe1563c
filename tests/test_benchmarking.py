import csv
import json

import numpy as np
import pytest
from roads import episode_cost

from ctm_baselines import SolverError, benchmark, hindsight_optimum
from ctm_baselines.evaluation import jobs
from ctm_baselines.planning import plan
from ctm_baselines.planning.plan import Optimum
from ctm_gym import CTMEnv, InputError

NOISE = [{"noise": 0.3}]


class Sampler:
    def __init__(self, env):
        self.space = env.action_space

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        assert bool(episode_start[0]) == (state is None)
        return np.maximum(self.space.sample(), np.random.random()), "begun"  # noqa: NPY002


def test_rows_are_the_episodes_of_their_seeds_and_the_folder_holds_them(tmp_path):
    levels = [{"scale": 1.1, "noise": 0.3}, {"scale": 1.25, "noise": 0}]
    options = {"routing": "controlled", "cost": "volume"}
    policies = {"$a$": "uncontrolled", "_b": "open-loop"}
    benchmark("como", policies, **options, perturbations=levels, episodes=3, seed=5, out=tmp_path)
    rows = list(csv.DictReader((tmp_path / "episodes.csv").read_text().splitlines()))
    summary = json.loads((tmp_path / "summary.json").read_text())
    env = CTMEnv("como", **options, perturbation=levels[0])
    assert len(rows) == 12
    for row, other, seed in zip(rows[:3], rows[3:6], (5, 6, 7), strict=True):
        assert (row["perturbation"], row["seed"]) == ("scale=1.1 noise=0.3", str(seed))
        assert float(row["cost"]) == pytest.approx(episode_cost(env, seed=seed), rel=1e-12)
        assert float(row["hindsight"]) == pytest.approx(hindsight_optimum(env, seed))
        assert row["hindsight"] == other["hindsight"]
    assert float(rows[6]["regret"]) == pytest.approx(377.361111 - 329)
    assert summary["format"] == 1
    mean = np.mean([float(row["cost"]) for row in rows[:3]])
    assert summary["results"][0]["cost"]["mean"] == pytest.approx(mean)
    assert (tmp_path / "cost.png").read_bytes().startswith(b"\x89PNG")


def test_rows_depend_on_neither_the_workers_nor_the_other_episodes():
    policies = {"random": Sampler, "plan": "open-loop-released"}
    alone = benchmark("como", policies, perturbations=NOISE, episodes=4)
    shared = benchmark("como", policies, perturbations=NOISE, episodes=2, seed=2, workers=2)
    assert shared.rows == tuple(row for row in alone.rows if row.seed >= 2)


@pytest.mark.parametrize(
    "levels", [[None], [None, {"noise": 0.1}], [{"scale": (0.9, 1.1)}, {"scale": 1}]]
)
def test_hindsight_can_be_left_out_and_any_levels_can_be_drawn(tmp_path, levels):
    options = {"perturbations": levels, "episodes": 1, "hindsight": False}
    results = benchmark("como", ["uncontrolled"], **options, out=tmp_path)
    assert [row.regret for row in results.rows] == [None] * len(levels)
    assert (tmp_path / "cost.png").exists()


def test_an_optimum_that_a_policy_beats_is_never_reported(monkeypatch):
    monkeypatch.setattr(jobs, "hindsight", lambda *_: Optimum(1e3, 1e-6, 0.0))
    with pytest.raises(SolverError, match="below the solver's optimum"):
        benchmark("como", ["uncontrolled"], perturbation={"noise": 0.1}, episodes=2)


@pytest.mark.parametrize(
    ("predict", "message"),
    [
        (lambda *_, **__: (np.full(10, np.nan), None), "mine, seed 0, step 0: the action is NaN"),
        (lambda *_, **__: np.ones(10), "must return a pair"),
        (lambda *_, **__: 1 / 0, "ZeroDivisionError"),
    ],
)
def test_a_failing_policy_fails_visibly_while_the_rest_finish(tmp_path, predict, message):
    policies = {"mine": type("Mine", (), {"predict": predict})(), "none": "uncontrolled"}
    with pytest.warns(UserWarning, match=f"mine failed in 2 episode.*{message}"):
        results = benchmark("como", policies, episodes=2, out=tmp_path)
    assert [row.cost is None for row in results.rows] == [True, True, False, False]
    assert [(each.policy, each.failed) for each in results.ranking("none")] == [
        ("none", 0),
        ("mine", 2),
    ]
    assert "mine (failed 2 of 2)" in (tmp_path / "report.html").read_text()
    assert "NaN," not in (tmp_path / "summary.json").read_text()


def test_earlier_results_are_kept_unless_asked(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match="already exists"):
        benchmark("como", ["uncontrolled"], episodes=1, out=tmp_path)
    benchmark("como", ["uncontrolled"], episodes=1, out=tmp_path, overwrite=True)
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_each_optimum_is_solved_once_however_many_policies_meet_it(monkeypatch):
    solved, make = [], plan._hindsight_problem
    monkeypatch.setattr(plan, "_hindsight_problem", lambda *a: solved.append(a[1]) or make(*a))
    benchmark("como", perturbations=[{"noise": 0.3}, {"scale": 1.1}], episodes=3)
    assert solved == [0, 1, 2, 0]


def test_an_unequal_contest_and_untuned_rules_are_pointed_out(tmp_path):
    policies = {
        "slow": "alinea@control_interval=60s",
        "own": {"policy": Sampler, "observation": lambda state: state.volumes[:, :2]},
    }
    results = benchmark("spillback", policies, episodes=1, hindsight=False, out=tmp_path)
    assert [facts["control_interval"] for facts in results.setup["entrants"].values()] == [60, 10]
    text = (tmp_path / "table.md").read_text()
    assert "unequal. slow: 2 meters, 10 speed limits every 60 s" in text
    assert "may underperform: slow" in text
