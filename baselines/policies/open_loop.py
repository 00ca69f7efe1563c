"""Policies that ignore the traffic: no control, and the replay of a plan."""

import numpy as np

from ctm_gym.envs.actions import Action
from ctm_gym.envs.observations import Observation
from ctm_gym.envs.task import Task

from .interface import Memoryless


class Uncontrolled(Memoryless):
    """Open meters, no speed limits, and the scenario's own turning ratios."""

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self._action = task.actions.encode()

    def _act(self, observations: Observation) -> Action:
        return np.tile(self._action, (len(observations), 1))


class OpenLoop(Memoryless):
    """Replays `actions`, shape (steps, entries), and reads only the time from an observation."""

    def __init__(self, task: Task, actions: Action) -> None:
        super().__init__(task)
        self.actions = actions
        self._layout = task.observations

    def _act(self, observations: Observation) -> Action:
        return self.actions.take(self._layout.step_of(observations), axis=0, mode="clip")
