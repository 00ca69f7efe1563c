"""Score the entries of version 2 together with its stored references."""

from dataclasses import replace
from pathlib import Path
from statistics import fmean

import numpy as np

from ctm_gym import InputError
from ctm_gym.scenario import Floats
from ctm_gym.storage import config_folder

from ..evaluation.suite_scores import Beside, SuiteScore, suite_score
from .definition import VERSION, Definition, anchors
from .result_file import Entry, ResultFile, read_results
from .results import SuiteResults


def standings(
    suite: Definition, own: list[Entry], others: list[tuple[Path, ResultFile]]
) -> SuiteResults:
    """Make one table of new entries, those of other files, and the references."""
    levels, stored = anchors(suite)
    # A cost counts as a share of its episode's cost without control, so all roads weigh alike.
    scale = {task: costs[:2] / costs[0] for task, costs in stored.items()}

    def score(name: str, costs: dict[str, Floats], is_reference: bool) -> SuiteScore:
        relative = {task: costs[task] / stored[task][0] for task in suite.tasks}
        return suite_score(name, relative, scale, levels, is_reference)

    def score_entry(entry: Entry, is_reference: bool) -> SuiteScore:
        costs = {task: np.array([run[task].costs for run in entry.runs]) for task in suite.tasks}
        found = score(entry.name, costs, is_reference)
        return replace(
            found, remarks=tuple(entry.remarks), track=entry.track, beside=_beside(entry)
        )

    scores = [score_entry(entry, False) for entry in _distinctly_named(own, others)]
    for path in sorted((config_folder("suite") / str(VERSION)).glob("*.json")):
        scores += [score_entry(entry, True) for entry in read_results(path, suite).entries]
    scores.sort(key=lambda entry: -entry.score.mean)
    bound = score("lower bound", {task: costs[2:] for task, costs in stored.items()}, True)
    return SuiteResults(VERSION, tuple(scores), {}, bound)


def _distinctly_named(own: list[Entry], others: list[tuple[Path, ResultFile]]) -> list[Entry]:
    """List all entries. One whose name is taken gets its file's name too."""
    entries = {entry.name: entry for entry in own}
    for path, results in others:
        for entry in results.entries:
            name = f"{entry.name} in {path}" if entry.name in entries else entry.name
            if name in entries or any(entry.runs == other.runs for other in entries.values()):
                raise InputError(f"{path} repeats the results of {entry.name}")
            entries[name] = entry.model_copy(update={"name": name})
    return list(entries.values())


def _beside(entry: Entry) -> Beside:
    """Average over runs and tasks. A figure that is missing for some of them is left out."""
    played = [each for run in entry.runs for each in run.values()]
    on_i80 = [[each.i80.saving for each in run.values() if each.i80] for run in entry.runs]

    def mean(values: list[float | None]) -> float | None:
        known = [value for value in values if value is not None]
        return fmean(known) if len(known) == len(values) else None

    return Beside(
        steps=mean([each.steps for each in played]),
        training_seconds=mean([each.training_seconds for each in played]),
        playing_seconds=fmean(each.playing_seconds for each in played),
        worst_ramp_wait=fmean(each.worst_ramp_wait for each in played),
        overflow_time=fmean(each.overflow_time for each in played),
        metanet_saving=mean([each.metanet.saving if each.metanet else None for each in played]),
        i80_saving=mean([savings[0] if savings else None for savings in on_i80]),
    )
