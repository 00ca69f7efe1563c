"""A user's agent costs in a benchmark what it costs in the environment that it was trained in."""

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import wrappers
from roads import episode_cost
from stable_baselines3 import A2C, DQN, PPO, SAC
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

from ctm_baselines import benchmark, make_policy
from ctm_baselines.policies.sb3_policy import Sb3Policy
from ctm_gym import CTMEnv, InputError

OPTIONS = {"perturbation": {"noise": 0.1}, "episodes": 2, "seed": 7, "hindsight": False}
SMALL = {
    PPO: {"n_steps": 40, "batch_size": 40, "n_epochs": 1},
    A2C: {"use_sde": True},
    DQN: {"buffer_size": 99},
    SAC: {"buffer_size": 99},
}


def trained(algorithm=PPO, wrap=lambda venv: venv, wrapper_class=None, version=1, **options):
    """A briefly trained model, with weights so large that every input matters."""
    options["perturbation"] = OPTIONS["perturbation"]
    venv = make_vec_env(f"CTM-Merge-v{version}", wrapper_class=wrapper_class, env_kwargs=options)
    model = algorithm("MlpPolicy", wrap(venv), seed=0, **SMALL[algorithm]).learn(40)
    with torch.no_grad():
        for weight in model.policy.parameters():
            weight.normal_(0, 0.1 if algorithm is not DQN else 1)
    return model


def own_cost(model):
    """Play the second episode of the benchmark through the model's own environment."""
    venv, total, done = model.get_env(), 0.0, False
    if normaliser := model.get_vec_normalize_env():
        normaliser.training = False
    venv.seed(8)
    observation = venv.reset()
    while not done:
        observation, _, (done,), (info,) = venv.step(
            model.predict(observation, deterministic=True)[0]
        )
        total += info["cost"]
    return pytest.approx(total, rel=1e-5)


def scored(policy, **options):
    return benchmark("merge", {"mine": policy}, **OPTIONS | options).rows[1].cost


@pytest.mark.parametrize(
    ("algorithm", "options"),
    [
        (PPO, {}),
        (PPO, {"version": 0}),
        (A2C, {"action": "relative"}),
        (DQN, {"action_levels": 7}),
        (SAC, {"version": 0}),
        (SAC, {}),
    ],
)
def test_a_model_gets_the_observation_and_action_that_it_was_trained_on(
    tmp_path, algorithm, options
):
    model = trained(algorithm, **options)
    model.save(tmp_path / "model")
    assert scored(model) == own_cost(model)
    assert scored(f"sb3:{tmp_path}/model.zip") == own_cost(model)
    assert scored(lambda _: algorithm.load(tmp_path / "model")) == own_cost(model)
    assert scored({"policy": model.policy, "wrappers": []}) == own_cost(model)
    assert scored(algorithm.load(tmp_path / "model", model.get_env())) == own_cost(model)


@pytest.mark.parametrize(
    ("algorithm", "wrap", "more"),
    [
        (PPO, VecNormalize, ""),
        (SAC, VecNormalize, ""),
        (PPO, lambda venv: VecFrameStack(VecNormalize(venv), 3), "@frame_stack=3"),
        (PPO, lambda venv: VecNormalize(VecFrameStack(venv, 3)), "@frame_stack=3"),
    ],
)
def test_vecnormalize_is_applied_live_or_from_its_file_and_never_dropped(
    tmp_path, algorithm, wrap, more
):
    model, saved = trained(algorithm, wrap), f"sb3:{tmp_path}/model.zip"
    model.save(tmp_path / "model")
    model.get_vec_normalize_env().save(tmp_path / "statistics.pkl")
    assert scored(model) == own_cost(model)
    assert scored(f"{saved}@vecnormalize={tmp_path}/statistics.pkl{more}") == own_cost(model)
    assert scored(f"{saved}@vecnormalize=none{more}") != own_cost(model)
    bare = make_vec_env("CTM-Merge-v1")
    attached = algorithm.load(tmp_path / "model", VecFrameStack(bare, 3) if more else bare)
    for policy in (saved + more, algorithm.load(tmp_path / "model"), attached):
        with pytest.raises(InputError, match="Add @vecnormalize=FILE"):
            scored(policy)


def test_a_model_that_is_attached_to_other_forms_than_its_own_is_refused(tmp_path):
    model = trained(action="relative")
    model.save(tmp_path / "model")
    moved = PPO.load(tmp_path / "model", gymnasium.make("CTM-Merge-v1"))
    with pytest.raises(InputError, match="Say which it has learned"):
        scored(moved)
    assert scored({"policy": moved, "action": "relative"}) == own_cost(model)


def test_stacked_frames_last_through_an_episode_and_no_longer_with_no_state_passed(tmp_path):
    model = trained(wrap=lambda venv: VecFrameStack(venv, 3))
    model.save(tmp_path / "model")
    env = gymnasium.make("CTM-Merge-v1", perturbation=OPTIONS["perturbation"])
    policy = make_policy(f"sb3:{tmp_path}/model.zip@frame_stack=3", env)
    for _ in range(2):
        assert episode_cost(env, lambda seen: policy.predict(seen)[0], 8) == own_cost(model)


def test_a_networks_own_memory_is_passed_back_to_it():
    policy, seen = Sb3Policy(Counting(), [], (2,), True), np.array([0.0, 0.5])
    actions = [policy.predict(each)[0] for each in [np.ones(2), *[seen] * 10, np.ones(2)]]
    assert actions == [1] * 10 + [-1, 1]


def both_replaced(env):
    return wrappers.RescaleAction(doubled(env), np.float32(0), np.float32(1))


def test_a_saved_model_whose_spaces_record_nothing_must_be_told_its_forms(tmp_path):
    model = trained(wrapper_class=both_replaced)
    model.save(tmp_path / "model")
    keys = {"policy": f"sb3:{tmp_path}/model.zip", "wrappers": both_replaced}
    with pytest.raises(InputError, match="Give 'observation' and 'action'"):
        scored(keys)
    assert scored(keys | {"observation": "centred", "action": "absolute"}) == own_cost(model)


def stacked(env):
    return wrappers.FrameStackObservation(env, 3)


def doubled(env):
    space = gymnasium.spaces.Box(-9, 9, env.observation_space.shape)
    return wrappers.TransformObservation(env, lambda seen: 2 * seen, space)


@pytest.mark.parametrize("wrapper", [stacked, doubled])
def test_an_entrant_brings_its_own_wrappers_or_is_refused(tmp_path, wrapper):
    model, saved = trained(wrapper_class=wrapper), f"sb3:{tmp_path}/model.zip"
    model.save(tmp_path / "model")
    for policy in (model, saved):
        assert scored({"policy": policy, "wrappers": wrapper}) == own_cost(model)
        with pytest.raises(InputError, match="wrappers"):
            scored(policy)


def test_a_live_model_brings_its_own_observation_and_a_saved_one_asks_for_it(tmp_path):
    def observe(state):
        return state.volumes / 9

    model, saved = trained(observation=observe), f"sb3:{tmp_path}/model.zip"
    model.save(tmp_path / "model")
    assert scored(model) == own_cost(model)
    assert scored({"policy": saved, "observation": observe}) == own_cost(model)
    with pytest.raises(InputError, match="observation function of your own"):
        scored(saved)


def test_a_model_from_another_task_is_refused_with_what_to_pass(tmp_path):
    model, saved = trained(control_interval="60 s"), f"sb3:{tmp_path}/model"
    model.save(tmp_path / "model")
    with pytest.raises(InputError, match="@control_interval=60s"):
        scored(saved)
    assert scored(f"{saved}@control_interval=60s") == own_cost(model)
    with pytest.raises(InputError, match="observation='centred'"):
        make_policy(saved, CTMEnv("merge", control_interval="60 s"))
    with pytest.raises(InputError, match="other actuators"):
        benchmark("corridor", [saved], **OPTIONS)
    (tmp_path / "model.zip").write_text("not a model")
    with pytest.raises(InputError, match="cannot be loaded"):
        scored(saved)


class Counting:
    """A recurrent policy, which closes the meter for good after ten decisions."""

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        count = 0 if episode_start[0] else state + 1
        return np.array([1.0 if count < 10 else -1.0]), count


@pytest.mark.parametrize("keys", [{}, {"wrappers": [stacked, wrappers.FlattenObservation]}])
def test_a_recurrent_policy_keeps_its_state(keys):
    env = CTMEnv("merge", perturbation=OPTIONS["perturbation"])
    env.reset(seed=8)
    expected = sum(env.step([1.0 if count < 10 else -1.0])[4]["cost"] for count in range(150))
    assert scored({"policy": Counting(), **keys}) == pytest.approx(expected)


class Easier(gymnasium.Wrapper):
    def reset(self, *, seed=None, options=None):
        return self.env.reset(seed=seed, options={"perturbation": {"scale": 0.5}})


@pytest.mark.parametrize(
    ("wrapper", "message"),
    [
        (Easier, "changed the episode"),
        (lambda env: wrappers.TimeLimit(env, 5), "before the horizon"),
    ],
)
def test_wrappers_cannot_make_an_episode_cheaper(wrapper, message):
    with pytest.warns(UserWarning, match=message):
        assert scored({"policy": Counting(), "wrappers": wrapper}) is None


def test_a_normalising_wrapper_must_bring_its_statistics():
    with pytest.raises(InputError, match="obs_rms"):
        scored({"policy": Counting(), "wrappers": wrappers.NormalizeObservation})
