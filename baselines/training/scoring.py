"""Play many episodes at once under a built-in or learned policy."""

from collections.abc import Sequence

import numpy as np

from ctm_gym.task import Batch, Task

from ..policies.interface import BasePolicy


def mean_cost(task: Task, policy: BasePolicy, seeds: Sequence[int]) -> float:
    """The mean cost of the episodes of `seeds`; of one, if the task leaves nothing to chance."""
    seeds = seeds if task.perturbation.is_random or task.scenario.detectors else seeds[:1]
    batch, total = Batch(task, len(seeds)), 0.0
    observations, memory = batch.reset(seeds), np.tile(policy.initial_memory, (len(seeds), 1))
    while not batch.ended:
        observations = batch.step(policy.act(observations, memory))
        total += float(batch.totals[0].mean())
    return total
