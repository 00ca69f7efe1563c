"""What a contestant may do on a task, in training and in play."""

from collections.abc import Iterable
from typing import Any

from ctm_gym import InputError, load_scenario
from ctm_gym.task import Perturbation, Referee, Task, build_task, identity_of

from ..errors import PolicyError
from .definition import Definition


class Terms(Referee):
    """Keeps the suite's episodes from a contestant, and holds it to a budget if it has one.

    Attributes:
        budget: the steps that it may take, without the model; or None if it may use the model.
        steps: those that it has taken.
    """

    def __init__(self, suite: Definition, budget: int | None) -> None:
        self._held_out = suite.seeds
        self.budget, self.steps = budget, 0
        self._breach: str | None = None

    def on_episodes(self, task: Any, seeds: Iterable[int]) -> None:
        for seed in seeds:
            if int(seed) in self._held_out:
                self._refuse(f"episode {seed} is one of the suite's, which no policy may look at")

    def on_steps(self, count: int) -> None:
        if self.budget is not None and self.steps + count > self.budget:
            self._refuse(
                f"the model-free track allows {self.budget:,} steps here, validation included. "
                "Leave room for the last rollout, which many libraries finish."
            )
        self.steps += count

    def on_model(self, what: str) -> None:
        if self.budget is not None:
            self._refuse(f"the model-free track has only the environment, and not {what}")

    def check_kept(self, name: str) -> None:
        """Raise an error if anything was refused, even if the contestant went on."""
        if self._breach:
            raise PolicyError(f"{name} has no score: {self._breach}")

    def _refuse(self, reason: str) -> None:
        self._breach = self._breach or reason
        raise InputError(reason)


class TrainingTerms(Terms):
    """Also keeps the test roads and the outer level out of training."""

    def __init__(self, suite: Definition, task: str, budget: int | None) -> None:
        super().__init__(suite, budget)
        self._name, self._task = task, suite.tasks[task]
        self._test_roads = {f"freeway:{road}" for road in self._task.roads}
        self._last_admitted: Task | None = None

    def on_episodes(self, task: Any, seeds: Iterable[int]) -> None:
        super().on_episodes(task, seeds)
        if task is not self._last_admitted:
            self._admit(task)
            self._last_admitted = task

    def _admit(self, task: Task) -> None:
        name = task.scenario.name
        if name in self._test_roads:
            self._refuse(f"{name} is one of the suite's test roads, which no training may meet")
        is_own_road = name.startswith("freeway:") if self._test_roads else name == self._name
        if not is_own_road and self.budget is None:
            return
        own = build_task(load_scenario(name)) if is_own_road else None
        if self.budget is not None and not (own and _same_terms(own, task)):
            self._refuse(
                f"the model-free track trains on {self._task.id} with its own road, actuators, "
                "control interval and detectors, and without an observation or reward function"
            )
        if own and (held_out := outer_settings(task.perturbation, own, self._task.outer)):
            self._refuse(
                f"training must keep {held_out[0]} within the task's own range, as the outer level "
                "tests what a policy does beyond it"
            )


def outer_settings(trained: Perturbation, road: Task, outer: dict[str, Any]) -> list[str]:
    """Name the settings of the outer level in which training left the road's own range."""
    own, beyond = road.perturbation, []
    tested = road.perturbed(outer).perturbation
    for name in outer:
        (low, high), (least, most) = getattr(trained, name), getattr(own, name)
        # A nominal episode, as plans are made for, may lie outside the range on the other side.
        is_above = getattr(tested, name)[1] > most and high > most
        is_below = getattr(tested, name)[0] < least and low < least
        if (is_above or is_below) and getattr(Perturbation(), name) != (low, high):
            beyond.append(name)
    return beyond


def _same_terms(own: Task, task: Task) -> bool:
    interface = task.interface
    if task.simulator or interface.custom_observation or interface.custom_reward:
        return False
    parts = "road", "traffic", "actuators", "observation"
    return identity_of(own).digest(*parts) == identity_of(task.standard()).digest(*parts)
