"""Give a task inflow factors, or hide them from whatever must not foresee them."""

from collections.abc import Mapping
from dataclasses import replace

from ctm_gym.scenario import Series
from ctm_gym.task import Task


def with_factors(task: Task, factors: Mapping[str, Series]) -> Task:
    """Return `task` with these factors, by source, in place of any that it has."""
    links = tuple(replace(k, inflow_factor=factors.get(k.id)) for k in task.scenario.links)
    if links == task.scenario.links:
        return task
    return replace(task, scenario=replace(task.scenario, links=links))


def without_factors(task: Task) -> Task:
    """Return `task` with no inflow factors. If it has none, that is the same object."""
    return with_factors(task, {})
