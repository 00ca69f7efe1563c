"""Quantities that change over time, and their means over model steps."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Series:
    """Values that each hold for `every` seconds; the last one holds for ever."""

    values: tuple[float, ...]
    every: float = 1.0

    def per_step(self, time_step: float, steps: int) -> Floats:
        """The mean over each step, shape (steps,)."""
        starts = np.arange(len(self.values), dtype=np.float64) * self.every
        return step_means(starts, np.array(self.values, dtype=np.float64), time_step, steps)


def step_means(starts: Floats, values: Floats, time_step: float, steps: int) -> Floats:
    """Average over each step a function that takes `values[k]` from `starts[k]` seconds on.

    A step inside one piece gets that piece's value exactly. This matters at zero: a turning
    ratio of 1e-17 toward a closed cell would stop a whole FIFO junction.
    """
    starts = starts / time_step
    starts = np.where(np.abs(starts - starts.round()) < 1e-8, starts.round(), starts)
    cuts = np.union1d(np.arange(steps + 1), starts[starts < steps])
    pieces = np.searchsorted(starts, cuts[:-1], side="right") - 1
    areas = values[pieces] * np.diff(cuts)
    return np.bincount(cuts[:-1].astype(np.int64), areas, steps).astype(np.float64)
