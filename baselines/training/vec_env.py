"""The batched environment as a Stable-Baselines3 `VecEnv`."""

from collections.abc import Sequence
from typing import Any, Unpack

import gymnasium
import numpy as np
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from ctm_gym.envs import BatchView, refuse_options
from ctm_gym.errors import check_whole
from ctm_gym.storage import ScenarioLike
from ctm_gym.task import Batch, Observation, Task, TaskOptions, build_task

from ..seeds import training_seeds


class CTMVecEnv(BatchView, VecEnv):
    """`num_envs` copies of `ctm_gym.CTMEnv`, with its arguments, in one compiled step.

    Args:
        training: if true, a seed selects episodes that no evaluation seed gives. If false,
            copy ``i`` starts with the episode of ``CTMEnv.reset(seed=seed + i)``.
        threads: the number of cores that a large batch may use.
    """

    def __init__(
        self,
        scenario: ScenarioLike | Task = "como",
        *,
        num_envs: int = 1,
        training: bool = True,
        threads: int = 1,
        **options: Unpack[TaskOptions],
    ) -> None:
        task = build_task(scenario, **options)
        self._episodes = Batch(
            task, check_whole("num_envs", num_envs, 1), threads=check_whole("threads", threads, 1)
        )
        BatchView.__init__(self, self._episodes)
        self._training = training
        self._returns = np.zeros(num_envs)
        self.render_mode = None
        VecEnv.__init__(self, num_envs, self._episodes.observation_space(), task.actions.space())

    def seed(self, seed: int | None = None) -> Sequence[int | None]:
        """Choose the episodes that the next `reset` starts, and return their seeds."""
        super().seed(seed)
        if self._training and self._seeds[0] is not None:
            self._seeds = list(training_seeds(self._seeds[0], self.num_envs))
        return self._seeds

    def reset(self) -> Observation:
        """Start new episodes."""
        for options in self._options:
            refuse_options(options)
        observations = self._episodes.reset(self._seeds)
        self._reset_seeds()
        self._returns[:] = 0.0
        self.reset_infos = self._infos()
        return observations

    def step_async(self, actions: np.ndarray) -> None:
        """Check and keep the actions for `step_wait`."""
        self._actions = self._episodes.task.check_actions(actions, self.num_envs)

    def step_wait(self) -> VecEnvStepReturn:
        """Advance every copy; at the horizon, start the next episodes in the same call."""
        batch = self._episodes
        observations = batch.step(self._actions)
        infos, rewards, ended = self._infos(), batch.rewards(), batch.ended
        self._returns += rewards
        if ended:
            for info, last, total in zip(infos, observations, self._returns.tolist(), strict=True):
                info["terminal_observation"] = last
                info["TimeLimit.truncated"] = False
                info["episode"] = {"r": total, "l": batch.task.decisions}
            observations = self.reset()
        return observations, rewards.astype(np.float32), np.full(self.num_envs, ended), infos

    def close(self) -> None:
        """There is nothing to release."""

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        """An attribute, which all copies share."""
        return [getattr(self, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        """Refused: the copies are no separate objects."""
        raise AttributeError(f"cannot set {attr_name!r}: the copies share one fixed task")

    def env_method(
        self,
        method_name: str,
        *method_args: Any,
        indices: VecEnvIndices = None,
        **method_kwargs: Any,
    ) -> list[Any]:
        """Refused: the copies are no separate objects."""
        raise AttributeError(f"cannot call {method_name!r} on one copy of a batch")

    def env_is_wrapped(
        self,
        wrapper_class: type[gymnasium.Wrapper[Any, Any, Any, Any]],
        indices: VecEnvIndices = None,
    ) -> list[bool]:
        """True only for `Monitor`, whose ``info["episode"]`` this class provides itself."""
        return [wrapper_class is Monitor for _ in self._get_indices(indices)]

    def _infos(self) -> list[dict[str, Any]]:
        columns = self._episodes.infos()
        rows = zip(*(values.tolist() for values in columns.values()), strict=True)
        return [dict(zip(columns, row, strict=True)) for row in rows]
