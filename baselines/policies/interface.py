"""What a policy is, and the base of the built-in ones."""

from abc import ABC, abstractmethod
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ctm_gym import InputError
from ctm_gym.scenario import Floats
from ctm_gym.task import Action, Observation, Task

from .memory import Call, Recall


class Policy(Protocol):
    """Anything with Stable-Baselines3's `predict`, a trained model included."""

    def predict(
        self,
        observation: Observation,
        state: Any = None,
        episode_start: NDArray[np.bool_] | None = None,
        deterministic: bool = True,
    ) -> tuple[NDArray[Any], Any]:
        """The action for an observation, or for each of a batch, and the state to pass back."""


class BasePolicy(ABC):
    """A deterministic policy for one task, with a memory of fixed size for each episode."""

    reads_observations = True

    def __init__(self, task: Task, initial_memory: ArrayLike = ()) -> None:
        self.task = task
        self.initial_memory = np.asarray(initial_memory, dtype=np.float64)
        self._recall = Recall(task.steps_per_action)

    def predict(
        self,
        observation: ArrayLike,
        state: Any = None,
        episode_start: NDArray[np.bool_] | None = None,
        deterministic: bool = True,
    ) -> tuple[Action, tuple[Floats] | None]:
        """The action for an observation, or for each of a batch, and the state to pass back.

        If `state` is None, that of the call for the episode's previous decision is used.
        """
        given, size = np.asarray(observation, dtype=np.float32), len(self.task.observations.names)
        if given.ndim not in (1, 2) or given.shape[-1] != size:
            raise InputError(
                f"this policy takes observations of {size} entries, not shape {given.shape}"
            )
        rows = np.atleast_2d(given)
        memory = np.tile(self.initial_memory, (len(rows), 1))
        if memory.size:
            steps = self.task.observations.step_of(rows)
            continuing = steps > 0
            if episode_start is not None:
                continuing &= ~np.asarray(episode_start, dtype=np.bool_)
            earlier = self._recall.memory(rows, steps, continuing) if state is None else state[0]
            if earlier is not None and continuing.any():
                memory[continuing] = earlier[continuing]
            before = memory.copy()
        actions = self.act(rows, memory)
        if memory.size:
            self._recall.keep(Call(rows.copy(), steps, before, memory), earlier)
        return (actions[0] if given.ndim == 1 else actions), ((memory,) if memory.size else None)

    @abstractmethod
    def act(self, observations: Observation, memory: Floats) -> Action:
        """New actions (B, entries) for observations (B, entries); updates `memory` (B, K)."""
