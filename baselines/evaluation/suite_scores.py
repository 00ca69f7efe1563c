"""The suite's normalised scores, their intervals, and performance profiles."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ctm_gym.scenario import Floats

from .statistics import Estimate

THRESHOLDS = np.round(np.linspace(-0.5, 1, 61), 3)
_RESAMPLES = 2000


@dataclass(frozen=True)
class SuiteScore:
    """One policy or method over the whole suite. No control scores 0, and the hindsight bound 1.

    Attributes:
        score: the mean over all tasks and levels, with a 95% interval.
        by_level: the score of each task at each of its levels.
        profile: for each of `thresholds`, the share of all episodes that score at least that.
        runs: the training runs behind it.
        is_reference: whether it is one of the suite's stored results.
    """

    policy: str
    score: Estimate
    by_level: dict[str, dict[str, float]]
    thresholds: tuple[float, ...]
    profile: tuple[float, ...]
    runs: int
    is_reference: bool


def episode_scores(cost: Floats, uncontrolled: Floats, hindsight: Floats) -> Floats:
    """Each episode's score, from costs whose last axis has a level's episodes.

    That is 1 less its regret over the level's mean regret without control. An episode's own
    regret without control would be no scale, as it can be zero.
    """
    return np.asarray(
        1 - (cost - hindsight) / (uncontrolled - hindsight).mean(axis=-1, keepdims=True)
    )


def suite_score(
    policy: str,
    costs: Mapping[str, Floats],
    references: Mapping[str, Floats],
    levels: Mapping[str, list[str]],
    is_reference: bool,
) -> SuiteScore:
    """Score each task's `costs` (runs, levels, episodes) by its `references` (2, levels, episodes).

    Those are the costs of no control and of hindsight. The interval is from a bootstrap that is
    stratified by task. It draws runs and seeds, and keeps a seed's levels together.
    """
    random, resampled = np.random.default_rng(0), np.zeros(_RESAMPLES)
    scores = {task: episode_scores(cost, *references[task]) for task, cost in costs.items()}
    for task, cost in costs.items():
        runs, _, episodes = cost.shape
        by_run, by_seed = (
            random.multinomial(n, np.full(n, 1 / n), _RESAMPLES) / n for n in (runs, episodes)
        )
        uncontrolled, hindsight = references[task]
        regret = np.einsum("kr,rlk->lk", by_run, (cost - hindsight) @ by_seed.T)
        gap = uncontrolled - hindsight
        scale = gap @ by_seed.T
        # A draw of only those episodes in which no control is best has no scale of its own.
        scale = np.where(scale > 0, scale, gap.mean(axis=1, keepdims=True))
        resampled += (1 - regret / scale).mean(axis=0) / len(costs)
    low, high = np.quantile(resampled, [0.025, 0.975]).tolist()
    shares = [(each.ravel()[:, None] >= THRESHOLDS - 1e-9).mean(axis=0) for each in scores.values()]
    return SuiteScore(
        policy,
        Estimate(float(np.mean([each.mean() for each in scores.values()])), low, high),
        {
            task: dict(zip(levels[task], each.mean(axis=(0, 2)).tolist(), strict=True))
            for task, each in scores.items()
        },
        tuple(THRESHOLDS.tolist()),
        tuple(np.mean(shares, axis=0).tolist()),
        runs,
        is_reference,
    )
