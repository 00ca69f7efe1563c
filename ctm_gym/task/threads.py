"""Run blocks of episodes on several threads; the compiled code releases the GIL.

These are ordinary Python threads that sleep when idle, so they do not compete with torch's threads.
A forked child process starts its own pool.
"""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any


@cache
def _pool(process: int, workers: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(workers, "ctm-gym")


def for_each(work: Callable[[Any], object], items: Sequence[Any], threads: int) -> None:
    """Call `work` on every item, in this thread and up to ``threads - 1`` others."""
    pending = iter(items)

    def process_items() -> None:
        for item in pending:
            work(item)

    workers = min(threads, len(items)) - 1
    futures = [_pool(os.getpid(), workers).submit(process_items) for _ in range(workers)]
    try:
        process_items()
    finally:
        for future in futures:
            if not future.cancel():
                future.result()
