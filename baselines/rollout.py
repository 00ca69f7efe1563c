"""The one loop that plays a batch of episodes under a controller."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ctm_gym.scenario import Floats
from ctm_gym.task import Action, Batch, Observation, Task

Controller = Callable[[Observation], ArrayLike]
"""Maps observations (B, entries) to actions (B, entries). It is called once for each decision."""

Recorder = Callable[[Batch, ArrayLike], None]
"""Is called after each decision, with the episodes and the actions that they have just taken."""


class Rollout(NamedTuple):
    """The totals of B finished episodes."""

    cost: Floats  # (B,)
    entered: Floats  # (B,) vehicles
    exited: Floats  # (B,) vehicles
    congestion_factor: Floats  # (B,) the least of any step
    initial_volumes: Floats  # (B, N)
    final_volumes: Floats  # (B, N)


def rollout(
    task: Task,
    controller: Controller,
    seeds: Sequence[int],
    recorder: Recorder | None = None,
    *,
    history: bool = False,
) -> Rollout:
    """Play the episodes of `seeds`. With `history`, the recorder can read every model step."""
    batch = Batch(task, len(seeds), record=history)
    observations = batch.reset(seeds)
    initial, sums, congestion = batch.volumes(), np.zeros((3, len(seeds))), np.ones(len(seeds))
    while not batch.ended:
        actions = controller(observations)
        observations = batch.step(actions)
        sums += batch.totals[:3]
        np.minimum(congestion, batch.totals[3], out=congestion)
        if recorder is not None:
            recorder(batch, actions)
    return Rollout(sums[0], sums[1], sums[2], congestion, initial, batch.volumes())


class Replay(NamedTuple):
    """One episode under a fixed sequence of actions."""

    cost: float
    volumes: Floats  # (T, N)
    outflows: Floats  # (T, N)
    congestion: Floats  # (T,) γ, the least in each step's control interval


def replay(task: Task, actions: Iterable[Action], seed: int = 0) -> Replay:
    """Play the episode of `seed` under `actions`, and record every model step."""
    remaining, histories, congestion = iter(actions), [], []

    def record(batch: Batch, _: ArrayLike) -> None:
        histories.append(np.array(batch.history())[:, :, 0])
        congestion.extend([batch.totals[3, 0]] * histories[-1].shape[1])

    played = rollout(task, lambda _: next(remaining)[None], [seed], record, history=True)
    volumes, outflows = np.concatenate(histories, axis=1)
    return Replay(float(played.cost[0]), volumes, outflows, np.array(congestion))
