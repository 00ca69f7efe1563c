"""The batched environment as a Stable-Baselines3 `VecEnv`."""

import pickle
import time
from collections.abc import Sequence
from itertools import groupby
from typing import Any, Unpack

import gymnasium
import numpy as np
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from ctm_gym import CTMEnv, InputError
from ctm_gym.envs import VectorView, check_render_mode, frames, make_spaces, per_copy
from ctm_gym.errors import check_whole
from ctm_gym.simulators import SimulatorLike, in_simulator
from ctm_gym.storage import ScenarioLike
from ctm_gym.task import (
    DERIVED_SEEDS,
    Batch,
    Observation,
    Snapshot,
    Task,
    TaskOptions,
    build_task,
    continuous_rows,
    episode_of,
    episode_task,
)

from ..episodes.seeds import training_seeds

_SEPARATE_COPIES = "For separate copies, use Stable-Baselines3's make_vec_env."


class CTMVecEnv(VectorView, VecEnv):
    """`num_envs` copies of `ctm_gym.CTMEnv`, with its arguments, in one compiled step.

    `set_options` gives the reset options of each copy's next episode.

    Args:
        training: if true, a seed selects episodes that no evaluation seed gives. If false,
            copy ``i`` starts with the episode of ``CTMEnv.reset(seed=seed + i)``.
        threads: the number of cores that a large batch may use.
        render_mode: ``"rgb_array"``, for `render` and `VecVideoRecorder`.
        max_episode_steps: the actions after which an episode is truncated.
    """

    def __init__(
        self,
        scenario: ScenarioLike | Task = "como",
        *,
        num_envs: int = 1,
        training: bool = True,
        threads: int = 1,
        render_mode: str | None = None,
        max_episode_steps: int | None = None,
        simulator: SimulatorLike = "ctm",
        **options: Unpack[TaskOptions],
    ) -> None:
        if refused := sorted(options.keys() & {"autoreset_mode", "disable_env_checker"}):
            raise InputError(
                f"{refused[0]} is for Gymnasium's vector environments, such as "
                "ctm_gym.CTMVectorEnv. Stable-Baselines3's always reset in the same step."
            )
        task = in_simulator(build_task(scenario, **options), simulator)
        size = check_whole("num_envs", num_envs, 1)
        self._episodes = Batch(task, size, threads=check_whole("threads", threads, 1))
        VectorView.__init__(self, self._episodes, max_episode_steps)
        self._training = training
        self._created = time.time()
        self._returns = np.zeros(num_envs)
        self.render_mode = check_render_mode(render_mode, {"render_modes": ["rgb_array"]})
        VecEnv.__init__(self, num_envs, *make_spaces(self._episodes))
        self.metadata = self.metadata | {"render_fps": CTMEnv.metadata["render_fps"]}

    def seed(self, seed: int | None = None) -> Sequence[int | None]:
        """Choose the episodes that the next `reset` starts, and return their seeds."""
        super().seed(seed)
        if self._training and self._seeds[0] is not None:
            self._seeds = list(training_seeds(self._seeds[0], self.num_envs))
        return self._seeds

    def episode_seed(self, seed: int) -> int:
        """Return the episode that the first copy starts from `seed`, or that `seed` already is."""
        return training_seeds(seed, 1)[0] if self._training and seed < DERIVED_SEEDS else seed

    def reset(self) -> Observation:
        """Start new episodes."""
        # Copies with equal options share a task, and so a block of the compiled step.
        tasks: list[Task] = []
        for _, group in groupby(self._options, key=pickle.dumps):
            options = list(group)
            tasks += [episode_task(self._episodes.task, options[0] or None)] * len(options)
        observations = self._episodes.reset(self._seeds, None, tasks)
        self._reset_seeds()
        self._reset_options()
        self._returns[:] = 0.0
        self.reset_infos = self._infos()
        return observations

    def step_async(self, actions: np.ndarray) -> None:
        """Check and keep the actions for `step_wait`."""
        continuous_rows(self._episodes.task, actions, self.num_envs)
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        """Advance every copy; at the horizon, start the next episodes in the same call."""
        batch = self._episodes
        observations = batch.step(self._actions)
        infos = self._infos()
        rewards = batch.rewards()
        self._returns += rewards
        ended = batch.ended or batch.has_taken(self.max_episode_steps)
        if ended:
            seconds = round(time.time() - self._created, 6)
            for copy, (info, total) in enumerate(zip(infos, self._returns.tolist(), strict=True)):
                info["terminal_observation"] = episode_of(observations, copy)
                info["TimeLimit.truncated"] = not batch.ended
                info["episode"] = {"r": total, "l": batch.actions_taken, "t": seconds}
            observations = self.reset()
        return observations, rewards.astype(np.float32), np.full(self.num_envs, ended), infos

    def get_state(self) -> Snapshot:
        """Return a snapshot of the episodes, with their returns so far."""
        return super().get_state()._replace(returns=self._returns.copy())

    def set_state(self, state: Snapshot) -> None:
        """Go on from a snapshot of this environment, or of another with the same arguments."""
        super().set_state(state)
        self._returns[:] = 0.0 if state.returns is None else state.returns

    def close(self) -> None:
        """There is nothing to release."""

    def get_images(self) -> Sequence[np.ndarray | None]:
        """Return a picture (height, width, 3) of each copy, if there is a render mode."""
        return frames(self) if self.render_mode else [None] * self.num_envs

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        """Return an attribute of each copy, such as `volumes` or `scenario`."""
        values = per_copy(self, attr_name)
        return [values[index] for index in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        """Refuse, as the copies share one fixed task."""
        raise AttributeError(
            f"cannot set {attr_name!r}: the copies share one fixed task. set_options can change an "
            f"episode's perturbation or inflows. {_SEPARATE_COPIES}"
        )

    def env_method(
        self,
        method_name: str,
        *method_args: Any,
        indices: VecEnvIndices = None,
        **method_kwargs: Any,
    ) -> list[Any]:
        """Refuse, as the copies are not separate objects."""
        raise AttributeError(
            f"cannot call {method_name!r} on one copy of a batch. {_SEPARATE_COPIES}"
        )

    def env_is_wrapped(
        self,
        wrapper_class: type[gymnasium.Wrapper[Any, Any, Any, Any]],
        indices: VecEnvIndices = None,
    ) -> list[bool]:
        """Answer yes only for `Monitor`, whose ``info["episode"]`` this class provides itself."""
        return [wrapper_class is Monitor for _ in self._get_indices(indices)]

    def _infos(self) -> list[dict[str, Any]]:
        columns = self._episodes.infos()
        rows = zip(*(values.tolist() for values in columns.values()), strict=True)
        return [dict(zip(columns, row, strict=True)) for row in rows]
