"""What a policy is, and the base of the built-in ones."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ctm_gym import InputError
from ctm_gym.model import Indices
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


class _Call(NamedTuple):
    observations: Observation
    steps: Indices
    memory_before: Floats
    memory_after: Floats


class BasePolicy(ABC):
    """A deterministic policy for one task, with a memory of fixed size for each episode."""

    reads_observations = True

    def __init__(self, task: Task, initial_memory: ArrayLike = ()) -> None:
        self.task = task
        self.initial_memory = np.asarray(initial_memory, dtype=np.float64)
        self._last_call: _Call | None = None

    def predict(
        self,
        observation: ArrayLike,
        state: Any = None,
        episode_start: NDArray[np.bool_] | None = None,
        deterministic: bool = True,
    ) -> tuple[Action, tuple[Floats] | None]:
        """The action for an observation, or for each of a batch, and the state to pass back.

        If `state` is None, the previous call's is used, provided that its episodes are going on.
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
            earlier = self._own_state(rows, steps, continuing) if state is None else state[0]
            if earlier is not None and continuing.any():
                memory[continuing] = earlier[continuing]
            before = memory.copy()
        actions = self.act(rows, memory)
        if memory.size:
            self._last_call = _Call(rows.copy(), steps, before, memory)
        return (actions[0] if given.ndim == 1 else actions), ((memory,) if memory.size else None)

    def _own_state(
        self, rows: Observation, steps: Indices, continuing: NDArray[np.bool_]
    ) -> Floats | None:
        """Return the memory for a caller who passes none, if it belongs to the same episodes."""
        last = self._last_call
        if last is None or not continuing.any():
            return None
        if np.array_equal(rows, last.observations):
            return last.memory_before
        if len(rows) != len(last.steps) or (steps <= last.steps)[continuing].any():
            raise InputError(
                "this policy has a memory, and the observation does not follow the last one that "
                "it saw. To serve several environments, make a policy for each, or pass back the "
                "state that predict returns. To start afresh, pass episode_start=True."
            )
        return last.memory_after

    @abstractmethod
    def act(self, observations: Observation, memory: Floats) -> Action:
        """New actions (B, entries) for observations (B, entries); updates `memory` (B, K)."""
