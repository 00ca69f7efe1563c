"""A batch of episodes that records itself, so that a loss can be differentiated through it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..model.adjoint import CELL_PARAMETERS, COST_PARAMETERS, Gradients
from ..model.cells import build_cells
from ..model.compilation import aligned
from ..model.costs import build_objective
from ..model.step import Traffic
from ..scenario.links import Link
from ..scenario.series import Floats
from . import engine
from .actions import Action, ActionLayout
from .backward import Tape, action_back
from .batch import Batch
from .refereeing import referee
from .sensors import VOLUME, Observation
from .task import Task

# Each parameter, and the relative change by which its effect on the cell arrays is measured. Speeds
# go down and the others up, as those directions never change a link's cells or make it invalid.
ROAD_PARAMETERS = {
    "free_flow_speed": -1e-7,
    "wave_speed": -1e-7,
    "capacity": 1e-7,
    "jam_density": 1e-7,
    "capacity_drop": 1e-7,
}


class DifferentiableBatch(Batch):
    """Play forward with `reset` and `step`. Then call `back` for each action, from the last on.

    With `parameters`, the derivative by the road is kept as well, which takes longer.
    """

    def __init__(
        self,
        task: Task,
        size: int,
        *,
        inflows: Floats | None = None,
        initial: Floats | None = None,
        parameters: bool = False,
    ) -> None:
        referee().on_model("the model's gradients")
        check_differentiable(task)
        super().__init__(task, size, record=True, inflows=inflows, initial=initial)
        cells, block = task.cells, self._blocks[0]
        roads, capacity = block.episode_roads, cells.capacity.base
        self._tape = Tape(
            road=block.road,
            rule=block.rule,
            cost=block.cost,
            actuator_map=block.actuator_map,
            sensors=block.sensors,
            disturbances=block.disturbances,
            draws=block.draws._replace(capacity=aligned(len(capacity), size, capacity[:, None])),
            episode_roads=roads,
            forks=block.forks,
            traffic=Traffic.empty(cells.road, size)._replace(
                free_rate=roads.free_rate, critical=roads.critical
            ),
            alpha=block.alpha.copy(),
            ratios=block.ratios.copy(),
            volumes=np.empty((cells.steps, cells.count, size)),
            d=Gradients.zeros(cells.road, size, parameters),
            d_counted=aligned(cells.count, size),
            d_arrivals=aligned(len(cells.road.sources), size),
            d_inflow=np.zeros((cells.steps, len(cells.road.sources), size)),
            d_capacity=np.zeros((cells.steps if parameters else 0, len(capacity))),
            d_range=np.zeros((2, len(block.actuator_map.low), size)),
        )
        self._tape_handle = engine.make_handle(self._tape)
        self._actions = np.zeros((task.decisions, *self._action_shape), dtype=np.float32)
        self._seen = np.zeros((task.decisions + 1, *self._observation_shape), dtype=np.float32)
        # What the local observations were made from, which is after the detectors' faults.
        self._arrived = np.zeros_like(self._seen if self._local else self._seen[:0])
        has_faults = task.perturbation.changes("readings")
        self._d_seen = np.zeros_like(self._seen if has_faults else self._seen[:0])

    def _block_width(self) -> int:
        return self.size

    def reset(
        self,
        seeds: Sequence[int | None] | None = None,
        entropy: np.random.Generator | None = None,
        tasks: Sequence[Task] | None = None,
    ) -> Observation:
        """Start new episodes, with every derivative at zero."""
        assert tasks is None, "the tape is tied to one task"
        observations = super().reset(seeds, entropy)
        draws = self._tape.draws
        hidden = draws.capacity_factor if len(draws.capacity_factor) else 1
        draws.capacity[:] = self.task.cells.capacity.base[:, None] * hidden
        self.zero_gradients()
        return observations

    def step(self, actions: ArrayLike, single: bool = False) -> Observation:
        """Take an action as any batch does, and record it."""
        first = self.step_count
        observations = super().step(actions, single)
        history = self._blocks[0].history
        self._tape.volumes[first : self.step_count] = history[: self._last_held, VOLUME]
        self._actions[first // self._steps_per_action] = actions
        return observations

    def _observed(self, rows: Observation) -> Observation:
        self._seen[self.actions_taken] = rows
        return super()._observed(rows)

    def _localised(self, centred: Observation) -> Observation:
        self._arrived[self.actions_taken] = centred
        return super()._localised(centred)

    def zero_gradients(self) -> None:
        """Forget an earlier backward pass."""
        tape = self._tape
        by_road = tape.d.parameters, tape.d_capacity, tape.d_range
        for array in (tape.d.volume, tape.d_inflow, self._d_seen, *by_road):
            array.fill(0.0)

    @property
    def d_volumes(self) -> Floats:
        """The derivative by the volumes (B, N) that `back` has reached. This view can be set."""
        return self._tape.d.volume.T

    @property
    def d_inflows(self) -> Floats:
        """The derivative by the vehicles that arrive, (B, T, S), for the steps gone back over."""
        return self._tape.d_inflow.transpose(2, 0, 1)

    def back(
        self, decision: int, d_cost: Floats | float, d_observations: Observation | None = None
    ) -> Floats:
        """Go back over action `decision`, and return the derivative (B, entries) by it.

        `d_cost` and `d_observations` are the loss's derivatives by that action's cost and by the
        observation after it. Decision −1 stands for the reset, which has only its observation.
        """
        first = max(decision, 0) * self._steps_per_action
        end = min((decision + 1) * self._steps_per_action, self._steps)
        self._tape.d.cost[:] = d_cost
        actions, rows = self._actions[decision], self._seen[decision + 1]
        if self._local is not None and d_observations is not None:
            d_observations = self._local.pull_back(self._arrived[decision + 1], d_observations)
        d_rows = rows[:0] if d_observations is None else d_observations
        if self._faults is not None:  # the derivative belongs to the readings that were shown
            made, dark = self._faults.origin(decision + 1)
            if d_observations is not None:
                self._d_seen[made, np.arange(self.size), :-1] += d_observations[:, :-1] * ~dark
            d_rows = self._d_seen[decision + 1]
        d_actions = np.empty(self._action_shape)
        action_back(self._tape_handle, actions, first, end, rows, d_rows, d_actions)
        return d_actions

    def d_road(self) -> dict[str, Floats]:
        """Return the derivative (L,) by each of `ROAD_PARAMETERS`, summed over the episodes.

        The scales of observations are held fixed. The adjoint gives the derivative by the cell
        arrays, and a small change to every link at once shows how those follow the parameter.
        """
        task, tape = self.task, self._tape
        if len(task.disturbances().day_links):
            raise InputError("the road has no gradient on days with capacity changes of their own")
        link_of, links = task.cells.road.link, task.scenario.links
        groups = [(slice(None), links)]  # episodes, and the links that they have
        if task.perturbation.changes("diagrams"):
            groups = [
                (slice(b, b + 1), task.variation.links(seed))
                for b, seed in enumerate(self.seeds.tolist())
            ]
        derivatives = {}
        for name, relative in ROAD_PARAMETERS.items():
            total = (tape.d_capacity * _nudge_effect(task, links, name).capacity).sum(axis=0)
            for episodes, episode_links in groups:
                effect = _nudge_effect(task, episode_links, name)
                by_cell = (tape.d.parameters[..., episodes].sum(axis=2) * effect.cells).sum(axis=0)
                by_range = (tape.d_range[..., episodes].sum(axis=2) * effect.ranges).sum(axis=0)
                total += np.bincount(link_of, by_cell, len(links))
                total += np.bincount(link_of[task.actuator_map.first_cells], by_range, len(links))
            nudge = np.array([getattr(link, name) * relative for link in links])
            derivatives[name] = np.divide(total, nudge, out=np.zeros(len(links)), where=nudge != 0)
        return derivatives


class _RoadArrays(NamedTuple):
    """The arrays through which the links' parameters act."""

    cells: Floats  # (parameters, N) `CELL_PARAMETERS`, and then `COST_PARAMETERS`
    capacity: Floats  # (T, L)
    ranges: Floats  # (2, A) the low and span of α


def _nudge_effect(task: Task, links: Sequence[Link], name: str) -> _RoadArrays:
    """Return the change in the arrays when the parameter `name` of every link is nudged."""
    nudged = []
    for link in links:
        value = getattr(link, name)
        nudged.append(replace(link, **{name: value + value * ROAD_PARAMETERS[name]}))
    pairs = zip(_road_arrays(task, nudged), _road_arrays(task, links), strict=True)
    return _RoadArrays._make(new - old for new, old in pairs)


def _road_arrays(task: Task, links: Sequence[Link]) -> _RoadArrays:
    scenario = task.scenario.with_links(tuple(links))
    cells = build_cells(scenario, like=task.cells)
    weights = build_objective(task.objective.name, cells).weights
    ranges = ActionLayout(scenario, cells, task.routing == "controlled")._actuator_map.alpha_range()
    rows = [getattr(cells.road, name) for name in CELL_PARAMETERS]
    rows += [getattr(weights, name) for name in COST_PARAMETERS]
    return _RoadArrays(np.array(rows), cells.capacity.table(), np.array(ranges))


def check_differentiable(task: Task) -> None:
    """Refuse a task that has a part without a compiled derivative."""
    if task.simulator:
        raise InputError(
            f"only the Cell Transmission Model has gradients, and not {task.simulator.title}"
        )
    if task.objective.custom is not None:
        raise InputError("gradients need a named cost, and not a function of your own")
    if task.interface.custom_observation or not task.interface.has_standard_action:
        raise InputError("gradients need a standard observation, and absolute, continuous actions")


def cost_and_gradient(
    batch: DifferentiableBatch, seeds: Sequence[int], actions: Action
) -> tuple[Floats, Floats]:
    """Play `actions` (decisions, B, entries). Return each cost (B,) and its derivative by them."""
    batch.reset(seeds)
    cost = np.zeros(batch.size)
    gradient = np.empty(actions.shape)
    for rows in actions:
        batch.step(rows)
        cost += batch.totals.cost
    for decision in reversed(range(len(actions))):
        gradient[decision] = batch.back(decision, 1.0)
    return cost, gradient
