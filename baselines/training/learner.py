"""What a training run needs from an algorithm."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from stable_baselines3.common.logger import Logger

from ..policies.learned import Learned

Tensors = dict[str, np.ndarray]


class Learner(Protocol):
    """An algorithm with its parameters, which start at an output of zero.

    Attributes:
        steps_per_update: environment steps between two rounds of learning.
    """

    steps_per_update: int

    def learn(
        self, done: int, total: int, logger: Logger, on_update: Callable[[int], None]
    ) -> None:
        """Learn from step `done` to `total`, and pass the count to `on_update` before each one."""

    def policy(self) -> Learned:
        """The deterministic policy as it stands."""

    def state(self) -> Tensors:
        """All that has been learned, the optimiser's state included."""

    def restore(self, state: Tensors) -> None:
        """Take over an earlier `state`."""
