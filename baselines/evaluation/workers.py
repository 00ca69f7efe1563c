"""Run independent jobs in this process or in several."""

import multiprocessing
import pickle
import signal
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any, TypeVar

from ctm_gym import InputError

_Result = TypeVar("_Result")


def run_jobs(
    function: Callable[..., _Result], jobs: Sequence[tuple[Any, ...]], workers: int
) -> Iterator[_Result]:
    """Yield ``function(*job)`` for each job, in order."""
    if workers == 1 or len(jobs) < 2:
        yield from (function(*job) for job in jobs)
        return
    try:
        pickle.dumps(jobs[0])
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise InputError(
            f"the task cannot be sent to workers ({error}). Define your cost function at the top "
            "level of a module, or use one worker."
        ) from None
    # Forking is unsafe once torch or a solver has started threads.
    pool = ProcessPoolExecutor(
        min(workers, len(jobs)), multiprocessing.get_context("spawn"), _die_on_interrupt
    )
    try:
        yield from pool.map(function, *zip(*jobs, strict=True))
    finally:
        pool.shutdown(cancel_futures=True)


def _die_on_interrupt() -> None:
    """Let Ctrl-C end a worker at once and without a traceback, even inside a solver."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)
