"""A benchmark's rows, and the summaries and comparisons computed from them."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from functools import cached_property
from itertools import permutations
from typing import Any, Self

import numpy as np

from ctm_gym.scenario import Floats
from ctm_gym.task import Perturbation

from ..program.solvers import has_stalled
from .entrant_record import EntrantRecord
from .measures import MEASURES
from .statistics import (
    Estimate,
    episodes_carrying,
    estimate,
    interquartile_mean,
    pooled_estimate,
    worst_decile,
)

FORMAT = 1
_TIE = 1e-9  # costs with a smaller relative difference count as equal
_REFERENCES = ("uncontrolled", "hindsight", "best_found")  # which do not depend on the policy
_REGRETS = ("regret", "regret_to_best_found")


def field_names(record: Any) -> dict[str, None]:
    """Return the names of a record class's fields but `metrics`, as a set that keeps its order."""
    names = dict.fromkeys(record.__dataclass_fields__)
    names.pop("metrics", None)
    return names


class _Measured:
    """A record of measures. One that has no field is kept in `metrics`."""

    __slots__ = ()
    metrics: Mapping[str, Any]

    @classmethod
    def of(cls, /, **values: Any) -> Self:
        """Make a record from the keys of `as_dict`."""
        declared = field_names(cls)
        metrics = {name: values.pop(name) for name in list(values) if name not in declared}
        return cls(**values, metrics=metrics)  # type: ignore[call-arg]

    def measure(self, name: str) -> Any:
        """Return the value of a measure, or None if it was not taken."""
        return self.metrics[name] if name in self.metrics else getattr(self, name, None)

    def as_dict(self) -> dict[str, Any]:
        """Return the fields, and then the metrics, as JSON values."""
        values = {name: getattr(self, name) for name in field_names(type(self))} | dict(
            self.metrics
        )
        return {name: asdict(v) if isinstance(v, Estimate) else v for name, v in values.items()}


@dataclass(frozen=True, slots=True)
class Row(_Measured):
    """One policy in one episode. If it failed, `error` says why and its measurements are None.

    Attributes:
        remaining: the vehicles left at the horizon.
        queued: those of them that are still at a source.
        longest_queue: the most vehicles that any on-ramp ever held.
        uncontrolled: what the episode costs with no control.
        penalty: the part of `cost` that is for overflowing a ramp's storage.
        best_found: the least simulated cost that a search with hindsight found, if one was made.
        metrics: any further measures, by name.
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
    penalty: float | None = None
    best_found: float | None = None
    regret_to_best_found: float | None = None
    metrics: Mapping[str, float | None] = field(default_factory=dict, hash=False)


@dataclass(frozen=True)
class Summary(_Measured):
    """One policy under one perturbation.

    A policy that failed in any episode has no figures of its own, as the episodes that it finished
    may well be the easy ones.

    Attributes:
        score: 0 for no control and 1 for the hindsight optimum; None where the two coincide.
        hindsight_episodes: the episodes behind `hindsight`, `regret` and `score`.
        bracket_width: `best_found` minus `hindsight`, on the same episodes.
        bracket_episodes: the episodes behind that, `best_found` and `regret_to_best_found`.
        metrics: the means of any further measures, by name.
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
    penalty: Estimate | None
    hindsight_episodes: int
    best_found: Estimate | None
    regret_to_best_found: Estimate | None
    bracket_width: Estimate | None
    bracket_episodes: int
    metrics: Mapping[str, Estimate | None] = field(default_factory=dict, hash=False)


@dataclass(frozen=True)
class Comparison(_Measured):
    """Two policies on the episodes that both have played.

    Attributes:
        difference: the cost of `policy` minus that of `other`.
        win_probability: the share of episodes in which `policy` costs less; a tie counts half.
        episodes: the number of those episodes.
        carried_by: the fewest of them that make up half of the mean difference.
        metrics: the same difference in each further measure, by name.
    """

    perturbation: str
    policy: str
    other: str
    difference: Estimate
    win_probability: float
    episodes: int
    carried_by: int
    metrics: Mapping[str, Estimate | None] = field(default_factory=dict, hash=False)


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
    episodes: int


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
    def entrants(self) -> dict[str, EntrantRecord]:
        """What is recorded of each policy, by its label."""
        stored = self.setup["entrants"]
        return {label: EntrantRecord.model_validate(record) for label, record in stored.items()}

    @cached_property
    def perturbations(self) -> dict[str, Perturbation]:
        """The perturbation of each level, by its label."""
        stored = self.setup["perturbations"]
        return {label: Perturbation.from_record(record) for label, record in stored.items()}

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
        return {
            name: np.array([row.cost for row in rows])
            for name, rows in groups.items()
            if not any(row.error for row in rows)
        }

    @cached_property
    def comparisons(self) -> tuple[Comparison, ...]:
        """One for each perturbation and each ordered pair of policies that never failed."""
        comparisons = []
        for level in self.setup["perturbations"]:
            costs = self._costs(level)
            metrics = {policy: _metric_columns(self._groups[policy, level]) for policy in costs}
            for policy, other in permutations(costs, 2):
                gaps = _gaps(costs[policy], costs[other])
                wins = float(1 - np.sign(gaps).mean()) / 2
                carried_by = episodes_carrying(gaps)
                differences = {
                    name: _known_estimate(_gaps(values, metrics[other][name]))
                    for name, values in metrics[policy].items()
                }
                of_cost = estimate(gaps), wins, len(gaps), carried_by
                comparisons.append(Comparison(level, policy, other, *of_cost, differences))
        return tuple(comparisons)

    @cached_property
    def methods(self) -> tuple[Method, ...]:
        """One for each perturbation and each method with several runs that never failed."""
        runs_of = defaultdict(list)
        for name, record in self.entrants.items():
            runs_of[record.method].append(name)
        methods = []
        for level in self.setup["perturbations"]:
            costs = self._costs(level)
            for method, runs in runs_of.items():
                if method is not None and len(runs) > 1 and set(runs) <= set(costs):
                    table = np.array([costs[name] for name in runs])
                    methods.append(_method(level, method, runs, table))
        return tuple(methods)

    def ranking(self, perturbation: str) -> list[Summary]:
        """The summaries of one perturbation, cheapest first. Policies that failed come last.

        One with fewer episodes is placed by its difference from `reference` on those episodes.
        """
        costs = self._costs(perturbation)
        best = self.reference(perturbation).policy

        def place(summary: Summary) -> tuple[int, float]:
            if summary.failed:
                return summary.failed, 0.0
            return 0, _paired(costs[summary.policy], costs[best]).mean()

        return sorted(self._summaries_under(perturbation), key=place)

    def _summaries_under(self, perturbation: str) -> list[Summary]:
        return [summary for summary in self.summaries if summary.perturbation == perturbation]

    def comparison(self, one: Summary, other: Summary) -> Comparison | None:
        """Find the comparison of two policies under one perturbation, if neither failed."""
        return self._comparisons.get((one.perturbation, one.policy, other.policy))

    @cached_property
    def _comparisons(self) -> dict[tuple[str, str, str], Comparison]:
        return {(pair.perturbation, pair.policy, pair.other): pair for pair in self.comparisons}

    def reference(self, perturbation: str) -> Summary:
        """Return the cheapest of the policies that played the most episodes without a failure."""
        return min(
            self._summaries_under(perturbation),
            key=lambda each: (each.failed, -each.episodes, each.cost.mean if each.cost else 0.0),
        )

    def mean_cost(self, summary: Summary, episodes: int) -> float:
        """Return a policy's mean cost over its first episodes."""
        return float(self._costs(summary.perturbation)[summary.policy][:episodes].mean())

    def differences(self, perturbation: str, policy: str, other: str) -> Floats:
        """Return the cost of `policy` minus that of `other`, in each episode that both played."""
        costs = self._costs(perturbation)
        return _gaps(costs[policy], costs[other])

    def against_no_control(self, summary: Summary) -> Estimate:
        """Return a policy's mean cost minus that of no control, on the same episodes."""
        rows = self._groups[summary.policy, summary.perturbation]
        costs, uncontrolled = np.array([(row.cost, row.uncontrolled) for row in rows]).T
        return estimate(_gaps(costs, uncontrolled))

    def hindsight(self, perturbation: str) -> Summary:
        """Return the summary whose `hindsight` has the most episodes under one perturbation."""
        return max(self.ranking(perturbation), key=lambda each: each.hindsight_episodes)

    @property
    def hindsight_label(self) -> str:
        """What tables and figures call the hindsight optimum."""
        is_exact = self.setup["hindsight_is_reachable"] and not self.setup["hindsight_target_gap"]
        is_exact = is_exact and not has_stalled(self.setup["hindsight_gap"] or 0.0)
        return f"hindsight {'optimum' if is_exact else 'lower bound'}"

    def as_dict(self) -> dict[str, Any]:
        """The content of summary.json."""
        return {
            "format": FORMAT,
            **self.setup,
            "results": [each.as_dict() for each in self.summaries],
            "comparisons": [each.as_dict() for each in self.comparisons],
            "methods": [asdict(each) for each in self.methods],
        }


def _paired(one: Floats, other: Floats) -> Floats:
    """Subtract costs on the episodes that both have, which are the first ones."""
    return one[: len(other)] - other[: len(one)]


def _gaps(one: Floats, other: Floats) -> Floats:
    """Return the paired differences, with 0 for a tie."""
    gap = _paired(one, other)
    return np.where(np.abs(gap) <= _TIE * np.abs(other[: len(gap)]), 0.0, gap)


def _metric_columns(rows: list[Row]) -> dict[str, Floats]:
    """Return each metric in every row, with NaN where it was not taken."""
    return {name: np.array([row.metrics[name] for row in rows], float) for name in rows[0].metrics}


def _known_estimate(values: Floats) -> Estimate | None:
    return None if np.isnan(values).any() else estimate(values)


def _summary(rows: list[Row], seconds: float | None) -> Summary:
    failed = sum(row.error is not None for row in rows)

    def mean(name: str, among: list[Row]) -> Estimate | None:
        if failed and name not in _REFERENCES:
            return None
        values = [row.measure(name) for row in among]
        known = [value for value in values if value is not None]
        return estimate(known) if known else None

    names = dict.fromkeys([*MEASURES, *rows[0].metrics, *_REFERENCES, *_REGRETS])
    means = {name: mean(name, rows) for name in names}
    widths = [
        row.best_found - row.hindsight
        for row in rows
        if row.best_found is not None and row.hindsight is not None
    ]
    solved = [row for row in rows if row.hindsight is not None]
    costs = np.array([row.cost for row in rows])
    return Summary.of(
        policy=rows[0].policy,
        perturbation=rows[0].perturbation,
        episodes=len(rows),
        failed=failed,
        **means,
        interquartile_mean=None if failed else interquartile_mean(costs),
        worst_decile=None if failed else worst_decile(costs),
        score=_score(mean("cost", solved), mean("hindsight", solved), mean("uncontrolled", solved)),
        seconds_per_decision=seconds,
        hindsight_episodes=len(solved),
        bracket_width=estimate(widths) if widths else None,
        bracket_episodes=len(widths),
    )


def _score(
    cost: Estimate | None, hindsight: Estimate | None, uncontrolled: Estimate | None
) -> float | None:
    if cost is None or hindsight is None or uncontrolled is None:
        return None
    possible_gain = uncontrolled.mean - hindsight.mean
    noise = 1e-5 * abs(uncontrolled.mean) + 1e-6  # 10 × the solver's accuracy
    return (uncontrolled.mean - cost.mean) / possible_gain if possible_gain > noise else None


def _method(level: str, name: str, runs: list[str], costs: Floats) -> Method:
    """Pool the costs (runs, episodes) of a method."""
    means = costs.mean(axis=1)
    lowest, highest, deviation = float(means.min()), float(means.max()), float(means.std(ddof=1))
    cost = pooled_estimate(costs)
    return Method(level, name, tuple(runs), cost, lowest, highest, deviation, costs.shape[1])
