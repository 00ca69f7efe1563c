"""A few sentences on which policy won a benchmark, by how much, and how sure that is."""

from collections import Counter

from ctm_gym.errors import join_names

from ..evaluation.results import Results, Summary
from .tables import CostFormatter, percentage, share_above_bound

_MOST_LEVELS = 3  # that get sentences of their own


def verdict(results: Results) -> list[str]:
    """Write a paragraph for each level; or, with many, one on all and one on the last."""
    levels = list(results.setup["perturbations"])
    if len(levels) <= _MOST_LEVELS:
        return [_on_level(results, level, len(levels) > 1) for level in levels]
    best = (results.ranking(level)[0] for level in levels)
    wins = Counter(each.policy for each in best if not each.failed).most_common()
    listed = join_names((f"{policy} at {count}" for policy, count in wins), 99)
    return [f"Of the {len(levels)} levels, the lowest mean cost is that of {listed}."] * bool(
        wins
    ) + [_on_level(results, levels[-1], True)]


def _on_level(results: Results, level: str, is_named: bool) -> str:
    ranked = [each for each in results.ranking(level) if not each.failed]
    opening = f"Under {level}, " if is_named else ""
    if not ranked:
        return f"{opening}{'e' if opening else 'E'}very policy failed in some episode."
    best, entrants = ranked[0], results.setup["entrants"]
    method = entrants[best.policy].get("method")
    rivals = [s for s in ranked[1:] if method is None or entrants[s.policy].get("method") != method]
    sentences = [opening + _standing(results, best, has_rivals=len(ranked) > 1)]
    if rivals:
        sentences.append(_margin(results, best, rivals[0]))
    if len({facts["terms_sha256"] for facts in entrants.values()}) > 1:
        sentences.append("The policies do not all have the same actuators and observations.")
    return " ".join(sentences)


def _standing(results: Results, best: Summary, has_rivals: bool) -> str:
    assert best.cost is not None
    assert best.uncontrolled is not None
    cost, idle, parts = best.cost.mean, best.uncontrolled.mean, []
    if abs(cost - idle) > 1e-9 * abs(idle) > 0:
        parts.append(
            f"{percentage(abs(cost - idle) / abs(idle))} {'below' if cost < idle else 'above'} no "
            "control"
        )
    if (share := share_above_bound(best)) is not None:
        parts.append(f"{percentage(share)} above the {results.hindsight_label}")
    amount = f"{CostFormatter(results).plain(cost)} {results.setup['cost_unit']}"
    if best.episodes < results.setup["episodes"]:
        amount += f" on the {best.episodes} episode(s) that it played"
    start = (
        f"{best.policy} has the lowest mean cost, {amount}"
        if has_rivals
        else f"{best.policy} has a mean cost of {amount}"
    )
    return f"{start}. That is {' and '.join(parts)}." if parts else f"{start}."


def _margin(results: Results, best: Summary, rival: Summary) -> str:
    pair = results.comparison(rival, best)
    assert pair is not None
    gap, plain = pair.difference, CostFormatter(results).plain
    if gap.mean == 0 and not gap.high:
        return f"{rival.policy} costs the same."
    start = f"The next best, {rival.policy}, costs {plain(gap.mean)} more"
    if gap.low is None:
        return f"{start}, but a single episode cannot show how sure that is."
    if gap.low == gap.high:
        return f"{start} in every episode."
    interval = f"The 95% interval of that lead is {plain(gap.low)} to {plain(gap.high)}"
    if gap.low <= 0:
        return (
            f"{start}. {interval}, so these {pair.episodes:,} episodes do not tell the two apart."
        )
    return (
        f"{start}. {interval}, and {best.policy} wins {1 - pair.win_probability:.0%} of their "
        f"{pair.episodes:,} episodes."
    )
