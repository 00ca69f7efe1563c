"""What a run of version 2 has done so far, from which it resumes."""

import hashlib
import inspect
import os
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import cloudpickle
import pydantic

from ctm_gym.files import check_output, write_files

from ..evaluation.workers import user_modules
from ..policies.lookup import SB3
from ..records import first_difference, refuse_other_run
from ..runtime.provenance import versions
from .definition import VERSION
from .entries import Entries, for_task, imported
from .pieces import Outcome
from .result_file import FORMAT, PROGRESS, RESULT, sealed, unsealed

_OUTPUTS = (RESULT, "summary.json", "report.html", "profile.png", "table.md")
_SECONDS_BETWEEN_SAVES = 5.0


class Progress(pydantic.BaseModel):
    """One run on one task.

    Attributes:
        policy: what the training function returned, if that was a name or a path.
        policy_sha256: the hash of that, with its files.
    """

    policy: str | None = None
    policy_sha256: str | None = None
    settings: str | None = None
    steps: int | None = None
    training_seconds: float | None = None
    remarks: list[str] = []
    outcomes: dict[str, Outcome] = {}


class _Contents(pydantic.BaseModel):
    format: int = FORMAT
    suite: int = VERSION
    identity: dict[str, Any]  # all that the progress depends on
    progress: dict[str, dict[str, Progress]] = {}


class Journal:
    """Goes on with the file in a folder, if that is of the same entries, or else begins one.

    Attributes:
        progress: by label and task.
        was_finished: whether the folder held a whole run of these entries already.
    """

    def __init__(
        self, folder: Path | None, entries: Entries, track: str, tasks: list[str], overwrite: bool
    ) -> None:
        self._path, self._saved_at = folder and folder / PROGRESS, 0.0
        identity = _identity(entries, track, tasks) if folder else {}
        self._contents = _Contents(identity=identity)
        self.was_finished, self._outdated = False, []
        if self._path and self._path.exists() and not overwrite:
            self.was_finished = self._path.with_name(RESULT).exists()
            document = unsealed(self._path)
            with document.located_errors():
                self._contents = _Contents.model_validate(document.data)
            refuse_other_run(folder, first_difference(self._contents.identity, identity))
        elif folder:
            check_output(folder, folder=True, overwrite=overwrite)
            self._outdated = [folder / name for name in _OUTPUTS]
        self.progress = self._contents.progress

    def save(self, at_once: bool = True) -> None:
        """Write the file, or without `at_once` only if that has not been done just now."""
        if self._path and (at_once or time.monotonic() > self._saved_at + _SECONDS_BETWEEN_SAVES):
            while self._outdated:
                self._outdated.pop().unlink(missing_ok=True)
            write_files({self._path: sealed(self._contents)})
            self._saved_at = time.monotonic()


def _identity(entries: Entries, track: str, tasks: list[str]) -> dict[str, Any]:
    """Describe a run, under the names that an error should give."""
    identity = {
        "list of policies": [*entries.policies, *entries.run_labels],
        "track": track,
        "version of a package": versions(),
        "training function": entries.trainer and fingerprint(entries.trainer),
    }
    for label, keys in entries.policies.items():
        by_task = [item for task in tasks for item in sorted(for_task(keys, task).items())]
        identity[f"policy {label}"] = [fingerprint(value) for _, value in by_task]
    return identity


def fingerprint(thing: object) -> str:
    """Hash a policy or a function, with the files that it names or is defined in."""
    digest = hashlib.sha256()
    for part in _contents(thing):
        digest.update(part)
    return digest.hexdigest()


def _contents(thing: Any) -> Iterator[bytes]:
    if isinstance(thing, str | os.PathLike):
        text = os.fspath(thing)
        yield text.encode(errors="backslashreplace")
        path = Path(text.removeprefix(SB3)).expanduser()
        with suppress(OSError, ValueError):  # the text need not be a path
            files = sorted(path.iterdir()) if path.is_dir() else [path, Path(f"{path}.zip")]
            yield from (file.read_bytes() for file in files if file.is_file())
        thing = imported(text)
        if isinstance(thing, str):
            return
    defined = thing if inspect.isroutine(thing) or inspect.isclass(thing) else type(thing)
    for module in sorted(user_modules([defined]), key=lambda each: each.__name__):
        yield Path(str(module.__file__)).read_bytes()
    with suppress(OSError, TypeError):  # a notebook's cell has no file
        yield Path(inspect.getfile(defined)).read_bytes()
        if inspect.isclass(thing) or (inspect.isfunction(thing) and not thing.__closure__):
            yield repr([thing.__qualname__, *_plain_values(thing)]).encode()
            return
    try:
        yield cloudpickle.dumps(thing)
    except Exception:  # then nothing shows that it is the same next time
        yield os.urandom(16)


def _plain_values(thing: Any) -> list[object]:
    """List the numbers and texts among a function's defaults and the globals that it names."""
    if inspect.isclass(thing):
        return []
    values = [*(thing.__defaults__ or ()), *(thing.__kwdefaults__ or {}).values()]
    values += [thing.__globals__.get(name) for name in thing.__code__.co_names]
    return [value for value in values if isinstance(value, int | float | str)]
