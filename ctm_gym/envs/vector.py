"""The native Gymnasium vector environment."""

from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike, NDArray

from ..errors import InputError, check_whole
from ..scenario.series import Floats
from ..storage.loading import ScenarioLike
from ..task.batch import Batch
from ..task.observations import Observation
from ..task.task import Task, TaskOptions, build_task
from .base import BatchView, check_render_mode, refuse_options

Flags = NDArray[np.bool_]


class CTMVectorEnv(BatchView, VectorEnv[Observation, ArrayLike, NDArray[Any]]):
    """`num_envs` copies of `CTMEnv`, with its arguments, in one compiled step.

    All copies end together, and the next step resets them. `threads` is the number of cores that
    a large batch may use.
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
        **options: Unpack[TaskOptions],
    ) -> None:
        self.render_mode = check_render_mode(render_mode, self.metadata)
        self.num_envs = check_whole("num_envs", num_envs, 1)
        task = build_task(scenario, **options)
        threads = check_whole("threads", threads, 1)
        BatchView.__init__(self, Batch(task, self.num_envs, threads=threads))
        self.single_action_space = task.actions.space()
        self.single_observation_space = self._batch.observation_space()
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)

    @property
    def volumes(self) -> Floats:
        """Vehicles in each cell, shape (num_envs, cells)."""
        return self._batch.volumes()

    @property
    def outflows(self) -> Floats:
        """Vehicles that left each cell in the last step, shape (num_envs, cells)."""
        return self._batch.outflows()

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Observation, dict[str, Any]]:
        """Start new episodes: copy ``i`` gets ``seed + i``, or its own entry of a list."""
        refuse_options(options)
        seeds: Sequence[int | None] | None = None
        if isinstance(seed, Sequence | np.ndarray):
            seeds = list(seed)
            if len(seeds) != self.num_envs:
                raise InputError(f"expected {self.num_envs} seeds, got {len(seeds)}")
        elif seed is not None:
            first = check_whole("a seed", seed, 0)
            super().reset(seed=first)
            seeds = range(first, first + self.num_envs)
        return self._batch.reset(seeds, self.np_random), self._infos()

    def step(self, actions: ArrayLike) -> tuple[Observation, Floats, Flags, Flags, dict[str, Any]]:
        """Advance every copy. A bad action raises, and leaves all of them as they were."""
        batch = self._batch
        if batch.ended:
            batch.task.check_actions(actions, self.num_envs)
            observations, rewards = batch.reset(None, self.np_random), np.zeros(self.num_envs)
        else:
            observations, rewards = batch.step(actions), batch.rewards()
        return (
            observations,
            rewards,
            np.full(self.num_envs, batch.ended),
            np.zeros(self.num_envs, dtype=np.bool_),
            self._infos(),
        )

    def render(self) -> Any:
        """A picture (height, width, 3) of each copy, if there is a render mode."""
        return self.render_mode and tuple(map(self._frame, range(self.num_envs)))

    def _infos(self) -> dict[str, Any]:
        infos = self._batch.infos()
        masks = np.ones((len(infos), self.num_envs), dtype=np.bool_)
        return infos | {f"_{key}": mask for key, mask in zip(infos, masks, strict=True)}
