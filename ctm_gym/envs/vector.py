"""The native Gymnasium vector environment."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike, NDArray

from ..errors import InputError, check_whole
from ..model.costs import CostLike
from ..scenario.load import ScenarioLike
from ..scenario.series import Floats
from .base import BatchView, refuse_options, refuse_rendering
from .batch import Batch
from .observations import Observation
from .perturbation import PerturbationLike
from .task import build_task

Flags = NDArray[np.bool_]


class CTMVectorEnv(BatchView, VectorEnv[Observation, ArrayLike, NDArray[Any]]):
    """`num_envs` copies of `CTMEnv`, with its arguments, in one compiled step.

    All copies end together, and the next step resets them.
    """

    metadata: dict[str, Any] = {  # noqa: RUF012 (Gymnasium reads it from the class)
        "autoreset_mode": AutoresetMode.NEXT_STEP,
        "render_modes": [],
    }

    def __init__(
        self,
        scenario: ScenarioLike = "como",
        *,
        num_envs: int = 1,
        routing: str = "fixed",
        junctions: str = "fifo",
        cost: CostLike = "travel_time",
        perturbation: PerturbationLike | None = None,
        render_mode: str | None = None,
    ) -> None:
        refuse_rendering(render_mode)
        self.num_envs = check_whole("num_envs", num_envs, 1)
        task = build_task(scenario, routing, junctions, cost, perturbation)
        self._batch = Batch(task, self.num_envs)
        self.single_action_space = task.actions.space()
        self.single_observation_space = task.observations.space()
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)

    @property
    def volumes(self) -> Floats:
        """Vehicles in each cell, shape (num_envs, cells)."""
        return self._batch.traffic.volume.T.copy()

    @property
    def outflows(self) -> Floats:
        """Vehicles that left each cell in the last step, shape (num_envs, cells)."""
        return self._batch.traffic.outflow.T.copy()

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
        self._batch.reset(seeds, self.np_random)
        return self._batch.observe(), self._infos()

    def step(self, actions: ArrayLike) -> tuple[Observation, Floats, Flags, Flags, dict[str, Any]]:
        """Advance every copy. A bad action raises, and leaves all of them as they were."""
        batch = self._batch
        rows = batch.task.actions.checked(actions, self.num_envs)
        if batch.ended:
            batch.reset(None, self.np_random)
        else:
            batch.step(rows)
        return (
            batch.observe(),
            -batch.traffic.cost / self.reward_scale,
            np.full(self.num_envs, batch.ended),
            np.zeros(self.num_envs, dtype=np.bool_),
            self._infos(),
        )

    def _infos(self) -> dict[str, Any]:
        infos = self._batch.infos()
        return infos | {f"_{key}": np.ones(self.num_envs, dtype=np.bool_) for key in infos}
