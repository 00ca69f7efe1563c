"""One episode as users get it: printable, and as DataFrames."""

from dataclasses import dataclass
from html import escape
from typing import TYPE_CHECKING

import numpy as np

from ctm_gym.errors import check_choice
from ctm_gym.scenario import Floats
from ctm_gym.simulators import describe_simulator
from ctm_gym.task import UNITS, Action, Task

from ..evaluation.entrant_record import UNTUNED_ADVICE
from ..evaluation.episodes import Episode, Vehicles
from ..evaluation.measures import MEASURES, ramp_storages
from ..evaluation.traces import Trace, as_played, control_values, speeds
from ..runtime.terminal import paragraph, table_text
from . import html
from .tables import TextTable

if TYPE_CHECKING:
    import pandas

_VEHICLE_ROWS = {
    "initial": "vehicles at the start",
    "entered": "vehicles that entered",
    "exited": "vehicles that left",
    "remaining": "vehicles at the end",
}


@dataclass(frozen=True, eq=False, repr=False)
class Trajectory:
    """One episode. It prints as a table, beside the same episode without control.

    Attributes:
        policy: the policy's name.
        seed: the episode's seed.
        cost: the episode's cost, with any penalty.
        penalty: the part of the cost that is for overflowing a ramp's storage.
        uncontrolled_cost: what the episode costs with no control.
        vehicles: the counts `initial`, `entered`, `exited` and `remaining`.
        is_untuned: whether the policy's settings or weights were chosen for another task.
        cell_names: the columns of `volumes` and `outflows`.
        action_names: the columns of `actions`.
        times: (steps,) the seconds at which each model step starts.
        volumes: (steps, cells) the vehicles in each cell at those times, queues included.
        outflows: (steps, cells) the vehicles that leave each cell in each step.
        actions: (steps, entries) the action that holds in each step.
    """

    policy: str
    seed: int
    cost: float
    penalty: float
    uncontrolled_cost: float
    vehicles: Vehicles
    is_untuned: bool
    cell_names: tuple[str, ...]
    action_names: tuple[str, ...]
    times: Floats
    volumes: Floats
    outflows: Floats
    actions: Action
    _run: "Run"

    def to_dataframe(self, part: str = "cells") -> "pandas.DataFrame":
        """Return a table of the ``"cells"`` or ``"controls"`` at every step, or of ``"ramps"``.

        A cell's row has its `vehicles`, `density` (veh/km), `flow` (veh/h) and `speed` (km/h), over
        all lanes. A source is a queue, and has no density or speed. A control's row has its
        `value` and `unit`. `time` is in seconds. An on-ramp's row has its `storage`, its mean
        `wait` (s), its `longest_queue` and its `overflow_time` (min).
        """
        import pandas

        check_choice("part of a trajectory", part, ("cells", "controls", "ramps"))
        if part == "ramps":
            storages = ramp_storages(self._run.task)
            names = {"ramp": list(storages), "storage": np.array([*storages.values()], float)}
            return pandas.DataFrame(names | self._run.episode.ramps)
        task = as_played(self._run.task, self.seed)
        cells = task.cells
        columns: dict[str, object] = {"time": self.times[:, None]}
        if part == "controls":
            columns["control"] = self.action_names
            columns["value"] = control_values(task, self._run.trace)
            columns["unit"] = [UNITS[name.partition(":")[0]] for name in self.action_names]
        else:
            on_road = np.where(cells.road.is_source, np.nan, 1.0)
            columns |= {
                "link": [task.scenario.links[link].id for link in cells.road.link],
                "cell": self.cell_names,
                "vehicles": self.volumes,
                "density": self.volumes / cells.length * 1000 * on_road,
                "flow": self.outflows / cells.time_step * 3600,
                "speed": speeds(task, self.volumes, self.outflows) * on_road,
            }
        tables = np.broadcast_arrays(*map(np.asarray, columns.values()))
        return pandas.DataFrame(dict(zip(columns, map(np.ravel, tables), strict=True)))

    def __repr__(self) -> str:
        return str(self._run)

    def _repr_html_(self) -> str:
        heading, table, notes = self._run.summary()
        return f"<p>{escape(heading)}</p>{html.table(table)}{html.bullets(notes)}"


@dataclass(frozen=True)
class Run:
    """An episode under a policy, and under no control."""

    policy: str
    seed: int
    task: Task  # as the policy meets it
    episode: Episode
    uncontrolled: Episode
    is_untuned: bool

    @property
    def trace(self) -> Trace:
        """Every step, if they were recorded."""
        assert self.episode.trace is not None
        return self.episode.trace

    def trajectory(self) -> Trajectory:
        """Return the episode, which must have been traced, in its public form."""
        episode, trace, cells = self.episode, self.trace, self.task.cells
        return Trajectory(
            policy=self.policy,
            seed=self.seed,
            cost=episode.cost,
            penalty=episode.measures["penalty"],
            uncontrolled_cost=self.uncontrolled.cost,
            vehicles=episode.vehicles,
            is_untuned=self.is_untuned,
            cell_names=cells.names,
            action_names=self.task.actions.names,
            times=trace.steps * cells.time_step,
            volumes=trace.volumes,
            outflows=trace.outflows,
            actions=trace.actions,
            _run=self,
        )

    def _totals(self) -> TextTable:
        """Make the table of totals, with a column for each episode."""
        columns = {self.policy: self.episode}
        if self.uncontrolled is not self.episode:
            columns["no control"] = self.uncontrolled
        task, episodes = self.task, columns.values()
        rows = []

        def add_row(label: str, values: list[float], spec: str) -> None:
            rows.append([label, *(format(value, spec) for value in values)])

        def measured(name: str) -> list[float]:
            return [episode.measures[name] for episode in episodes]

        costs = [episode.cost for episode in episodes]
        whole_digits = len(f"{max(map(abs, costs)):.0f}")
        cost_spec = f"z,.{min(max(5 - whole_digits, 1), 4)}f"
        add_row(f"{task.cost_label} ({task.objective.unit})", costs, cost_spec)
        if task.objective.weights.overflow.any():
            add_row("of which penalty", measured("penalty"), cost_spec)
        for name, label in _VEHICLE_ROWS.items():
            add_row(label, [getattr(episode.vehicles, name) for episode in episodes], "z,.1f")
        for name, value in self.episode.further_measures().items():
            measure = MEASURES[name]
            if measure.heading and value is not None:
                label = f"{measure.heading} ({measure.unit})"
                add_row(label, measured(name), f",.{measure.decimals}f")
        add_row("worst blocking", [1 - factor for factor in measured("congestion_factor")], "z.0%")
        return TextTable(["", *columns], [rows], 1)

    def summary(self) -> tuple[str, TextTable, list[str]]:
        """Return a heading, the totals of both episodes, and sentences that explain them."""
        notes = [
            "Blocking is the share of the traffic bound for a cell that finds no room there. The "
            "worst is over all cells and times, and 0% means free flow throughout."
        ]
        if self.is_untuned:
            notes.append(
                f"{self.policy} is untuned for this task, and may do worse than no control. "
                "'ctm-gym tune' finds a rule's settings for a road, and 'ctm-gym train' a "
                f"network's. {UNTUNED_ADVICE}"
            )
        simulator = self.task.simulator
        where = f", in {describe_simulator(simulator.record())}" if simulator else ""
        return f"{self.task.scenario.name}, seed {self.seed}{where}", self._totals(), notes

    def __str__(self) -> str:
        heading, table, notes = self.summary()
        return "\n\n".join([paragraph(heading), table_text(*table), *map(paragraph, notes)])
