"""Keep solved programs on disk, under a hash of all that determines them."""

import hashlib
import io
import os
import re
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import platformdirs

import ctm_gym
from ctm_gym import InputError
from ctm_gym.files import write_files

from ..fingerprint import fingerprint
from ..program.solution import Problem
from ..provenance import versions

VARIABLE = "CTM_GYM_CACHE"
Entry = Mapping[str, Any]


def folder() -> Path | None:
    """Where entries are kept, or None if the cache is switched off."""
    chosen = os.environ.get(VARIABLE, "").strip()
    if chosen.lower() in ("off", "0", "false", "no"):
        return None
    return Path(chosen).expanduser() if chosen else platformdirs.user_cache_path("ctm-gym")


def entries() -> list[Path]:
    """The cache's own files; nothing else in its folder is ever touched."""
    home = folder()
    found = home.glob("*.npz") if home else ()
    return [path for path in found if re.fullmatch(r"[0-9a-f]{64}", path.stem)]


def clear() -> None:
    """Delete every entry."""
    for path in entries():
        path.unlink(missing_ok=True)


def cached(problem: Problem, what: str, compute: Callable[[], Entry], use: bool) -> Entry:
    """The stored entry for `what` of `problem`, or else a new one, which is then stored.

    Workers that miss together both solve, and the last whole file to arrive stays.
    """
    home = folder()
    if not use or home is None or problem.task.objective.own is not None:  # code has no hash
        return compute()
    path = home / f"{_key(problem, what)}.npz"
    # Whatever is wrong with a file, it is a miss. The archive's checksums show any damage.
    with suppress(Exception), np.load(io.BytesIO(path.read_bytes()), allow_pickle=False) as stored:
        return {name: array if array.ndim else array.item() for name, array in stored.items()}
    entry, data = compute(), io.BytesIO()
    np.savez(data, **entry)
    try:
        write_files({path: data.getvalue()})
    except InputError:
        warnings.warn(
            f"Solutions cannot be cached in {home}. Set {VARIABLE} to another folder, or to off.",
            stacklevel=1,
        )
    return entry


def _key(problem: Problem, what: str) -> str:
    task = problem.task
    operation = task.actuator_map, task.steps_per_action, task.operating_limits
    parts = what, task.cells, operation, task.junctions, task.objective.weights, *problem[1:]
    return fingerprint(_code(), *parts)


@cache
def _code() -> bytes:
    """A hash of the code and packages that solve, so that no answer outlives a change to them."""
    package = Path(ctm_gym.__file__).parent
    digest = hashlib.sha256(repr(versions()).encode())
    for home in (
        package / "model",
        package / "task",
        Path(__file__).parent,
        Path(__file__).parents[1] / "program",
    ):
        for path in sorted(home.rglob("*.py")):
            digest.update(path.read_bytes())
    return digest.digest()
