"""Run a block of episodes in another simulator, with the task's draws, cost and observations."""

from typing import Any

import numpy as np

from . import engine
from .actions import Action
from .disturbances import Seeds
from .sensors import Observation
from .task import Task


class ExternalBlock:
    """A block whose traffic the task's simulator moves. It is given the whole batch's arrays."""

    def __init__(self, task: Task, block: engine.Block) -> None:
        assert task.simulator is not None
        self.mover = task.simulator.mover(task, block)
        self._episodes = block.episodes
        self._highest = task.observations.space().high

    def start(self, handle: Any, seeds: Seeds, rows: Observation) -> None:
        """Put the simulator's first state into a block that has begun, and observe it."""
        self.mover.start(seeds[self._episodes])
        engine.observe_start(handle, rows[self._episodes])
        self._clip(rows)

    def run(self, handle: Any, actions: Action, steps: range, rows: Observation) -> None:
        """Hold actions for `steps`, and observe."""
        actions = actions[self._episodes]
        engine.begin_action(handle, actions)
        for held, step in enumerate(steps):
            self.mover.advance(handle, actions, step, held)
            engine.count_step(handle, step, held)
        engine.end_action(handle, steps.start, steps.stop, rows[self._episodes])
        self._clip(rows)

    def _clip(self, rows: Observation) -> None:
        """Keep observations in their space, as a simulator's jams can be denser than ours."""
        np.minimum(rows[self._episodes], self._highest, out=rows[self._episodes])
