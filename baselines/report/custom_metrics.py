"""A user's metrics: functions from an episode's `Trajectory` to a number."""

import math
from collections.abc import Callable, Mapping
from dataclasses import fields
from typing import Any

from ctm_gym import InputError
from ctm_gym.task import Task

from ..evaluation.entrants import Entrant
from ..evaluation.episodes import Episode
from ..evaluation.measures import MEASURES
from ..evaluation.results import Comparison, Row, Summary
from .trajectory import Run, Trajectory

Metrics = Mapping[str, Callable[[Trajectory], float]]


class CustomMetrics:
    """Checks a user's metrics, and takes them of a benchmark's episodes."""

    def __init__(self, functions: Metrics) -> None:
        if not isinstance(functions, Mapping):
            raise InputError(f"metrics map names to functions of a Trajectory, not {functions!r}")
        taken = {column.name for record in (Row, Summary, Comparison) for column in fields(record)}
        taken |= {*MEASURES, "method"}
        for name, function in functions.items():
            if not (isinstance(name, str) and name.strip() and name.isprintable()):
                raise InputError(f"a metric's name is a line of text, not {name!r}")
            stem = name.removesuffix("_low").removesuffix("_high")
            if stem in taken or (stem != name and stem in functions):
                raise InputError(f"the results have a column {name!r} already. Rename the metric.")
            if not callable(function):
                raise InputError(f"the metric {name} must be a function, not {function!r}")
        self.functions: Mapping[str, Any] = dict(functions)

    def __call__(
        self, entrant: Entrant, task: Task, seed: int, episode: Episode, uncontrolled: Episode
    ) -> dict[str, float]:
        untuned = entrant.record.untuned
        run = Run(entrant.label, seed, task, episode, uncontrolled, untuned)
        for array in run.trace:
            array.flags.writeable = False  # The other metrics and the figures read them too.
        trajectory = run.trajectory()
        values = {}
        for name, function in self.functions.items():
            place = f"the metric {name}, for {entrant.label} in the episode of seed {seed},"
            try:
                values[name] = float(function(trajectory))
            except Exception as error:
                raise InputError(f"{place} gave no number: {error!r}") from error
            if not math.isfinite(values[name]):
                raise InputError(f"{place} is {values[name]}")
        return values
