"""Let a contest watch what a contestant does with the model, in whichever environment.

This keeps honest entries to their terms. It is no sandbox, as the contestant runs in this process.
"""

import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from ..errors import InputError

_COUNTING = "CTM_GYM_COUNTING"  # tells child processes of a folder that exists while a count runs


class Referee:
    """Is told of every use of the model, and may refuse it. This one allows everything."""

    def on_episodes(self, task: Any, seeds: Iterable[int]) -> None:
        """Hear that episodes of a task are about to be drawn."""

    def on_steps(self, count: int) -> None:
        """Hear that `count` episodes are about to take an action each."""

    def on_model(self, what: str) -> None:
        """Hear that something is about to be used which no environment gives, such as gradients."""


class _InChildProcess(Referee):
    def on_episodes(self, task: Any, seeds: Iterable[int]) -> None:
        if os.path.isdir(os.environ.get(_COUNTING, "")):  # noqa: PTH112 (the text may be empty)
            raise InputError(
                "steps in another process cannot be counted. Use a vector environment in one "
                "process, such as ctm_baselines.CTMVecEnv, which is faster too."
            )


_referees = [_InChildProcess() if _COUNTING in os.environ else Referee()]


def referee() -> Referee:
    """Return the one that watches this process now."""
    return _referees[-1]


@contextmanager
def watched_by(watcher: Referee) -> Iterator[None]:
    """Have all threads of this process watched."""
    _referees.append(watcher)
    try:
        yield
    finally:
        _referees.remove(watcher)


@contextmanager
def no_episodes_elsewhere() -> Iterator[None]:
    """Refuse episodes in the processes that are started meanwhile."""
    with tempfile.TemporaryDirectory() as folder:
        os.environ[_COUNTING] = folder
        try:
            yield
        finally:
            del os.environ[_COUNTING]


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _referees.append(_InChildProcess()))
