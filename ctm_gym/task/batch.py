"""The running episodes behind every kind of environment."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.spaces import Box
from numpy.typing import ArrayLike

from ..model.costs import own_values
from ..scenario.series import Floats
from . import engine
from .disturbances import DERIVED_SEEDS, successors
from .observations import Observation, State, call_own
from .task import Task, as_seeds
from .threads import for_each

_BLOCK_CELLS = 16384  # cells × episodes whose arrays stay in a core's own cache
_LEAST_BLOCK = 32  # episodes; shorter loops gain little from vector instructions


class Batch:
    """B episodes of one task. They share a horizon, so they start and end together.

    Attributes:
        seeds: (B,) the seed that replays each episode.
        step_count: the model steps taken in these episodes.
        ended: whether they have reached the horizon.
        totals: (4, B) what the last action cost and moved, by `engine.TOTALS`.
    """

    def __init__(self, task: Task, size: int, *, threads: int = 1, record: bool = False) -> None:
        self.task, self.size, self._threads = task, size, threads
        self.seeds = np.zeros(size, dtype=np.int64)
        self.step_count, self.ended = 0, False
        self.totals = np.zeros((len(engine.TOTALS), size))
        self._started, self._last_held = False, 0
        width = max(_BLOCK_CELLS // task.cells.count // _LEAST_BLOCK, 1) * _LEAST_BLOCK
        places = [range(size)[first : first + width] for first in range(0, size, width)]
        disturbances, record = task.disturbances(), record or task.objective.own is not None
        self._blocks = [engine.Block.of(task, disturbances, self.totals, p, record) for p in places]
        self._handles = [engine.make_handle(block) for block in self._blocks]
        # What every step needs, where it is quickest to reach.
        self._steps_per_action, self._steps, self._own_cost = (
            task.steps_per_action,
            task.cells.steps,
            task.objective.own,
        )
        self._action_shape = size, len(task.actions.names)
        self._observation_shape = size, len(task.observations.names)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_handles"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._handles = [engine.make_handle(block) for block in self._blocks]

    def reset(
        self, seeds: Sequence[int | None] | None = None, entropy: np.random.Generator | None = None
    ) -> Observation:
        """Start new episodes. One without a seed follows on from the last, or from `entropy`."""
        if self._started:
            following = successors(self.seeds)
        else:
            generator = np.random.default_rng(entropy)
            following = generator.integers(DERIVED_SEEDS, 2 * DERIVED_SEEDS, self.size)
        if seeds is not None:
            pairs = zip(seeds, following.tolist(), strict=True)
            following = as_seeds([other if seed is None else seed for seed, other in pairs])
        self.seeds, self.step_count, self.ended, self._started = following, 0, False, True
        rows = np.empty(self._observation_shape, dtype=np.float32)
        for handle in self._handles:
            engine.start(handle, following, rows)
        return rows if self.task.observation is None else self._own_observation()

    def step(self, actions: ArrayLike, single: bool = False) -> Observation:
        """Hold actions (B, entries), or a `single` one, for a control interval, and observe."""
        if self.ended or not self._started:
            state = "has ended" if self._started else "has not begun"
            raise ResetNeeded(f"The episode {state}: call reset() before step().")
        step, rows = self.step_count, np.empty(self._observation_shape, dtype=np.float32)
        end, handles = min(step + self._steps_per_action, self._steps), self._handles
        # The usual action needs no check but for NaN, which the compiled loop makes.
        if not (
            len(handles) == 1
            and type(actions) is np.ndarray
            and actions.dtype == np.float32
            and (usual := actions[None] if single else actions).shape == self._action_shape
            and usual.flags.carray
            and engine.run(handles[0], usual, step, end, rows)
        ):
            checked = self.task.check_actions(actions, None if single else self.size)
            for_each(
                lambda handle: engine.run(handle, checked, step, end, rows), handles, self._threads
            )
        self.step_count, self.ended, self._last_held = end, end == self._steps, end - step
        if self._own_cost is not None:
            volume, outflow = (part.reshape(-1, part.shape[2]) for part in self.history())
            costs = own_values(self._own_cost, volume, outflow)
            self.totals[0] = costs.reshape(-1, self.size).sum(axis=0)
        return rows if self.task.observation is None else self._own_observation()

    def observation_space(self) -> Box[np.float32]:
        """Make the space of one episode's observations."""
        if self.task.observation is None:
            return self.task.observations.space()
        largest = float(np.finfo(np.float32).max)
        return Box(-largest, largest, Batch(self.task, 1).reset([0])[0].shape, np.float32)

    def rewards(self) -> Floats:
        """New rewards (B,) for the last action."""
        if self.task.reward is None:
            return np.asarray(self.totals[0] / -self.task.reward_scale)
        return call_own("reward", self.task.reward, self.state(), 1).copy()

    def infos(self) -> dict[str, np.ndarray]:
        """New arrays, shape (B,), of what the last action cost and moved."""
        return dict(zip(engine.TOTALS, self.totals.copy(), strict=True), seed=self.seeds.copy())

    def gather(self, part: Callable[[engine.Block], Floats]) -> Floats:
        """A new array (B, K) of a part (K, episodes) of every block."""
        return np.concatenate([part(block).T for block in self._blocks])

    def volumes(self) -> Floats:
        """Vehicles in each cell, shape (B, N)."""
        return self.gather(lambda block: block.traffic.volume)

    def outflows(self) -> Floats:
        """Vehicles that left each cell in the last model step, shape (B, N)."""
        return self.gather(lambda block: block.traffic.outflow)

    def history(self) -> tuple[Floats, Floats]:
        """If recorded, volumes and outflows (steps, B, N) of the last action's model steps."""
        both = np.concatenate([block.history[: self._last_held] for block in self._blocks], axis=3)
        return both[:, 0].transpose(0, 2, 1), both[:, 1].transpose(0, 2, 1)

    def state(self) -> State:
        """A copy of all that a user's functions may see."""
        return State(
            time=self.step_count * self.task.cells.time_step,
            volumes=self.volumes(),
            outflows=self.outflows(),
            capacities=self.gather(lambda block: block.draws.capacity),
            arrivals=self.gather(lambda block: block.arrivals),
            cost=self.totals[0].copy(),
        )

    def _own_observation(self) -> Observation:
        assert self.task.observation is not None
        return call_own("observation", self.task.observation, self.state(), 2).astype(np.float32)
