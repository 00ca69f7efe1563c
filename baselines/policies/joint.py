"""Two rules at once, each of which sets its own kind of actuator."""

import numpy as np

from ctm_gym.scenario import Floats
from ctm_gym.task import Action, Observation

from .interface import BasePolicy


class Joint(BasePolicy):
    """Takes the meters' entries from one rule, and all other entries from a second."""

    def __init__(self, metering: BasePolicy, other: BasePolicy) -> None:
        task = metering.task
        super().__init__(task, np.append(metering.initial_memory, other.initial_memory))
        self._metering, self._other = metering, other
        self._is_meter = np.array([name.startswith("meter:") for name in task.actions.names])

    def act(self, observations: Observation, memory: Floats) -> Action:
        size = len(self._metering.initial_memory)
        rates = self._metering.act(observations, memory[:, :size])
        return np.where(self._is_meter, rates, self._other.act(observations, memory[:, size:]))
