"""What a policy is, and the base of the built-in ones."""

from abc import ABC, abstractmethod
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ctm_gym import InputError
from ctm_gym.scenario import Floats
from ctm_gym.task import Action, Observation, Task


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
        self._last_memory = np.empty((0, len(self.initial_memory)))

    def predict(
        self,
        observation: ArrayLike,
        state: Any = None,
        episode_start: NDArray[np.bool_] | None = None,
        deterministic: bool = True,
    ) -> tuple[Action, tuple[Floats] | None]:
        """The action for an observation, or for each of a batch, and the state to pass back.

        If `state` is None, the state from the previous call is used.
        """
        given, size = np.asarray(observation, dtype=np.float32), len(self.task.observations.names)
        if given.ndim not in (1, 2) or given.shape[-1] != size:
            raise InputError(
                f"this policy takes observations of {size} entries, not shape {given.shape}"
            )
        rows = np.atleast_2d(given)
        memory = np.tile(self.initial_memory, (len(rows), 1))
        earlier = self._last_memory if state is None else state[0]
        if memory.size and len(earlier) == len(rows):
            continuing = rows[:, -1] < 1
            if episode_start is not None:
                continuing &= ~np.asarray(episode_start, dtype=np.bool_)
            memory[continuing] = earlier[continuing]
        actions = self.act(rows, memory)
        self._last_memory = memory
        return (actions[0] if given.ndim == 1 else actions), ((memory,) if memory.size else None)

    @abstractmethod
    def act(self, observations: Observation, memory: Floats) -> Action:
        """New actions (B, entries) for observations (B, entries); updates `memory` (B, K)."""
