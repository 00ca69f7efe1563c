"""Keep solved programs on disk, under a hash of all that determines them."""

import hashlib
import io
import re
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

import ctm_gym
from ctm_gym import InputError
from ctm_gym.files import write_files
from ctm_gym.storage import CACHE_VARIABLE, cache_folder
from ctm_gym.task import identity_of, referee

from ..program.solution import Problem
from ..runtime.provenance import versions

Entry = Mapping[str, Any]


def entries() -> list[Path]:
    """List the files that the cache wrote. Nothing else in its folder is ever touched."""
    home = cache_folder()
    archives = home.glob("*.npz") if home else ()
    return [path for path in archives if re.fullmatch(r"[0-9a-f]{64}", path.stem)]


def clear() -> None:
    """Delete every entry."""
    for path in entries():
        path.unlink(missing_ok=True)


def cached(problem: Problem, what: str, compute: Callable[[], Entry], use: bool) -> Entry:
    """Return the stored entry for `what` of `problem`, or else compute and store it.

    Workers that miss together both solve, and the last whole file to arrive stays.
    """
    referee().on_model("the optimum")
    home = cache_folder()
    if not use or home is None or problem.task.objective.custom is not None:  # code has no hash
        return compute()
    path = home / f"{_key(problem, what)}.npz"
    # Whatever is wrong with a file, it is a miss. The archive's checksums show any damage.
    with suppress(Exception), np.load(io.BytesIO(path.read_bytes()), allow_pickle=False) as stored:
        return {name: array if array.ndim else array.item() for name, array in stored.items()}
    entry = compute()
    data = io.BytesIO()
    np.savez(data, **entry)
    try:
        write_files({path: data.getvalue()})
    except InputError:
        warnings.warn(
            f"Solutions cannot be cached in {home}. Set {CACHE_VARIABLE} to a folder, or to off.",
            stacklevel=1,
        )
    return entry


def _key(problem: Problem, what: str) -> str:
    # The episode's conditions stand in for the perturbation. Shaping changes the cost's weights.
    task = identity_of(problem.task).digest("road", "traffic", "actuators", "cost")
    digest = hashlib.sha256(_code_digest() + repr((what, task, problem.supply_margin)).encode())
    for array in (*problem.conditions, *problem.task.objective.weights):
        digest.update(array.tobytes())
    return digest.hexdigest()


def source_files() -> list[Path]:
    """List the source files on which a cached answer can depend."""
    gym = Path(ctm_gym.__file__).parent
    baselines = Path(__file__).parents[1]
    packages = [gym / name for name in ("scenario", "model", "task")]
    packages += [baselines / name for name in ("episodes", "program", "planning")]
    return [path for package in packages for path in sorted(package.rglob("*.py"))]


@cache
def _code_digest() -> bytes:
    """Hash the code and the packages that solve, so that no answer outlives a change to them."""
    digest = hashlib.sha256(repr(versions()).encode())
    for path in source_files():
        digest.update(path.read_bytes())
    return digest.digest()
