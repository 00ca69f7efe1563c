"""What a simulator must do to move the traffic in place of the Cell Transmission Model."""

from typing import Any, ClassVar, Protocol

import numpy as np

from .actions import Action
from .disturbances import Seeds


class Mover(Protocol):
    """Moves the traffic of one block of episodes, and writes it into that block."""

    def start(self, seeds: Seeds) -> None:
        """Begin episodes whose draws the block holds, and put their first volumes into it."""

    def advance(self, handle: Any, actions: Action, number: int, held: int) -> None:
        """Make the step `number` of the task, after `held` steps under the block's actions."""

    def state_arrays(self) -> tuple[np.ndarray, ...]:
        """Return the arrays that an episode changes, or refuse if they are not all of its state."""

    def close(self) -> None:
        """End the episodes, if any are running."""


class Simulator(Protocol):
    """A simulator with its settings. A task that has one runs in it.

    Attributes:
        title: what messages call it.
        is_microscopic: whether it follows single vehicles. It is then slow and random, and runs one
            episode at a time.
    """

    title: ClassVar[str]
    is_microscopic: ClassVar[bool]

    def record(self) -> dict[str, Any]:
        """Return all that a result depends on beside the task, as JSON values."""

    def check(self, task: Any) -> None:
        """Refuse a task that it cannot run, and name the cause."""

    def check_ready(self) -> None:
        """Refuse to go on if this process cannot start an episode now."""

    def mover(self, task: Any, block: Any) -> Mover:
        """Make what moves the traffic of an `engine.Block`."""
