import csv
import json

import numpy as np
import pytest
from roads import episode_cost

from ctm_baselines import PolicyError, SolverError, benchmark, hindsight_optimum
from ctm_baselines.evaluation import comparison
from ctm_baselines.evaluation.statistics import estimate
from ctm_gym import CTMEnv, InputError

NOISE = [{"noise": 0.3}]


class Sampler:
    def __init__(self, env):
        self.space = env.action_space

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        assert bool(episode_start[0]) == (state is None)
        return self.space.sample(), "begun"


def test_the_interval_is_students():
    found = estimate([1.0, 2.0, 3.0, 4.0, 5.0])
    half = 2.776445 * (2.5 / 5) ** 0.5
    assert (found.low, found.mean, found.high) == pytest.approx((3 - half, 3, 3 + half))
    assert estimate([7.0]).low is None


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
    monkeypatch.setattr(comparison, "_optimum", lambda level, seed: (1e3, 1e-6))
    with pytest.raises(SolverError, match="below the solver's optimum"):
        benchmark("como", ["uncontrolled"], episodes=1)


@pytest.mark.parametrize(
    ("predict", "message"),
    [
        (lambda *_, **__: (np.full(10, np.nan), None), "mine, seed 0, step 0: the action is NaN"),
        (lambda *_, **__: np.ones(10), "must return a pair"),
        (lambda *_, **__: 1 / 0, "ZeroDivisionError"),
    ],
)
def test_a_failing_policy_is_named_and_nothing_is_written(tmp_path, predict, message):
    policy = type("Mine", (), {"predict": predict})()
    with pytest.raises(PolicyError, match=message):
        benchmark("como", {"mine": policy}, out=tmp_path / "out")
    assert not list(tmp_path.iterdir())


def test_earlier_results_are_kept_unless_asked(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match="already exists"):
        benchmark("como", ["uncontrolled"], episodes=1, out=tmp_path)
    benchmark("como", ["uncontrolled"], episodes=1, out=tmp_path, overwrite=True)
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_a_cost_that_workers_cannot_import_is_refused():
    options = {"perturbations": NOISE, "episodes": 2, "workers": 2}
    with pytest.raises(InputError, match="top level of a module"):
        benchmark("como", ["uncontrolled"], cost=lambda volume, outflow: volume, **options)
