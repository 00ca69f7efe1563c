"""The tasks, levels and seeds of version 2, and the costs that its scores are measured against."""

import csv
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ctm_gym.scenario import Floats
from ctm_gym.storage import Section, config_folder, read_yaml
from ctm_gym.task import Task

from ..evaluation.levels import Level, build_levels

VERSION = 2
ANCHORS = ("uncontrolled", "best_found", "bound")


class SuiteTask(Section):
    """One task.

    Attributes:
        id: the environment to train on.
        outer: what the second level changes. The first is the road's own perturbation.
        roads: the generated road of each episode, if the task is not one road.
    """

    id: str
    outer: dict[str, Any]
    roads: list[int] = []  # noqa: RUF012 (pydantic copies it)

    def levels(self, road: Task) -> list[Level]:
        """Return both levels of one of its roads."""
        return build_levels(replace(road, id_options={}), [{}, self.outer])


class Share(NamedTuple):
    """Some episodes of a task that are on one road."""

    road: str
    seeds: range


class Definition(Section):
    """The contents of configs/suite/2.yaml, which explains them."""

    version: int
    seed: int
    episodes: int
    budget: int
    metanet_episodes: int
    i80_episodes: int
    i80_perturbation: dict[str, Any]
    tasks: dict[str, SuiteTask]

    @property
    def seeds(self) -> range:
        """The episodes of every level."""
        return range(self.seed, self.seed + self.episodes)

    def shares(self, task: str) -> list[Share]:
        """Divide a task's episodes among its roads."""
        if roads := self.tasks[task].roads:
            return [Share(f"freeway:{road}", self.seeds[k : k + 1]) for k, road in enumerate(roads)]
        return [Share(task, self.seeds)]


def definition() -> Definition:
    """Read the definition."""
    return Definition.model_validate(read_yaml(config_folder("suite") / f"{VERSION}.yaml").data)


def anchors(suite: Definition) -> tuple[dict[str, list[str]], dict[str, Floats]]:
    """Read the labels of each task's levels, and its `ANCHORS` (3, levels, episodes)."""
    with (config_folder("suite") / f"{VERSION}.csv").open(encoding="utf-8", newline="") as file:
        table = [row for row in csv.DictReader(file) if int(row["seed"]) in suite.seeds]
    labels, costs = {}, {}
    for task in suite.tasks:
        rows = [row for row in table if row["task"] == task]
        labels[task] = list(dict.fromkeys(row["level"] for row in rows))
        columns = [[float(row[name]) for row in rows] for name in ANCHORS]
        costs[task] = np.reshape(columns, (len(ANCHORS), -1, suite.episodes))
    return labels, costs
