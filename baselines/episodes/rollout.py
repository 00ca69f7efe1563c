"""The one loop that plays a batch of episodes under a controller."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, cast

import gymnasium
import numpy as np
from gymnasium.wrappers import NormalizeObservation
from numpy.typing import ArrayLike

from ctm_gym import CTMEnv, InputError
from ctm_gym.scenario import Floats
from ctm_gym.task import Action, Batch, Observation, Task, as_seeds, new_play

from ..errors import PolicyError

Controller = Callable[[Observation], ArrayLike]
"""Maps observations (B, entries) to actions (B, entries). It is called once for each decision."""

Recorder = Callable[[Batch, ArrayLike], None]
"""Is called after each decision, with the episodes and the actions that they have just taken."""

Wrapper = Callable[[gymnasium.Env[Any, Any]], gymnasium.Env[Any, Any]]
Wrappers = Wrapper | Sequence[Wrapper]

_BEYOND_ROUNDING = 1.001  # an entry of this size was not meant to be 1


class Rollout(NamedTuple):
    """The totals of B finished episodes."""

    cost: Floats  # (B,)
    entered: Floats  # (B,) vehicles
    exited: Floats  # (B,) vehicles
    congestion_factor: Floats  # (B,) the least of any step
    initial_volumes: Floats  # (B, N)
    final_volumes: Floats  # (B, N)
    penalty: Floats  # (B,) the part of the cost that is for overflowing storage
    longest_queues: Floats  # (B, S) at any time
    waits: Floats  # (B, S) the seconds that a source's vehicles were held there, on average
    overflow_times: Floats  # (B, S) the seconds that each source spent over its storage
    movement: Floats  # (B,) the mean change of a control at a decision, as a share of its range
    clipped: Floats  # (B, entries) the share of each entry's values that lay outside −1 to 1


class _Episodes(Batch):
    """A batch that totals its own steps, whoever makes them."""

    def __init__(
        self,
        task: Task,
        size: int,
        recorder: Recorder | None,
        history: bool,
        inflows: Floats | None,
    ) -> None:
        super().__init__(task, size, record=history, track_queues=True, inflows=inflows)
        self._recorder = recorder
        self._history = history
        self.cost, self.entered, self.exited = np.zeros((3, size))
        self.congestion = np.ones(size)
        self.decisions = 0
        self.clipped = np.zeros((size, len(task.actions.names)))

    def step(self, actions: ArrayLike, single: bool = False) -> Observation:
        if not self.decisions:
            self.initial_volumes = self.volumes()
        taken = self.standard_actions(actions, single) if self._history else actions
        observations = super().step(actions, single)
        self.cost += self.totals.cost
        self.entered += self.totals.entered
        self.exited += self.totals.exited
        np.minimum(self.congestion, self.totals.congestion_factor, out=self.congestion)
        self.decisions += 1
        if self.task.interface.action_levels is None:
            self.clipped += np.abs(np.asarray(actions)) > _BEYOND_ROUNDING
        if self._recorder is not None:
            self._recorder(self, taken)
        return observations


def rollout(
    task: Task,
    controller: Controller,
    seeds: Sequence[int],
    recorder: Recorder | None = None,
    *,
    history: bool = False,
    wrappers: Wrappers | None = None,
    inflows: Floats | None = None,
) -> Rollout:
    """Play the episodes of `seeds`. With `history`, the recorder can read every model step.

    With `wrappers` there is one seed, and the controller deals in single observations and actions.
    `inflows` (B, T, S), in vehicles, replace the drawn ones.
    """
    batch = _Episodes(task, len(seeds), recorder, history, inflows)
    try:
        with new_play() as play:
            if wrappers is None:
                observations = batch.reset(seeds)
                step = batch.step
            else:
                observations, step = _through_wrappers(batch, wrappers, seeds[0])
            while not batch.ended:
                observations = step(controller(observations))
                play.has_stepped = True
    finally:
        batch.close()
    final = batch.volumes()
    queues = final[:, task.cells.road.sources]
    longest = batch.gather(lambda block: block.tally.longest_queue)
    vehicles = batch.gather(lambda block: block.tally.released) + queues
    waiting = batch.gather(lambda block: block.tally.waiting).clip(min=0) * task.cells.time_step
    steps_over = batch.gather(lambda block: block.tally.steps_over_storage)
    changes = max(batch.decisions - 1, 1) * len(task.actions.names)
    return Rollout(
        cost=batch.cost,
        entered=batch.entered,
        exited=batch.exited,
        congestion_factor=batch.congestion,
        initial_volumes=batch.initial_volumes,
        final_volumes=final,
        penalty=batch.gather(lambda block: block.tally.penalty),
        longest_queues=np.maximum(longest, queues),
        waits=np.divide(waiting, vehicles, out=np.zeros_like(waiting), where=vehicles > 0),
        overflow_times=steps_over * task.cells.time_step,
        movement=batch.gather(lambda block: block.tally.movement) / changes,
        clipped=batch.clipped / batch.decisions,
    )


def mean_cost(task: Task, controller: Controller, seeds: Sequence[int]) -> float:
    """Return the mean cost of the episodes of `seeds`."""
    return float(rollout(task, controller, seeds).cost.mean())


def fixed_plan(actions: Iterable[Action]) -> Controller:
    """Return a controller that gives every episode these actions in turn, once through."""
    remaining = iter(actions)
    return lambda observations: np.tile(next(remaining), (len(observations), 1))


def wrap(env: CTMEnv, wrappers: Wrappers | None) -> gymnasium.Env[Any, Any]:
    """Apply a user's wrapper, or several from the inside out."""
    if not isinstance(wrappers, Sequence):
        wrappers = [wrappers] if wrappers else []
    wrapped: Any = env
    for wrapper in wrappers:
        try:
            wrapped = wrapper(wrapped)
        except Exception as error:
            raise PolicyError(f"its wrappers raised {error!r}") from error
        if getattr(wrapped, "unwrapped", None) is not env:
            raise InputError(f"a wrapper must wrap its argument, but returned {wrapped!r}")
    layer = wrapped
    while layer is not env:
        if isinstance(layer, NormalizeObservation) and layer.update_running_mean:
            raise InputError(
                "wrappers are made anew for each episode, so NormalizeObservation needs obs_rms "
                "from training, and update_running_mean = False"
            )
        layer = layer.env
    return cast(gymnasium.Env[Any, Any], wrapped)


def _through_wrappers(batch: _Episodes, wrappers: Wrappers, seed: int) -> tuple[Any, Any]:
    """Start an episode under wrappers. Return its first observation and a function that steps."""
    env = wrap(CTMEnv(batch), wrappers)
    expected = as_seeds([seed])[0]

    def call(method: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
        try:
            answer = method(*arguments, **keywords)
        except InputError:
            raise
        except Exception as error:
            raise PolicyError(f"its wrappers raised {error!r}") from error
        if batch.seeds[0] != expected or batch.tasks or batch.actions_taken != batch.decisions:
            raise PolicyError("its wrappers changed the episode's seed, options or state")
        return answer

    def step(action: Any) -> Any:
        observation, _, terminated, truncated, _ = call(env.step, action)
        if (terminated or truncated) and not batch.ended:
            raise PolicyError("its wrappers ended the episode before the horizon")
        return observation

    return call(env.reset, seed=seed)[0], step


class Replayed(NamedTuple):
    """One episode under a fixed sequence of actions."""

    cost: float
    volumes: Floats  # (T, N)
    outflows: Floats  # (T, N)
    congestion: Floats  # (T,) γ, the least in each step's control interval


def replay(task: Task, actions: Iterable[Action], seed: int = 0) -> Replayed:
    """Play the episode of `seed` under `actions`, and record every model step."""
    volumes, outflows, congestion = [], [], []

    def record(batch: Batch, _: ArrayLike) -> None:
        new_volumes, new_outflows = np.array(batch.history())[:, :, 0]  # of the only episode
        volumes.append(new_volumes)
        outflows.append(new_outflows)
        congestion.extend([batch.totals.congestion_factor[0]] * len(new_volumes))

    cost = float(rollout(task, fixed_plan(actions), [seed], record, history=True).cost[0])
    return Replayed(cost, np.concatenate(volumes), np.concatenate(outflows), np.array(congestion))
