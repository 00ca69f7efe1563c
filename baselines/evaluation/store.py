"""Keep finished jobs in a benchmark's folder, so that an interrupted run can resume."""

import json
import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from ctm_gym import InputError

from .jobs import Job, Outcome

NAME = "progress.sqlite"
_WHERE = "WHERE who = ? AND level = ? AND seed = ?"


class Store:
    """A table of job outcomes. SQLite keeps it intact if the run is killed or the disk is full."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection

    def claim(self, identity: Mapping[str, Any], anew: bool) -> str | None:
        """Assign the store to the experiment `identity`; with `anew`, empty it first.

        If it already belongs to a different experiment, return the first key that differs.
        """
        with self._connection as database:
            database.execute("BEGIN EXCLUSIVE")
            if anew:
                database.execute("DROP TABLE IF EXISTS identity")
                database.execute("DROP TABLE IF EXISTS outcomes")
            database.execute("CREATE TABLE IF NOT EXISTS identity (content TEXT)")
            database.execute(
                "CREATE TABLE IF NOT EXISTS outcomes (who INT, level INT, seed INT, content TEXT, "
                "trace BLOB, PRIMARY KEY (who, level, seed))"
            )
            text, found = (
                json.dumps(identity),
                database.execute("SELECT * FROM identity").fetchone(),
            )
            if found is None:
                database.execute("INSERT INTO identity VALUES (?)", (text,))
                return None
        # Compare as text, because order matters: jobs are stored by index, and mappings in a
        # different order would compare equal.
        earlier, now = json.loads(found[0]), json.loads(text)
        # A difference in the task is named by its part.
        earlier, now = (each.get("task", {}) | each for each in (earlier, now))
        return next((key for key in now if repr(earlier.get(key)) != repr(now[key])), None)

    def add(self, outcomes: list[Outcome]) -> None:
        """Store outcomes in one transaction."""
        rows = [(*each.job, json.dumps(each.values), each.trace) for each in outcomes]
        with self._connection as database:
            database.executemany("INSERT OR REPLACE INTO outcomes VALUES (?, ?, ?, ?, ?)", rows)

    def values(self, job: Job) -> dict[str, Any]:
        """A job's stored results, or an empty dict if it has not run."""
        found = self._connection.execute(f"SELECT content FROM outcomes {_WHERE}", job).fetchone()
        return dict(json.loads(found[0])) if found else {}

    def is_done(self, job: Job) -> bool:
        """Whether a job has finished without an error."""
        return "cost" in self.values(job)

    def trace(self, job: Job) -> bytes | None:
        """A job's trace, if it has one."""
        found = self._connection.execute(f"SELECT trace FROM outcomes {_WHERE}", job).fetchone()
        return found[0] if found else None


@contextmanager
def open_store(folder: Path | None) -> Iterator[Store]:
    """Open the store in `folder` with an exclusive lock, or a temporary one if it is None."""
    path = folder and folder / NAME
    try:
        if folder:
            folder.mkdir(parents=True, exist_ok=True)
        with closing(sqlite3.connect(path or "", timeout=0)) as connection:
            connection.execute("PRAGMA locking_mode = EXCLUSIVE")
            connection.execute("PRAGMA cache_size = -500")
            yield Store(connection)
    except sqlite3.Error as error:
        if getattr(error, "sqlite_errorname", "") == "SQLITE_BUSY":
            raise InputError(f"another run is writing to {folder}") from None
        if isinstance(error, sqlite3.OperationalError):
            raise OSError(
                f"cannot write {path or 'a temporary file'}: {error}. What was stored is safe, and "
                "the same command resumes from there."
            ) from None
        raise InputError(f"{path} is damaged ({error}). Delete it to start again.") from None
