"""Play one episode under a policy."""

import time
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ctm_gym import InputError
from ctm_gym.scenario import Floats
from ctm_gym.task import Action, Batch, Observation, Task, continuous_rows

from ..errors import PolicyError
from ..policies.interface import Policy
from ..policies.readings import on_ramps
from ..rollout import Wrappers, rollout

_MOST_MOMENTS = 720


@dataclass(frozen=True)
class Vehicles:
    """An episode's vehicle count: ``initial + entered = exited + remaining``."""

    initial: float
    entered: float
    exited: float
    remaining: float


class Trace(NamedTuple):
    """Evenly spread moments of an episode, for pictures."""

    steps: Floats  # (M,)
    volumes: Floats  # (M, N)
    actions: Action  # (M, entries)


@dataclass(frozen=True)
class Episode:
    """The outcome of one episode."""

    cost: float
    vehicles: Vehicles
    congestion_factor: float  # the least of any step
    queued: float  # the vehicles that still wait at sources at the end
    longest_queue: float | None  # on any on-ramp at any step, if the road has one
    seconds_per_decision: float
    trace: Trace | None


def play(
    task: Task,
    policy: Policy,
    seed: int,
    name: str,
    traced: bool = False,
    wrappers: Wrappers | None = None,
) -> Episode:
    """Run the episode of `seed`. `name` is what errors call the policy."""
    ramps, peak = on_ramps(task.cells), np.zeros(task.cells.count)
    stride = -(-task.cells.steps // _MOST_MOMENTS)
    moments: list[tuple[int, Floats, Action]] = []
    step, state, thinking = 0, None, 0.0

    def act(observations: Observation) -> Any:
        nonlocal state, thinking
        started = time.perf_counter()
        action, state = _decide(policy, observations if wrappers else observations[0], state, step)
        thinking += time.perf_counter() - started
        return action if wrappers else _as_batch(task, action)

    def record(batch: Batch, actions: Any) -> None:
        nonlocal step
        volumes = batch.history()[0][:, 0]
        np.maximum(peak, volumes.max(axis=0), out=peak)
        if traced:
            kept = range(-step % stride, len(volumes), stride)
            moments.extend((step + k, volumes[k], actions[0].clip(-1, 1)) for k in kept)
        step = batch.step_count

    try:
        played = rollout(task, act, [seed], record, history=True, wrappers=wrappers)
    except (InputError, PolicyError) as error:
        raise PolicyError(f"policy {name}, seed {seed}, step {step}: {error}") from error.__cause__
    left = played.final_volumes[0]
    counts = played.initial_volumes.sum(), played.entered[0], played.exited[0], left.sum()
    return Episode(
        float(played.cost[0]),
        Vehicles(*map(float, counts)),
        float(played.congestion_factor[0]),
        float(left[task.cells.road.sources].sum()),
        float(np.maximum(peak, left)[ramps].max()) if ramps else None,
        thinking / task.decisions,
        Trace(*map(np.array, zip(*moments, strict=True))) if traced else None,
    )


def _decide(policy: Policy, observation: Observation, state: Any, step: int) -> tuple[Any, Any]:
    try:
        answer = policy.predict(
            observation, state=state, episode_start=np.array([step == 0]), deterministic=True
        )
    except Exception as error:
        raise PolicyError(f"predict raised {error!r}") from error
    if not isinstance(answer, tuple) or len(answer) != 2:
        raise PolicyError("predict must return a pair, (action, state)")
    action, state = answer
    is_batch_of_one = len(getattr(action, "shape", ())) == 2 and len(action) == 1
    return (action[0] if is_batch_of_one else action), state


def _as_batch(task: Task, action: Any) -> Any:
    """Check one action, so that an error speaks of its own shape, and make a batch of it."""
    continuous_rows(task, action, None)
    return np.reshape(action, (1, -1))
