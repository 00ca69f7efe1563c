"""Results on standard output, as tables or as JSON, and status on standard error."""

import math
import sys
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
    from ..evaluation.statistics import Estimate


@contextmanager
def working(status: str | None = None) -> Iterator[None]:
    """Keep whatever users' code prints off standard output, and show `status`."""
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
        table.add_column(title, justify="left" if index < left else "right")
    for rows in groups:
        for row in rows:
            table.add_row(*row)
        table.add_section()
    # A long line may wrap, but no digit is ever cut off to fit the terminal.
    Console(markup=False, highlight=False, emoji=False, width=10_000).print(table)


def print_results(results: "Results") -> None:
    """Print a benchmark's table."""
    setup = results.setup
    print(
        f"{setup['scenario']}, {setup['routing']} routing: {setup['cost_name']} in "
        f"{setup['cost_unit']}, mean ± 95% interval over {setup['episodes']} episode(s)\n"
    )
    largest = max(abs(summary.cost.mean) for summary in results.summaries)
    decimals = min(max(4 - math.floor(math.log10(largest or 1)), 1), 6)

    def shown(value: "Estimate | None") -> str:
        if value is None:
            return ""
        mean = f"{value.mean:z,.{decimals}f}"
        return mean if value.high is None else f"{mean} ± {value.high - value.mean:,.{decimals}f}"

    groups = []
    for label in setup["perturbations"]:
        summaries = [each for each in results.summaries if each.perturbation == label]
        rows = [
            [
                each.policy,
                shown(each.cost),
                shown(each.regret),
                _excess(each.regret, each.hindsight),
            ]
            for each in summaries
        ]
        if setup["hindsight"]:
            rows.append([results.hindsight_label, shown(summaries[0].hindsight), "", ""])
        groups.append([["" if index else label, *row] for index, row in enumerate(rows)])
    header = ["perturbation", "policy", "cost", "regret", "excess"][
        : 5 if setup["hindsight"] else 3
    ]
    print_table(header, ([row[: len(header)] for row in rows] for rows in groups), left=2)


def _excess(regret: "Estimate | None", hindsight: "Estimate | None") -> str:
    """Mean regret as a share of the mean optimum, unless that is as good as zero."""
    if regret is None or hindsight is None or abs(hindsight.mean) < 1e-6:
        return ""
    return f"{regret.mean / abs(hindsight.mean):z.1%}"
