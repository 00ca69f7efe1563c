"""The running episodes behind every kind of environment."""

from collections.abc import Sequence

import numpy as np
from gymnasium.error import ResetNeeded

from ..model.costs import own_values
from ..model.step import Traffic, advance
from .actions import Action
from .draws import DERIVED_SEEDS, Draws, successors
from .observations import Observation
from .task import Task, as_seeds


class Batch:
    """B episodes of one task. They share a horizon, so they start and end together.

    Attributes:
        seeds: (B,) the seed that replays each episode.
        step_count: the steps taken in these episodes.
    """

    def __init__(self, task: Task, size: int) -> None:
        cells = task.cells
        self.task = task
        self.size = size
        self.traffic = Traffic.empty(cells.road, size)
        self.draws = Draws(cells, task.perturbation, size)
        self.seeds = np.zeros(size, dtype=np.int64)
        self.step_count = 0
        self._started = False
        self._alpha = np.ones((cells.count, size))
        self._ratios = np.repeat(cells.turning_ratios.base[:, None], size, axis=1)

    @property
    def ended(self) -> bool:
        """Whether the episodes have reached the horizon."""
        return self.step_count == self.task.cells.steps

    def reset(
        self, seeds: Sequence[int | None] | None = None, entropy: np.random.Generator | None = None
    ) -> None:
        """Start new episodes. One without a seed follows on from the last, or from `entropy`."""
        if self._started:
            following = successors(self.seeds)
        else:
            generator = np.random.default_rng(entropy)
            following = generator.integers(DERIVED_SEEDS, 2 * DERIVED_SEEDS, self.size)
        if seeds is not None:
            pairs = zip(seeds, following.tolist(), strict=True)
            following = as_seeds([other if seed is None else seed for seed, other in pairs])
        self.seeds, self.step_count, self._started = following, 0, True
        self.draws.begin(self.seeds, self.traffic.volume)
        for record in (self.traffic.outflow, self.traffic.cost, self.traffic.exited):
            record.fill(0.0)
        self.traffic.congestion.fill(1.0)

    def step(self, actions: Action) -> None:
        """Advance by one step under checked actions, shape (B, entries)."""
        if not self._started or self.ended:
            state = "has ended" if self._started else "has not begun"
            raise ResetNeeded(f"The episode {state}: call reset() before step().")
        task, draws = self.task, self.draws
        task.actions.apply(actions, self.step_count, self._alpha, self._ratios)
        draws.draw_inflow(self.step_count)
        before = self.traffic.volume.T.copy() if task.objective.own else None
        advance(
            task.cells.road,
            task.junctions,
            task.objective.weights,
            self.traffic,
            self._alpha,
            self._ratios,
            draws.capacity,
            draws.inflow,
        )
        if task.objective.own and before is not None:
            self.traffic.cost[:] = own_values(task.objective.own, before, self.traffic.outflow.T)
        self.step_count += 1
        if not self.ended:
            draws.draw_capacity(self.step_count)

    def observe(self) -> Observation:
        """New observations, shape (B, entries)."""
        return self.task.observations.observe(
            self.step_count, self.traffic.volume, self.draws.capacity, self.draws.inflow
        )

    def infos(self) -> dict[str, np.ndarray]:
        """New arrays, shape (B,), of what the last step cost and moved."""
        return {
            "cost": self.traffic.cost.copy(),
            "entered": self.draws.inflow.sum(axis=0),
            "exited": self.traffic.exited.copy(),
            "congestion_factor": self.traffic.congestion.copy(),
            "seed": self.seeds.copy(),
        }
