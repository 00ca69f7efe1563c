"""Suite 2 gives right scores, keeps its terms, resumes, and reads only whole result files."""

import json
import multiprocessing
import os
from contextlib import suppress
from importlib import import_module
from unittest.mock import Mock

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.wrappers import TransformReward
from stable_baselines3 import PPO

from ctm_baselines import (
    CTMVecEnv,
    DifferentiableEnv,
    PolicyError,
    benchmark,
    hindsight_optimum,
    make_policy,
    run_suite,
    solve,
    tune,
)
from ctm_baselines.cli import main
from ctm_baselines.evaluation.suite_scores import suite_score
from ctm_baselines.suite import pieces, second, standings
from ctm_baselines.suite.definition import anchors, definition
from ctm_baselines.suite.journal import fingerprint
from ctm_baselines.suite.result_file import read_results, sealed
from ctm_gym import CTMEnv, InputError

WHOLE = definition()
pytestmark = pytest.mark.filterwarnings("ignore:general sets only the meters")


def shrink(monkeypatch, tmp_path, *names):
    tasks = {name: WHOLE.tasks[name] for name in names}
    tasks = {
        name: task.model_copy(update={"roads": task.roads[:3]}) for name, task in tasks.items()
    }
    changes = {"episodes": 3, "metanet_episodes": 1, "budget": 1000, "tasks": tasks}
    small = WHOLE.model_copy(update=changes)
    monkeypatch.setattr(second, "definition", lambda: small)
    monkeypatch.setattr(standings, "config_folder", lambda _: tmp_path / "no references")
    return small


@pytest.fixture
def tunnel(monkeypatch, tmp_path):
    return shrink(monkeypatch, tmp_path, "tunnel")


@pytest.fixture
def freeways(monkeypatch, tmp_path):
    return shrink(monkeypatch, tmp_path, "freeways")


def suite(*policies, **options):
    return run_suite(*policies, version=2, **options)


def stored_runs(folder):
    return json.loads((folder / "result.json").read_text())["entries"][0]["runs"]


class Constant:
    def __init__(self, env, level=1.0):
        self.shape = env.observation_space.shape
        self.action = np.full(env.action_space.shape, level, np.float32)

    def predict(self, observation, **_):
        assert observation.shape == self.shape
        return self.action, None


class Restless(Constant):
    """Draws random numbers, and remembers earlier episodes."""

    def predict(self, observation, **_):
        self.action = 0.999 * self.action
        return self.action - 0.1 * np.random.rand(), None  # noqa: NPY002


def play(env, steps):
    env.reset(seed=0)
    for _ in range(steps):
        if env.step(np.ones(env.action_space.shape, np.float32))[2]:
            env.reset()
    return Constant(env)


@pytest.mark.parametrize("name", ["freeways", "commuter", "tunnel", "region"])
def test_a_score_is_the_share_of_the_best_plans_saving(monkeypatch, tmp_path, name):
    small = shrink(monkeypatch, tmp_path, name)
    (score,) = suite(["general"]).scores
    levels = {}, small.tasks[name].outer
    savings, waits = [], []
    for level in levels:
        for road, seeds in small.shares(name):
            options = {"seed": seeds[0], "episodes": len(seeds), "hindsight": False}
            for row in benchmark(road, ["general"], perturbation=level, **options).rows:
                savings.append(1 - row.cost / row.uncontrolled)
                waits.append(row.metrics["worst_ramp_wait"])
    uncontrolled, best, _ = anchors(small)[1][name]
    expected = np.reshape(savings, (2, 3)).mean(axis=1) / (1 - best / uncontrolled).mean(axis=1)
    assert list(score.by_level[name].values()) == pytest.approx(expected, abs=1e-5)
    assert score.beside.worst_ramp_wait == pytest.approx(np.mean(waits), abs=0.01)
    road, seeds = small.shares(name)[0]
    (row,) = benchmark(road, ["general"], seed=seeds[0], episodes=1, simulator="metanet").rows
    assert score.beside.metanet_saving == pytest.approx(1 - row.cost / row.uncontrolled, abs=1e-5)


def test_the_references_lie_below_the_best_plan_and_are_on_their_tracks():
    results = suite()
    scores = {each.policy: each for each in results.scores}
    assert scores["no control"].score.mean == pytest.approx(0, abs=1e-6)
    assert {name for name, each in scores.items() if each.track == "model-free"} == {"PPO"}
    assert scores["PPO"].runs >= 3
    assert not any(each.remarks for each in results.scores)
    for task, levels in results.bound.by_level.items():
        for level, bound in levels.items():
            assert max(each.by_level[task][level] for each in results.scores) < 1 <= bound


def test_the_stored_bound_is_the_solvers():
    env = CTMEnv("tunnel", perturbation=WHOLE.tasks["tunnel"].outer)
    stored = anchors(WHOLE)[1]["tunnel"][2, 1, 7]
    assert hindsight_optimum(env, WHOLE.seed + 7) == pytest.approx(stored, rel=1e-5)


@pytest.mark.parametrize("spread", [0, 0.02, 0.2])
def test_three_runs_intervals_cover_the_score_of_episodes_like_the_stored_ones(spread):
    """The stored episodes stand for all, and each study draws 40 of them and three runs' luck."""
    random, (levels, stored) = np.random.default_rng(0), anchors(WHOLE)
    scale = {task: costs[:2] / costs[0] for task, costs in stored.items()}
    fails = random.random(WHOLE.episodes) < 0.2  # as when a policy lets the road break down
    usual = {task: 1 - np.where(fails, -0.1, 0.7) * (1 - ends[1]) for task, ends in scale.items()}
    whole = {task: costs[None] for task, costs in usual.items()}
    true, covered = suite_score("", whole, scale, levels, False).score.mean, []
    for _ in range(400):
        drawn = random.integers(0, WHOLE.episodes, WHOLE.episodes)
        ends = {task: costs[..., drawn] for task, costs in scale.items()}
        costs = {
            task: usual[task][:, drawn] + random.normal(0, spread, (3, 1, 1)) * (1 - ends[task][1])
            for task in usual
        }
        found = suite_score("", costs, ends, levels, False).score
        covered.append(found.low <= true <= found.high)
    assert np.mean(covered) >= 0.92


def test_steps_are_counted_in_every_environment_and_recorded(tunnel, tmp_path):
    def mine(env, seed):
        envs = CTMVecEnv(env.spec.id, num_envs=10)
        envs.reset()
        envs.step(np.ones((10, 4), np.float32))
        return play(env, 980 + 10 * seed)

    (score,) = suite(train=mine, runs=2, track="model-free", out=tmp_path).scores
    assert [run["tunnel"]["steps"] for run in stored_runs(tmp_path)] == [990, 1000]
    assert (score.track, score.runs, score.beside.steps) == ("model-free", 2, 995)
    assert score.score.mean == pytest.approx(0, abs=1e-6)


def goes_on_after_the_budget(env):
    with suppress(InputError):
        play(env, 1001)


def resets_in_another_process(env):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        pool.apply(CTMEnv("tunnel").reset)


@pytest.mark.parametrize(
    ("track", "deed", "message"),
    [
        ("model-free", lambda env: play(env, 1001), "allows 1,000 steps"),
        ("model-free", goes_on_after_the_budget, "allows 1,000 steps"),
        ("model-free", resets_in_another_process, "another process"),
        ("model-free", lambda _: solve("tunnel"), "not the optimum"),
        ("model-free", lambda _: DifferentiableEnv("tunnel").reset(), "gradients"),
        ("model-free", lambda _: play(CTMEnv("merge"), 1), "its own road"),
        ("model-free", lambda _: play(CTMEnv("tunnel", control_interval="1 h"), 1), "own road"),
        ("model-free", lambda _: play(CTMEnv("tunnel", simulator="metanet"), 1), "own road"),
        ("model-based", lambda env: env.reset(seed=WHOLE.seed + 2), "one of the suite's"),
        ("model-based", lambda env: hindsight_optimum(env, WHOLE.seed), "one of the suite's"),
        (
            "model-based",
            lambda env: env.reset(options={"perturbation": {"mainline_capacity": (0.9, 1)}}),
            "keep mainline_capacity within",
        ),
    ],
)
def test_training_that_breaks_its_terms_has_no_score(tunnel, track, deed, message):
    with pytest.raises(PolicyError, match=message):
        suite(train=lambda env, seed: (deed(env), Constant(env))[1], track=track)
    play(CTMEnv("tunnel"), 1001)  # and nothing is watched afterwards


def test_the_model_based_track_may_plan(tunnel):
    (score,) = suite(train=lambda env, seed: (solve("tunnel"), play(env, 1001))[1]).scores
    assert score.beside.steps >= 1001


@pytest.mark.parametrize("answer", ["general", "hero-mtfc", "open-loop"])
def test_the_model_free_track_takes_nothing_that_was_made_elsewhere(tunnel, answer):
    with pytest.raises(InputError, match="has not just made"):
        suite(train=lambda env, seed: answer, track="model-free")
    with pytest.raises(InputError, match="must count the steps"):
        suite([answer], track="model-free")


@pytest.mark.parametrize(
    ("track", "seed", "message"),
    [("model-based", WHOLE.seed, "one of the suite's"), ("model-free", 0, "allows 0 steps")],
)
def test_a_policy_may_not_look_ahead_while_it_plays(tunnel, track, seed, message):
    class Peeking(Constant):
        def predict(self, observation, **_):
            with suppress(InputError):
                model = CTMEnv("tunnel")
                model.reset(seed=seed)
                model.step(self.action)
            return self.action, None

    with pytest.raises(PolicyError, match=message):
        suite(train=lambda env, _: play(env, 1) and Peeking(env), track=track)


def test_wrappers_and_unknown_tracks_are_refused(tunnel):
    wrapped = {"policy": Constant, "wrappers": lambda env: TransformReward(env, abs)}
    with pytest.raises(InputError, match="true reward"):
        suite({"mine": wrapped})
    with pytest.raises(InputError, match="model-free"):
        suite(["general"], track="modelfree")


def test_a_policy_for_any_road_gets_the_spaces_of_its_training(freeways):
    (own,) = suite(train=lambda env, seed: play(env, 5), track="model-free").scores
    (model,) = suite(train=lambda env, seed: PPO("MlpPolicy", env, seed=seed)).scores
    assert own.score.mean == pytest.approx(0, abs=1e-6)
    assert model.score.mean != pytest.approx(0, abs=1e-6)
    test_roads = gymnasium.make("ctm_gym:CTM-Freeways-v1", roads=freeways.tasks["freeways"].roads)
    with pytest.raises(PolicyError, match="test roads"):
        suite(train=lambda env, seed: play(test_roads, 1))


def test_a_policy_that_was_tuned_on_the_outer_level_is_marked(tunnel, tmp_path):
    for name, level in {"fair": None, "told": tunnel.tasks["tunnel"].outer}.items():
        tune("tunnel", "mtfc", out=tmp_path / name, trials=5, episodes=1, perturbation=level)
    scores = suite({name: tmp_path / name for name in ("fair", "told")}).scores
    assert [each.policy for each in scores if each.remarks] == ["told"]


def test_the_robust_plan_is_not_told_of_the_outer_level(tunnel, monkeypatch):
    told = []

    def plan(factory, noise):
        told.append(factory.perturbation.mainline_capacity)
        return factory.plan(0.0).released_actions

    monkeypatch.setattr("ctm_baselines.policies.lookup.PolicyFactory.robust_plan", plan)
    suite(["open-loop-robust"])
    assert set(told) == {(0.935, 1.065)}


def test_workers_and_a_dask_cluster_give_the_same_costs(tunnel, tmp_path):
    distributed = pytest.importorskip("distributed")

    def costs(name, **where):
        suite(train=lambda env, seed: Restless(env), out=tmp_path / name, **where)
        return stored_runs(tmp_path / name)[0]["tunnel"]["costs"]

    options = {"n_workers": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster:
        on_dask = costs("dask", scheduler=cluster.scheduler_address)
    assert costs("here") == costs("local", workers=2) == on_dask


def test_a_run_resumes_without_training_again_what_it_still_has(tunnel, tmp_path, monkeypatch):
    calls = tmp_path / "calls"
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    trainer = tmp_path / "resuming_trainer.py"
    trainer.write_text(
        "def mine(env, seed):\n"
        "    with open('calls', 'a') as file: file.write(str(seed))\n"
        "    return f'mtfc@set_point=0.{seed + 6}'\n"
    )
    options = {"train": "resuming_trainer:mine", "runs": 2}
    unbroken = suite(**options).scores[0].score
    checks, check = iter(range(5)), second.check_same_costs

    def interrupting(*arguments):
        if next(checks, None) == 3:
            raise KeyboardInterrupt
        check(*arguments)

    monkeypatch.setattr(second, "check_same_costs", interrupting)
    with pytest.raises(KeyboardInterrupt):
        suite(**options, out="out")
    assert not (tmp_path / "out/result.json").exists()
    with pytest.raises(InputError, match="out holds an unfinished run"):
        suite(results="out")
    with pytest.warns(UserWarning, match="goes on with the run in out"):
        assert suite(**options, out="out").scores[0].score == unbroken
    with pytest.raises(InputError, match="holds a finished run"):
        suite(**options, out="out")
    assert calls.read_text() == "0101"
    assert list(checks) == []  # only the one piece that was left has been played
    trainer.write_text(trainer.read_text().replace("6", "7"))
    with pytest.raises(InputError, match="training function differs"):
        suite(**options, out="out")


def test_a_changed_folder_is_not_resumed(tunnel, tmp_path):
    search = {"out": tmp_path / "mine", "trials": 5, "episodes": 1, "overwrite": True}
    tune("tunnel", "mtfc", **search)
    suite({"mine": tmp_path / "mine"}, out=tmp_path / "out")
    tune("tunnel", "mtfc", seed=1, **search)
    with pytest.raises(InputError, match="policy mine differs"):
        suite({"mine": tmp_path / "mine"}, out=tmp_path / "out")


def test_a_changed_road_gives_no_score(tunnel):
    tunnel.tasks["tunnel"] = tunnel.tasks["tunnel"].model_copy(update={"outer": {"scale": 1.01}})
    with pytest.raises(InputError, match="costs that the suite has stored"):
        suite(["uncontrolled"])


def test_result_files_make_one_table(tunnel, tmp_path, capsys):
    alone = {}
    for lab, policy in {"a": "mtfc", "b": "general"}.items():
        (alone[lab],) = suite({"ours": policy}, out=tmp_path / lab).scores
    rewritten = json.loads((tmp_path / "b/result.json").read_text())
    (tmp_path / "b.json").write_text(json.dumps(rewritten, indent=1, sort_keys=True))
    with pytest.raises(SystemExit, match="0"):
        main(["suite", str(tmp_path / "a"), str(tmp_path / "b.json"), "--json"])
    printed = json.loads(capsys.readouterr().out)["scores"]
    assert {each["policy"]: each["score"]["mean"] for each in printed} == pytest.approx(
        {"ours": alone["a"].score.mean, f"ours in {tmp_path / 'b.json'}": alone["b"].score.mean}
    )
    with pytest.raises(InputError, match="repeats"):
        suite(results=[tmp_path / "b", tmp_path / "b.json"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:-40], "is damaged"),
        (lambda text: text.replace('"costs": [[', '"costs": [[1', 1), "checksum"),
        (lambda text: text.replace("model-based", "model-free"), "checksum"),
        (lambda text: text.replace('"suite": 2', '"suite": 1'), "version 1 of the suite"),
        (lambda text: text.replace('"format": 1', '"format": 2'), "format 2"),
        (lambda text: "[]", "no result file"),
    ],
)
def test_a_damaged_file_is_refused_by_name(tunnel, tmp_path, change, message):
    suite(["uncontrolled"], out=tmp_path / "out")
    (tmp_path / "theirs.json").write_text(change((tmp_path / "out/result.json").read_text()))
    with pytest.raises(InputError, match=f"theirs.json.* {message}"):
        suite(results=tmp_path / "theirs.json")


def test_runs_are_pooled_and_the_bound_is_scored_like_them(tunnel):
    rules = ["mtfc", "uncontrolled"]
    results = suite(train=lambda env, seed: rules[seed], runs=2)
    alone = [each.score.mean for each in suite(rules).scores]
    assert results.scores[0].score.mean == pytest.approx(np.mean(alone))
    uncontrolled, *ends = anchors(tunnel)[1]["tunnel"]
    best, bound = (1 - ends / uncontrolled).mean(axis=2)
    assert results.bound.score.mean == pytest.approx(np.mean(bound / best))


def test_costs_are_in_the_order_of_the_seeds_across_pieces(tunnel, tmp_path, monkeypatch):
    monkeypatch.setattr(pieces, "_EPISODES_IN_A_PIECE", 2)
    suite(["uncontrolled"], out=tmp_path)
    costs = stored_runs(tmp_path)[0]["tunnel"]["costs"]
    assert np.array(costs) == pytest.approx(anchors(tunnel)[1]["tunnel"][0])


def test_the_global_generators_do_not_give_away_the_seed(tunnel):
    class Curious(Constant):
        def predict(self, observation, **_):
            assert torch.initial_seed() not in WHOLE.seeds
            return self.action, None

    suite({"curious": Curious})


@pytest.mark.parametrize("is_folder", [False, True])
def test_what_a_lost_or_changed_policy_played_no_longer_counts(
    tunnel, tmp_path, monkeypatch, is_folder
):
    def made(env, rule):
        if not is_folder:
            return make_policy(rule, env)
        tune("tunnel", rule, out=tmp_path / "policy", trials=5, episodes=1, overwrite=True)
        return tmp_path / "policy"

    def mine(env, seed):
        return made(env, os.environ["RULE"])

    def interrupting(*_):
        if next(checks, False):
            raise KeyboardInterrupt

    checks = iter([False, True])
    monkeypatch.setattr("ctm_baselines.suite.journal.fingerprint", lambda _: "the same function")
    monkeypatch.setenv("RULE", "hero")
    monkeypatch.setattr(second, "check_same_costs", interrupting)
    with pytest.raises(KeyboardInterrupt):
        suite(train=mine, out=tmp_path / "out")
    made(CTMEnv("tunnel"), "pi-alinea")
    monkeypatch.setenv("RULE", "mtfc")
    with pytest.warns(UserWarning, match="goes on with the run"):
        resumed = suite(train=mine, out=tmp_path / "out").scores[0].score
    assert resumed == suite(train=mine).scores[0].score


def test_a_run_is_not_resumed_on_another_track(tunnel, tmp_path):
    options = {"train": lambda env, seed: play(env, 1), "out": tmp_path}
    suite(**options)
    with pytest.raises(InputError, match="track differs"):
        suite(**options, track="model-free")


def test_the_model_free_track_takes_no_older_folder(tunnel, tmp_path):
    tune("tunnel", "mtfc", out=tmp_path / "old", trials=5, episodes=1)
    for file in (tmp_path / "old").iterdir():
        os.utime(file, (0, 0))
    with pytest.raises(InputError, match="has not just made"):
        suite(train=lambda env, seed: tmp_path / "old", track="model-free")


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("region", {"perturbation": {"scale": (1, 1.1)}}, "keep scale within"),
        ("commuter", {"perturbation": {"dropout": 0.25}}, "keep dropout within"),
        ("commuter", {"perturbation": {"latency": "90 s"}}, "keep latency within"),
        ("tunnel", {"observation": lambda state: state.volumes}, "observation or reward"),
        ("tunnel", {"reward": lambda state: -state.cost}, "observation or reward"),
    ],
)
def test_training_may_not_see_what_a_task_holds_back(monkeypatch, tmp_path, name, options, message):
    shrink(monkeypatch, tmp_path, name)
    with pytest.raises(PolicyError, match=message):
        suite(train=lambda env, seed: play(CTMEnv(name, **options), 1), track="model-free")


@pytest.mark.parametrize("steps", [None, 1001])
def test_a_model_free_file_must_be_within_the_budget(tunnel, tmp_path, steps):
    suite(train=lambda env, seed: play(env, 1), track="model-free", out=tmp_path)
    contents = read_results(tmp_path, tunnel)
    contents.entries[0].runs[0]["tunnel"].steps = steps
    (tmp_path / "theirs.json").write_text(sealed(contents))
    with pytest.raises(InputError, match=r"theirs\.json.* budget"):
        suite(results=tmp_path / "theirs.json")


@pytest.mark.parametrize("change", ["helper", "global", "method"])
def test_a_training_functions_hash_covers_what_it_uses(tmp_path, monkeypatch, change):
    monkeypatch.syspath_prepend(tmp_path)
    helper = tmp_path / f"helper_{change}.py"
    helper.write_text("STEPS = 1\n")
    (tmp_path / f"agent_{change}.py").write_text(
        f"import helper_{change}\n"
        "RATE = 0.1\n"
        "def train(env, seed): return RATE\n"
        "class Method:\n"
        "    def train(self, env, seed): return self.rate\n"
    )
    agent = import_module(f"agent_{change}")
    method = agent.Method()
    function = method.train if change == "method" else agent.train
    before = fingerprint(function)
    assert fingerprint(function) == before
    if change == "helper":
        helper.write_text("STEPS = 2\n")
    else:
        agent.RATE = method.rate = 0.2
    assert fingerprint(function) != before


def test_a_policy_that_now_reads_other_weights_is_not_resumed(tunnel, tmp_path, monkeypatch):
    def mine(env):
        return Constant(env, float(os.environ["LEVEL"]))

    monkeypatch.setenv("LEVEL", "0.5")
    first = suite({"mine": mine}, out=tmp_path / "out")
    assert suite({"mine": mine}, out=tmp_path / "out").scores[0].score == first.scores[0].score
    monkeypatch.setenv("LEVEL", "-0.5")
    with pytest.raises(InputError, match="policy mine differs"):
        suite({"mine": mine}, out=tmp_path / "out")


def test_overwriting_leaves_no_result_of_the_earlier_run(tunnel, tmp_path, monkeypatch):
    suite(["uncontrolled"], out=tmp_path / "out")
    monkeypatch.setattr(second, "check_same_costs", Mock(side_effect=KeyboardInterrupt))
    with pytest.raises(KeyboardInterrupt):
        suite(["mtfc"], out=tmp_path / "out", overwrite=True)
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["progress.json"]


class Delegating:
    """Pickles, but cannot be unpickled."""

    def __init__(self, inner):
        self.inner = inner

    def __getattr__(self, name):
        return getattr(self.inner, name)


@pytest.mark.filterwarnings("ignore:A policy cannot be copied", "ignore:hero is untuned")
def test_a_finished_policy_sees_what_it_would_see_after_training(monkeypatch, tmp_path):
    shrink(monkeypatch, tmp_path, "commuter")
    policy = Delegating(make_policy("hero", gymnasium.make("ctm_gym:CTM-Commuter-v1")))
    scores = suite({"given": policy, "named": "hero"}, train=lambda *_: policy).scores
    assert [each.score.mean for each in scores] == pytest.approx([scores[0].score.mean] * 3, 0.01)


def test_steps_that_the_suite_did_not_see_give_no_score(tunnel):
    model = PPO("MlpPolicy", CTMEnv("tunnel"), n_steps=64).learn(64)
    for train in (lambda env, _: Constant(env), lambda env, _: play(env, 10) and model):
        with pytest.raises(InputError, match="cannot be all of its training"):
            suite(train=train, track="model-free")
    with pytest.raises(PolicyError, match="not the weights of general"):
        suite(train=lambda env, _: play(env, 1) and make_policy("general", env), track="model-free")


def test_a_name_pools_the_given_policies(tunnel):
    rules = ["mtfc@set_point=0.6", "mtfc@set_point=0.9"]
    (pooled,) = suite(rules, name="mine").scores
    assert pooled.policy == "mine"
    assert pooled.score.mean == pytest.approx(np.mean([x.score.mean for x in suite(rules).scores]))
