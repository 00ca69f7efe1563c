"""What the single and the vector environment have in common."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box

from ..errors import InputError
from ..scenario.network import Scenario
from .actions import ActionLayout
from .batch import Batch
from .observations import ObservationLayout


class BatchView:
    """Read-only facts about the task that an environment runs."""

    _batch: Batch

    @property
    def scenario(self) -> Scenario:
        """The scenario, before any perturbation."""
        return self._batch.task.scenario

    @property
    def actions(self) -> ActionLayout:
        """The names of an action's entries, and conversion to and from controls."""
        return self._batch.task.actions

    @property
    def observations(self) -> ObservationLayout:
        """The names of the entries of an observation, unless that is a user's own."""
        return self._batch.task.observations

    @property
    def cell_names(self) -> tuple[str, ...]:
        """The cells, in the order of `volumes`."""
        return self._batch.task.cells.names

    @property
    def reward_scale(self) -> float:
        """The constant in ``reward = -cost / reward_scale``."""
        return self._batch.task.reward_scale

    def _observation_space(self) -> Box[np.float32]:
        task = self._batch.task
        if task.observation is None:
            return task.observations.space()
        largest = float(np.finfo(np.float32).max)
        return Box(-largest, largest, Batch(task, 1).reset([0])[0].shape, np.float32)


def refuse_rendering(render_mode: str | None) -> None:
    """Refuse a render mode with a TypeError, on which Stable-Baselines3 tries again without."""
    if render_mode is not None:
        raise TypeError(f"render_mode must be None, not {render_mode!r}: there is no renderer")


def refuse_options(options: dict[str, Any] | None) -> None:
    """Refuse reset options, which would otherwise be ignored in silence."""
    if options:
        raise InputError(f"reset takes no options, but got {list(options)}")
