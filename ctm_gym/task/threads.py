"""Share blocks of episodes among threads, which compiled code runs without Python's lock.

These are plain threads that sleep when idle: they take nothing from torch's, and a forked child
simply starts its own.
"""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any


@cache
def _pool(process: int, helpers: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(helpers, "ctm-gym")


def for_each(work: Callable[[Any], object], items: Sequence[Any], threads: int) -> None:
    """Call `work` on every item, in this thread and up to ``threads - 1`` others."""
    waiting = iter(items)

    def take() -> None:
        for item in waiting:
            work(item)

    helpers = min(threads, len(items)) - 1
    started = [_pool(os.getpid(), helpers).submit(take) for _ in range(helpers)]
    try:
        take()
    finally:
        for helper in started:
            if not helper.cancel():
                helper.result()
