"""Run version 2 of the suite: train, play what is left to play, and score."""

import os
import time
import warnings
from collections import defaultdict
from contextlib import closing, nullcontext
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

import gymnasium

from ctm_gym import InputError, load_scenario
from ctm_gym.files import check_output, json_text, one_line, write_files
from ctm_gym.scenario import Floats
from ctm_gym.task import build_task, no_episodes_elsewhere, watched_by

from ..evaluation.episodes import clipping_doubts
from ..evaluation.workers import run_calls, user_objects_of
from ..policies.folder import SETTINGS
from ..policies.lookup import SB3
from ..records import refuse_other_run
from ..report.suite import report_files
from ..runtime.progress import progress_bar
from ..runtime.provenance import versions
from .definition import VERSION, Definition, anchors, definition
from .entries import Entries, Keys, check_same_costs, for_task
from .journal import Journal, Progress, fingerprint
from .pieces import I80, METANET, OUTER, OWN, Outcome, Piece, Player, pieces_of
from .result_file import (
    MODEL_FREE,
    RESULT,
    Elsewhere,
    Entry,
    Played,
    ResultFile,
    read_results,
    sealed,
)
from .results import SuiteResults
from .standings import standings
from .terms import TrainingTerms, outer_settings


class Where(NamedTuple):
    """The arguments of `run_suite` that change no result."""

    folder: Path | None
    workers: int
    scheduler: str | None
    overwrite: bool
    progress: bool


def run(entries: Entries, track: str, files: list[Path], where: Where) -> SuiteResults:
    """Score the entries, beside those of some result files and the references."""
    if track == MODEL_FREE and (entries.policies or not entries.trainer):
        raise InputError(
            "the model-free track takes a training function and no finished policy, as the suite "
            "must count the steps"
        )
    suite = definition()
    others = [(path, read_results(path, suite)) for path in files]
    own, contents = [], dict[str, str | bytes]()
    if entries.policies or entries.trainer:
        own = _Contest(suite, entries, track, where).finish()
        contents[RESULT] = sealed(ResultFile(versions=versions(), entries=own))
    elif where.folder:
        check_output(where.folder, folder=True, overwrite=where.overwrite)
    results = standings(suite, own, others)
    if where.folder:
        title = f"ctm-gym suite, version {VERSION}"
        contents |= report_files(title, results.scores, results.bound)
        contents["summary.json"] = json_text(results.as_dict())
        write_files({where.folder / name: content for name, content in contents.items()})
    return results


class _Contest:
    """Takes each entry through each task."""

    def __init__(self, suite: Definition, entries: Entries, track: str, where: Where) -> None:
        self._suite, self._entries, self._track, self._where = suite, entries, track, where
        self._budget = suite.budget if track == MODEL_FREE else None
        self._pieces = {task: pieces_of(suite, task, _has_i80()) for task in suite.tasks}
        self._uncontrolled = {task: costs[0] for task, costs in anchors(suite)[1].items()}
        self._journal = Journal(where.folder, entries, track, list(suite.tasks), where.overwrite)

    def finish(self) -> list[Entry]:
        """Do all that the journal lacks, and pool the runs of each method."""
        entries, folder = self._entries, self._where.folder
        if entries.trainer and self._journal.was_finished:
            raise InputError(
                f"{folder} holds a finished run, which 'ctm-gym suite {folder}' shows. To train "
                "again, pass --overwrite."
            )
        if entries.trainer and self._journal.progress:
            warnings.warn(
                f"This goes on with the run in {folder}. If anything that {entries.name} reads "
                "has changed since, pass --overwrite.",
                stacklevel=2,
            )
        methods = {label: keys.get("method", label) for label, keys in entries.policies.items()}
        methods |= dict.fromkeys(entries.run_labels, entries.name)
        # A given policy that does not fit some task is refused before any long work.
        players = {
            (label, task): self._player(label, task, for_task(keys, task))
            for label, keys in entries.policies.items()
            for task in self._suite.tasks
        }
        runs = defaultdict(list)
        remarks: dict[str, list[str]] = defaultdict(list)
        for label, method in methods.items():
            played = {}
            for task in self._suite.tasks:
                progress = self._complete(label, task, players.get((label, task)))
                played[task] = self._played(task, progress)
                remarks[str(method)] += _remarks(label, task, progress)
            runs[str(method)].append(played)
        return [
            Entry.model_validate(
                {"name": one_line(name), "track": self._track}
                | {"runs": runs[name], "remarks": remarks[name]}
            )
            for name in runs
        ]

    def _player(self, label: str, task: str, keys: Keys) -> Player:
        return Player(self._suite, task, label, keys, self._budget)

    def _complete(self, label: str, task: str, player: Player | None) -> Progress:
        by_task = self._journal.progress.setdefault(label, {})
        progress = by_task.setdefault(task, Progress())
        if player and not player.entrant.is_identified:
            self._check_plays_as_before(label, task, player, progress)
        if all(piece.key in progress.outcomes for piece in self._pieces[task]):
            return progress
        if player is None:
            if progress.policy and fingerprint(progress.policy) == progress.policy_sha256:
                keys = {"policy": progress.policy}
            else:  # the policy was lost with its process, so what it played no longer counts
                progress = by_task[task] = Progress()
                keys = self._train(label, task, progress)
            player = self._player(label, task, keys)
        self._describe(task, player, progress)
        self._play(f"{label} on {task}", task, player, progress)
        return progress

    def _check_plays_as_before(
        self, label: str, task: str, player: Player, progress: Progress
    ) -> None:
        """Play a stored piece again, as a user's code may read files that no hash covers."""
        stored = [piece for piece in self._pieces[task] if piece.key in progress.outcomes]
        calls = player.calls(stored[:1])
        for piece, outcome in run_calls(calls, user_objects_of(player.entrant), 1, None):
            if outcome.costs != progress.outcomes[piece.key].costs:
                refuse_other_run(self._where.folder, f"policy {label}")

    def _train(self, label: str, task: str, progress: Progress) -> Keys:
        terms = TrainingTerms(self._suite, task, self._budget)
        env = gymnasium.make(f"ctm_gym:{self._suite.tasks[task].id}")
        began_at = time.time()
        try:
            with watched_by(terms), no_episodes_elsewhere() if self._budget else nullcontext():
                keys = self._entries.trained(env, self._entries.run_labels.index(label), task)
        finally:
            terms.check_kept(f"{label}, on {task},")
        progress.steps, progress.training_seconds = terms.steps, time.time() - began_at
        source = keys["policy"]
        if isinstance(source, str | os.PathLike):
            if self._budget and not _was_written_since(os.fspath(source), began_at):
                raise InputError(
                    f"{label} returned {source}, which it has not just made. In the model-free "
                    "track, return an object, or a folder or model that this call has written."
                )
            if keys.keys() == {"policy", "method"}:
                progress.policy = os.fspath(source)
                progress.policy_sha256 = fingerprint(source)
        if self._budget and terms.steps < max(getattr(source, "num_timesteps", 0), 1):
            raise InputError(
                f"{label} has no score: the suite counted {terms.steps:,} steps on {task}, which "
                "cannot be all of its training. Train anew in each call, and in this process."
            )
        return keys

    def _describe(self, task: str, player: Player, progress: Progress) -> None:
        """Note what a policy's own record says of it."""
        entrant, outer = player.entrant, self._suite.tasks[task].outer
        if not entrant.record.weights_sha256:
            progress.settings = entrant.record.settings
        if self._budget is None and (steps := entrant.training.get("steps")):
            progress.steps = max(progress.steps or 0, steps)  # other processes' are not counted
            progress.training_seconds = progress.training_seconds or entrant.training["seconds"]
        trained, road = entrant.record.training_perturbation, entrant.nominal_task.scenario
        progress.remarks = [
            f"was made under more {name} than the task's own, which the suite holds out."
            for name in (outer_settings(trained, build_task(road), outer) if trained else ())
        ]

    def _play(self, title: str, task: str, player: Player, progress: Progress) -> None:
        pieces, where = self._pieces[task], self._where
        left = [piece for piece in pieces if piece.key not in progress.outcomes]
        user_objects = user_objects_of(player.entrant)
        outcomes = run_calls(player.calls(left), user_objects, where.workers, where.scheduler)
        try:
            with (
                progress_bar(title, len(pieces), where.progress) as advance,
                closing(outcomes),
                warnings.catch_warnings(),
            ):
                warnings.filterwarnings("ignore", module="ctm_")  # the first road has given them
                advance(len(pieces) - len(left))
                self._journal.save()
                for piece, outcome in outcomes:
                    self._check_installation(task, piece, outcome)
                    progress.outcomes[piece.key] = outcome
                    self._journal.save(at_once=False)
                    advance(1)
        finally:
            self._journal.save()

    def _check_installation(self, task: str, piece: Piece, outcome: Outcome) -> None:
        if piece.part in (OWN, OUTER):
            stored: Floats = self._uncontrolled[task][int(piece.part == OUTER)]
            episodes = [seed - self._suite.seed for seed in piece.seeds]
            check_same_costs(piece.road, outcome.uncontrolled, stored[episodes])

    def _played(self, task: str, progress: Progress) -> Played:
        parts = defaultdict(list)
        for piece in self._pieces[task]:
            parts[piece.part].append(progress.outcomes[piece.key])
        scored = parts[OWN] + parts[OUTER]
        return Played(
            settings=progress.settings,
            steps=progress.steps,
            training_seconds=progress.training_seconds and round(progress.training_seconds, 1),
            playing_seconds=round(sum(outcome.seconds for outcome in scored), 1),
            costs=[_joined(parts[level], "costs") for level in (OWN, OUTER)],
            worst_ramp_wait=round(fmean(_joined(scored, "worst_ramp_waits")), 2),
            overflow_time=round(fmean(_joined(scored, "overflow_times")), 2),
            metanet=_elsewhere(parts[METANET]),
            i80=_elsewhere(parts[I80]),
        )


def _has_i80() -> bool:
    try:
        load_scenario(I80)
    except InputError:
        return False
    return not Path(I80).is_file()  # which would be some other road


def _was_written_since(source: str, moment: float) -> bool:
    path = Path(source.removeprefix(SB3)).expanduser()
    files = (path / SETTINGS, Path(f"{path}.zip"), path)
    # Some file systems round times to two seconds.
    return any(file.is_file() and file.stat().st_mtime > moment - 2 for file in files)


def _joined(outcomes: list[Outcome], name: str) -> list[float]:
    return [float(f"{value:.9g}") for outcome in outcomes for value in getattr(outcome, name)]


def _elsewhere(outcomes: list[Outcome]) -> Elsewhere | None:
    if not outcomes or any(outcome.error for outcome in outcomes):
        return None
    costs, uncontrolled = _joined(outcomes, "costs"), _joined(outcomes, "uncontrolled")
    return Elsewhere(costs=costs, uncontrolled=uncontrolled)


def _remarks(label: str, task: str, progress: Progress) -> list[str]:
    """Say how a run's terms differed from the references', and warn of any test that it missed."""
    outcomes = progress.outcomes
    failures = {key.split()[0]: each.error for key, each in outcomes.items() if each.error}
    for part, error in failures.items():
        warnings.warn(f"{label} has no figure for {part} beside its score: {error}", stacklevel=2)
    doubts = [f"{label} {remark}" for remark in progress.remarks]
    doubts += clipping_doubts(label, fmean(each.clipped for each in outcomes.values()))
    return [one_line(f"On {task}: {doubt}") for doubt in doubts]
