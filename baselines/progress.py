"""Progress on standard error."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn
from rich.text import Text

_listener: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)
_LOG_INTERVAL_SECONDS = 10.0


def report(state: str) -> None:
    """Send a long solve's current state to the active progress bar or status line, if any."""
    if listener := _listener.get():
        listener(state)


@contextmanager
def _listening(listener: Callable[[str], None]) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


@contextmanager
def status_line(title: str) -> Iterator[None]:
    """Show `title` and each reported state: live on a terminal, and periodically in a log."""
    console, last = Console(stderr=True, markup=False, highlight=False), time.monotonic()

    def show(state: str) -> None:
        nonlocal last
        status.update(Text(f"{title}: {state}"))
        if not console.is_terminal and time.monotonic() > last + _LOG_INTERVAL_SECONDS:
            console.print(f"{title}: {state}")
            last = time.monotonic()

    with console.status(Text(title)) as status, _listening(show):
        yield


@contextmanager
def progress_bar(title: str, total: int, shown: bool) -> Iterator[Callable[[int], None]]:
    """Yield a function that advances the bar by its argument."""
    columns = (*Progress.get_default_columns(), MofNCompleteColumn(), TimeElapsedColumn())
    bar = Progress(*columns, console=Console(stderr=True), redirect_stdout=False)
    task = bar.add_task(title, total=total)
    if shown:
        bar.start()
    try:
        with _listening(lambda state: bar.update(task, description=f"{title} ({state})")):
            yield lambda amount: bar.update(task, advance=amount, description=title)
    finally:
        if shown:
            bar.stop()
