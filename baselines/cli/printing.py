"""Results on standard output, as tables or as JSON, and status on standard error."""

import sys
import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, redirect_stdout
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console
from rich.table import Table

from ctm_gym.files import json_text

from ..progress import status_line

if TYPE_CHECKING:
    from ..evaluation.results import Results


@contextmanager
def working(status: str | None = None) -> Iterator[None]:
    """Redirect anything that users' code prints to standard error, and show `status`."""
    with redirect_stdout(sys.stderr):
        if status is None:
            yield
        else:
            with status_line(status):
                yield


def print_json(data: Mapping[str, object]) -> None:
    """Print one JSON object."""
    sys.stdout.write(json_text(data))


def print_facts(facts: Mapping[str, object]) -> None:
    """Print a name and a value on each line."""
    width = max(map(len, facts))
    for name, value in facts.items():
        print(f"{name:<{width}}  {value}")


def print_table(
    header: Sequence[str], groups: Iterable[Iterable[Sequence[str]]], left: int
) -> None:
    """Print groups of rows; the first `left` columns are text, and the rest are numbers."""
    table = Table(box=box.HORIZONTALS, show_edge=False, pad_edge=False, collapse_padding=True)
    for index, title in enumerate(header):
        table.add_column(textwrap.fill(title, 12), justify="left" if index < left else "right")
    for rows in groups:
        for row in rows:
            table.add_row(*row)
        table.add_section()
    # A long line may wrap, but no digit is ever cut off to fit the terminal.
    Console(markup=False, highlight=False, emoji=False, width=10_000).print(table)


def print_results(results: "Results") -> None:
    """Print a benchmark's ranking."""
    from ..report import tables

    print(f"{tables.caption(results)}\n")
    for table in (tables.ranking(results, brief=True), tables.methods(results)):
        if table.groups:
            print_table(*table)
            print()
    for note in results.setup["notes"]:
        print(textwrap.fill(note, 100, break_on_hyphens=False))
