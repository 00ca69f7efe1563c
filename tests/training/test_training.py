import numpy as np
import pytest
from conftest import QUICK
from roads import random_action, road
from stable_baselines3.common.env_util import make_vec_env

from ctm_baselines import CTMVecEnv, benchmark, make_policy, train
from ctm_baselines.policies.learned import Layer, Learned
from ctm_baselines.training import ppo
from ctm_baselines.training.settings import load_settings
from ctm_gym import CTMEnv, InputError
from ctm_gym.envs.task import build_task

NOISY = {"routing": "controlled", "perturbation": {"noise": 0.2}}


@pytest.mark.filterwarnings("ignore:.*render_mode='rgb_array'")
def test_the_vec_env_equals_stable_baselines_own_wrapping():
    ours = CTMVecEnv("como", num_envs=4, training=False, **NOISY)
    theirs = make_vec_env("CTM-v0", n_envs=4, seed=3, env_kwargs=NOISY)
    ours.seed(3)
    assert np.array_equal(ours.reset(), theirs.reset())
    rng = np.random.default_rng(0)
    for _ in range(60):
        actions = np.array([random_action(ours, rng) for _ in range(4)])
        *arrays, infos = ours.step(actions)
        *expected, expected_infos = theirs.step(actions)
        assert all(map(np.array_equal, arrays, expected))
        for info, other in zip(infos, expected_infos, strict=True):
            assert info["cost"] == other["cost"]
            assert np.array_equal(
                info.get("terminal_observation"), other.get("terminal_observation")
            )
            if "episode" in other:
                assert info["episode"]["r"] == pytest.approx(other["episode"]["r"], abs=1e-6)


def test_training_never_meets_an_evaluation_or_validation_seed():
    seen = []
    for seed in (0, 1):
        envs = CTMVecEnv(road(duration="10 s"), num_envs=16)
        envs.seed(seed)
        envs.reset()
        seen += [info["seed"] for _ in range(20) for info in envs.step(np.ones((16, 2)))[3]]
    assert len(set(seen)) == len(seen)
    assert min(seen) >= 2**62
    with pytest.raises(InputError, match="for training"):
        benchmark("como", seed=2**61)


def test_the_saved_network_acts_as_the_trained_model_and_starts_from_no_control():
    task = build_task("como", **NOISY)
    model = ppo._build_model(task, load_settings(QUICK), seed=0)
    observations = np.random.default_rng(0).random((5, 22), dtype=np.float32)
    alpha, ratios = task.actions.decode(model.predict(observations[0], deterministic=True)[0])
    assert alpha.tolist() == [1] * 10
    assert ratios == pytest.approx([2 / 3, 1 / 3] * 2)
    model.learn(1000)
    layers = [
        Layer(layer.weight.detach().numpy(), layer.bias.detach().numpy())
        for layer in ppo._linear_layers(model)
    ]
    expected = model.predict(observations, deterministic=True)[0]
    assert Learned(task, layers).predict(observations)[0] == pytest.approx(expected, abs=1e-5)


def test_one_seed_gives_one_policy(policy_folder, tmp_path):
    train("como", tmp_path, **NOISY, steps=4000, config=QUICK)
    name = "weights.safetensors"
    assert (tmp_path / name).read_bytes() == (policy_folder / name).read_bytes()


def test_a_short_run_removes_most_of_the_regret(tmp_path):
    train("como", tmp_path, **NOISY, steps=100_000)
    policies = {"none": "uncontrolled", "ppo": make_policy(tmp_path, CTMEnv("como", **NOISY))}
    options = {"routing": "controlled", "perturbations": [{"noise": 0.2}], "episodes": 20}
    none, learned = benchmark("como", policies, **options).summaries
    assert learned.regret.mean < none.regret.mean / 2


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 2])
def test_ppo_comes_within_one_percent_of_hindsight(tmp_path, seed):
    train("como", tmp_path, **NOISY, seed=seed)
    options = {"routing": "controlled", "perturbations": [{"noise": 0.2}], "episodes": 100}
    literal, learned = benchmark("como", ["open-loop", tmp_path], **options).summaries
    assert learned.cost.mean < 1.01 * learned.hindsight.mean
    assert learned.cost.mean < literal.cost.mean


@pytest.mark.parametrize(
    ("config", "message"),
    [({"epoch": 3}, "Did you mean 'epochs'"), ({"learning_rate": -1}, "learning_rate")],
)
def test_bad_settings_are_refused_and_nothing_is_written(tmp_path, config, message):
    with pytest.raises(InputError, match=message):
        train("como", tmp_path / "policy", config=config)
    assert not list(tmp_path.iterdir())
