"""The suite's normalised scores, their intervals, and performance profiles."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ctm_gym.scenario import Floats

from .statistics import Estimate, pooled_estimate

THRESHOLDS = np.round(np.linspace(-0.5, 1, 61), 3)


@dataclass(frozen=True)
class Beside:
    """What stands beside a score, and is no part of it. None stands for a figure that is unknown.

    Attributes:
        steps, training_seconds, playing_seconds: what one run on one task took, on average.
        worst_ramp_wait: the highest of the on-ramps' mean waits in an episode, in seconds.
        overflow_time: the minutes that an episode's ramps spend over their storage, summed.
        metanet_saving, i80_saving: the share of no control's cost that is saved there.
    """

    steps: float | None
    training_seconds: float | None
    playing_seconds: float
    worst_ramp_wait: float
    overflow_time: float
    metanet_saving: float | None
    i80_saving: float | None


@dataclass(frozen=True)
class SuiteScore:
    """One policy or method over the whole suite. No control scores 0, and hindsight 1.

    Hindsight is the lower bound in version 1, and the best plan that was found in version 2.

    Attributes:
        score: the mean over all tasks and levels, with a 95% interval.
        by_level: the score of each task at each of its levels.
        profile: for each of `thresholds`, the share of all episodes that score at least that.
        runs: the training runs behind it.
        is_reference: whether it is one of the suite's stored results.
        remarks: sentences on any way in which its terms were not those of the references.
        track, beside: from version 2, its track and its further figures.
    """

    policy: str
    score: Estimate
    by_level: dict[str, dict[str, float]]
    thresholds: tuple[float, ...]
    profile: tuple[float, ...]
    runs: int
    is_reference: bool
    remarks: tuple[str, ...] = ()
    track: str | None = None
    beside: Beside | None = None


def episode_scores(cost: Floats, uncontrolled: Floats, hindsight: Floats) -> Floats:
    """Return each episode's score, from costs whose last axis has a level's episodes.

    The score is 1 minus the episode's regret, divided by the level's mean regret without control.
    A single episode's regret without control would be no scale, as it can be zero.
    """
    scale = (uncontrolled - hindsight).mean(axis=-1, keepdims=True)
    return np.asarray(1 - (cost - hindsight) / scale)


def _with_scale_error(scores: Floats, uncontrolled: Floats, hindsight: Floats) -> Floats:
    """Add to each episode's score its effect on the level's scale, which is a mean of episodes too.

    This is the delta method for a ratio of means. It changes the spread, and not the mean.
    """
    gap = uncontrolled - hindsight
    relative_regret = 1 - scores.mean(axis=-1, keepdims=True)
    return np.asarray(scores + relative_regret * (gap / gap.mean(axis=-1, keepdims=True) - 1))


def suite_score(
    policy: str,
    costs: Mapping[str, Floats],
    references: Mapping[str, Floats],
    levels: Mapping[str, list[str]],
    is_reference: bool,
    remarks: Sequence[str] = (),
) -> SuiteScore:
    """Score each task's `costs` (runs, levels, episodes) by its `references` (2, levels, episodes).

    Those are the costs of no control and of hindsight. A seed is the same draw at every level and
    on every task, and so is a training run's. So both are averaged over levels and tasks first,
    and are then pooled as a benchmark's runs and episodes are.
    """
    scores = {task: episode_scores(cost, *references[task]) for task, cost in costs.items()}
    by_task = [_with_scale_error(scores[task], *references[task]).mean(axis=1) for task in costs]
    table = np.mean(by_task, axis=0)
    by_level, profiles = {}, []
    for task, task_scores in scores.items():
        level_means = task_scores.mean(axis=(0, 2)).tolist()
        by_level[task] = dict(zip(levels[task], level_means, strict=True))
        reaches_threshold = task_scores.ravel()[:, None] >= THRESHOLDS - 1e-9
        profiles.append(reaches_threshold.mean(axis=0))
    return SuiteScore(
        policy=policy,
        score=pooled_estimate(table),
        by_level=by_level,
        thresholds=tuple(THRESHOLDS.tolist()),
        profile=tuple(np.mean(profiles, axis=0).tolist()),
        runs=len(table),
        is_reference=is_reference,
        remarks=tuple(remarks),
    )
