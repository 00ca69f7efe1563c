"""What the single and the vector environment have in common."""

from typing import TYPE_CHECKING, Any

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import NDArray

from ..errors import InputError, check_choice
from ..scenario.network import Scenario
from ..task.actions import ActionLayout
from ..task.batch import Batch
from ..task.observations import ObservationLayout

if TYPE_CHECKING:
    from ..drawing.rendering import Renderer


class BatchView:
    """Read-only facts about the task that an environment runs."""

    _batch: Batch
    _renderer: "Renderer | None" = None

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

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_renderer": None}

    def _frame(self, copy: int) -> NDArray[np.uint8]:
        from ..drawing.rendering import Renderer

        batch = self._batch
        self._renderer = self._renderer or Renderer(batch.task)
        alpha, ratios = batch.gather(lambda b: b.alpha), batch.gather(lambda b: b.ratios)
        return self._renderer.frame(
            batch.step_count, batch.volumes()[copy], alpha[copy], ratios[copy]
        )


def checked_mode(render_mode: str | None, metadata: dict[str, Any]) -> str | None:
    """A render mode that the environment has, or None."""
    if render_mode is not None:
        check_choice("render mode", render_mode, metadata["render_modes"])
    return render_mode


def refuse_options(options: dict[str, Any] | None) -> None:
    """Refuse reset options, which would otherwise be ignored in silence."""
    if options:
        raise InputError(f"reset takes no options, but got {list(options)}")
