"""The learner that follows the simulator's gradient."""

import json

import numpy as np
import pytest
import torch
from stable_baselines3.common.logger import Logger

from ctm_baselines import DifferentiableEnv, benchmark, train
from ctm_baselines.training.backprop import Backprop
from ctm_baselines.training.settings import load_settings
from ctm_baselines.training.training_env import TrainingEnv
from ctm_gym import InputError
from ctm_gym.task import build_task

NOISE = {"perturbation": {"noise": 0.1}}
QUICK = {"algorithm": "gradient", "validations": 2, "validation_episodes": 16}


def learner_for(task, seed):
    envs = TrainingEnv(task, None, 2, 1.0)
    envs.use_normalization(envs.measure_normalization([0, 1], 0.3, np.random.default_rng(0)))
    return Backprop(envs, load_settings(QUICK), seed)


@pytest.mark.parametrize("name", ["merge", "detour"])
def test_the_gradient_is_that_of_torch_through_the_same_network(name):
    task = build_task(name, observation="centred", **NOISE)
    learner = learner_for(task, 0)
    learner._parameters += np.random.default_rng(0).normal(0, 0.02, learner._parameters.shape)
    cost, gradient = learner.cost_and_gradient([5, 6])
    tensors = [
        torch.tensor(part, requires_grad=True)
        for layer in learner._layers(learner._parameters)
        for part in layer
    ]
    env = DifferentiableEnv(name, num_envs=2, training=False, **NOISE)
    seen, total, ended = env.reset(5), 0, False
    while not ended:
        signal = seen[:, learner._used]
        for weight, bias in zip(tensors[::2], tensors[1::2], strict=True):
            signal = torch.tanh(signal @ weight + bias)
        seen, costs, ended = env.step(signal)
        total = total + costs.mean()
    expected = torch.cat([each.ravel() for each in torch.autograd.grad(total, tensors)]).numpy()
    assert cost == pytest.approx(total.item(), rel=1e-5)
    assert np.linalg.norm(gradient - expected) < 1e-2 * np.linalg.norm(expected) > 0


def test_it_learns_to_meter_from_scratch_and_the_table_says_so(tmp_path):
    result = train("merge", tmp_path, config=QUICK, steps=500_000, **NOISE)
    assert json.loads((tmp_path / "policy.json").read_text())["base"] is None
    results = benchmark("merge", {"net": tmp_path, "rule": "alinea"}, **NOISE, hindsight=False)
    net, rule = (each.cost.mean for each in results.summaries)
    assert net < rule
    assert result.validation_cost < 0.75 * result.uncontrolled_cost
    assert (
        "Learned by gradients through the simulator, from scratch: net." in results.setup["notes"]
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [({"base": "alinea"}, "base"), ({"cost": lambda volume, _: volume}, "named cost")],
)
def test_what_has_no_gradient_is_refused(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        train("merge", tmp_path, config=QUICK, steps=10_000, **options)


def test_it_trains_on_no_evaluation_episode_and_resumes_with_its_whole_state(monkeypatch):
    task, seeds = build_task("merge", observation="centred", **NOISE), []
    first, second = learner_for(task, 0), learner_for(task, 1)
    gradient = first.cost_and_gradient
    monkeypatch.setattr(first, "cost_and_gradient", lambda s: seeds.extend(s) or gradient(s))
    first.learn(0, 900, Logger(None, []), lambda _: None)
    assert len(set(seeds)) == 6
    assert min(seeds) >= 2**62
    second.restore(first.state())
    assert all(np.array_equal(part, second.state()[key]) for key, part in first.state().items())
