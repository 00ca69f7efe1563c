"""Policies that ignore the traffic: no control, and the replay of a plan."""

import numpy as np

from ctm_gym.scenario import Floats
from ctm_gym.task import Action, Observation, Task

from .interface import BasePolicy


class Uncontrolled(BasePolicy):
    """Open meters, no speed limits, and the scenario's own turning ratios."""

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self._action = task.actions.encode()

    def act(self, observations: Observation, memory: Floats) -> Action:
        return np.tile(self._action, (len(observations), 1))


class OpenLoop(BasePolicy):
    """Replays `actions`, (decisions, entries), and reads only the time from an observation."""

    def __init__(self, task: Task, actions: Action) -> None:
        super().__init__(task)
        self.actions = actions

    def act(self, observations: Observation, memory: Floats) -> Action:
        steps = self.task.observations.step_of(observations)
        return self.actions.take(steps // self.task.steps_per_action, axis=0, mode="clip")
