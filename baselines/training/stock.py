"""Train Stable-Baselines3's stock PPO as a user would, with the -v1 observation and reward."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from stable_baselines3 import PPO

from ctm_gym import InputError
from ctm_gym.files import json_text, read_text, write_files
from ctm_gym.task import Task, identity_of

from ..episodes.seeds import check_training_days
from ..records import first_difference, refuse_other_run
from .run import one_thread
from .vec_env import CTMVecEnv

MODEL, RECORD = "model.zip", "training.json"


def stock_ppo(
    task: Task, home: Path, steps: int, num_envs: int, seed: int, arguments: Mapping[str, Any]
) -> Path:
    """Return the saved model in `home`, and train it first unless the same one is there.

    `arguments` go to PPO. The model is the last one, with no choice by validation.
    """
    task = check_training_days(task).forecast()
    task = task.with_interface(observation="centred", reward="refund")
    record = {
        "task": identity_of(task).digests(),
        "simulator": task.simulator and task.simulator.record(),
        "steps": steps,
        "num_envs": num_envs,
        "seed": seed,
        "arguments": dict(arguments),
    }
    if (home / RECORD).exists():
        refuse_other_run(home, first_difference(json.loads(read_text(home / RECORD)), record))
        return home / MODEL
    with one_thread():
        try:
            envs = CTMVecEnv(task, num_envs=num_envs)
            model = PPO("MlpPolicy", envs, seed=seed, device="cpu", **arguments)
        except (TypeError, ValueError, AssertionError) as error:
            raise InputError(f"PPO does not take these arguments: {error}") from None
        home.mkdir(parents=True, exist_ok=True)
        try:
            model.learn(steps)
        except TypeError as error:  # PPO first looks at some of its arguments as it learns
            raise InputError(f"PPO does not take these arguments: {error}") from error
        model.save(home / MODEL)
    write_files({home / RECORD: json_text(record)})
    return home / MODEL
