"""Train the general network: on generated freeways, or further on one road."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import cached_property, partial
from itertools import pairwise
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ctm_gym import generate_freeway
from ctm_gym.scenario import Floats
from ctm_gym.task import Task, build_task, identity_of

from ..episodes.seeds import draw_seeds, training_seeds, validation_seeds
from ..policies.folder import general_folder, load_general, save_general
from ..policies.general import COLUMNS, General, Meters, network_widths
from ..policies.learned import Layer
from ..policies.open_loop import Uncontrolled
from .checkpoint import Checkpoint
from .general_gradient import Guidance, relative_gradient
from .scoring import policy_cost
from .settings import GeneralSettings
from .soap import Soap
from .validated_run import OnUpdate, ValidatedRun

_Result = TypeVar("_Result")
_WARM_UP = 20  # the updates over which the learning rate rises
_FALLING = 0.7  # the last share of a run, over which it falls
_RECENT = 200  # the gradients whose median length is the most that one counts


def training_road(seed: int, generator: np.random.Generator) -> Task:
    """Make a generated road, on a day that may be unlike its own, and seen whole or not."""
    scale = generator.uniform(0.97, 1.04)
    settings: dict[str, Any] = {"scale": (scale - 0.03, scale + 0.03)}
    if generator.random() < 0.4:
        settings |= {"capacity_spread": 0.02, "splits": 0.1, "speed": (0.95, 1)}
    if generator.random() < 0.05:
        settings |= {"incident": (0.1, 0.4)}
    road = generate_freeway(seed)
    if road.duration <= 2 * 3600 and generator.random() < 0.2:
        road = replace(road, time_step=5.0, control_interval=generator.choice([10.0, 15.0, 30.0]))
    detectors = "all" if generator.random() < 0.4 else None
    return build_task(road, perturbation=settings, detectors=detectors)


def _gradient(
    road: Meters | int, layers: list[Layer], seeds: list[int], guidance: Guidance
) -> tuple[list[Floats], int]:
    """Return the gradient on a road, or on the generated one of a seed, and the steps taken."""
    if isinstance(road, int):
        road = Meters(training_road(road, np.random.default_rng(seeds)))
    return relative_gradient(road, layers, seeds, guidance), len(seeds) * road.task.decisions


def _validation_cost(layers: list[Layer] | None, seeds: Sequence[int], road: int) -> float:
    """Play a network, or no control. Every other road is seen through its detectors."""
    task = build_task(generate_freeway(road), detectors=None if road % 2 else "all")
    policy = Uncontrolled(task) if layers is None else General(Meters(task), layers)
    return policy_cost(policy.task, policy, seeds)


def _first_layers(settings: GeneralSettings, generator: np.random.Generator) -> list[Layer]:
    """Draw a network in which one path already meters against the load, as ALINEA would."""
    layers = []
    for inputs, outputs in pairwise(network_widths(settings.hidden_layers, settings.memory)):
        weight = generator.normal(0, inputs**-0.5, (outputs, inputs)).astype(np.float32)
        weight[0] = 0.0
        weight[0, 0] = 1.0
        layers.append(Layer(weight, np.zeros(outputs, np.float32)))
    first, last = layers[0], layers[-1]
    first.weight[0, 0], first.bias[0], last.weight[0, 0] = 0.0, 0.4, -2.0
    for column in ("ahead0:peak_load", "ahead1:peak_load", "behind0:peak_density"):
        first.weight[0, COLUMNS.index(column)] = 0.4 if "load" in column else 0.15
    return layers


class GeneralRun(ValidatedRun):
    """Learns on `task`, or without one on generated roads, whose gradients `pool` works out.

    A gradient is applied `delay` updates after it was begun, so that workers never wait for each
    other, and the result does not depend on their number.
    """

    def __init__(
        self,
        task: Task | None,
        settings: GeneralSettings,
        seed: int,
        folder: Path,
        command: str | None,
        earlier: Checkpoint | None,
        pool: Executor | None,
    ) -> None:
        super().__init__(task, settings, seed, folder, command, earlier)
        self._general, self._pool = settings, pool
        self._meters = None if task is None else Meters(task)
        generator = np.random.default_rng(seed)
        base = general_folder(settings.base)
        layers = load_general(base) if base else _first_layers(settings, generator)
        self._matrices = [np.column_stack(layer) for layer in layers]
        self._optimisers = [Soap(*matrix.shape) for matrix in self._matrices]
        self._lengths = np.full(_RECENT, np.nan)
        self._roads_begun = np.zeros(1, np.int64)
        if earlier:
            for name, array in self._state().items():
                array[...] = earlier.state[name]
        self._uncontrolled = 1.0
        if self._meters is not None:
            self._meters.warn_of_other_actuators()
            task = self._meters.task
            self._uncontrolled = policy_cost(task, Uncontrolled(task), self._seeds)
            self._origin["task"] = identity_of(task).digests()

    def _layers(self) -> list[Layer]:
        return [Layer(matrix[:, :-1].copy(), matrix[:, -1].copy()) for matrix in self._matrices]

    def _state(self) -> dict[str, np.ndarray]:
        state: dict[str, np.ndarray] = {"lengths": self._lengths, "roads_begun": self._roads_begun}
        for index, optimiser in enumerate(self._optimisers):
            state[f"layer.{index}"] = self._matrices[index]
            state |= {f"soap.{index}.{name}": array for name, array in optimiser.state.items()}
        return state

    def _begin(self, function: Callable[..., _Result], *arguments: Any) -> Callable[[], _Result]:
        """Begin some work, and return what waits for its result."""
        if self._pool is None:
            return partial(function, *arguments)
        return self._pool.submit(function, *arguments).result

    def _begin_gradient(self, left: float) -> Callable[[], tuple[list[Floats], int]]:
        """Begin the next road, with the share `left` of the run still to come."""
        settings, number = self._general, int(self._roads_begun[0])
        self._roads_begun += 1
        roads = training_seeds(self._seed, settings.roads)
        seeds = draw_seeds(np.random.default_rng([self._seed, number]), settings.num_envs)
        first_weight, last_weight = settings.queue_weight
        queue_weight = last_weight + left * (first_weight - last_weight)
        noise, closing = left * settings.noise, left * settings.closing
        guidance = Guidance(noise, queue_weight, closing, settings.steepest_episode)
        road = self._meters or roads[number % len(roads)]
        return self._begin(_gradient, road, self._layers(), seeds, guidance)

    def _learn(self, on_update: OnUpdate) -> None:
        settings, steps = self._general, self._done
        begun: deque[Callable[[], tuple[list[Floats], int]]] = deque()
        while steps < self._total:
            on_update(steps)
            left = 1 - steps / self._total
            while len(begun) < (settings.delay + 1) * settings.roads_per_update:
                begun.append(self._begin_gradient(left))
            gradients = []
            for _ in range(settings.roads_per_update):
                gradient, taken = begun.popleft()()
                gradients.append(self._shortened(gradient))
                steps += taken
            self._update([sum(parts) for parts in zip(*gradients, strict=True)], left)

    def _shortened(self, gradient: list[Floats]) -> list[Floats]:
        """Scale a road's gradient, so that none counts for more than a usual one."""
        length = math.sqrt(sum(np.sum(part**2) for part in gradient))
        if not 0 < length < math.inf:
            return [np.zeros_like(part) for part in gradient]
        self._lengths[:] = np.append(self._lengths[1:], length)
        unit = max(length, self._general.steepest_road * np.nanmedian(self._lengths))
        return [part / unit for part in gradient]

    def _update(self, gradient: list[Any], left: float) -> None:
        updates = self._optimisers[0].state["updates"][0] + 1
        rate = self._general.learning_rate * min(updates / _WARM_UP, left / _FALLING + 0.02, 1)
        for matrix, optimiser, part in zip(self._matrices, self._optimisers, gradient, strict=True):
            matrix -= rate * (optimiser.direction(part) + self._general.weight_decay * matrix)

    def _judge(self) -> tuple[list[Layer], float]:
        layers = self._layers()
        if self._meters is not None:
            return layers, policy_cost(
                self._meters.task, General(self._meters, layers), self._seeds
            )
        return layers, float(np.mean(self._validation_costs(layers) / self._costs_of_no_control))

    def _validation_costs(self, layers: list[Layer] | None) -> Floats:
        roads = validation_seeds(self._general.validation_roads)
        costs = [self._begin(_validation_cost, layers, self._seeds, road) for road in roads]
        return np.array([cost() for cost in costs])

    @cached_property
    def _costs_of_no_control(self) -> Floats:
        return self._validation_costs(None)

    def _save_policy(self, record: dict[str, Any]) -> None:
        save_general(self._folder, self._best, record)
