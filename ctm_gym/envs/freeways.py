"""The environment that has another generated freeway in every episode."""

from collections.abc import Sequence
from typing import Any, Unpack

import gymnasium
import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike

from ..errors import InputError, check_whole
from ..scenario.freeways import MOST_RAMPS, generate_freeway
from ..scenario.network import Scenario
from ..storage.ids import FREEWAYS
from ..task.actions import as_array
from ..task.disturbances import DERIVED_SEEDS
from ..task.local import local_space
from ..task.observations import ObservationLayout
from ..task.options import TaskOptions
from ..task.road_view import RoadView
from ..task.sensors import Observation
from .base import ORIGIN, space_origin, task_of
from .single import CTMEnv

_FIXED_OPTIONS = ("observation", "observation_bounds", "action_levels", "actuators", "routing")


def padded(observations: Observation) -> Observation:
    """Add rows of zeros to a local observation, or to each of a batch, up to `MOST_RAMPS`."""
    *batch, rows, columns = observations.shape
    whole = np.zeros((*batch, MOST_RAMPS, columns), np.float32)
    whole[..., :rows, :] = observations
    return whole


class FreewaysEnv(gymnasium.Env[Observation, ArrayLike]):
    """Ramp metering on generated freeways, with a new road at each reset.

    The observation is the local one, with rows of zeros after the road's last meter. So its first
    column, ``is_meter``, is the mask. The action has an entry for each row, and those beyond the
    last meter are ignored.

    Args:
        roads: the seeds of the roads to draw from. By default, every road is a new training road.
        options: as for `CTMEnv`, apart from those that would change the spaces. With
            ``detectors="all"``, each road is seen whole, and not through its own detectors.
    """

    metadata = CTMEnv.metadata

    def __init__(
        self,
        *,
        roads: Sequence[int] | None = None,
        render_mode: str | None = None,
        **options: Unpack[TaskOptions],
    ) -> None:
        for name in options.keys() & {*_FIXED_OPTIONS, "scenario"}:
            raise InputError(f"{FREEWAYS} takes no {name}. For one road, use CTM-v1.")
        if roads is not None and (not isinstance(roads, Sequence | np.ndarray) or not len(roads)):
            raise InputError(f"roads is a list of seeds, such as [0, 1, 2], not {roads!r}")
        self._roads = () if roads is None else [check_whole("a road", seed, 0) for seed in roads]
        self.render_mode = render_mode
        self._options: dict[str, Any] = {"reward": "refund", **options, "observation": "local"}
        self._road_seed = self._roads[0] if self._roads else DERIVED_SEEDS
        self._env = self._make_env(self._road_seed)
        self.observation_space = local_space(MOST_RAMPS)
        self.action_space = Box(-1.0, 1.0, (MOST_RAMPS,), np.float32)
        on_one_road = space_origin(task_of(self._env))
        origin = {key: on_one_road[key] for key in ("observation", "action", "reward")}
        for space in (self.observation_space, self.action_space):
            setattr(space, ORIGIN, origin | {"scenario": FREEWAYS})

    def _make_env(self, road: int) -> CTMEnv:
        return CTMEnv(generate_freeway(road), render_mode=self.render_mode, **self._options)

    @property
    def scenario(self) -> Scenario:
        """The scenario of this episode."""
        return self._env.scenario

    @property
    def road(self) -> RoadView:
        """The nominal road of this episode."""
        return self._env.road

    @property
    def observations(self) -> ObservationLayout:
        """The names of the observation's columns."""
        return self._env.observations

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        """Draw a road, and start on it the episode of `seed`, or else a training episode."""
        super().reset(seed=None if seed is None else check_whole("a seed", seed, 0))
        road, episode = self.np_random.integers(DERIVED_SEEDS, 2 * DERIVED_SEEDS, 2).tolist()
        if self._roads:
            road = self._roads[road % len(self._roads)]
        if road != self._road_seed:
            self._env.close()
            self._env = self._make_env(road)
            self._road_seed = road
        observation, info = self._env.reset(seed=episode if seed is None else seed, options=options)
        return padded(observation), info | {"road": road}

    def step(self, action: ArrayLike) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        """Advance by one control interval of this episode's road."""
        entries = as_array(action)
        if entries.shape != (MOST_RAMPS,):
            raise InputError(f"the action must have shape ({MOST_RAMPS},), not {entries.shape}")
        meters = len(self._env.actions.names)
        observation, reward, terminated, truncated, info = self._env.step(entries[:meters])
        return padded(observation), reward, terminated, truncated, info | {"road": self._road_seed}

    def render(self) -> Any:
        """Draw the road. A frame's size depends on the road."""
        return self._env.render()

    def close(self) -> None:
        """Close any window."""
        self._env.close()
