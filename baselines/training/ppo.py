"""Train PPO from the no-control action, and keep the checkpoint that validates best."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.vec_env import VecNormalize

from ctm_gym import InputError
from ctm_gym.envs.batch import Batch
from ctm_gym.envs.perturbation import PerturbationLike
from ctm_gym.envs.task import Task, build_task
from ctm_gym.errors import check_whole
from ctm_gym.files import PathLike, check_output
from ctm_gym.model.costs import CostLike
from ctm_gym.scenario.load import ScenarioLike

from ..policies.folder import save_policy
from ..policies.interface import Policy
from ..policies.learned import Layer, Learned
from ..policies.open_loop import Uncontrolled
from ..progress import progress_bar
from ..seeds import validation_seeds
from .settings import Settings, SettingsLike, load_settings
from .vec_env import CTMVecEnv


@dataclass(frozen=True)
class Training:
    """How a run went. Costs are means over the validation episodes.

    Attributes:
        steps: environment steps taken.
        best_step: the step at which the kept policy was taken; 0 if training never improved it.
        validation_cost: the kept policy's cost.
        uncontrolled_cost: the cost of no control.
        seconds: the time that the run took.
    """

    steps: int
    best_step: int
    validation_cost: float
    uncontrolled_cost: float
    seconds: float


def train(
    scenario: ScenarioLike | Task,
    out: PathLike,
    *,
    routing: str = "fixed",
    junctions: str = "fifo",
    cost: CostLike = "travel_time",
    perturbation: PerturbationLike | None = None,
    seed: int = 0,
    steps: int | None = None,
    config: SettingsLike | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Training:
    """Train a policy with PPO, and write it to the policy folder `out`.

    Args:
        scenario, routing, junctions, cost, perturbation: as for the environment.
        seed: decides the initial weights, the exploration and the training episodes.
        steps: environment steps in all, in place of the settings' own.
        config: a YAML file or a mapping that replaces some of the default settings.
        overwrite: whether to write into a folder that is not empty.
        progress: whether to show a progress bar.
    """
    task = build_task(scenario, routing, junctions, cost, perturbation)
    settings = load_settings(config)
    if steps is not None:
        settings = settings.model_copy(update={"steps": check_whole("steps", steps, 1)})
    if (seed := check_whole("the seed", seed, 0)) >= 2**32:
        raise InputError(f"the training seed must be below 2**32, not {seed}")
    check_output(Path(out), folder=True, overwrite=overwrite)

    started = time.perf_counter()
    rollout = settings.num_envs * settings.rollout_steps
    total = math.ceil(settings.steps / rollout) * rollout
    with _one_thread(), progress_bar("Training", total, progress) as advance:
        judge = _Judge(task, settings, total, advance)
        _build_model(task, settings, seed).learn(total, callback=judge)
    best_step, best_cost = min(judge.curve, key=lambda point: point[1])
    result = Training(
        total, best_step, best_cost, judge.cost(Uncontrolled(task)), time.perf_counter() - started
    )
    record = {
        "algorithm": "ppo",
        "seed": seed,
        "perturbation": task.perturbation._asdict(),
        "settings": settings.model_dump(),
        **asdict(result),
        "validation_curve": judge.curve,
    }
    save_policy(Path(out), judge.best, task, record)
    return result


@contextmanager
def _one_thread() -> Iterator[None]:
    """Networks this small gain nothing from threads, and results would vary with their number."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def _build_model(task: Task, settings: Settings, seed: int) -> PPO:
    # Only rewards are normalised, so the policy needs no running statistics once trained.
    envs = VecNormalize(
        CTMVecEnv(task, num_envs=settings.num_envs), norm_obs=False, gamma=settings.discount
    )
    model = PPO(
        "MlpPolicy",
        envs,
        # The last update comes with nothing remaining, and should still learn.
        learning_rate=lambda remaining: settings.learning_rate * max(remaining, 0.05),
        n_steps=settings.rollout_steps,
        batch_size=min(settings.batch_size, settings.rollout_steps * settings.num_envs),
        n_epochs=settings.epochs,
        gamma=settings.discount,
        gae_lambda=settings.gae_lambda,
        clip_range=settings.clip_range,
        policy_kwargs={"net_arch": settings.hidden_layers, "log_std_init": settings.log_std},
        seed=seed,
        device="cpu",
    )
    model.set_logger(Logger(None, []))
    # The centre of the action space halves every speed. Weights of zero, the exact no-control
    # routing, sit on a discontinuity, so routing starts from the scenario's mean ratios.
    start = task.actions.encode(1.0, task.cells.turning_ratios.base[task.actions.turns])
    with torch.no_grad():
        output = _linear_layers(model)[-1]
        output.weight.zero_()
        output.bias.copy_(torch.from_numpy(start))
    return model


def _linear_layers(model: BaseAlgorithm) -> list[torch.nn.Linear]:
    """The layers from an observation to the mean action."""
    policy = model.policy
    assert isinstance(policy, ActorCriticPolicy)
    modules = (*policy.mlp_extractor.policy_net, policy.action_net)
    return [module for module in modules if isinstance(module, torch.nn.Linear)]


class _Judge(BaseCallback):
    """Plays the validation episodes at intervals, and remembers the best policy."""

    best: Learned

    def __init__(
        self, task: Task, settings: Settings, total: int, advance: Callable[[int], None]
    ) -> None:
        super().__init__()
        self.curve: list[tuple[int, float]] = []
        self._task = task
        self._interval = total / settings.validations
        self._episodes = settings.validation_episodes if task.perturbation.is_random else 1
        self._advance = advance

    def cost(self, policy: Policy) -> float:
        """The mean cost of the validation episodes."""
        batch = Batch(self._task, self._episodes)
        batch.reset(validation_seeds(self._episodes))
        total = 0.0
        while not batch.ended:
            actions, _ = policy.predict(batch.observe())
            batch.step(self._task.actions.checked(actions, batch.size))
            total += float(np.mean(batch.traffic.cost))
        return total

    def _validate(self) -> None:
        layers = [
            Layer(layer.weight.detach().numpy().copy(), layer.bias.detach().numpy().copy())
            for layer in _linear_layers(self.model)
        ]
        policy = Learned(self._task, layers)
        cost = self.cost(policy)
        if all(cost < earlier for _, earlier in self.curve):
            self.best = policy
        self.curve.append((self.num_timesteps, cost))

    def _on_rollout_start(self) -> None:
        if self.num_timesteps >= len(self.curve) * self._interval:
            self._validate()

    def _on_step(self) -> bool:
        self._advance(self.training_env.num_envs)
        return True

    def _on_training_end(self) -> None:
        self._validate()
