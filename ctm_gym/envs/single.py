"""The Gymnasium environment."""

from typing import Any

import gymnasium
from numpy.typing import ArrayLike

from ..errors import InputError, check_whole
from ..model.costs import CostLike
from ..scenario.load import ScenarioLike
from ..scenario.series import Floats
from .base import BatchView, refuse_options, refuse_rendering
from .batch import Batch
from .observations import Observation
from .perturbation import PerturbationLike
from .task import Task, build_task


class CTMEnv(BatchView, gymnasium.Env[Observation, ArrayLike]):
    """A freeway network under the Cell Transmission Model.

    Actions:
        A float32 ``Box(-1, 1)``: α = (a + 1) / 2 for each cell, a ramp meter on a source and a
        speed limit elsewhere; then, under controlled routing, a weight for each way out of each
        diverge. `actions` names the entries and converts.

    Observations:
        A float32 ``Box``: each cell's volume or queue, each link's current capacity, each
        source's last inflow, and the time remaining. `observations` names the entries.

    Reward:
        Minus the step's cost, ``info["cost"]``, over `reward_scale`.

    Start:
        The scenario's initial vehicles. The seed decides all that is random in the episode.

    End:
        ``terminated`` at the scenario's duration; never ``truncated``.

    Args:
        scenario: a shipped name, a path, a mapping with a file's keys, or a `Scenario`.
        routing: ``"fixed"`` (FNC) or ``"controlled"`` (DTA).
        junctions: ``"fifo"``, ``"non-fifo"`` or a FIFO fraction such as ``"fifo=0.3"``, each with
            an optional ``"+priority"`` for Daganzo's merge.
        cost: ``"travel_time"``, ``"delay"``, ``"distance"``, ``"volume"``, ``"quadratic"``,
            a weighted sum of them, or a convex function of volumes and outflows.
        perturbation: settings such as ``{"scale": (0.9, 1.1), "noise": 0.2}``.
    """

    def __init__(
        self,
        scenario: ScenarioLike | Task = "como",
        *,
        routing: str = "fixed",
        junctions: str = "fifo",
        cost: CostLike = "travel_time",
        perturbation: PerturbationLike | None = None,
        render_mode: str | None = None,
    ) -> None:
        refuse_rendering(render_mode)
        task = build_task(scenario, routing, junctions, cost, perturbation)
        self._batch = Batch(task, 1)
        self.action_space = task.actions.space()
        self.observation_space = task.observations.space()

    @property
    def volumes(self) -> Floats:
        """Vehicles in each cell, queues included."""
        return self._batch.traffic.volume[:, 0].copy()

    @property
    def outflows(self) -> Floats:
        """Vehicles that left each cell in the last step."""
        return self._batch.traffic.outflow[:, 0].copy()

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        """Start the episode of `seed`, or the one that follows the last."""
        refuse_options(options)
        if seed is not None:
            seed = check_whole("a seed", seed, 0)
        super().reset(seed=seed)
        self._batch.reset(None if seed is None else [seed], self.np_random)
        return self._batch.observe()[0], self._info()

    def step(self, action: ArrayLike) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        """Advance by one model step. A bad action raises, and leaves the state as it was."""
        batch = self._batch
        batch.step(batch.task.actions.checked(action, None))
        info = self._info()
        return batch.observe()[0], -info["cost"] / self.reward_scale, batch.ended, False, info

    def _info(self) -> dict[str, Any]:
        return {key: values.item() for key, values in self._batch.infos().items()}


def task_of(env: object) -> Task:
    """The task of any ctm-gym environment, single or vector, wrapped or not."""
    inner = getattr(env, "unwrapped", env)
    if not isinstance(inner, BatchView):
        raise InputError(f"expected a ctm-gym environment, not {env!r}")
    return inner._batch.task
