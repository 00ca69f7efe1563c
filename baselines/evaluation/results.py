"""A benchmark's rows, and the summaries and comparisons computed from them."""

import math
from collections import defaultdict
from dataclasses import asdict, dataclass, field
from functools import cached_property
from itertools import permutations
from typing import Any

import numpy as np

from ctm_gym.scenario import Floats

from .statistics import (
    Estimate,
    bootstrapped,
    estimate,
    interquartile_mean,
    resampled_means,
    worst_decile,
)

FORMAT = 1
_TIE = 1e-9  # costs with a smaller relative difference count as equal


@dataclass(frozen=True, slots=True)
class Row:
    """One policy in one episode. If it failed, `error` says why and its measurements are None.

    Attributes:
        remaining: the vehicles left at the horizon.
        queued: those of them that are still at a source.
        longest_queue: the most vehicles that any on-ramp ever held.
        uncontrolled: what the episode costs with no control.
    """

    policy: str
    perturbation: str
    seed: int
    cost: float | None
    hindsight: float | None
    regret: float | None
    remaining: float | None
    congestion_factor: float | None
    queued: float | None
    longest_queue: float | None
    uncontrolled: float
    error: str | None


@dataclass(frozen=True)
class Summary:
    """One policy under one perturbation, over the episodes that it finished.

    Attributes:
        score: 0 for no control and 1 for the hindsight optimum; None where the two coincide.
    """

    policy: str
    perturbation: str
    episodes: int
    failed: int
    cost: Estimate | None
    hindsight: Estimate | None
    regret: Estimate | None
    remaining: Estimate | None
    congestion_factor: Estimate | None
    queued: Estimate | None
    longest_queue: Estimate | None
    uncontrolled: Estimate | None
    interquartile_mean: float | None
    worst_decile: float | None
    score: float | None
    seconds_per_decision: float | None


@dataclass(frozen=True)
class Comparison:
    """Two policies on the same episodes.

    Attributes:
        difference: the cost of `policy` minus that of `other`, with a bootstrap interval.
        win_probability: the share of episodes in which `policy` costs less; a tie counts half.
    """

    perturbation: str
    policy: str
    other: str
    difference: Estimate
    win_probability: float


@dataclass(frozen=True)
class Method:
    """Several training runs of one method, pooled.

    Attributes:
        cost: the mean over runs and episodes. Its interval includes the variance of both.
        lowest, highest, deviation: the minimum, maximum and standard deviation of the runs' means.
    """

    perturbation: str
    method: str
    policies: tuple[str, ...]
    cost: Estimate
    lowest: float
    highest: float
    deviation: float


@dataclass(frozen=True)
class Results:
    """What a benchmark found.

    Attributes:
        setup: the scenario's name, the options, the policies, the seeds and the package versions.
        rows: one for each perturbation, policy and episode, in that order.
    """

    setup: dict[str, Any]
    rows: tuple[Row, ...] = field(repr=False)
    _seconds: dict[tuple[str, str], float] = field(default_factory=dict, repr=False, compare=False)

    @cached_property
    def _groups(self) -> dict[tuple[str, str], list[Row]]:
        groups = defaultdict(list)
        for row in self.rows:
            groups[row.policy, row.perturbation].append(row)
        return dict(groups)

    @cached_property
    def summaries(self) -> tuple[Summary, ...]:
        """One for each perturbation and policy, in that order."""
        return tuple(_summary(rows, self._seconds.get(key)) for key, rows in self._groups.items())

    def _costs(self, level: str) -> dict[str, Floats]:
        """The costs of each policy that failed in no episode."""
        groups = {name: self._groups[name, level] for name in self.setup["policies"]}
        complete = {name: rows for name, rows in groups.items() if not any(r.error for r in rows)}
        return {name: np.array([row.cost for row in rows]) for name, rows in complete.items()}

    @cached_property
    def comparisons(self) -> tuple[Comparison, ...]:
        """One for each perturbation and each ordered pair of policies that never failed."""
        found = []
        for level in self.setup["perturbations"]:
            if len(costs := self._costs(level)) < 2:
                continue
            resampled = resampled_means(np.column_stack(list(costs.values())))
            means = dict(zip(costs, resampled.T, strict=True))
            for one, other in permutations(costs, 2):
                gap = costs[one] - costs[other]
                sign = np.sign(gap) * (np.abs(gap) > _TIE * np.abs(costs[other]))
                difference = bootstrapped(gap, means[one] - means[other])
                found.append(Comparison(level, one, other, difference, float(1 - sign.mean()) / 2))
        return tuple(found)

    @cached_property
    def methods(self) -> tuple[Method, ...]:
        """One for each perturbation and each method with several runs that never failed."""
        members, found = defaultdict(list), []
        for name, facts in self.setup["entrants"].items():
            members[facts["method"]].append(name)
        for level in self.setup["perturbations"]:
            costs = self._costs(level)
            for method, names in members.items():
                if method is not None and len(names) > 1 and set(names) <= set(costs):
                    table = np.array([costs[name] for name in names])
                    found.append(Method(level, method, tuple(names), *_pooled(table)))
        return tuple(found)

    def ranking(self, perturbation: str) -> list[Summary]:
        """The summaries of one perturbation, cheapest first. Policies that failed come last."""
        summaries = (each for each in self.summaries if each.perturbation == perturbation)
        return sorted(
            summaries, key=lambda each: (each.failed, each.cost.mean if each.cost else 0.0)
        )

    @property
    def hindsight_label(self) -> str:
        """What tables and figures call the hindsight optimum."""
        return f"hindsight {'optimum' if self.setup['hindsight_is_reachable'] else 'lower bound'}"

    def as_dict(self) -> dict[str, Any]:
        """The content of summary.json."""
        parts: dict[str, tuple[Any, ...]] = {
            "results": self.summaries,
            "comparisons": self.comparisons,
            "methods": self.methods,
        }
        listed = {key: [asdict(each) for each in part] for key, part in parts.items()}
        return {"format": FORMAT, **self.setup, **listed}


def _summary(rows: list[Row], seconds: float | None) -> Summary:
    finished = [row for row in rows if row.error is None]

    def column(name: str) -> Estimate | None:
        known = [value for row in finished if (value := getattr(row, name)) is not None]
        return estimate(known) if known else None

    names = "cost hindsight regret remaining congestion_factor queued longest_queue uncontrolled"
    means = {name: column(name) for name in names.split()}
    cost, hindsight, uncontrolled = means["cost"], means["hindsight"], means["uncontrolled"]
    costs, score = np.array([row.cost for row in finished]), None
    # There is no score if the uncontrolled cost is within 10 × the solver's accuracy of hindsight.
    if (
        cost
        and hindsight
        and uncontrolled
        and uncontrolled.mean - hindsight.mean > 1e-5 * abs(uncontrolled.mean) + 1e-6
    ):
        score = (uncontrolled.mean - cost.mean) / (uncontrolled.mean - hindsight.mean)
    return Summary(
        rows[0].policy,
        rows[0].perturbation,
        episodes=len(rows),
        failed=len(rows) - len(finished),
        **means,
        interquartile_mean=interquartile_mean(costs) if finished else None,
        worst_decile=worst_decile(costs) if finished else None,
        score=score,
        seconds_per_decision=seconds,
    )


def _pooled(table: Floats) -> tuple[Estimate, float, float, float]:
    """Pool costs (runs, episodes), treating the errors from runs and episodes as independent."""
    runs = table.mean(axis=1)
    parts = estimate(runs), estimate(table.mean(axis=0))
    half_width = math.hypot(*((part.high or part.mean) - part.mean for part in parts))
    cost = Estimate(parts[0].mean, parts[0].mean - half_width, parts[0].mean + half_width)
    return cost, float(runs.min()), float(runs.max()), float(runs.std(ddof=1))
