"""Estimate whether a solve will fit into memory."""

from contextlib import suppress
from pathlib import Path

import psutil

from ctm_gym.task import Task

# Bytes for each cell in each step, measured on corridors and rounded up.
_OWN, _GENERAL = 2_000, 12_000


def needed(task: Task, solver: str) -> float:
    """An estimate of the bytes that `solver` needs. A mesh of roads can need many more."""
    return float(task.cells.count * task.cells.steps * (_OWN if solver == "riccati" else _GENERAL))


def available() -> float:
    """The machine's free memory, or the limit of a container or batch job if that is less."""
    limits = [float(psutil.virtual_memory().available)]
    with suppress(OSError):
        group = Path(Path("/proc/self/cgroup").read_text("utf-8").strip().rpartition(":/")[2])
        for folder in (group, *group.parents):
            with suppress(OSError, ValueError):
                limits.append(float(("/sys/fs/cgroup" / folder / "memory.max").read_text("utf-8")))
    return min(limits)
