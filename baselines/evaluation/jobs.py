"""The work of a benchmark, in pieces that any worker can do in any order."""

import io
import random
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..errors import PolicyError, SolverError
from ..planning.plan import hindsight
from .entrants import Entrant
from .episodes import Trace, play
from .levels import Level

HINDSIGHT, NO_CONTROL = -1, -2
"""The numbers of the two references. Entrants count from 0."""


class Job(NamedTuple):
    """An entrant or a reference in one episode."""

    who: int
    level: int
    seed: int


class Outcome(NamedTuple):
    """The result of a job."""

    job: Job
    values: dict[str, Any]
    trace: bytes | None
    seconds: float


@dataclass(frozen=True)
class Study:
    """Everything that a worker needs in order to do any job of a benchmark."""

    levels: list[Level]
    entrants: dict[int, Entrant]
    seeds: range
    cache: bool

    def representative(self, job: Job) -> Job:
        """Return the job whose result stands for this one: if nothing is random, the first seed."""
        alike = not self.levels[job.level].is_random
        if alike and job.who != HINDSIGHT:
            entrant = self.entrants[job.who]
            alike = entrant.is_deterministic and entrant.nominal_task.scenario.detectors is None
        return job._replace(seed=self.seeds[0]) if alike else job

    def run(self, jobs: list[Job]) -> list[Outcome]:
        """Run the jobs, and leave the global random generators as they were."""
        with _random_state_kept():
            return [self._run(job) for job in jobs]

    def _run(self, job: Job) -> Outcome:
        level, started, trace = self.levels[job.level], time.perf_counter(), None
        if job.who == HINDSIGHT:
            try:
                values = hindsight(level.task, job.seed, self.cache)._asdict()
            except SolverError as error:
                raise SolverError(
                    f"hindsight for {level.label}, seed {job.seed}: {error}"
                ) from None
        else:
            values, trace = self._play(job)
        return Outcome(job, values, trace, time.perf_counter() - started)

    def _play(self, job: Job) -> tuple[dict[str, Any], bytes | None]:
        entrant = self.entrants[job.who]
        if not entrant.is_deterministic:
            seed_everything(entrant, job.seed)
        task = entrant.task(self.levels[job.level].task)
        shown = job.who >= 0 and (job.level, job.seed) == (len(self.levels) - 1, self.seeds[0])
        try:
            episode = play(task, entrant.policy, job.seed, entrant.label, shown, entrant.wrappers)
        except PolicyError as error:
            return {"error": str(error)}, None
        values = {
            key: value for key, value in vars(episode).items() if key not in ("vehicles", "trace")
        }
        values["remaining"] = episode.vehicles.remaining
        if episode.trace is None:
            return values, None
        packed = io.BytesIO()
        np.savez_compressed(packed, *(part.astype(np.float32) for part in episode.trace))
        return values, packed.getvalue()


def unpack_trace(packed: bytes) -> Trace:
    """Read the trace that is stored with an outcome."""
    with np.load(io.BytesIO(packed), allow_pickle=False) as arrays:
        return Trace(*arrays.values())


def seed_everything(entrant: Entrant, seed: int) -> None:
    """Make a user's policy draw the same numbers on any worker."""
    if entrant.env is not None:
        entrant.env.action_space.seed(seed)
    random.seed(seed)
    np.random.seed(seed % 2**32)  # noqa: NPY002 (the global generator is the one in question)
    if torch := sys.modules.get("torch"):
        torch.default_generator.manual_seed(seed % 2**63)


@contextmanager
def _random_state_kept() -> Iterator[None]:
    torch = sys.modules.get("torch")
    before = random.getstate(), np.random.get_state(), torch and torch.get_rng_state()  # noqa: NPY002
    try:
        yield
    finally:
        random.setstate(before[0])
        np.random.set_state(before[1])  # noqa: NPY002
        if torch:
            torch.set_rng_state(before[2])
