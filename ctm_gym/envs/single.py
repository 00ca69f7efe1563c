"""The Gymnasium environment."""

from typing import Any, Unpack

import gymnasium
from numpy.typing import ArrayLike

from ..errors import check_whole
from ..scenario.series import Floats
from ..simulators import Drivers, SimulatorLike, in_simulator
from ..storage.loading import ScenarioLike
from ..task.batch import Batch
from ..task.custom import episode_of
from ..task.options import TaskOptions
from ..task.reset_options import episode_task
from ..task.sensors import Observation
from ..task.task import Task, build_task
from .base import BatchView, check_render_mode, make_spaces


class CTMEnv(BatchView, gymnasium.Env[Observation, ArrayLike]):
    """A freeway network under the Cell Transmission Model.

    Actions:
        A float32 ``Box(-1, 1)``, with an entry for each actuator that runs from its least rate or
        speed to its greatest. Under controlled routing, a weight for each exit of each routable
        diverge follows. Unless the scenario lists its actuators, every source has a ramp meter and
        every other cell a speed limit.
        `actions` names the entries, and converts between actions and controls.
        `action` and `action_levels` choose other forms.

    Observations:
        A float32 ``Box``: each cell's volume or queue, each link's current capacity, each
        source's last inflow, and the time remaining; or what the scenario's detectors read.
        `observations` names the entries.

    Reward:
        Minus the step's cost, ``info["cost"]``, over `reward_scale`. The refund reward adds a term
        whose sum over an episode is the same for every policy.

    Start:
        The scenario's initial vehicles. The seed determines every random draw in the episode.

    End:
        ``terminated`` at the scenario's duration; never ``truncated``.

    Args:
        scenario: a shipped name, a path, a mapping with a file's keys, or a `Scenario`; or an
            environment's id, which brings its options too.
        routing: ``"fixed"`` (FNC) or ``"controlled"`` (DTA). By default it is fixed, unless the
            scenario names routable junctions.
        junctions: ``"fifo"``, ``"non-fifo"`` or a FIFO fraction such as ``"fifo=0.3"``, each with
            an optional ``"+priority"`` for Daganzo's merge.
        cost: ``"travel_time"``, ``"delay"``, ``"distance"``, ``"volume"``, ``"quadratic"``,
            a weighted sum of them, or a convex function of volumes and outflows.
        perturbation: settings such as ``{"scale": (0.9, 1.1), "noise": 0.2}``.
        actuators, control_interval, detectors: replace the scenario's settings, and are written as
            in its file; ``"all"`` puts an actuator on, or observes, every cell. Names such as
            ``["on1", "on3"]`` pick some of the scenario's actuators.
        observation: ``"plain"``, the default; ``"centred"``, which suits learning;
            ``"local"``, a row for each actuator that means the same on every road; or a function
            from a `State` to your own observations, shape (envs, entries), or to a dictionary of
            arrays that each have a row for every environment.
        observation_bounds: ``(low, high)`` for your own observation, as numbers or for each entry.
        reward: ``"cost"``, the default; ``"refund"``, which suits learning; or a function from a
            `State` to your own rewards, shape (envs,).
        action: ``"absolute"``, the default; or ``"relative"``, where a meter's entry changes its
            rate from the ramp's last flow by up to a tenth of the ramp's capacity.
        action_levels: makes each entry a choice among this many evenly spaced values.
        simulator: ``"ctm"``, the default; ``"metanet"``; or ``"sumo"``, which needs the extra of
            that name. A process can run one SUMO episode at a time.
        drivers: SUMO's drivers: ``"capacity-drop"``, the default; ``"sumo-default"``; or a mapping
            of attributes of SUMO's vehicle type, such as ``{"tau": 1.2}``. These change the
            default drivers, or those that the key ``base`` names.
        sumo_step: the length of SUMO's own step, by default ``"1 s"``.
        render_mode: ``"rgb_array"``, or ``"human"`` for a window.
    """

    metadata: dict[str, Any] = {  # noqa: RUF012 (Gymnasium reads it from the class)
        "render_modes": ["human", "rgb_array"],
        "render_fps": 10,
    }

    def __init__(
        self,
        scenario: ScenarioLike | Task | Batch = "como",
        *,
        render_mode: str | None = None,
        simulator: SimulatorLike = "ctm",
        drivers: Drivers | None = None,
        sumo_step: str | None = None,
        **options: Unpack[TaskOptions],
    ) -> None:
        self.render_mode = check_render_mode(render_mode, self.metadata)
        if not isinstance(scenario, Batch):
            task = build_task(scenario, **options)
            scenario = Batch(in_simulator(task, simulator, drivers, sumo_step), 1)
        BatchView.__init__(self, scenario)
        self.observation_space, self.action_space = make_spaces(self._batch)
        self._has_custom_reward = self._batch.task.interface.custom_reward is not None

    @property
    def volumes(self) -> Floats:
        """Vehicles in each cell, queues included."""
        return self._moving_batch("env.volumes").volumes().ravel()

    @property
    def outflows(self) -> Floats:
        """Vehicles that left each cell in the last model step."""
        return self._moving_batch("env.outflows").outflows().ravel()

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        """Start the episode of `seed`; without one, derive the seed from the last episode's.

        `options` may give this one episode its own ``"perturbation"``, and its own ``"inflows"`` in
        veh/h by source.
        """
        tasks = None if options is None else [episode_task(self._batch.task, options)]
        if seed is not None:
            seed = check_whole("a seed", seed, 0)
        super().reset(seed=seed)
        seeds = None if seed is None else [seed]
        observation = episode_of(self._batch.reset(seeds, self.np_random, tasks), 0)
        if self.render_mode == "human":
            self.render()
        return observation, self._info()

    def step(self, action: ArrayLike) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        """Advance by one control interval. A bad action raises, and leaves the state as it was."""
        batch = self._batch
        observation = episode_of(batch.step(action, True), 0)
        info = self._info()
        if self._has_custom_reward:
            reward = batch.rewards().item()
        else:
            reward = -batch.totals.shaped_cost.item() / batch.task.reward_scale
        if self.render_mode == "human":
            self.render()
        return observation, reward, batch.ended, False, info

    def render(self) -> Any:
        """Draw the network: as an array (height, width, 3), or in a window."""
        if self.render_mode is None:
            gymnasium.logger.warn("render() draws nothing without a render_mode.")
            return None
        frame = self._frame(0)
        if self.render_mode == "rgb_array":
            return frame
        assert self._renderer is not None
        self._renderer.show(frame)
        return None

    def close(self) -> None:
        """Close any window, and end any episode in SUMO."""
        self._batch.close()
        if self._renderer is not None:
            self._renderer.close()
        self._renderer = None

    def _pickled_tasks(self) -> bytes:
        """Pack the tasks for the parent of a worker process, even if they hold a user's lambda."""
        import cloudpickle

        return bytes(cloudpickle.dumps((self._batch.task, self._batch.recent_tasks())))

    def _info(self) -> dict[str, Any]:
        totals = self._batch.totals
        return {
            "cost": totals.cost.item(),
            "entered": totals.entered.item(),
            "exited": totals.exited.item(),
            "congestion_factor": totals.congestion_factor.item(),
            "seed": self._batch.seeds.item(),
        }
