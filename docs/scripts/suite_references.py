"""How the stored costs of suite 2 are made. Run these in this folder; each one resumes.

python suite_references.py anchors   # no control, the best plan found and the bound, into 2.csv
python suite_references.py PPO       # or any other of `REFERENCES`, into configs/suite/2
"""

import argparse
import shutil
import warnings
from pathlib import Path
from typing import Any

import gymnasium
from shared_ppo import train_shared_ppo

from ctm_baselines import benchmark, make_policy, run_suite, train, tune
from ctm_baselines.suite.definition import ANCHORS, definition
from ctm_gym.files import csv_text
from ctm_gym.storage import config_folder

RUNS = Path(__file__).parents[2] / "runs" / "suite-references"
TASKS = {task.id: name for name, task in definition().tasks.items()}
_METERING = ("pi-alinea", "adaptive-alinea", "hero")
RULES = {
    "freeways": _METERING,
    "commuter": _METERING,
    "tunnel": ("hero", "mtfc", "hero-mtfc"),
    "region": ("hero", "back-pressure", "hero-back-pressure"),
}
_MPC = "mpc@horizon=900"
_GENERAL_STEPS = 12_000_000  # a sixth of those that made `general`

Env = gymnasium.Env[Any, Any]


def _task_id(env: Env) -> str:
    assert env.spec is not None
    return env.spec.id


def best_rule(task: str) -> str:
    """Search twice for each rule's settings, and keep the best on the tuning episodes.

    A search for meters often ends far from the best, so the second measures at the merge itself.
    """
    found = []
    for rule in RULES[task]:
        has_meters = "hero" in rule or "alinea" in rule
        found.append(tune(task, rule, seed=0))
        found.append(tune(task, f"{rule}@reach=200" if has_meters else rule, seed=1))
    return min(found, key=lambda search: search.cost).policy


def rule_for_this_road(env: Env) -> Any:
    """Tune each rule on a generated road. No one setting for all beats their robust plans."""
    road = env.get_wrapper_attr("scenario")
    found = [tune(road, rule, trials=400, episodes=32) for rule in RULES["freeways"]]
    return make_policy(min(found, key=lambda search: search.cost).policy, env)


def tuned_rule(env: Env, seed: int) -> str:
    """The best of three rules."""
    task = TASKS[_task_id(env)]
    return (
        "suite_references:rule_for_this_road@observation=plain"
        if task == "freeways"
        else best_rule(task)
    )


def tuned_mpc(env: Env, seed: int) -> str:
    """MPC that looks 15 minutes ahead. On generated roads, four episodes share a road."""
    is_any_road = TASKS[_task_id(env)] == "freeways"
    search = {"trials": 10, "episodes": 16} if is_any_road else {"trials": 20, "episodes": 4}
    return tune(_task_id(env), _MPC, seed=seed, progress=True, **search).policy


def gradient(env: Env, seed: int) -> Path:
    """Back-propagation through the model, with every default but for shorter runs on any road."""
    task = TASKS[_task_id(env)]
    folder, steps = RUNS / f"gradient-{task}-{seed}", _GENERAL_STEPS if task == "freeways" else None
    options = {"algorithm": "gradient", "steps": steps, "seed": seed}
    train(_task_id(env), folder, overwrite=True, progress=True, **options)
    return folder


def ppo(env: Env, seed: int) -> Any:
    """PPO with the settings in configs/training/suite-TASK.yaml, or one that all meters share."""
    task = TASKS[_task_id(env)]
    if task == "freeways":
        return train_shared_ppo(seed)
    folder = RUNS / f"ppo-{task}-{seed}"
    train(_task_id(env), folder, config=f"suite-{task}", seed=seed, overwrite=True, progress=True)
    return folder


REFERENCES: dict[str, dict[str, Any]] = {
    "no control": {"policies": {"no control": "uncontrolled"}},
    "replayed plan": {"policies": {"replayed plan": "open-loop-released"}},
    "robust plan": {"policies": {"robust plan": "open-loop-robust"}},
    "general": {"policies": ["general"]},
    "tuned rule": {"train": tuned_rule},
    "tuned MPC": {"train": tuned_mpc},
    "gradient": {"train": gradient, "runs": 3},
    "PPO": {"train": ppo, "runs": 3, "track": "model-free"},
}


def make_reference(name: str, workers: int) -> None:
    """Run the suite, and store its result file."""
    options, stem = REFERENCES[name], name.lower().replace(" ", "-")
    named = {"name": name} if "train" in options else {}
    print(run_suite(version=2, out=RUNS / stem, workers=workers, progress=True, **options, **named))
    stored = config_folder("suite") / "2"
    stored.mkdir(exist_ok=True)
    shutil.copy(RUNS / stem / "result.json", stored / f"{stem}.json")


def _briefly_trained(task_id: str) -> Path:
    folder = RUNS / f"start-{TASKS[task_id]}"
    train(task_id, folder, algorithm="gradient", steps=3_000_000, seed=100, overwrite=True)
    return folder


def make_anchors(workers: int) -> None:
    """Search each episode with hindsight, from its plan and from good policies' actions."""
    suite, rows = definition(), []
    for name, task in suite.tasks.items():
        policies = ["general"] if task.roads else [best_rule(name), _briefly_trained(task.id)]
        for level in ({}, task.outer):
            for road, seeds in suite.shares(name):
                played = benchmark(
                    road,
                    policies,
                    perturbation=level,
                    seed=seeds[0],
                    episodes=len(seeds),
                    bracket_episodes=len(seeds),
                    workers=workers if len(seeds) > 1 else 1,
                    out=RUNS / "anchors" / f"{name}-{seeds[0]}-{len(level)}",
                    progress=True,
                )
                for row in played.rows[: len(seeds)]:
                    costs = (f"{x:.9g}" for x in (row.uncontrolled, row.best_found, row.hindsight))
                    rows.append([name, row.perturbation, row.seed, *costs])
    text = csv_text(["task", "level", "seed", *ANCHORS], rows)
    (config_folder("suite") / "2.csv").write_text(text, encoding="utf-8")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["anchors", *REFERENCES])
    parser.add_argument("--workers", type=int, default=1)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    if arguments.what == "anchors":
        make_anchors(arguments.workers)
    else:
        make_reference(arguments.what, arguments.workers)
