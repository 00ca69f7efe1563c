"""The running episodes behind every kind of environment."""

from collections.abc import Callable, Sequence
from copy import deepcopy
from functools import cached_property
from itertools import chain, groupby
from typing import Any, NamedTuple, cast

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.spaces import Space
from numpy.typing import ArrayLike

from ..errors import InputError
from ..model.costs import custom_costs
from ..scenario.series import Floats
from . import engine
from .action_forms import absolute_rows, continuous_rows
from .actions import Action
from .custom import CustomObserver, custom_rewards
from .disturbances import DERIVED_SEEDS, Seeds, successors
from .external import ExternalBlock
from .faults import DetectorFaults
from .identity import identity_of
from .interface import State
from .local import LocalLayout
from .playing import Play, current_play
from .refereeing import referee
from .sensors import OUTFLOW, VOLUME, Observation
from .task import Task, as_seeds
from .threads import for_each

_BLOCK_CELLS = 16384  # cells × episodes whose arrays stay in one core's cache
_LEAST_BLOCK = 32  # episodes; shorter loops gain little from vector instructions


class Snapshot(NamedTuple):
    """A copy of running episodes, from `get_state`. Its fields are internal."""

    task_digest: str
    tasks: tuple[Task, ...] | None
    seeds: Seeds
    step_count: int
    last_held: int
    arrays: list[np.ndarray]
    returns: Floats | None = None  # so far, if the environment reports them
    faults: DetectorFaults | None = None


class Batch:
    """B episodes of one task. They share a horizon, so they start and end together.

    Attributes:
        seeds: (B,) the seed that replays each episode.
        tasks: each episode's task, if reset options have changed any.
        step_count: the model steps taken in these episodes.
        has_begun: whether they have been reset or restored.
        ended: whether they have reached the horizon.
        totals: what the last action cost and moved.
        last_play: the play in which the episodes last moved; see `playing`.
    """

    def __init__(
        self,
        task: Task,
        size: int,
        *,
        threads: int = 1,
        record: bool = False,
        track_queues: bool = False,
        inflows: Floats | None = None,
        initial: Floats | None = None,
    ) -> None:
        """`inflows` (B, T, S) and `initial` (B, N), in vehicles, replace what the seeds draw."""
        if task.simulator and task.is_microscopic and size > 1:
            raise InputError(
                f"a process can run one episode of {task.simulator.title} at a time. For several "
                "environments, give each a process, as with make_vec(..., "
                "vectorization_mode='async')."
            )
        self._external: list[ExternalBlock] = []  # one for each block, in another simulator
        self._replaced_draws = {"given_inflow": inflows, "given_initial": initial}
        self.task, self.size, self._threads = task, size, threads
        self.seeds = np.zeros(size, dtype=np.int64)
        self.step_count, self.ended = 0, False
        self.totals = engine.Totals.zeros(size)
        self.has_begun = False
        self._last_held = 0  # the model steps for which the last action held
        self.last_play: Play | None = None
        self._faults: DetectorFaults | None = None
        self._records = record or task.objective.custom is not None
        self._tracks_queues = track_queues
        self._build_blocks(None)
        self._earlier_tasks: dict[int, Task] = {}
        # What every step needs, where it is quickest to reach.
        self._steps_per_action, self._steps = task.steps_per_action, task.cells.steps
        self._custom_cost = task.objective.custom
        self._observer = (
            CustomObserver(task.interface) if task.interface.custom_observation else None
        )
        self._local = LocalLayout.of(task) if task.interface.observation == "local" else None
        self._standard_action = task.interface.has_standard_action
        self._action_shape = size, len(task.actions.names)
        self._observation_shape = size, len(task.observations.names)

    def _build_blocks(self, tasks: tuple[Task, ...] | None) -> None:
        """Cut the batch into blocks that fit a core's cache, each with episodes of one task."""
        self.close()
        width = self._block_width()
        self.tasks = tasks
        self._blocks: list[engine.Block] = []
        start = 0
        for task, group in groupby(self._episode_tasks()):
            end = start + len(list(group))
            for first in range(start, end, width):
                self._blocks.append(self._new_block(task, range(first, min(first + width, end))))
            start = end
        self._handles = [engine.make_handle(block) for block in self._blocks]
        if self.task.simulator:
            by_episode = self._episode_tasks()
            self._external = [ExternalBlock(by_episode[each.first], each) for each in self._blocks]

    def close(self) -> None:
        """End any episodes that are running in another simulator."""
        for block in self._external:
            block.mover.close()

    def _block_width(self) -> int:
        return max(_BLOCK_CELLS // self.task.cells.count // _LEAST_BLOCK, 1) * _LEAST_BLOCK

    def _new_block(self, task: Task, indices: range) -> engine.Block:
        block = engine.Block.of(task, self.totals, indices, self._records, self._tracks_queues)
        parts: dict[str, Any] = {
            name: np.array(np.moveaxis(array[block.episodes], 0, -1), dtype=np.float64, order="C")
            for name, array in self._replaced_draws.items()
            if array is not None
        }
        return block._replace(draws=block.draws._replace(**parts))

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_handles"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._handles = [engine.make_handle(block) for block in self._blocks]

    def reset(
        self,
        seeds: Sequence[int | None] | None = None,
        entropy: np.random.Generator | None = None,
        tasks: Sequence[Task] | None = None,
    ) -> Observation:
        """Start new episodes. One without a seed follows on from the last, or from `entropy`.

        `tasks` may give each episode other inflows or another perturbation; see `episode_task`.
        """
        new_seeds = self._next_seeds(seeds, entropy)
        for task in {id(task): task for task in tasks or [self.task]}.values():
            referee().on_episodes(task, new_seeds)
        changed_tasks = None
        if tasks is not None and any(task is not self.task for task in tasks):
            changed_tasks = tuple(tasks)
        self._earlier_tasks = self._tasks_by_seed() if self.tasks else {}
        if changed_tasks != self.tasks:
            self._build_blocks(changed_tasks)
        self.seeds = new_seeds
        # A simulator may refuse the episodes, which then have not begun.
        self.step_count, self.ended, self.has_begun = 0, False, False
        self.last_play = current_play.get()
        rows = np.empty(self._observation_shape, dtype=np.float32)
        self._draw_hidden_parts()
        for handle in self._handles:
            engine.start(handle, new_seeds, rows)
        for block, handle in zip(self._external, self._handles, strict=False):
            block.start(handle, new_seeds, rows)
        self.has_begun = True
        if self._custom_cost is not None:
            self._shape_custom_cost(0.0)
        return self._observed(rows)

    def _next_seeds(
        self, seeds: Sequence[int | None] | None, entropy: np.random.Generator | None
    ) -> Seeds:
        if self.has_begun:
            derived = successors(self.seeds)
        else:
            generator = np.random.default_rng(entropy)
            derived = generator.integers(DERIVED_SEEDS, 2 * DERIVED_SEEDS, self.size)
        if seeds is None:
            return derived
        pairs = zip(seeds, derived.tolist(), strict=True)
        return as_seeds([fallback if seed is None else seed for seed, fallback in pairs])

    def _draw_hidden_parts(self) -> None:
        """Draw each episode's road and its detectors' faults, if the perturbation has any."""
        tasks = self._episode_tasks()
        block_tasks = [tasks[block.first] for block in self._blocks]
        for block, task in zip(self._blocks, block_tasks, strict=True):
            if task.variation.is_active:
                drawn = task.variation.draw(self.seeds[block.episodes])
                for array, values in zip(block.episode_roads, drawn, strict=True):
                    array[...] = values
        is_faulty = self.task.scenario.detectors and any(
            task.perturbation.changes("readings") for task in block_tasks
        )
        self._faults = DetectorFaults(tasks, self.seeds) if is_faulty else None

    def _observed(self, rows: Observation) -> Observation:
        """Return what the policy gets, given the standard observations without faults."""
        if self._observer is not None:
            return cast(Observation, self._observer(self.state()))
        if self._faults is not None:
            rows = self._faults.apply(self.actions_taken, rows)
        return rows if self._local is None else self._localised(rows)

    def _localised(self, centred: Observation) -> Observation:
        assert self._local is not None
        return self._local.observe(centred)

    def _episode_tasks(self) -> Sequence[Task]:
        return self.tasks or [self.task] * self.size

    def _tasks_by_seed(self) -> dict[int, Task]:
        return dict(zip(self.seeds.tolist(), self._episode_tasks(), strict=True))

    def recent_tasks(self) -> dict[int, Task]:
        """Map seeds to what reset options made of the task, for these episodes and the last."""
        recent = self._earlier_tasks | self._tasks_by_seed()
        return {seed: task for seed, task in recent.items() if task is not self.task}

    def step(self, actions: ArrayLike, single: bool = False) -> Observation:
        """Hold actions (B, entries), or a `single` one, for a control interval, and observe."""
        if self.ended or not self.has_begun:
            state = "has ended" if self.has_begun else "has not begun"
            raise ResetNeeded(f"The episode {state}: call reset() before step().")
        referee().on_steps(self.size)
        step = self.step_count
        end = min(step + self._steps_per_action, self._steps)
        rows = np.empty(self._observation_shape, dtype=np.float32)
        potential = 0.0 if self._custom_cost is None else self.totals.potential.copy()
        if not self._standard_action:
            actions = self.standard_actions(actions, single)
            single = False
        # For speed, a well-formed action is checked only for NaN, and by the compiled loop.
        has_run, handles = False, self._handles
        if not self._external and len(handles) == 1 and type(actions) is np.ndarray:
            array = actions[None] if single else actions
            if array.dtype == np.float32 and array.shape == self._action_shape:
                has_run = array.flags.carray and engine.run(handles[0], array, step, end, rows)
        if not has_run:
            self._run(self.task.check_actions(actions, None if single else self.size), end, rows)
        self.step_count = end
        self.ended = end == self._steps
        self._last_held = end - step
        self.last_play = current_play.get()
        if self._custom_cost is not None:
            volume, outflow = (part.reshape(-1, part.shape[2]) for part in self.history())
            costs = custom_costs(self._custom_cost, volume, outflow)
            self.totals.cost[:] = costs.reshape(-1, self.size).sum(axis=0)
            self._shape_custom_cost(potential)
        return self._observed(rows)

    def _run(self, actions: Action, end: int, rows: Observation) -> None:
        """Hold checked actions up to the step `end`, and write the observations into `rows`."""
        step, handles, threads = self.step_count, self._handles, self._threads
        if not self._external:
            for_each(lambda handle: engine.run(handle, actions, step, end, rows), handles, threads)
        for block, handle in zip(self._external, handles, strict=False):
            block.run(handle, actions, range(step, end), rows)

    @property
    def actions_taken(self) -> int:
        """The actions that these episodes have had."""
        return -(-self.step_count // self._steps_per_action)  # rounded up

    def has_taken(self, limit: int | None) -> bool:
        """Whether these episodes have reached a limit on their number of actions."""
        return limit is not None and self.actions_taken >= limit

    def standard_actions(self, actions: ArrayLike, single: bool) -> Action:
        """Check the coming actions, and return them as absolute, continuous rows (B, entries)."""
        rows = continuous_rows(self.task, actions, None if single else self.size)
        if self.task.interface.action == "absolute":
            return rows
        flows = None
        if self.step_count:
            flows = self.gather(lambda block: block.departures) / self._last_held
        low = self.gather(lambda block: block.alpha_range().low)
        span = self.gather(lambda block: block.alpha_range().span)
        return absolute_rows(self.task, rows, flows, self.capacities(), low, span)

    def _shape_custom_cost(self, earlier_potential: Floats | float) -> None:
        """Do for a user's cost function what the compiled loop does for a named cost."""
        assert self._custom_cost is not None
        totals = self.totals
        if self.task.interface.reward == "refund":
            volumes = self.volumes()
            standing = custom_costs(self._custom_cost, volumes, np.zeros_like(volumes))
            totals.potential[:] = (self._steps - self.step_count) * standing
        totals.shaped_cost[:] = totals.cost + (totals.potential - earlier_potential)

    def observation_space(self) -> Space[Any]:
        """Make the space of one episode's observations."""
        if self._observer is None:
            return (self._local or self.task.observations).space()
        if not self._observer.shapes:  # only a call to the user's function shows them
            probe = Batch(self.task.in_model(), self.size)
            probe._observer = self._observer
            probe.reset([0] * self.size)
        return self._observer.space()

    def rewards(self) -> Floats:
        """New rewards (B,) for the last action."""
        custom = self.task.interface.custom_reward
        if custom is None:
            return np.asarray(self.totals.shaped_cost / -self.task.reward_scale)
        return custom_rewards(custom, self.state())

    def snapshot(self) -> Snapshot:
        """Copy all that the rest of the episodes depends on."""
        arrays = [array.copy() for array in self._state_arrays()]
        if not self.has_begun:
            raise ResetNeeded("The episode has not begun: call reset() before get_state().")
        progress = self.seeds, self.step_count, self._last_held
        return Snapshot(self._digest, self.tasks, *progress, arrays, faults=deepcopy(self._faults))

    def restore(self, snapshot: Snapshot) -> None:
        """Go on from a snapshot of this batch, or of another with the same task and size."""
        self._state_arrays()  # which a simulator may refuse
        if not isinstance(snapshot, Snapshot):
            raise InputError(
                f"set_state takes what get_state returns, not {type(snapshot).__name__}"
            )
        if snapshot.task_digest != self._digest or len(snapshot.seeds) != self.size:
            raise InputError(
                "the state is from an environment with other arguments or another number of copies"
            )
        if snapshot.tasks != self.tasks:
            self._build_blocks(snapshot.tasks)
        for array, saved in zip(self._state_arrays(), snapshot.arrays, strict=True):
            array[...] = saved
        self.seeds, self.step_count = snapshot.seeds, snapshot.step_count
        self.has_begun, self.ended = True, self.step_count == self._steps
        self._last_held = snapshot.last_held
        self._faults = deepcopy(snapshot.faults)
        self.last_play = current_play.get()

    @cached_property
    def _digest(self) -> str:
        return f"{identity_of(self.task).digest()} {self.task.simulator}"

    def _state_arrays(self) -> list[np.ndarray]:
        arrays = [block.state_arrays() for block in self._blocks]
        arrays += [block.mover.state_arrays() for block in self._external]
        return list(chain(self.totals, *arrays))

    def infos(self) -> dict[str, np.ndarray]:
        """New arrays, shape (B,), of what the last action cost and moved."""
        totals = self.totals
        return {
            "cost": totals.cost.copy(),
            "entered": totals.entered.copy(),
            "exited": totals.exited.copy(),
            "congestion_factor": totals.congestion_factor.copy(),
            "seed": self.seeds.copy(),
        }

    def gather(self, part: Callable[[engine.Block], Floats]) -> Floats:
        """Join an array (K, episodes) from every block into a new array (B, K)."""
        return np.concatenate([part(block).T for block in self._blocks])

    def volumes(self) -> Floats:
        """Vehicles in each cell, shape (B, N)."""
        return self.gather(lambda block: block.traffic.volume)

    def outflows(self) -> Floats:
        """Vehicles that left each cell in the last model step, shape (B, N)."""
        return self.gather(lambda block: block.traffic.outflow)

    def capacities(self) -> Floats:
        """Vehicles that each link can truly pass in the coming model step, shape (B, L)."""
        return self.gather(lambda block: block.draws.capacity)

    def speeds(self) -> Floats:
        """The true free-flow speed of each cell in m/s, shape (B, N)."""
        cells = self.task.cells
        return cells.speed * self.gather(_speed_factors)[:, cells.road.link]

    def history(self) -> tuple[Floats, Floats]:
        """If recorded, volumes and outflows (steps, B, N) of the last action's model steps."""
        both = np.concatenate([block.history[: self._last_held] for block in self._blocks], axis=3)
        return both[:, VOLUME].transpose(0, 2, 1), both[:, OUTFLOW].transpose(0, 2, 1)

    def state(self) -> State:
        """A copy of all that a user's functions may see."""
        return State(
            time=self.step_count * self.task.cells.time_step,
            volumes=self.volumes(),
            outflows=self.outflows(),
            capacities=self.gather(_visible_capacities),
            arrivals=self.gather(lambda block: block.arrivals),
            cost=self.totals.cost.copy(),
        )


def _speed_factors(block: engine.Block) -> Floats:
    hidden = block.episode_roads.speed_factor
    return hidden if len(hidden) else np.ones_like(block.draws.capacity)


def _visible_capacities(block: engine.Block) -> Floats:
    hidden = block.draws.capacity_factor
    return block.draws.capacity / hidden if len(hidden) else block.draws.capacity
