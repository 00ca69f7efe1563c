"""The caveats that a reader of a benchmark's ranking must know."""

from collections.abc import Iterator
from typing import Any

from ctm_gym.errors import join_names

from ..evaluation.results import Results

_FEW_EPISODES = 10  # fewer than this, and than a tenth of all, are too few to carry a mean
_FAR_MORE = 1.5  # times the vehicles that the best policy leaves behind


def notes(results: Results) -> list[str]:
    """List the caveats as sentences."""
    return [*_fairness(results), *_hindsight(results), *_reliability(results)]


def _fairness(results: Results) -> Iterator[str]:
    entrants = results.setup["entrants"]
    conditions: dict[tuple[str, str], list[str]] = {}
    for name, facts in entrants.items():
        text = "{actuators} every {control_interval:g} s, seeing {observes}".format(**facts)
        conditions.setdefault((text, facts["terms_sha256"]), []).append(name)
    if len(conditions) == 1:
        yield f"Every policy has {next(iter(conditions))[0]}."
    else:
        sides = (f"{join_names(names, 99)}: {text}" for (text, _), names in conditions.items())
        yield f"The contest is unequal. {'; '.join(sides)}."
    if untuned := [name for name, facts in entrants.items() if facts.get("untuned")]:
        listed = join_names(untuned, 99)
        yield f"These policies are untuned for this task and may underperform: {listed}."
    beyond: dict[str, list[str]] = {}
    for name, facts in entrants.items():
        if (tuned := facts.get("tuned_under")) and name not in untuned:
            levels = results.setup["perturbations"].items()
            if outside := [label for label, ranges in levels if _exceeds(ranges, tuned)]:
                beyond.setdefault(join_names(outside), []).append(name)
    for outside_labels, names in beyond.items():
        yield (
            f"These policies were tuned or trained for other perturbations than {outside_labels}: "
            f"{join_names(names, 99)}."
        )


def _exceeds(level: dict[str, Any], tuned: dict[str, Any]) -> bool:
    """Whether a level goes outside the tuned ranges. Less noise than in tuning counts as inside."""
    for name, (low, high) in level.items():
        least, most = tuned.get(name, (low, high))
        is_signed = name in ("scale", "offset", "shift")
        if "_" not in name and (high > most or (is_signed and low < least)):
            return True
    return False


def _hindsight(results: Results) -> Iterator[str]:
    setup = results.setup
    if setup["hindsight"] and (reasons := setup["hindsight_is_a_bound_because"]):
        yield f"Hindsight is a lower bound here: it does not fully model {join_names(reasons)}."
    if setup["hindsight"] and (gap := setup["hindsight_target_gap"]):
        yield f"Hindsight is the solver's proven bound at a gap of {gap:g}, which regret includes."
    if unscored := [s.perturbation for s in results.summaries if s.score is None and s.regret]:
        where = join_names(dict.fromkeys(unscored))
        yield f"There is no score under {where}: the uncontrolled cost already equals hindsight."


def _reliability(results: Results) -> Iterator[str]:
    summaries = results.summaries
    if len({n for each in summaries for n in (each.episodes, each.hindsight_episodes) if n}) > 1:
        yield (
            "Costs over different numbers of episodes cannot be compared. Regret, the score and "
            "differences use the episodes that both sides have; n gives their number where it is "
            "less than the row's."
        )
    if any(each.failed for each in summaries):
        yield "A policy that failed ranks last and has no mean: it may fail only in hard episodes."
    for level in results.setup["perturbations"]:
        yield from _thin_differences(results, level)
        left = {s.policy: s.remaining.mean for s in results.ranking(level) if s.remaining}
        fewest = min(left.values(), default=0.0)
        if many := [
            name for name, count in left.items() if count > max(_FAR_MORE * fewest, fewest + 1)
        ]:
            counts = join_names((f"{name} ({left[name]:,.0f})" for name in many), 99)
            yield (
                f"Under {level}, these policies leave far more vehicles behind than the "
                f"fewest, {fewest:,.0f}, and their further travel is not charged: {counts}."
            )


def _thin_differences(results: Results, level: str) -> Iterator[str]:
    """Point out each difference from the best policy that rests on a few episodes."""
    best = results.ranking(level)[0].policy
    thin = [
        f"{pair.policy} ({pair.carried_by} of {pair.episodes})"
        for pair in results.comparisons
        if (pair.perturbation, pair.other) == (level, best)
        and pair.carried_by < _FEW_EPISODES
        and pair.carried_by <= pair.episodes / 10
    ]
    if thin:
        yield (
            f"Under {level}, a few episodes carry half of the mean difference from {best}, so play "
            f"more before you rely on it: {join_names(thin, 99)}."
        )
