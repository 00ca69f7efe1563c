"""A benchmark's rows, their summary, and the folder that stores them."""

from collections import defaultdict
from dataclasses import asdict, astuple, dataclass, field, fields
from functools import cached_property
from pathlib import Path
from typing import Any

from ctm_gym.files import csv_text, json_text, write_files

from .statistics import Estimate, estimate

FORMAT = 1


@dataclass(frozen=True)
class Row:
    """One policy in one episode. `remaining` counts the vehicles left at the horizon."""

    policy: str
    perturbation: str
    seed: int
    cost: float
    hindsight: float | None
    regret: float | None
    remaining: float
    congestion_factor: float


@dataclass(frozen=True)
class Summary:
    """One policy under one perturbation, over all episodes."""

    policy: str
    perturbation: str
    episodes: int
    cost: Estimate
    hindsight: Estimate | None
    regret: Estimate | None
    remaining: Estimate
    congestion_factor: Estimate


@dataclass(frozen=True)
class Results:
    """What a benchmark found.

    Attributes:
        setup: the scenario's name, the options, the seeds and the package versions.
        rows: one for each perturbation, policy and episode, in that order.
    """

    setup: dict[str, Any]
    rows: tuple[Row, ...] = field(repr=False)

    @cached_property
    def summaries(self) -> tuple[Summary, ...]:
        """One for each perturbation and policy, in that order."""
        groups = defaultdict(list)
        for row in self.rows:
            groups[row.policy, row.perturbation].append(row)
        return tuple(
            Summary(
                *key,
                episodes=len(rows),
                cost=estimate([row.cost for row in rows]),
                hindsight=_if_known([row.hindsight for row in rows]),
                regret=_if_known([row.regret for row in rows]),
                remaining=estimate([row.remaining for row in rows]),
                congestion_factor=estimate([row.congestion_factor for row in rows]),
            )
            for key, rows in groups.items()
        )

    @property
    def hindsight_label(self) -> str:
        """What tables and figures call the hindsight optimum."""
        return f"hindsight {'optimum' if self.setup['hindsight_is_reachable'] else 'lower bound'}"

    def as_dict(self) -> dict[str, Any]:
        """The content of summary.json."""
        results = [asdict(summary) for summary in self.summaries]
        return {"format": FORMAT, **self.setup, "results": results}


def _if_known(values: list[float | None]) -> Estimate | None:
    known = [value for value in values if value is not None]
    return estimate(known) if known else None


def save_results(results: Results, folder: Path, figure: bytes) -> None:
    """Write the benchmark folder."""
    header = [column.name for column in fields(Row)]
    write_files(
        {
            folder / "episodes.csv": csv_text(header, map(astuple, results.rows)),
            folder / "cost.png": figure,
            folder / "summary.json": json_text(results.as_dict()),
        }
    )
