"""The work of a benchmark, in pieces that any worker can do in any order."""

import random
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import groupby
from typing import Any, NamedTuple, Protocol

import numpy as np

from ctm_gym import InputError
from ctm_gym.task import Action, Simulator, Task

from ..errors import PolicyError, SolverError
from ..planning.bracket import best_found_cost
from ..planning.plan import hindsight, hindsight_with_traffic
from .entrants import Entrant
from .episodes import Episode, actions_played, play, play_batch
from .levels import Level
from .traces import Trace

HINDSIGHT, NO_CONTROL, BEST_FOUND = -1, -2, -3
"""The numbers of the references. Entrants count from 0."""

_LARGEST_BATCH = 512  # episodes
_BATCH_CELLS = 1_000_000  # cells × episodes
_TRACED_CELLS = 5_000_000  # cells × steps × episodes
_BRACKET_STARTS = 2  # policies, beside the plan


class Job(NamedTuple):
    """An entrant or a reference in one episode."""

    who: int  # the number of the entrant or the reference
    level: int  # an index into the study's levels
    seed: int


class Outcome(NamedTuple):
    """The result of a job."""

    job: Job
    values: dict[str, Any]
    trace: bytes | None
    seconds: float


class MetricTaker(Protocol):
    """Takes a user's metrics of a traced episode."""

    functions: Mapping[str, Any]

    def __call__(
        self, entrant: Entrant, task: Task, seed: int, episode: Episode, uncontrolled: Episode
    ) -> dict[str, float]: ...


@dataclass(frozen=True)
class Study:
    """Everything that a worker needs in order to do any job of a benchmark."""

    levels: list[Level]
    entrants: dict[int, Entrant]
    seeds: range
    cache: bool
    hindsight_episodes: int
    hindsight_gap: float | None
    bracket_episodes: int
    metrics: MetricTaker | None = None

    @property
    def simulator(self) -> Simulator | None:
        """What moves the traffic, if the Cell Transmission Model does not."""
        return self.levels[0].task.simulator

    @property
    def _is_microscopic(self) -> bool:
        return self.levels[0].task.is_microscopic

    @property
    def metric_functions(self) -> Mapping[str, Any]:
        """The user's metrics, by name."""
        return self.metrics.functions if self.metrics else {}

    @property
    def contestants(self) -> dict[int, Entrant]:
        """The entrants that the user named, which leaves out the reference without control."""
        return {who: entrant for who, entrant in self.entrants.items() if who != NO_CONTROL}

    def seeds_of(self, who: int) -> range:
        """Return the seeds that an entrant or a reference plays."""
        if who == HINDSIGHT:
            return self.seeds[: self.hindsight_episodes]
        if who == BEST_FOUND:
            return self.seeds[: self.bracket_episodes]
        return self.seeds[: self.entrants[who].record.episodes]

    def jobs(self) -> Iterator[Job]:
        """Yield every distinct job."""
        for who in (*self.entrants, HINDSIGHT, BEST_FOUND):
            if self._player(who) != who:
                continue
            seeds = self.seeds_of(who)
            for level in range(len(self.levels)):
                distinct = seeds[:1] if self._all_alike(who, level) else seeds
                yield from (Job(who, level, seed) for seed in distinct)

    def _player(self, who: int) -> int:
        """Return who plays for `who`. SUMO is too slow to play without control twice."""
        if who != NO_CONTROL or not self._is_microscopic:
            return who
        return next(
            other
            for other, entrant in self.entrants.items()
            if entrant.record.is_uncontrolled
            and entrant.has_common_actuators
            and self.seeds_of(other) == self.seeds
        )

    def representative(self, job: Job) -> Job:
        """Return the job whose result stands for this one: if nothing is random, the first seed."""
        job = job._replace(who=self._player(job.who))
        return job._replace(seed=self.seeds[0]) if self._all_alike(job.who, job.level) else job

    def _all_alike(self, who: int, level: int) -> bool:
        """Whether every seed gives the same result."""
        if self._is_microscopic or self.levels[level].is_random:
            return False
        if who not in self.entrants:
            return True
        entrant = self.entrants[who]
        return entrant.is_identified and entrant.nominal_task.scenario.detectors is None

    def runs_user_code(self, job: Job) -> bool:
        """Whether a job's result depends on code that can change without showing it."""
        has_custom_cost = self.levels[0].task.objective.custom is not None
        if has_custom_cost or job.who < 0:
            return has_custom_cost
        return self.metrics is not None or not self.entrants[job.who].is_identified

    def batch_key(self, job: Job) -> tuple[int, int, int] | None:
        """Name the batch that a job is played in, which depends on nothing but the study.

        The first seed is played alone, which gives the time of a single decision.
        """
        place = job.seed - self.seeds[0]
        takes_batches = job.who in self.entrants and self.entrants[job.who].takes_batches
        if not takes_batches or place == 0 or self._is_microscopic:
            return None
        cells = self.levels[0].task.cells
        size = min(_LARGEST_BATCH, 1 + _BATCH_CELLS // cells.count)
        if self.metrics is not None:
            size = min(size, 1 + _TRACED_CELLS // (cells.count * cells.steps))
        return job.who, job.level, place // size

    def with_whole_batches(self, jobs: list[Job]) -> list[Job]:
        """Add the rest of each batch that runs a user's code, whose random draws depend on it."""
        batches = {self.batch_key(job) for job in jobs if self.runs_user_code(job)} - {None}
        if not batches:
            return jobs
        wanted = set(jobs)
        return [job for job in self.jobs() if job in wanted or self.batch_key(job) in batches]

    def on_common_terms(self) -> list[int]:
        """List the entrants whose actions are all open to a policy with the task's actuators."""
        return [who for who, entrant in self.entrants.items() if entrant.has_common_actuators]

    def run(self, jobs: list[Job]) -> list[Outcome]:
        """Run the jobs, and leave the global random generators as they were."""
        outcomes: list[Outcome] = []
        if self.simulator:
            self.simulator.check_ready()
        with random_state_kept():
            for key, group in groupby(jobs, self.batch_key):
                members = list(group)
                outcomes += map(self._run, members) if key is None else self._run_batch(members)
        return outcomes

    def _run_batch(self, jobs: list[Job]) -> list[Outcome]:
        started = time.perf_counter()
        entrant = self.entrants[jobs[0].who]
        seed_everything(entrant, jobs[0].seed)
        task = entrant.task(self.levels[jobs[0].level].task)
        seeds, is_traced = [job.seed for job in jobs], self._takes_metrics(jobs[0])
        try:
            episodes = play_batch(task, entrant.policy_under(task), seeds, traced=is_traced)
        except (InputError, PolicyError):  # played alone, only the episodes at fault fail
            return [self._run(job) for job in jobs]
        values = self._values(jobs, task, episodes)
        seconds = (time.perf_counter() - started) / len(jobs)
        return [Outcome(job, each, None, seconds) for job, each in zip(jobs, values, strict=True)]

    def _takes_metrics(self, job: Job) -> bool:
        return self.metrics is not None and job.who != NO_CONTROL

    def _values(self, jobs: list[Job], task: Task, episodes: list[Episode]) -> list[dict[str, Any]]:
        """Return what is stored of the episodes of one entrant at one level."""
        values = [
            {
                **episode.measures,
                "ramps": episode.ramps,
                "clipped": episode.clipped,
                "seconds_per_decision": episode.seconds_per_decision,
            }
            for episode in episodes
        ]
        if self.metrics is None or not self._takes_metrics(jobs[0]):
            return values
        entrant, seeds = self.entrants[jobs[0].who], [job.seed for job in jobs]
        references = self._without_control(jobs[0].level, seeds)
        for row, seed in enumerate(seeds):
            values[row]["metrics"] = self.metrics(
                entrant, task, seed, episodes[row], references[row]
            )
        return values

    def _without_control(self, level: int, seeds: list[int]) -> list[Episode]:
        """Play episodes once more without control, for the `uncontrolled_cost` of a trajectory."""
        reference = self.entrants[NO_CONTROL]
        task = reference.task(self.levels[level].task)
        if not self._is_microscopic:
            return play_batch(task, reference.policy, seeds)
        return [play(task, reference.policy, seed, reference.label) for seed in seeds]

    def _run(self, job: Job) -> Outcome:
        started = time.perf_counter()
        level = self.levels[job.level]
        trace = None
        if job.who == HINDSIGHT:
            try:
                values, trace = self._solve(job)
            except SolverError as error:
                message = f"hindsight for {level.label}, seed {job.seed}: {error}"
                raise SolverError(message) from None
        elif job.who == BEST_FOUND:
            starts = self._best_actions(level.task, job.seed)
            values = {"cost": best_found_cost(level.task, job.seed, starts)}
        else:
            values, trace = self._play(job)
        return Outcome(job, values, trace, time.perf_counter() - started)

    def _solve(self, job: Job) -> tuple[dict[str, Any], bytes | None]:
        arguments = self.levels[job.level].task, job.seed, self.cache, self.hindsight_gap
        if not self.is_shown(job):
            return hindsight(*arguments)._asdict(), None
        optimum, volumes, outflows = hindsight_with_traffic(*arguments)
        steps = np.arange(len(outflows), dtype=np.float64)
        no_actions = np.zeros((len(outflows), 0), np.float32)
        return optimum._asdict(), Trace(steps, volumes[: len(steps)], no_actions, outflows).packed()

    def _best_actions(self, level: Task, seed: int) -> list[Action]:
        """Return the actions of the quick built-in and trained policies that do best on a seed."""
        rivals = [self.entrants[who] for who in self.on_common_terms()]
        played = [
            actions_played(rival.task(level), rival.policy_under(level), seed)
            for rival in rivals
            if rival.takes_batches and rival.is_identified
        ]
        played.sort(key=lambda cost_and_actions: cost_and_actions[0])
        return [actions for _, actions in played[:_BRACKET_STARTS]]

    def _play(self, job: Job) -> tuple[dict[str, Any], bytes | None]:
        entrant = self.entrants[job.who]
        if not entrant.is_identified:
            seed_everything(entrant, job.seed)
        task = entrant.task(self.levels[job.level].task)
        is_drawn = job.who != NO_CONTROL and self.is_shown(job)
        traced = is_drawn or self._takes_metrics(job)
        policy = entrant.policy_under(task)
        try:
            episode = play(task, policy, job.seed, entrant.label, traced, entrant.wrappers)
        except PolicyError as error:
            return {"error": str(error)}, None
        (values,) = self._values([job], task, [episode])
        return values, episode.trace.packed() if is_drawn and episode.trace else None

    def is_shown(self, job: Job) -> bool:
        """Whether a job's episode is the one that the report draws."""
        return (job.level, job.seed) == (len(self.levels) - 1, self.seeds[0])


def seed_everything(entrant: Entrant, seed: int) -> None:
    """Make a user's policy draw the same numbers on any worker."""
    if entrant.env is not None:
        entrant.env.action_space.seed(seed)
    random.seed(seed)
    np.random.seed(seed % 2**32)  # noqa: NPY002 (the global generator is the one in question)
    if torch := sys.modules.get("torch"):
        torch.default_generator.manual_seed(seed % 2**63)


@contextmanager
def random_state_kept() -> Iterator[None]:
    """Leave the global random generators as they were."""
    torch = sys.modules.get("torch")
    python_state = random.getstate()
    numpy_state = np.random.get_state()  # noqa: NPY002
    torch_state = torch.get_rng_state() if torch else None
    try:
        yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)  # noqa: NPY002
        if torch:
            torch.set_rng_state(torch_state)
