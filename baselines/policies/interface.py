"""What a policy is, and the base of those that need no memory."""

from abc import ABC, abstractmethod
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ctm_gym import InputError
from ctm_gym.envs.actions import Action
from ctm_gym.envs.observations import Observation
from ctm_gym.envs.task import Task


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


class Memoryless(ABC):
    """A deterministic policy that is a function of the observation alone."""

    def __init__(self, task: Task) -> None:
        self._size = len(task.observations.names)

    def predict(
        self,
        observation: ArrayLike,
        state: Any = None,
        episode_start: NDArray[np.bool_] | None = None,
        deterministic: bool = True,
    ) -> tuple[Action, None]:
        """The action for an observation, or for each of a batch."""
        rows = np.asarray(observation, dtype=np.float32)
        if rows.ndim not in (1, 2) or rows.shape[-1] != self._size:
            raise InputError(
                f"this policy takes observations of {self._size} entries, not shape {rows.shape}"
            )
        actions = self._act(np.atleast_2d(rows))
        return (actions[0] if rows.ndim == 1 else actions), None

    @abstractmethod
    def _act(self, observations: Observation) -> Action:
        """New actions (B, entries) for observations (B, entries)."""
