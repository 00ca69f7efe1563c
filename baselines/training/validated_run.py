"""What all training runs do: learn, judge on validation episodes, keep the best, and checkpoint."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ctm_gym import InputError
from ctm_gym.task import Task, identity_of

from ..episodes.seeds import validation_seeds
from ..policies.learned import Layer
from ..records import first_difference
from ..runtime.progress import progress_bar
from . import checkpoint
from .checkpoint import Checkpoint, Validation, save_checkpoint
from .settings import Settings

OnUpdate = Callable[[int], None]  # is given the steps taken so far, before each update


@dataclass(frozen=True)
class Training:
    """How a run went. Costs are means over the validation episodes.

    On generated freeways, they are means over the validation roads of the ratio to no control.

    Attributes:
        steps: environment steps taken.
        best_step: the step at which the kept policy was taken; 0 if learning never improved it.
        validation_cost: the kept policy's cost.
        uncontrolled_cost: the cost of no control.
        seconds: the time that the run took, including any time before it was resumed.
    """

    steps: int
    best_step: int
    validation_cost: float
    uncontrolled_cost: float
    seconds: float


class ValidatedRun(ABC):
    """A run, which writes its best policy so far and a checkpoint after every validation."""

    _uncontrolled: float

    def __init__(
        self,
        task: Task | None,
        settings: Settings,
        seed: int,
        folder: Path,
        command: str | None,
        earlier: Checkpoint | None,
    ) -> None:
        """Without a `task`, the run is on generated freeways."""
        self._started = time.perf_counter() - (earlier.seconds if earlier else 0.0)
        self._settings, self._seed, self._folder = settings, seed, folder
        self._origin: dict[str, Any] = {
            "command": command,
            "seed": seed,
            "perturbation": task and task.perturbation.ranges(),
            "settings": settings.model_dump(),
        }
        digests = identity_of(task).digests() if task else {"road": "generated"}
        parts = {f"task ({part})": digest for part, digest in digests.items()}
        self._identity = settings.model_dump() | {"seed": seed} | parts
        simulator = task and task.simulator and task.simulator.record()
        self._identity["simulator"] = simulator
        if simulator:
            self._origin["simulator"] = simulator
        if earlier:
            self._check_resumable(earlier.identity)
        self._curve = earlier.curve if earlier else []
        self._best = earlier.best if earlier else []
        self._done = self._curve[-1].step if self._curve else 0
        self._total = settings.steps
        self._seeds = validation_seeds(settings.validation_episodes)

    def _check_resumable(self, earlier: dict[str, Any]) -> None:
        if "task" in earlier:
            raise InputError(
                f"the run in {self._folder} was begun by ctm-gym 0.1, which trained on another "
                "observation and reward. Its best policy so far still loads, but it cannot go on."
            )
        if key := first_difference(earlier, self._identity):
            raise InputError(f"the run in {self._folder} cannot be resumed with another {key}")

    def complete(self, log: Callable[[Validation], None], progress: bool) -> Training:
        """Take the steps that remain."""
        with progress_bar("Training", self._total, progress) as advance:

            def on_update(steps: int) -> None:
                advance(steps - self._done)
                self._done = steps
                if steps >= len(self._curve) * self._total / self._settings.validations:
                    self._validate(log)

            advance(self._done)
            self._learn(on_update)
            advance(self._total - self._done)
        self._done = self._total
        result = self._validate(log)
        (self._folder / checkpoint.NAME).unlink()
        return result

    def _validate(self, log: Callable[[Validation], None]) -> Training:
        """Judge the policy as it stands, keep it if it is the best, and write the folder."""
        layers, cost = self._judge()
        if all(cost < earlier.cost for earlier in self._curve):
            self._best = layers
        self._curve.append(Validation(self._done, cost))
        log(self._curve[-1])
        best = min(self._curve, key=lambda point: point.cost)
        seconds = time.perf_counter() - self._started
        result = Training(self._done, best.step, best.cost, self._uncontrolled, seconds)
        latest = Checkpoint(self._identity, self._curve, seconds, self._best, self._state())
        save_checkpoint(self._folder, latest._replace(custom_results=self._custom_results()))
        self._save_policy(self._origin | asdict(result) | {"validation_curve": self._curve})
        return result

    def _custom_results(self) -> list[float]:
        """Return numbers that would change with a user's cost or reward function."""
        return []

    @abstractmethod
    def _learn(self, on_update: OnUpdate) -> None:
        """Learn from the step that is done to the total."""

    @abstractmethod
    def _judge(self) -> tuple[list[Layer], float]:
        """Return the network as it stands, and its validation cost."""

    @abstractmethod
    def _state(self) -> dict[str, np.ndarray]:
        """Return all that has been learned, the optimiser's state included."""

    @abstractmethod
    def _save_policy(self, record: dict[str, Any]) -> None:
        """Write the best network so far, with this record of how it was made."""
