"""Means and other summaries of episodes, with confidence intervals."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from ctm_gym.scenario import Floats

_RESAMPLES = 4000
_SMALL_SAMPLE = 30  # with fewer episodes, the bootstrap interval alone is too narrow


@dataclass(frozen=True)
class Estimate:
    """A mean with its 95% confidence interval, whose ends are None for a single episode."""

    mean: float
    low: float | None
    high: float | None


def estimate(values: Sequence[float] | Floats) -> Estimate:
    """The mean of independent values, with Student's t interval."""
    first = float(values[0])
    if len(values) < 2:
        return Estimate(first, None, None)
    if np.ptp(values) == 0:
        return Estimate(first, first, first)
    mean = float(np.mean(values))
    half_width = float(
        stdtrit(len(values) - 1, 0.975) * np.std(values, ddof=1) / np.sqrt(len(values))
    )
    return Estimate(mean, mean - half_width, mean + half_width)


def interquartile_mean(values: Floats) -> float:
    """The mean of the middle half, with values on its edges counted in part."""
    return _mean_between(values, 0.25, 0.75)


def worst_decile(values: Floats) -> float:
    """The mean of the highest 10% of values (CVaR), with a value on the edge counted in part."""
    return _mean_between(values, 0.9, 1.0)


def _mean_between(values: Floats, low: float, high: float) -> float:
    weights = np.diff(np.linspace(0, 1, len(values) + 1).clip(low, high))
    return float(np.sort(values) @ weights / (high - low))


def resampled_means(table: Floats) -> Floats:
    """Bootstrap means (resamples, columns) of a table (episodes, columns), by whole rows.

    The seed is fixed, so the same rows always give the same intervals.
    """
    generator, count = np.random.default_rng(0), len(table)
    batch = math.ceil(100_000 / count)
    means = []
    for _ in range(math.ceil(_RESAMPLES / batch)):
        chosen = generator.integers(count, size=(min(batch, _RESAMPLES), count))
        means.append(table[chosen].mean(axis=1))
    return np.concatenate(means)


def bootstrapped(values: Floats, resampled: Floats) -> Estimate:
    """The mean with its percentile bootstrap interval.

    For a small sample, the interval is widened to cover Student's t interval.
    """
    student = estimate(values)
    if student.low is None or student.high is None or student.low == student.high:
        return student
    low, high = np.quantile(resampled, [0.025, 0.975]).tolist()
    if len(values) < _SMALL_SAMPLE:
        low, high = min(low, student.low), max(high, student.high)
    return Estimate(student.mean, low, high)
