"""Play a policy's episodes, alone or in batches, and measure them."""

import re
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ctm_gym import InputError
from ctm_gym.scenario import Floats
from ctm_gym.task import Action, Batch, Observation, Task, continuous_rows, episode_of

from ..episodes.rollout import Rollout, Wrappers, rollout
from ..errors import PolicyError
from ..policies.interface import Policy
from .measures import episode_sums, measure, ramp_measures
from .traces import Trace

# How NumPy, torch and Stable-Baselines3 speak of an input of the wrong size.
_SHAPE_WORDS = re.compile(r"shape|size|dimension|out of (bounds|range)|entries")


@dataclass(frozen=True)
class Vehicles:
    """An episode's vehicle count: ``initial + entered = exited + remaining``."""

    initial: float
    entered: float
    exited: float
    remaining: float


@dataclass(frozen=True)
class Episode:
    """The outcome of one episode."""

    measures: dict[str, Any]  # each of `MEASURES`
    ramps: dict[str, list[float]]  # each of `RAMP_MEASURES`, for each on-ramp
    vehicles: Vehicles
    clipped: float  # the greatest share of any action entry's values that lay outside −1 to 1
    seconds_per_decision: float | None = None  # known only for an episode that is played alone
    trace: Trace | None = None

    @property
    def cost(self) -> float:
        """The episode's cost, with any penalty."""
        return float(self.measures["cost"])

    def further_measures(self) -> dict[str, Any]:
        """Return the measures that `vehicles` does not hold."""
        return {name: v for name, v in self.measures.items() if not hasattr(self.vehicles, name)}


def clipping_doubts(name: str, clipped: float) -> list[str]:
    """Say so if most of a policy's actions lay outside their range."""
    if clipped <= 0.5:
        return []
    return [
        f"{clipped:.0%} of the actions of {name} lay outside −1 to 1, and were clipped. An entry "
        "is −1 for the least rate or speed and 1 for the greatest, and is not in veh/h or km/h."
    ]


class _Decider:
    """Asks a policy for the actions of `size` episodes, and keeps its state between decisions."""

    def __init__(self, policy: Policy, size: int, task: Task) -> None:
        self._task = task
        self._policy = policy
        self._size = size
        self._state: Any = None
        self.decisions = 0
        self.seconds = 0.0

    def __call__(self, observations: Any) -> Any:
        started = time.perf_counter()
        is_start = np.array([self.decisions == 0] * self._size)
        try:
            answer = self._policy.predict(
                observations, state=self._state, episode_start=is_start, deterministic=True
            )
        except Exception as error:
            is_about_shapes = _SHAPE_WORDS.search(str(error))
            advice = f". {_observation_advice(self._task, observations)}" if is_about_shapes else ""
            raise PolicyError(f"predict raised {error!r}{advice}") from error
        if not isinstance(answer, tuple) or len(answer) != 2:
            raise PolicyError("predict must return a pair, (action, state)")
        actions, self._state = answer
        taken = time.perf_counter() - started
        # The first decision may load or compile code, so it counts only if there is no other.
        self.seconds = taken + (self.seconds if self.decisions > 1 else 0.0)
        self.decisions += 1
        return actions


def _observation_advice(task: Task, observation: Any) -> str:
    """Say what a policy that has failed on a shape was given, and how to choose something else."""
    form = task.interface.observation
    name = f"the {form} observation" if isinstance(form, str) else "your own observation"
    shape = f"of shape {observation.shape}" if hasattr(observation, "shape") else "not as one array"
    centred = len(task.with_interface(observation="centred").observations.names)
    return (
        f"It was given {name}, {shape}. A -v0 environment has the plain one, of "
        f"{len(task.standard().observations.names)} entries, and a -v1 environment the centred "
        f"one, of {centred}. Give the environment's id in place of the scenario, or choose with "
        "{'policy': ..., 'observation': 'centred'} or NAME@observation=centred."
    )


class _Tracer:
    """Follows a batch of episodes, and keeps their model steps if `is_wanted`."""

    def __init__(self, is_wanted: bool) -> None:
        self.step = 0
        self._is_wanted = is_wanted
        self._parts: list[tuple[Floats, Action, Floats]] = []

    def __call__(self, batch: Batch, actions: Any) -> None:
        self.step = batch.step_count
        if self._is_wanted:
            volumes, outflows = batch.history()
            held = np.repeat(actions.clip(-1, 1)[None], len(volumes), axis=0)
            self._parts.append((volumes, held, outflows))

    def traces(self, size: int) -> list[Trace | None]:
        """Return each episode's trace, or None for each."""
        if not self._is_wanted:
            return [None] * size
        parts = [np.concatenate(part) for part in zip(*self._parts, strict=True)]
        steps = np.arange(self.step, dtype=np.float64)
        return [Trace(steps, *(part[:, row].copy() for part in parts)) for row in range(size)]


def play(
    task: Task,
    policy: Policy,
    seed: int,
    name: str,
    traced: bool = False,
    wrappers: Wrappers | None = None,
    inflows: Floats | None = None,
) -> Episode:
    """Run the episode of `seed` alone. `name` is what errors call the policy."""
    decide = _Decider(policy, 1, task)
    tracer = _Tracer(traced)

    def act(observations: Observation) -> Any:
        if wrappers is not None:  # they give one observation, and take one action
            return decide(observations)
        action = decide(episode_of(observations, 0))
        if len(getattr(action, "shape", ())) == 2 and len(action) == 1:
            action = action[0]
        continuous_rows(task, action, None)  # so that an error speaks of a single action's shape
        return np.asarray(action).reshape(1, -1)

    try:
        played = rollout(
            task, act, [seed], tracer, history=traced, wrappers=wrappers, inflows=inflows
        )
    except (InputError, PolicyError) as error:
        place = f"policy {name}, seed {seed}, step {tracer.step}"
        raise PolicyError(f"{place}: {error}") from error.__cause__
    (episode,) = _episodes(task, played, tracer)
    return replace(episode, seconds_per_decision=decide.seconds / max(decide.decisions - 1, 1))


def play_batch(
    task: Task,
    policy: Policy,
    seeds: Sequence[int],
    inflows: Floats | None = None,
    traced: bool = False,
) -> list[Episode]:
    """Run the episodes of `seeds` together, under a policy that takes batches."""
    decide = _Decider(policy, len(seeds), task)
    tracer = _Tracer(traced)
    played = rollout(task, decide, seeds, tracer, history=traced, inflows=inflows)
    return _episodes(task, played, tracer)


def actions_played(task: Task, policy: Policy, seed: int) -> tuple[float, Action]:
    """Return the cost of an episode, and its actions (decisions, entries) in the standard form."""
    actions: list[Any] = []
    played = rollout(
        task,
        _Decider(policy, 1, task),
        [seed],
        lambda _, taken: actions.append(taken),
        history=True,
    )
    return float(played.cost[0]), np.concatenate(actions).clip(-1, 1)


def _episodes(task: Task, played: Rollout, tracer: _Tracer) -> list[Episode]:
    initial = episode_sums(played.initial_volumes)
    remaining = episode_sums(played.final_volumes)
    counts = np.column_stack([initial, played.entered, played.exited, remaining]).tolist()
    by_ramp = {name: values.tolist() for name, values in ramp_measures(task, played).items()}
    clipped = played.clipped.max(axis=1).tolist()
    traces = tracer.traces(len(counts))
    return [
        Episode(
            measures,
            {name: values[row] for name, values in by_ramp.items()},
            Vehicles(*counts[row]),
            clipped[row],
            trace=traces[row],
        )
        for row, measures in enumerate(measure(task, played))
    ]
