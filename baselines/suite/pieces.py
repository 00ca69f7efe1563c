"""Cut one policy's play on a task into pieces, which any worker can play in any order."""

import os
import time
from collections.abc import Collection, Iterator
from functools import partial
from typing import Any, NamedTuple

import pydantic

from ctm_gym import InputError
from ctm_gym.envs import padded
from ctm_gym.simulators import in_simulator
from ctm_gym.task import Task, build_task, watched_by

from ..errors import PolicyError
from ..evaluation.entrants import Entrant, build_entrants
from ..evaluation.episodes import Episode, play, play_batch
from ..evaluation.jobs import random_state_kept, seed_everything
from ..policies.interface import Policy
from ..policies.open_loop import Uncontrolled
from .definition import Definition
from .entries import SEES_TOO_MUCH, Keys, imported
from .terms import Terms

OWN, OUTER, METANET, I80 = "own", "outer", "metanet", "i80"
_EPISODES_IN_A_PIECE = 10


class Piece(NamedTuple):
    """Some episodes on one road: at a level, or in one of the tests beside the score."""

    road: str
    part: str
    seeds: range

    @property
    def key(self) -> str:
        """What its outcome is stored under."""
        return f"{self.part} {self.seeds[0]}"


class Outcome(pydantic.BaseModel):
    """What each episode of a piece gave. If the piece could not be played, `error` says why."""

    costs: list[float] = []
    uncontrolled: list[float] = []
    worst_ramp_waits: list[float] = []
    overflow_times: list[float] = []
    clipped: float = 0.0
    seconds: float = 0.0
    error: str | None = None


def pieces_of(suite: Definition, task: str, has_i80: bool) -> list[Piece]:
    """List a task's pieces. They never change, so neither do the batches that a policy plays."""
    pieces = []
    in_metanet = suite.seeds[: suite.metanet_episodes]
    for road, seeds in suite.shares(task):
        for first in range(0, len(seeds), _EPISODES_IN_A_PIECE):
            some = seeds[first : first + _EPISODES_IN_A_PIECE]
            pieces += [Piece(road, OWN, some), Piece(road, OUTER, some)]
            if transferred := range(some.start, min(some.stop, in_metanet.stop)):
                pieces.append(Piece(road, METANET, transferred))
    if has_i80 and suite.tasks[task].roads:  # only that task's policy is for any road
        pieces += [Piece(I80, I80, suite.seeds[k : k + 1]) for k in range(suite.i80_episodes)]
    return pieces


class Player:
    """One run of a contestant on one task.

    Attributes:
        entrant: the policy as it was last made for one of the task's roads.
    """

    def __init__(self, suite: Definition, task: str, label: str, keys: Keys, budget: int | None):
        if keys.get("wrappers"):
            raise InputError(
                f"{label}: wrappers get the true reward, the episode's seed and the environment, "
                "which the suite hides. Do their work in the policy's predict."
            )
        self._suite, self._task, self._label = suite, suite.tasks[task], label
        source = imported(keys["policy"])
        self._keys = keys | {"policy": source}
        # Names and Stable-Baselines3's models know their forms. All else gets those of the id.
        if not (isinstance(source, str | os.PathLike) or hasattr(source, "get_env")):
            self._keys.setdefault("observation", "local" if self._task.roads else "centred")
        self._budget = None if budget is None else 0  # all of it was for training
        self._making_seconds = 0.0  # that no piece has been charged with yet
        self.entrant = self._entrant(self._road(suite.shares(task)[0].road))

    def calls(self, pieces: Collection[Piece]) -> Iterator[partial[tuple[Piece, Outcome]]]:
        """Yield what plays each piece."""
        entrant = self.entrant
        for piece in pieces:
            road = self._road(piece.road)
            try:
                if entrant.nominal_task.scenario.name != road.scenario.name:
                    entrant = self._entrant(road)
            except InputError as error:
                if piece.part != I80:
                    raise
                yield partial(tuple, (piece, Outcome(error=str(error))))  # type: ignore[misc]
                continue
            level = self._task.levels(road)[piece.part == OUTER].task if piece.part != I80 else road
            level = in_simulator(level, "metanet" if piece.part == METANET else "ctm")
            is_plain_object = entrant.policy is self._keys["policy"]
            pads = self._task.roads and is_plain_object and entrant.record.observation == "local"
            terms = Terms(self._suite, self._budget)
            policy = _Watched(_Padded(entrant.policy) if pads else entrant.policy, terms)
            yield partial(_play, piece, entrant, policy, level, self._making_seconds)
            self._making_seconds = 0.0

    def _road(self, name: str) -> Task:
        return build_task(name, perturbation=self._suite.i80_perturbation if name == I80 else None)

    def _entrant(self, road: Task) -> Entrant:
        """Make the policy for a road's own perturbation, which hides the outer level from it."""
        terms = Terms(self._suite, self._budget)
        started = time.perf_counter()
        with watched_by(terms):
            (entrant,) = build_entrants(road, {self._label: self._keys}, cache=True)
        self._making_seconds = time.perf_counter() - started
        terms.check_kept(self._label)
        if entrant.record.observation is None:  # a model brings its environment's function along
            raise InputError(SEES_TOO_MUCH.format(self._label))
        return entrant


class _Padded(NamedTuple):
    """Gives a policy for any road the spaces of the environment that it was trained in."""

    inner: Policy

    def predict(self, observation: Any, *arguments: Any, **options: Any) -> tuple[Any, Any]:
        actions, state = self.inner.predict(padded(observation), *arguments, **options)
        return actions[..., : observation.shape[-2]], state


class _Watched(NamedTuple):
    """Holds a policy to its terms while it decides."""

    inner: Policy
    terms: Terms

    def predict(self, *arguments: Any, **options: Any) -> tuple[Any, Any]:
        with watched_by(self.terms):
            return self.inner.predict(*arguments, **options)


def _play(
    piece: Piece, entrant: Entrant, policy: _Watched, level: Task, making_seconds: float
) -> tuple[Piece, Outcome]:
    started, terms = time.perf_counter(), policy.terms
    try:
        with random_state_kept():
            episodes = _episodes(piece.seeds, entrant, policy, entrant.task(level))
    except (InputError, PolicyError) as error:
        terms.check_kept(entrant.label)
        if piece.part in (METANET, I80):
            return piece, Outcome(error=str(error))
        raise PolicyError(
            f"a policy that fails in an episode has no score. On {piece.road}: {error}"
        ) from error.__cause__
    terms.check_kept(entrant.label)
    seconds = making_seconds + time.perf_counter() - started
    uncontrolled = play_batch(level, Uncontrolled(level), piece.seeds)
    return piece, Outcome(
        costs=[episode.cost for episode in episodes],
        uncontrolled=[episode.cost for episode in uncontrolled],
        worst_ramp_waits=[episode.measures["worst_ramp_wait"] or 0.0 for episode in episodes],
        overflow_times=[episode.measures["overflow_time"] or 0.0 for episode in episodes],
        clipped=sum(episode.clipped for episode in episodes) / len(episodes),
        seconds=seconds,
    )


def _episodes(seeds: range, entrant: Entrant, policy: Policy, task: Task) -> list[Episode]:
    # The global generators get a seed that does not give away the episode's.
    seed_everything(entrant, seeds[0] % 1009)
    if entrant.takes_batches:
        return play_batch(task, policy, seeds)
    return [play(task, policy, seed, entrant.label) for seed in seeds]
