"""How PPO's settings for a road of suite 2 were found: `python ppo_search.py tunnel`.

Each trial changes a few of the best settings so far, trains within the suite's budget, and is
judged on pilot episodes at the task's own level. The last trials each go beyond one of the ranges,
at whose ends the best often lay. The best are in configs/training/suite-TASK.yaml.
"""

import random
import sys
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from statistics import fmean
from typing import Any

from shared_ppo import train_shared_ppo

from ctm_baselines import benchmark, train
from ctm_gym.task import build_task

CHANGES = 2  # in each trial
PILOT_SEED, TRAINING_SEED = 7 * 10**14, 100
# The first choice of each setting is where the search starts.
CHOICES: dict[str, list[Any]] = {
    "learning_rate": [0.002, 0.0005, 0.001, 0.004],
    "num_envs": [32, 8, 16, 64],
    "batch_size": [800, 400, 1600],
    "epochs": [5, 3, 10],
    "discount": [0.98, 0.9, 0.95, 0.995],
    "gae_lambda": [0.9, 0.7, 0.8, 0.95],
    "log_std": [-1.0, -0.5, -1.5, -2.0],
    "reward_scale": [0.1, 0.03, 0.3],
    "hidden_layers": [[64, 64], [32], [128, 128]],
}

BEYOND: list[dict[str, Any]] = [
    {"log_std": 0.0},
    {"hidden_layers": [256, 256]},
    {"learning_rate": 0.005},
    {"discount": 0.998},
    {"num_envs": 128},
]
SHARED_CHOICES: dict[str, list[Any]] = {
    "copies": [4, 2, 8],
    "inputs": ["nearby", "all"],
    "start": [1.0, 0.8, 1.2],
    "gain": [0.5, 0.25, 1.0],
    "log_std": [-1.2, -0.7, -1.7],
    "learning_rate": [0.003, 0.001, 0.01],
    "batch_size": [1024, 512],
    "n_epochs": [4, 8],
    "gamma": [0.99, 0.97, 0.997],
    "gae_lambda": [0.97, 0.9, 1.0],
}

Settings = dict[str, Any]


class Search:
    """Keeps the best settings, and prints each trial."""

    def __init__(self, saving: Callable[[Settings], float], first: Settings) -> None:
        self._saving, self.best, self.best_saving = saving, first, float("-inf")
        self.attempt(first)

    def attempt(self, changes: Settings) -> None:
        found = self._saving(self.best | changes)
        print(f"{found:.1%} with {changes}", flush=True)
        if found > self.best_saving:
            self.best, self.best_saving = self.best | changes, found


def climb(
    choices: dict[str, list[Any]], saving: Callable[[Settings], float], trials: int
) -> Search:
    """Try random changes among the `choices`."""
    generator = random.Random(0)
    search = Search(saving, {name: values[0] for name, values in choices.items()})
    for _ in range(trials - 1):
        changes = {}
        for name in generator.sample(list(choices), CHANGES):
            changes[name] = generator.choice([x for x in choices[name] if x != search.best[name]])
        search.attempt(changes)
    return search


def saving_on(road: str, settings: Settings) -> float:
    """Train for 900,000 steps, which leaves the rest of the budget to validation."""
    validation = {"validations": 10, "validation_episodes": 6000 // build_task(road).decisions}
    with tempfile.TemporaryDirectory() as folder:
        config = settings | validation | {"steps": 900_000}
        train(road, folder, config=config, seed=TRAINING_SEED, overwrite=True)
        played = benchmark(road, [folder], seed=PILOT_SEED, episodes=128, hindsight_episodes=0)
    return fmean(1 - row.cost / row.uncontrolled for row in played.rows)


def saving_on_freeways(settings: Settings) -> float:
    """Train for a third of the budget, and play 32 pilot roads."""
    policies, savings = {"PPO": train_shared_ppo(TRAINING_SEED, 330_000, settings)}, []
    for road in range(PILOT_SEED, PILOT_SEED + 32):
        played = benchmark(
            f"freeway:{road}", policies, seed=PILOT_SEED, episodes=4, hindsight=False
        )
        savings += [1 - row.cost / row.uncontrolled for row in played.rows]
    return fmean(savings)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1] == "freeways":
        search = climb(SHARED_CHOICES, saving_on_freeways, trials=12)
    else:
        search = climb(CHOICES, partial(saving_on, sys.argv[1]), trials=24)
        for changes in BEYOND:
            search.attempt(changes)
    print(f"The best saves {search.best_saving:.1%}: {search.best}")
