"""Play one episode under a policy."""

import time
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ctm_gym import InputError
from ctm_gym.scenario import Floats
from ctm_gym.task import Action, Batch, Observation, Task

from ..errors import PolicyError
from ..policies.interface import Policy
from ..policies.readings import on_ramps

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


def play(task: Task, policy: Policy, seed: int, name: str, traced: bool = False) -> Episode:
    """Run the episode of `seed`. `name` is what errors call the policy."""
    batch, ramps = Batch(task, 1, record=True), on_ramps(task.cells)
    observation, state = batch.reset([seed])[0], None
    initial, peak = float(batch.volumes().sum()), np.zeros(task.cells.count)
    totals, congestion, thinking = np.zeros(3), 1.0, 0.0
    stride, moments = -(-task.cells.steps // _MOST_MOMENTS), []
    while not batch.ended:
        step, started = batch.step_count, time.perf_counter()
        try:
            action, state = _decide(policy, observation, state, step)
            thinking += time.perf_counter() - started
            observation = batch.step(action, single=True)[0]
        except (InputError, PolicyError) as error:
            cause = error.__cause__
            raise PolicyError(f"policy {name}, seed {seed}, step {step}: {error}") from cause
        totals += batch.totals[:3, 0]
        congestion, volumes = min(congestion, batch.totals[3, 0]), batch.history()[0][:, 0]
        np.maximum(peak, volumes.max(axis=0), out=peak)
        if traced:
            held = np.clip(np.asarray(action, dtype=np.float64), -1, 1).astype(np.float32)
            kept = range(-step % stride, len(volumes), stride)
            moments += [(step + k, volumes[k], held) for k in kept]
    left, (cost, entered, exited) = batch.volumes()[0], totals.tolist()
    return Episode(
        cost,
        Vehicles(initial, entered, exited, float(left.sum())),
        float(congestion),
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
