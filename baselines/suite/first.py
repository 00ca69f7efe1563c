"""Run version 1 of the suite, which is a benchmark on each of three tasks."""

import csv
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ctm_gym import CTMEnv, InputError
from ctm_gym.errors import join_names
from ctm_gym.files import check_output, json_text, write_files
from ctm_gym.scenario import Floats
from ctm_gym.storage import config_folder, read_yaml
from ctm_gym.task import PerturbationLike

from ..benchmarking import benchmark
from ..errors import PolicyError
from ..evaluation.results import Results
from ..evaluation.suite_scores import suite_score
from ..policies.built_in import is_robust
from ..report.notes import doubts_about
from ..report.suite import report_files
from .entries import SEES_TOO_MUCH, Entries, Keys, check_same_costs, for_task
from .results import SuiteResults

VERSION = 1
_PLACE = ("task", "level", "seed")  # the columns of the stored results that are no policy

_Costs = dict[str, dict[str, Floats]]  # by policy and task: (runs, levels, episodes)


class Definition(NamedTuple):
    """The contents of configs/suite/1.yaml."""

    seed: int
    episodes: int
    tasks: dict[str, list[PerturbationLike]]


def run(
    entries: Entries,
    folder: Path | None,
    workers: int,
    scheduler: str | None,
    overwrite: bool,
    progress: bool,
) -> SuiteResults:
    """Score the entries beside the references."""
    suite = definition()
    sources, trainer = _without_robust(entries.policies), entries.trainer
    if folder:
        # Only a benchmark can tell whether the folder's results are those of the same policies.
        has_begun = any((folder / task).is_dir() for task in suite.tasks)
        resumes = has_begun and bool(sources) and trainer is None
        check_output(folder, folder=True, overwrite=overwrite or resumes)
    levels, stored = _stored(suite)
    references = {
        task: np.vstack([stored[name][task] for name in ("uncontrolled", "hindsight")])
        for task in suite.tasks
    }
    costs: _Costs = defaultdict(dict)
    benchmarks = {}
    tasks_to_play = suite.tasks if sources or trainer else {}
    for task, perturbations in tasks_to_play.items():
        task_policies = {label: for_task(keys, task) for label, keys in sources.items()}
        task_policies |= _trained(entries, task)
        benchmarks[task] = benchmark(
            task,
            task_policies,
            perturbations=perturbations,
            episodes=suite.episodes,
            seed=suite.seed,
            hindsight=False,
            workers=workers,
            scheduler=scheduler,
            out=folder / task if folder else None,
            overwrite=overwrite,
            progress=progress,
        )
        uncontrolled, _ = references[task]
        _check_scorable(benchmarks[task], uncontrolled)
        for name, cost in _costs(benchmarks[task]).items():
            costs[name][task] = cost
        if partial := [name for name, by_task in costs.items() if len(by_task) < len(benchmarks)]:
            raise InputError(
                f"a score is over all tasks, but {join_names(partial)} would each have only some. "
                "Give the runs of a method the same 'method' on every task."
            )
    del stored["hindsight"]
    scores = [
        suite_score(name, by_task, references, levels, False, _remarks(name, benchmarks))
        for name, by_task in costs.items()
    ]
    scores += [
        suite_score(name, by_task, references, levels, True) for name, by_task in stored.items()
    ]
    scores.sort(key=lambda entry: -entry.score.mean)
    results = SuiteResults(VERSION, tuple(scores), benchmarks)
    if folder:
        files = report_files(f"ctm-gym suite, version {VERSION}", results.scores)
        files["summary.json"] = json_text(results.as_dict())
        write_files({folder / name: content for name, content in files.items()})
    return results


def definition() -> Definition:
    """Read the tasks, levels and seeds."""
    data = read_yaml(config_folder("suite") / f"{VERSION}.yaml").data
    return Definition(int(data["seed"]), int(data["episodes"]), data["tasks"])


def _stored(suite: Definition) -> tuple[dict[str, list[str]], _Costs]:
    """Read the labels of each task's levels, and the references' costs."""
    with (config_folder("suite") / f"{VERSION}.csv").open(encoding="utf-8", newline="") as file:
        table = list(csv.DictReader(file))
    levels = {}
    costs: _Costs = {name: {} for name in table[0] if name not in _PLACE}
    for task in suite.tasks:
        rows = [row for row in table if row["task"] == task]
        levels[task] = list(dict.fromkeys(row["level"] for row in rows))
        for name, by_task in costs.items():
            by_task[task] = np.reshape([float(row[name]) for row in rows], (1, -1, suite.episodes))
    return levels, costs


def _without_robust(policies: dict[str, Keys]) -> dict[str, Keys]:
    for label, keys in policies.items():
        if is_robust(keys["policy"]):
            raise InputError(f"{label} is told each level's perturbation, which the suite hides")
    return policies


def _trained(entries: Entries, task: str) -> dict[str, Keys]:
    """Call any training function for each run, and return its policies by label."""
    made = {
        label: entries.trained(CTMEnv(task, observation="centred", reward="refund"), seed, task)
        for seed, label in enumerate(entries.run_labels)
    }
    return _without_robust(made)


def _remarks(name: str, benchmarks: Mapping[str, Results]) -> list[str]:
    """Say how the terms of a policy, or of a method's runs, differed from the references'."""
    sentences = []
    for task, results in benchmarks.items():
        default_level = next(iter(results.perturbations.values()))
        for label, record in results.entrants.items():
            if name != (record.method or label):
                continue
            sentences += [f"On {task}: {doubt}" for doubt in doubts_about(results, label)]
            trained = record.training_perturbation or default_level
            if outside := trained.settings_outside(default_level):
                ranges = ", ".join(_range_text(key, *trained.ranges()[key]) for key in outside)
                sentences.append(
                    f"On {task}: {label} was trained or tuned under {ranges}, outside the task's "
                    "own perturbation. The suite holds such levels out, so this score cannot be "
                    "compared with the others."
                )
    return sentences


def _range_text(setting: str, low: float, high: float) -> str:
    return f"{setting}={low:g}" if low == high else f"{setting}={low:g}:{high:g}"


def _check_scorable(results: Results, stored_uncontrolled: Floats) -> None:
    """Refuse results that cannot be compared with the stored references."""
    for label, record in results.entrants.items():
        if record.observation is None:  # a model brings the function of its environment along
            raise InputError(SEES_TOO_MUCH.format(label))
    if error := next((row.error for row in results.rows if row.error), None):
        raise PolicyError(
            f"a policy that fails in an episode has no score. On {results.setup['scenario']}: "
            f"{error}"
        )
    uncontrolled = _by_policy(results, [row.uncontrolled for row in results.rows])[0]
    check_same_costs(results.setup["scenario"], uncontrolled, stored_uncontrolled)


def _by_policy(results: Results, values: list[float]) -> Floats:
    """Arrange one value of each row as (policies, levels, episodes)."""
    shape = len(results.perturbations), len(results.entrants), -1
    return np.reshape(values, shape).swapaxes(0, 1)


def _costs(results: Results) -> dict[str, Floats]:
    """Return the costs (runs, levels, episodes) of each method, or of a policy that has none."""
    by_policy = _by_policy(results, [row.cost or 0.0 for row in results.rows])
    runs_of = defaultdict(list)
    for (label, record), costs in zip(results.entrants.items(), by_policy, strict=True):
        runs_of[record.method or label].append(costs)
    return {name: np.array(runs) for name, runs in runs_of.items()}
