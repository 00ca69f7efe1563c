"""Play one episode under a policy."""

from dataclasses import dataclass

import numpy as np

from ctm_gym import CTMEnv, InputError
from ctm_gym.envs.task import Task

from ..errors import PolicyError
from ..policies.interface import Policy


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

    cost: float
    vehicles: Vehicles
    congestion_factor: float  # the least of any step


def play(task: Task, policy: Policy, seed: int, name: str) -> Episode:
    """Run the episode of `seed`. `name` is what errors call the policy."""
    env = CTMEnv(task)
    observation, _ = env.reset(seed=seed)
    initial, state, congestion = float(env.volumes.sum()), None, 1.0
    totals = {"cost": 0.0, "entered": 0.0, "exited": 0.0}
    for step in range(task.cells.steps):
        where = f"policy {name}, seed {seed}, step {step}"
        try:
            answer = policy.predict(
                observation, state=state, episode_start=np.array([step == 0]), deterministic=True
            )
        except Exception as error:
            raise PolicyError(f"{where}: predict raised {error!r}") from error
        if not isinstance(answer, tuple) or len(answer) != 2:
            raise PolicyError(f"{where}: predict must return a pair, (action, state)")
        action, state = answer
        if getattr(action, "shape", None) == (1, len(task.actions.names)):
            action = action[0]
        try:
            observation, _, _, _, info = env.step(action)
        except InputError as error:
            raise PolicyError(f"{where}: {error}") from None
        congestion = min(congestion, info["congestion_factor"])
        for key in totals:
            totals[key] += info[key]
    vehicles = Vehicles(initial, totals["entered"], totals["exited"], float(env.volumes.sum()))
    return Episode(totals["cost"], vehicles, congestion)
