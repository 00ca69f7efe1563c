"""What the single and the vector environment have in common."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError, check_choice
from ..scenario.network import Scenario
from ..task.actions import ActionLayout
from ..task.batch import Batch
from ..task.observations import ObservationLayout
from ..task.task import Task

if TYPE_CHECKING:
    from ..drawing.rendering import Renderer


class BatchView:
    """Read-only facts about the task that an environment runs."""

    def __init__(self, batch: Batch) -> None:
        self._batch = batch
        self._renderer: Renderer | None = None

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
        """The names of the entries of the standard observation, not of a custom one."""
        return self._batch.task.observations

    @property
    def cell_names(self) -> tuple[str, ...]:
        """The cells, in the order of `volumes`."""
        return self._batch.task.cells.names

    @property
    def reward_scale(self) -> float:
        """The constant in ``reward = -cost / reward_scale``."""
        return self._batch.task.reward_scale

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


def check_render_mode(render_mode: str | None, metadata: dict[str, Any]) -> str | None:
    """Return `render_mode` after checking that it is None or a supported mode."""
    if render_mode is not None:
        check_choice("render mode", render_mode, metadata["render_modes"])
    return render_mode


def refuse_options(options: dict[str, Any] | None) -> None:
    """Raise an error for reset options, which would otherwise be silently ignored."""
    if options:
        raise InputError(f"reset takes no options, but got {list(options)}")


def task_of(env: object) -> Task:
    """The task of any ctm-gym environment, single or vector, wrapped or not."""
    inner = getattr(env, "unwrapped", env)
    if not isinstance(inner, BatchView):
        raise InputError(f"expected a ctm-gym environment, not {env!r}")
    return inner._batch.task
