"""The standard suite: its scores mean what they say, and its stored references are today's."""

import json

import numpy as np
import pytest
from gymnasium.wrappers import FrameStackObservation, TransformReward
from scipy import stats
from stable_baselines3 import PPO

from ctm_baselines import PolicyError, benchmark, hindsight_optimum, run_suite, tune
from ctm_baselines.cli import main
from ctm_baselines.evaluation.suite_scores import suite_score
from ctm_baselines.suite import first as suite
from ctm_baselines.suite.entries import Entries, for_task
from ctm_gym import CTMEnv, InputError


def test_a_score_is_the_share_of_the_mean_regret_that_a_policy_removes():
    references = {
        "a": np.array([[[30.0, 10.0]], [[10.0, 10.0]]]),
        "b": np.array([[[9.0, 9.0]], [[5.0, 5.0]]]),
    }
    costs = {"a": np.array([[[15.0, 10.0]]]), "b": np.array([[[11.0, 11.0]]])}
    found = suite_score("p", costs, references, {"a": ["x"], "b": ["y"]}, False)
    assert found.by_level == {"a": {"x": 0.75}, "b": {"y": -0.5}}
    assert found.score.low <= found.score.mean == 0.125 <= found.score.high
    profile = dict(zip(found.thresholds, found.profile, strict=True))
    assert [profile[each] for each in (-0.5, 0, 0.5, 0.6, 1)] == [1, 0.5, 0.5, 0.25, 0.25]


def test_the_interval_covers_the_true_score_and_widens_with_the_runs_spread():
    random, covered, levels = np.random.default_rng(0), 0, {"a": ["x", "y"]}
    for _ in range(100):
        gap = random.exponential(10, 100) * np.ones((2, 1))  # a seed's levels go together
        references = {"a": np.array([50 + gap, 50 + 0 * gap])}
        cost = 50 + random.exponential(4, 100) * np.ones((1, 2, 1))
        found = suite_score("p", {"a": cost}, references, levels, False).score
        covered += found.low <= 0.6 <= found.high
    assert 88 <= covered <= 99
    runs = suite_score(
        "p", {"a": cost + np.array([-2, 0, 2])[:, None, None]}, references, levels, False
    ).score
    assert runs.mean == pytest.approx(found.mean)
    assert runs.high - runs.low > 1.3 * (found.high - found.low)


def simulated_study(random, runs, spreads):
    """Three tasks of two levels, whose true score is 0.6. One seed is hard on all of them."""
    hardness = random.exponential(1, 100)
    costs, references = {}, {}
    for task, spread in zip("abc", spreads, strict=True):
        bound = np.full((2, 100), 50.0)
        references[task] = np.array([bound + 10 * random.exponential(1, (2, 100)), bound])
        luck = random.normal(0, spread, (runs, 1, 1))
        costs[task] = bound + 4 * hardness + luck + random.normal(0, 1, (runs, 2, 100))
    return suite_score("p", costs, references, dict.fromkeys("abc", ("x", "y")), False).score


@pytest.mark.parametrize("runs", [2, 3, 5])
@pytest.mark.parametrize("spreads", [(0, 0, 0), (1, 1, 1), (0.1, 0.1, 10)])
def test_the_interval_covers_the_true_score_with_few_runs(runs, spreads):
    random = np.random.default_rng(runs)
    scores = [simulated_study(random, runs, spreads) for _ in range(600)]
    assert np.mean([each.low <= 0.6 <= each.high for each in scores]) >= 0.92


@pytest.mark.parametrize("axis", [0, 2])
def test_the_interval_is_students_at_95_percent_if_only_runs_or_only_episodes_differ(axis):
    regrets = np.array([1.0, 2.0, 6.0])
    cost = np.moveaxis(np.tile(regrets[:, None, None], (1, 1, 3)), 0, axis).reshape(3, 1, 3)
    references = {"a": np.array([np.full((1, 3), 10.0), np.zeros((1, 3))])}
    found = suite_score("p", {"a": cost}, references, {"a": ["x"]}, False).score
    expected = stats.ttest_1samp(1 - regrets / 10, 0).confidence_interval(0.95)
    assert (found.low, found.high) == pytest.approx(expected)


def test_no_control_scores_zero_with_no_doubt():
    gap = np.random.default_rng(0).exponential(10, (1, 50))
    found = suite_score("p", {"a": gap[None]}, {"a": np.array([gap, 0 * gap])}, {"a": ["x"]}, False)
    assert (found.score.low, found.score.high) == pytest.approx((0, 0), abs=1e-12)


class Open:
    def __init__(self, env):
        self.width, self.action = env.observation_space.shape, env.unwrapped.actions.encode()

    def predict(self, observation, **_):
        assert observation.shape == self.width
        return self.action, None


def test_shipped_policies_score_what_the_suite_has_stored(tmp_path, capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["experiment", "suite", "--policy", "pretrained", "--out", str(tmp_path), "--json"])
    printed = json.loads(capsys.readouterr().out)
    assert printed == json.loads((tmp_path / "summary.json").read_text())
    scores = {
        (each["policy"], each["is_reference"]): each["score"]["mean"] for each in printed["scores"]
    }
    assert scores["pretrained", False] == pytest.approx(scores["pretrained", True], abs=1e-4)
    assert scores["uncontrolled", True] == pytest.approx(0, abs=1e-9)
    assert list(scores.values()) == sorted(scores.values(), reverse=True)
    assert (tmp_path / "profile.png").exists()
    assert (tmp_path / "work-zone" / "report.html").exists()


def test_the_stored_bound_is_the_solvers():
    version = suite.definition()
    stored = suite._stored(version)[1]["hindsight"]["work-zone"]
    env = CTMEnv("work-zone", perturbation=version.tasks["work-zone"][1])
    assert hindsight_optimum(env, version.seed + 7) == pytest.approx(stored[0, 1, 7], rel=1e-5)


@pytest.fixture
def one_task(monkeypatch):
    version = suite.definition()
    monkeypatch.setattr(
        suite,
        "definition",
        lambda: version._replace(tasks={"merge-uncertain": version.tasks["merge-uncertain"]}),
    )
    return version


def test_a_training_function_gets_each_task_and_seed_and_its_runs_are_pooled(one_task):
    calls = []

    def mine(env, seed):
        calls.append((env.scenario.name, seed, env.observation_space.low.min() < 0))
        return Open(env)

    (own,) = (each for each in run_suite(train=mine, runs=2).scores if not each.is_reference)
    assert calls == [("merge-uncertain", 0, True), ("merge-uncertain", 1, True)]
    assert (own.policy, own.runs, own.score.mean) == ("mine", 2, pytest.approx(0, abs=1e-6))


def test_a_method_scores_the_mean_of_its_runs_each_with_its_tasks_name(one_task, tmp_path):
    tune("merge-uncertain", "alinea", out=tmp_path / "merge-uncertain", trials=5, episodes=1)
    runs = {"a": {"policy": "uncontrolled"}, "b": {"policy": tmp_path / "{task}"}}
    pooled = {f"{label}-run": keys | {"method": "both"} for label, keys in runs.items()}
    scores = {each.policy: each.score.mean for each in run_suite(runs | pooled).scores}
    assert scores["both"] == pytest.approx((scores["a"] + scores["b"]) / 2)
    assert scores["b"] != pytest.approx(scores["a"])
    assert for_task({"policy": "runs/{task}"}, "work-zone") == {"policy": "runs/work-zone"}


def test_a_trained_model_may_have_wrappers_but_no_view_of_the_true_state(one_task):
    def stack(env):
        return FrameStackObservation(env, 2)

    def stacked(env, seed):
        return {"policy": PPO("MlpPolicy", stack(env), seed=seed), "wrappers": stack}

    def peeking(env, seed):
        return PPO("MlpPolicy", CTMEnv(env.scenario, observation=lambda state: state.volumes))

    made = suite._trained(Entries.of((), stacked, 1, None), "work-zone")
    assert benchmark("work-zone", made, episodes=1, hindsight=False).rows[0].error is None
    with pytest.raises(InputError, match="sees the true state"):
        run_suite(train=peeking)


def test_the_wrappers_of_a_trained_agent_are_scored_under_the_reward_of_its_training(one_task):
    rewards = []

    def noting(env):
        return TransformReward(env, lambda reward: rewards.append(reward) or reward)

    def mine(env, seed):
        wrapped = noting(env)
        wrapped.reset(seed=one_task.seed)
        wrapped.step(env.actions.encode())
        return {"policy": Open(env), "wrappers": noting}

    made = suite._trained(Entries.of((), mine, 1, None), "merge-uncertain")
    benchmark("merge-uncertain", made, episodes=1, seed=one_task.seed, hindsight=False)
    assert rewards[1] == rewards[0]


def test_a_policy_that_was_made_on_a_held_out_level_is_marked(one_task, tmp_path):
    for name, perturbation in {"fair": {"capacity": 1}, "told": {"capacity": 0.9}}.items():
        folder = tmp_path / name
        tune("merge-uncertain", "alinea", out=folder, trials=5, perturbation=perturbation)
    model = PPO("MlpPolicy", CTMEnv("merge-uncertain", perturbation={"scale": (1, 1.1)}), seed=0)
    model.save(tmp_path / "model.zip")
    policies = {"fair": tmp_path / "fair", "told": tmp_path / "told", "shipped": "pretrained"}
    results = run_suite(policies | {"model": f"sb3:{tmp_path}/model.zip"}, out=tmp_path / "out")
    remarks = {each.policy: each.remarks for each in results.scores if each.remarks}
    assert remarks.keys() == {"told", "model"}
    assert "under capacity=0.9, outside" in remarks["told"][0]
    assert "under scale=1:1.1, outside" in remarks["model"][0]
    reports = [(tmp_path / "out" / name).read_text("utf-8") for name in ("table.md", "report.html")]
    for text in (repr(results), results._repr_html_(), *reports):
        assert "told (see note)" in text
        assert "capacity=0.9," in text


def test_wrappers_are_said_to_get_the_true_info_only_where_detectors_hide_it():
    policies = {"mine": {"policy": Open, "wrappers": lambda env: TransformReward(env, abs)}}
    for task, is_marked in {"corridor-uncertain": True, "merge-uncertain": False}.items():
        results = benchmark(task, policies, episodes=1, hindsight=False)
        assert any("true reward and info" in note for note in results.setup["notes"]) == is_marked
        assert bool(suite._remarks("mine", {task: results})) == is_marked


def test_the_references_alone_do_not_replace_a_policys_report(one_task, tmp_path):
    first, again = (run_suite(["uncontrolled"], out=tmp_path).scores for _ in range(2))
    assert first == again
    with pytest.raises(InputError, match="--overwrite"):
        run_suite(out=tmp_path)


def test_a_changed_task_or_a_failing_policy_gives_no_score(one_task, monkeypatch):
    class Failing:
        def predict(self, *_, **__):
            raise RuntimeError("no")

    with (
        pytest.raises(PolicyError, match="has no score"),
        pytest.warns(UserWarning, match="failed"),
    ):
        run_suite({"failing": Failing()})
    levels = one_task.tasks["merge-uncertain"]
    monkeypatch.setattr(
        suite, "definition", lambda: one_task._replace(tasks={"merge-uncertain": levels[::-1]})
    )
    with pytest.raises(InputError, match="costs that the suite has stored"):
        run_suite(["uncontrolled"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"policies": ["mpc@detectors=all"]}, "fixes the detectors"),
        ({"policies": ["mpc@episodes=5"]}, "fixes the episodes"),
        ({"policies": ["open-loop-robust"]}, "told each level"),
        ({"policies": {"p": {"policy": Open, "observation": len}}}, "sees the true state"),
        ({"policies": {"p": {"policy": Open, "reward": len}}}, "reward function sees"),
        ({"runs": 3}, "none is given"),
        ({"train": "nameless"}, "module:name"),
        ({"policies": {"Open": "uncontrolled"}, "train": Open, "runs": 2}, "both named Open"),
        ({"policies": {"a": "hero", "b": {"policy": "mpc", "method": "a"}}}, "both named a"),
        ({"policies": {"a": {"policy": "uncontrolled", "method": "{task}"}}}, "only some"),
        ({"version": 3}, "no version 3"),
        ({"train": Open, "track": "model-free"}, "pass version=2"),
    ],
)
def test_other_terms_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        run_suite(**options)
