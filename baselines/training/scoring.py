"""Score a built-in or learned policy on many episodes at once."""

from collections.abc import Sequence

import numpy as np

from ctm_gym.task import Task

from ..policies.interface import BasePolicy
from ..rollout import rollout


def mean_cost(task: Task, policy: BasePolicy, seeds: Sequence[int]) -> float:
    """Return the mean cost over `seeds`. If nothing is random, one episode stands for all."""
    seeds = seeds if task.perturbation.is_random or task.scenario.detectors else seeds[:1]
    memory = np.tile(policy.initial_memory, (len(seeds), 1))
    return float(rollout(task, lambda seen: policy.act(seen, memory), seeds).cost.mean())


def mean_cost_and_return(
    task: Task, policy: BasePolicy, seeds: Sequence[int]
) -> tuple[float, float]:
    """Return the mean cost and the mean sum of rewards over `seeds`."""
    memory, rewards = np.tile(policy.initial_memory, (len(seeds), 1)), []
    played = rollout(
        task,
        lambda seen: policy.act(seen, memory),
        seeds,
        lambda batch, _: rewards.append(batch.rewards().mean()),
    )
    return float(played.cost.mean()), float(sum(rewards))
