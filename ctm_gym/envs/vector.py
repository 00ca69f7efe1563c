"""The native Gymnasium vector environment."""

from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike, NDArray

from ..errors import InputError, check_choice, check_whole
from ..scenario.series import Floats
from ..simulators import SimulatorLike, in_simulator
from ..storage.loading import ScenarioLike
from ..task.action_forms import continuous_rows
from ..task.batch import Batch
from ..task.custom import episode_of
from ..task.options import TaskOptions
from ..task.reset_options import episode_task
from ..task.sensors import Observation
from ..task.task import Task, build_task
from .base import VectorView, check_render_mode, frames, make_spaces, per_copy

Flags = NDArray[np.bool_]

_SEPARATE_COPIES = "For separate copies, pass vectorization_mode='sync' to gymnasium.make_vec."


class CTMVectorEnv(VectorView, VectorEnv[Observation, ArrayLike, NDArray[Any]]):
    """`num_envs` copies of `CTMEnv`, with its arguments, in one compiled step.

    All copies start and end together.

    Args:
        threads: the number of cores that a large batch may use.
        max_episode_steps: the actions after which an episode is truncated.
        autoreset_mode: one of Gymnasium's three; by default, the step after the last one resets.
        disable_env_checker: has no effect, as no checker wraps a native vector environment.
    """

    metadata: dict[str, Any] = {  # noqa: RUF012 (Gymnasium reads it from the class)
        "autoreset_mode": AutoresetMode.NEXT_STEP,
        "render_modes": ["rgb_array"],
        "render_fps": 10,
    }

    def __init__(
        self,
        scenario: ScenarioLike | Task = "como",
        *,
        num_envs: int = 1,
        threads: int = 1,
        render_mode: str | None = None,
        max_episode_steps: int | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        disable_env_checker: bool | None = None,
        simulator: SimulatorLike = "ctm",
        **options: Unpack[TaskOptions],
    ) -> None:
        self.render_mode = check_render_mode(render_mode, self.metadata)
        self.num_envs = check_whole("num_envs", num_envs, 1)
        if not isinstance(autoreset_mode, AutoresetMode):
            check_choice("autoreset_mode", autoreset_mode, [mode.value for mode in AutoresetMode])
        self.autoreset_mode = AutoresetMode(autoreset_mode)
        self.metadata = self.metadata | {"autoreset_mode": self.autoreset_mode}
        task = in_simulator(build_task(scenario, **options), simulator)
        threads = check_whole("threads", threads, 1)
        VectorView.__init__(self, Batch(task, self.num_envs, threads=threads), max_episode_steps)
        self.single_observation_space, self.single_action_space = make_spaces(self._batch)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Observation, dict[str, Any]]:
        """Start new episodes: copy ``i`` gets ``seed + i``, or its own entry of a list.

        `options` are those of `CTMEnv.reset`, and apply to this episode of every copy.
        """
        if isinstance(options, Mapping) and "reset_mask" in options:
            if not np.all(options["reset_mask"]):
                raise InputError(f"all copies are reset together. {_SEPARATE_COPIES}")
            options = {key: value for key, value in options.items() if key != "reset_mask"}
        tasks = [episode_task(self._batch.task, options)] * self.num_envs
        seeds: Sequence[int | None] | None = None
        if isinstance(seed, Sequence | np.ndarray):
            seeds = list(seed)
            if len(seeds) != self.num_envs:
                raise InputError(f"expected {self.num_envs} seeds, got {len(seeds)}")
        elif seed is not None:
            first = check_whole("a seed", seed, 0)
            super().reset(seed=first)
            seeds = range(first, first + self.num_envs)
        return self._batch.reset(seeds, self.np_random, tasks), self._infos()

    def step(self, actions: ArrayLike) -> tuple[Observation, Floats, Flags, Flags, dict[str, Any]]:
        """Advance every copy. A bad action raises, and leaves all of them as they were."""
        batch = self._batch
        if not (batch.ended or batch.has_taken(self.max_episode_steps)):
            observations = batch.step(actions)
            rewards = batch.rewards()
        elif self.autoreset_mode is AutoresetMode.DISABLED:
            raise ResetNeeded("The episodes have ended: call reset() before step().")
        else:
            continuous_rows(batch.task, actions, self.num_envs)  # only to refuse bad actions
            observations = batch.reset(None, self.np_random)
            rewards = np.zeros(self.num_envs)
        ended = batch.ended
        truncated = batch.has_taken(self.max_episode_steps)
        infos = self._infos()
        if (ended or truncated) and self.autoreset_mode is AutoresetMode.SAME_STEP:
            last = (episode_of(observations, copy) for copy in range(self.num_envs))
            final = {"final_obs": np.fromiter(last, dtype=object), "final_info": infos}
            observations = batch.reset(None, self.np_random)
            infos = self._infos() | self._with_masks(final)
        flags = np.full(self.num_envs, ended), np.full(self.num_envs, truncated)
        return observations, rewards, *flags, infos

    def get_attr(self, name: str) -> tuple[Any, ...]:
        """Return an attribute of each copy, such as `volumes` or `scenario`."""
        return self.call(name)

    def call(self, name: str, *args: Any, **kwargs: Any) -> tuple[Any, ...]:
        """Return an attribute of each copy, or its picture for ``"render"``."""
        if name == "render":
            return self.render() or (None,) * self.num_envs
        single = {key: f"single_{key}" for key in ("action_space", "observation_space")}
        values = tuple(per_copy(self, single.get(name, name)))
        if callable(values[0]):
            raise InputError(
                f"{name} acts on all copies at once, so call it directly. {_SEPARATE_COPIES}"
            )
        return values

    def set_attr(self, name: str, values: Any) -> None:
        """Refuse, as the copies share one fixed task."""
        raise InputError(
            f"cannot set {name!r}: the copies share one fixed task. Reset options can change an "
            f"episode's perturbation or inflows. {_SEPARATE_COPIES}"
        )

    def render(self) -> Any:
        """A picture (height, width, 3) of each copy, if there is a render mode."""
        return self.render_mode and tuple(frames(self))

    def _infos(self) -> dict[str, Any]:
        return self._with_masks(self._batch.infos())

    def _with_masks(self, infos: dict[str, Any]) -> dict[str, Any]:
        masks = np.ones((len(infos), self.num_envs), dtype=np.bool_)
        return infos | {f"_{key}": mask for key, mask in zip(infos, masks, strict=True)}
