"""The caveats that a reader of a benchmark's ranking must know."""

from collections.abc import Iterator
from itertools import pairwise

from ctm_gym.errors import join_names
from ctm_gym.simulators import describe_simulator

from ..evaluation.entrant_record import UNTUNED_ADVICE
from ..evaluation.episodes import clipping_doubts
from ..evaluation.results import Results
from ..policies.built_in import doubtful_settings, is_robust
from ..program.solvers import has_stalled
from .tables import CostFormatter, join_labels

_FEW_EPISODES = 20  # fewer than this, and than a tenth of all, are too few to carry a mean
_FAR_MORE = 1.5  # times the vehicles that the best policy leaves behind


def notes(results: Results) -> list[str]:
    """List the caveats as sentences."""
    parts = _simulator, _terms, _tuning, _doubts, _origins, _robust_plans, _hindsight, _reliability
    return [note for part in parts for note in part(results)]


def _simulator(results: Results) -> Iterator[str]:
    simulator, entrants = results.setup["simulator"], results.entrants
    if simulator["name"] == "ctm":
        return
    yield (
        f"The simulator is {describe_simulator(simulator)}. The optimum of the Cell Transmission "
        "Model is no bound there, so there is no regret."
    )
    title = simulator["name"].upper()
    used = (
        f"{name} {record.sumo_episodes}"
        for name, record in entrants.items()
        if record.sumo_episodes is not None
    )
    if listed := join_labels(used):
        yield f"SUMO episodes that went into making each policy: {listed}."
    elif made := [name for name, record in entrants.items() if record.made_in == simulator["name"]]:
        yield f"Tuned or trained in {title}: {join_labels(made)}."
    if foreign := [name for name, record in entrants.items() if record.made_in == "ctm"]:
        yield (
            f"Made for the Cell Transmission Model, so they may do badly in {title}: "
            f"{join_labels(foreign)}."
        )
    if fitted := [name for name, record in entrants.items() if record.has_fitted_model]:
        yield f"Made on a model that was fitted to a simulator: {join_labels(fitted)}."


def _terms(results: Results) -> Iterator[str]:
    conditions: dict[tuple[str, str], list[str]] = {}
    for name, record in results.entrants.items():
        text = f"{record.actuators} every {record.control_interval:g} s, seeing {record.observes}"
        conditions.setdefault((text, record.terms_sha256), []).append(name)
    if len(conditions) == 1:
        ((common, _),) = conditions
        yield f"Every policy has {common}."
    else:
        sides = (f"{join_labels(names)}: {text}" for (text, _), names in conditions.items())
        yield f"The contest is unequal. {'; '.join(sides)}."


def _tuning(results: Results) -> Iterator[str]:
    if untuned := [name for name, record in results.entrants.items() if record.untuned]:
        listed = join_labels(untuned)
        yield (
            f"These policies are untuned for this task and may underperform: {listed}. "
            f"{UNTUNED_ADVICE}"
        )
    beyond: dict[str, list[str]] = {}
    for name, record in results.entrants.items():
        tuned = record.training_perturbation
        if tuned is None or record.untuned:
            continue
        levels = results.perturbations.items()
        if outside := [label for label, level in levels if level.settings_outside(tuned)]:
            beyond.setdefault(join_names(outside), []).append(name)
    for outside_labels, names in beyond.items():
        yield (
            f"These policies were tuned or trained for other perturbations than {outside_labels}: "
            f"{join_labels(names)}."
        )


def doubts_about(results: Results, label: str) -> list[str]:
    """List the signs that one policy did not play as it was meant to, or saw more than others."""
    record = results.entrants[label]
    doubts = doubtful_settings(record.settings)
    doubts += clipping_doubts(label, results.setup["clipped_actions"][label])
    if record.wrappers_get_true_info:
        doubts.append(
            f"The wrappers of {label} get the true reward and info, without the detectors' noise, "
            "gaps or delay. If they pass these on, it knows more than the detectors show."
        )
    return doubts


def _doubts(results: Results) -> Iterator[str]:
    for label in results.setup["policies"]:
        yield from doubts_about(results, label)


def _origins(results: Results) -> Iterator[str]:
    entrants = results.entrants
    made: dict[str, list[str]] = {}
    for name, record in entrants.items():
        if record.made_by:
            made.setdefault(record.made_by, []).append(name)
    for how, names in made.items():
        yield f"Learned by {how}: {join_labels(names)}."
    if old := [name for name, record in entrants.items() if not record.task_is_recorded]:
        yield (
            "These folders are from ctm-gym 0.1, and cannot show whether they were made for this "
            f"task: {join_labels(old)}."
        )


def _robust_plans(results: Results) -> Iterator[str]:
    robust = [name for name, record in results.entrants.items() if is_robust(record.settings)]
    if not robust:
        return
    yield f"The plan of {join_labels(robust)} is made for each level's perturbation."
    levels = results.perturbations
    on_days = [label for label, level in levels.items() if level.is_active("day")]
    if on_days:
        yield "It is made on the days for training, even where it plays those for evaluation."
    fixed = [label for label, level in levels.items() if not level.is_random]
    if known := [label for label in fixed if label not in on_days]:
        yield f"Nothing is random under {join_names(known)}, so there it knows the episode."


def _hindsight(results: Results) -> Iterator[str]:
    setup = results.setup
    if setup["hindsight"] and setup["hindsight_is_a_bound_because"]:
        reasons = join_names(setup["hindsight_is_a_bound_because"])
        yield f"Hindsight is a lower bound here: it does not fully model {reasons}."
    gap = setup["hindsight_target_gap"]
    if has_stalled(widest := setup["hindsight_gap"] or 0.0, gap):
        yield f"The solver stalled, at gaps of up to {widest:.0e}. Hindsight is its proven bound."
    elif setup["hindsight"] and gap:
        yield f"Hindsight is the solver's proven bound at a gap of {gap:g}, which regret includes."
    for level in setup["perturbations"]:
        solved = results.hindsight(level)
        if solved.bracket_width and solved.best_found and solved.best_found.mean:
            width, best_found = solved.bracket_width.mean, solved.best_found.mean
            plain = CostFormatter(results).plain
            yield (
                f"Under {level}, the best possible cost lies between {plain(best_found - width)} "
                f"and the best found, {plain(best_found)}, on {solved.bracket_episodes} "
                f"episode(s). The bracket is {width / abs(best_found):z.2%} wide."
            )
    if unscored := [s.perturbation for s in results.summaries if s.score is None and s.regret]:
        where = join_names(dict.fromkeys(unscored))
        yield f"There is no score under {where}: the uncontrolled cost already equals hindsight."


def _reliability(results: Results) -> Iterator[str]:
    summaries = results.summaries
    counts = {summary.episodes for summary in summaries}
    counts |= {summary.hindsight_episodes for summary in summaries}
    if len(counts - {0}) > 1:
        yield (
            "Costs over different episodes cannot be compared, so the table has only those of all "
            "episodes. Regret, the score and differences use the episodes that both sides have; n "
            "gives their number where it is less than the row's."
        )
    if any(summary.failed for summary in summaries):
        yield "A policy that failed ranks last and has no mean: it may fail only in hard episodes."
    for level in results.setup["perturbations"]:
        yield from _shorter_runs(results, level)
        yield from _thin_differences(results, level)
        yield from _left_behind(results, level)


def _left_behind(results: Results, level: str) -> Iterator[str]:
    left = {each.policy: each.remaining.mean for each in results.ranking(level) if each.remaining}
    fewest = min(left.values(), default=0.0)
    limit = max(_FAR_MORE * fewest, fewest + 1)
    if many := [f"{name} ({count:,.0f})" for name, count in left.items() if count > limit]:
        yield (
            f"Under {level}, these policies leave far more vehicles behind than the fewest, "
            f"{fewest:,.0f}, and their further travel is not charged: {join_labels(many)}."
        )


def _shorter_runs(results: Results, level: str) -> Iterator[str]:
    """Give the costs that the table leaves out, beside the reference's on the same episodes."""
    best = results.reference(level)
    solved = results.hindsight(level)
    costs = [(each.policy, each.cost, each.episodes) for each in results.ranking(level)]
    costs.append((f"the {results.hindsight_label}", solved.hindsight, solved.hindsight_episodes))
    plain = CostFormatter(results).plain
    parts = []
    for name, cost, count in costs:
        if cost and count < best.episodes:
            against = f" against {plain(results.mean_cost(best, count))}" if best.cost else ""
            parts.append(f"{name} is {plain(cost.mean)}{against} on the first {count}")
    if parts:
        yield f"Under {level}, beside {best.policy} on the same episodes, {'; '.join(parts)}."


def _thin_differences(results: Results, level: str) -> Iterator[str]:
    """Point out clear differences, from the best or between neighbours, that few episodes carry."""
    ranked = [summary.policy for summary in results.ranking(level)]
    best = results.reference(level).policy
    shown = {(name, best) for name in ranked}
    shown |= {(later, earlier) for earlier, later in pairwise(ranked) if later != best}
    thin = [
        f"{pair.policy} against {pair.other} ({pair.carried_by} of {pair.episodes})"
        for pair in results.comparisons
        if pair.perturbation == level
        and (pair.policy, pair.other) in shown
        and pair.difference.excludes_zero
        and pair.carried_by < _FEW_EPISODES
        and pair.carried_by <= pair.episodes / 10
    ]
    if thin:
        yield (
            f"Under {level}, a few episodes carry half of these mean differences, so play more "
            f"before you rely on their size: {join_labels(thin)}."
        )
