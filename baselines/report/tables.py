"""A benchmark's tables as rows of text, and those as Markdown and LaTeX."""

import math
import re
from collections.abc import Iterable
from itertools import combinations
from typing import NamedTuple

from ctm_gym.errors import join_names
from ctm_gym.files import one_line

from ..evaluation.measures import MEASURES, RAMP_MEASURES
from ..evaluation.results import Results, Summary, field_names
from ..evaluation.statistics import Estimate

_MOST_LABELS = 99


class TextTable(NamedTuple):
    """Groups of rows. The first `left` columns are text, and the rest are numbers."""

    header: list[str]
    groups: list[list[list[str]]]
    left: int


def join_labels(labels: Iterable[str]) -> str:
    """List policies in a sentence. A reader looks for each one, so few lists are cut short."""
    return join_names(labels, _MOST_LABELS)


def caption(results: Results) -> str:
    """Say what a table's numbers measure."""
    setup = results.setup
    simulator = setup["simulator"]["name"]
    where = "" if simulator == "ctm" else f" in {simulator.upper()}"
    return (
        f"{setup['scenario']}{where}, {setup['routing']} routing: {setup['cost_label']} in "
        f"{setup['cost_unit']}, over {setup['episodes']:,} episode(s)"
    )


class CostFormatter:
    """Writes all costs of a benchmark with the same decimals, or all values of another measure."""

    def __init__(self, results: Results, measure: str = "cost") -> None:
        means = (summary.measure(measure) for summary in results.summaries)
        costs = [abs(value.mean) for value in means if value]
        exponent = math.floor(math.log10(max(costs, default=0) or 1))
        self._decimals = min(max(4 - exponent, 1), 6)

    def plain(self, value: float | None, sign: str = "") -> str:
        """Write a number."""
        return "" if value is None else f"{value:{sign}z,.{self._decimals}f}"

    def mean(self, value: Estimate | None, sign: str = "") -> str:
        """Write a mean with its interval."""
        if value is None:
            return ""
        ends = f" [{self.plain(value.low, sign)}, {self.plain(value.high, sign)}]"
        return self.plain(value.mean, sign) + (ends if value.low != value.high else "")


def _measures(summary: Summary) -> dict[str, str]:
    """Write the mean of each measure that has a plain column, under its heading."""
    cells = {}
    for name, measure in MEASURES.items():
        if measure.heading and name in field_names(Summary):
            value = summary.measure(name)
            cells[measure.heading] = f"{value.mean:z,.{measure.decimals}f}" if value else ""
    return cells


def _duration(seconds: float | None) -> str:
    if seconds is None:
        return ""
    if seconds >= 1:
        return f"{seconds:.0f} s"
    return f"{seconds / 1e-3:.0f} ms" if seconds >= 1e-3 else f"{seconds / 1e-6:.0f} µs"


def _true_regret(summary: Summary, numbers: CostFormatter) -> str:
    """Write the regret against both ends of the bracket, on the bracket's own episodes."""
    least, width = summary.regret_to_best_found, summary.bracket_width
    if least is None or width is None:
        return ""
    return f"{numbers.plain(least.mean)} to {numbers.plain(least.mean + width.mean)}"


def share_above_bound(summary: Summary) -> float | None:
    """Return the mean regret as a share of the mean hindsight cost, on the same episodes."""
    if summary.regret is None or summary.hindsight is None or abs(summary.hindsight.mean) < 1e-6:
        return None
    return summary.regret.mean / abs(summary.hindsight.mean)


def percentage(share: float | None) -> str:
    """Write a share with two digits, or with at most two decimals."""
    if share is None:
        return ""
    if share >= 0.0995:
        return f"{share:z,.0%}"
    return f"{share:z,.1%}" if share >= 0.00995 else f"{share:z,.2%}"


def _with_count(text: str, episodes: int, expected: int) -> str:
    """Add the number of episodes to a figure that has fewer behind it than a reader expects."""
    return f"{text} (n={episodes})" if text and episodes < expected else text


def _above_bound(results: Results, summary: Summary) -> str:
    text = percentage(share_above_bound(summary))
    return _with_count(text, summary.hindsight_episodes, results.setup["hindsight_episodes"])


def _label(summary: Summary) -> str:
    failures = f" (failed {summary.failed} of {summary.episodes})" if summary.failed else ""
    return summary.policy + failures


def _without_empty_columns(groups: list[list[dict[str, str]]], left: int) -> TextTable:
    """Make a table of rows that map headings to text. The first row has every heading."""
    all_rows = [row for rows in groups for row in rows]
    header = [heading for heading in all_rows[0] if any(row.get(heading) for row in all_rows)]

    def cells(row: dict[str, str]) -> list[str]:
        return [row.get(heading, "") for heading in header]

    return TextTable(header, [list(map(cells, rows)) for rows in groups], left)


def brief_ranking(results: Results, level: str) -> TextTable:
    """Rank one perturbation's policies, cheapest first, in few enough columns for a terminal."""
    plain = CostFormatter(results).plain
    best = results.reference(level)
    solved = results.hindsight(level)
    above_bound = _with_count("above the bound", solved.hindsight_episodes, best.episodes)
    rows = []
    for summary in results.ranking(level):
        is_comparable = summary.episodes == best.episodes
        cost = summary.cost if is_comparable else None
        interval = ""
        if cost and cost.low != cost.high:
            interval = f"{plain(cost.low)} to {plain(cost.high)}"
        pair = results.comparison(summary, best)
        row = {
            "policy": _label(summary) + ("" if is_comparable else f" (n={summary.episodes})"),
            "mean cost": plain(cost.mean) if cost else "",
            "95% interval": interval,
            above_bound: _above_bound(results, summary),
            "behind the best": plain(pair.difference.mean, "+") if pair else "",
        }
        rows.append(row)
    if solved.hindsight and solved.hindsight_episodes == best.episodes:
        rows.append({"policy": results.hindsight_label, "mean cost": plain(solved.hindsight.mean)})
    return _without_empty_columns([rows], 1)


def captioned_ranking(results: Results) -> tuple[str, TextTable]:
    """Return a caption and the main table. A single perturbation is named in the caption only."""
    table = ranking(results)
    level, *others = results.setup["perturbations"]
    if others:
        return caption(results), table
    rows = [[row[1:] for row in group] for group in table.groups]
    under = {"default": "", "none": ", with no perturbation"}.get(level, f", under {level}")
    return caption(results) + under, TextTable(table.header[1:], rows, table.left - 1)


def ranking(results: Results) -> TextTable:
    """Make the main table, which has each perturbation's policies, cheapest first."""
    numbers = CostFormatter(results)
    setup = results.setup
    has_penalty = setup["cost_label"] != setup["cost_name"]
    is_uneven = any(summary.episodes < setup["episodes"] for summary in results.summaries)

    def cells(summary: Summary, best: Summary) -> dict[str, str]:
        pair = results.comparison(summary, best)
        episodes, solved = summary.episodes, summary.hindsight_episodes
        # Costs of other episodes than the reference's would invite a wrong comparison.
        is_comparable = episodes == best.episodes
        penalty = summary.penalty if has_penalty and is_comparable else None
        true_regret = _true_regret(summary, numbers)
        score = "" if summary.score is None else f"{summary.score:z.3f}"
        return {
            "perturbation": "",
            "policy": _label(summary),
            "episodes": str(episodes) if is_uneven else "",
            "cost": numbers.mean(summary.cost) if is_comparable else "",
            "of which penalty": numbers.plain(penalty.mean) if penalty else "",
            "above the bound": _above_bound(results, summary),
            "regret": _with_count(numbers.mean(summary.regret), solved, episodes),
            "true regret": _with_count(true_regret, summary.bracket_episodes, episodes),
            "behind the best": numbers.mean(pair.difference, "+") if pair else "",
            "score": _with_count(score, solved, episodes),
            "interquartile mean": numbers.plain(summary.interquartile_mean)
            if is_comparable
            else "",
            "worst decile": numbers.plain(summary.worst_decile) if is_comparable else "",
            **_measures(summary),
            "time per decision": _duration(summary.seconds_per_decision),
        }

    groups = []
    for level in setup["perturbations"]:
        best = results.reference(level)
        solved = results.hindsight(level)
        rows = [cells(summary, best) for summary in results.ranking(level)]
        rows[0]["perturbation"] = level
        for name, cost, episodes in (
            ("best found with hindsight", solved.best_found, solved.bracket_episodes),
            (results.hindsight_label, solved.hindsight, solved.hindsight_episodes),
        ):
            if cost and episodes == best.episodes:
                rows.append({"policy": name, "cost": numbers.mean(cost)})
        groups.append(rows)
    return _without_empty_columns(groups, 2)


def pairs(results: Results) -> TextTable:
    """Make the table that compares each policy with each one that ranks below it."""
    numbers = CostFormatter(results)
    groups = []
    for level in results.setup["perturbations"]:
        rows = []
        for better, worse in combinations(results.ranking(level), 2):
            if pair := results.comparison(better, worse):
                difference = numbers.mean(pair.difference, "+")
                wins = f"{pair.win_probability:.0%}"
                rows.append([level, pair.policy, pair.other, str(pair.episodes), difference, wins])
        groups.append(rows)
    header = ["perturbation", "policy", "against", "episodes", "difference in cost", "episodes won"]
    return TextTable(header, [rows for rows in groups if rows], 3)


def further_measures(results: Results, level: str, names: Iterable[str]) -> TextTable:
    """Each policy's mean of some metrics, and its paired difference from the cheapest policy's."""
    best, groups = results.reference(level), []
    for name in names:
        numbers, rows = CostFormatter(results, name), []
        for summary in results.ranking(level):
            pair = results.comparison(summary, best)
            # Means over other episodes than the reference's would invite a wrong comparison.
            mean = summary.measure(name) if summary.episodes == best.episodes else None
            difference = pair.measure(name) if pair else None
            if mean or difference:
                rows.append(["", summary.policy, numbers.mean(mean), numbers.mean(difference, "+")])
        if rows:
            measure = MEASURES.get(name)
            rows[0][0] = f"{measure.heading or name} ({measure.unit})" if measure else name
            groups.append(rows)
    return TextTable(["measure", "policy", "mean", f"against {best.policy}"], groups, 2)


def ramps(results: Results, level: str) -> TextTable:
    """Each on-ramp's wait and queue under each policy that has played the reference's episodes."""
    played = level, results.reference(level).episodes
    rank_of = {summary.policy: rank for rank, summary in enumerate(results.ranking(level))}
    groups: dict[str, list[list[str]]] = {}
    entries = [
        entry
        for entry in results.setup["ramps"]
        if (entry["perturbation"], entry["episodes"]) == played
    ]
    for entry in sorted(entries, key=lambda entry: rank_of[entry["policy"]]):
        rows = groups.setdefault(entry["ramp"], [])
        ramp = [entry["ramp"], f"{entry['storage']:g}" if entry["storage"] else ""]
        means = (_with_interval(Estimate(**entry[name])) for name in RAMP_MEASURES)
        rows.append([*(["", ""] if rows else ramp), entry["policy"], *means])
    header = ["ramp", "storage", "policy", *RAMP_MEASURES.values()]
    return TextTable(header, list(groups.values()), 3)


def _with_interval(value: Estimate) -> str:
    ends = f" [{value.low:z,.1f}, {value.high:z,.1f}]" if value.low != value.high else ""
    return f"{value.mean:z,.1f}{ends}"


def methods(results: Results) -> TextTable:
    """Make the table of the methods that have several training seeds."""
    numbers = CostFormatter(results)
    rows = []
    for method in results.methods:
        counts = str(len(method.policies)), str(method.episodes)
        spread = map(numbers.plain, (method.lowest, method.highest, method.deviation))
        cost = numbers.mean(method.cost)
        rows.append([method.perturbation, method.method, *counts, cost, *spread])
    spread_header = "best run", "worst run", "deviation of runs"
    header = ["perturbation", "method", "runs", "episodes", "cost", *spread_header]
    return TextTable(header, [rows] if rows else [], 2)


def policy_conditions(results: Results) -> TextTable:
    """Make the table of each policy's actuators, control interval, observations and settings."""
    rows = [
        [name, each.actuators, f"{each.control_interval:g} s", each.observes, each.settings or ""]
        for name, each in results.entrants.items()
    ]
    return TextTable(["policy", "actuators", "interval", "observes", "settings"], [rows], 5)


def markdown(table: TextTable) -> str:
    """Write a table in GitHub's Markdown."""
    rule = ["---"] * table.left + ["---:"] * (len(table.header) - table.left)
    rows = [[markdown_text(cell) for cell in row] for rows in table.groups for row in rows]
    return "".join(f"| {' | '.join(row)} |\n" for row in (table.header, rule, *rows))


def markdown_text(text: str) -> str:
    """Escape text so that Markdown shows it literally."""
    text = " ".join(one_line(text).split())
    text = text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    text = re.sub(r"[\\`*_|$~]|\](?=[(\[:])", r"\\\g<0>", text)
    # At the start of a paragraph, these would begin a heading or a list.
    text = re.sub(r"^(?=#|[-+] )", r"\\", text)
    return re.sub(r"^(\d+)(?=[.)] )", r"\1\\", text)


_LATEX = {character: f"\\{character}" for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "*": "{*}",
    "±": r"$\pm$",
    "·": r"$\cdot$",
    "²": "$^2$",
    "µ": r"$\mu$",
}


def _latex_text(text: str) -> str:
    return "".join(_LATEX.get(letter, letter) for letter in " ".join(one_line(text).split()))


def latex(table: TextTable, below: list[str]) -> str:
    """Write a tabular for the booktabs package, with some sentences under it."""

    def line(row: list[str]) -> str:
        return " & ".join(map(_latex_text, row)) + " \\\\\n"

    columns = "l" * table.left + "r" * (len(table.header) - table.left)
    body = "".join("\\midrule\n" + "".join(map(line, rows)) for rows in table.groups)
    head = f"\\begin{{tabular}}{{{columns}}}\n\\toprule\n{line(table.header)}"
    return f"{head}{body}\\bottomrule\n\\end{{tabular}}\n\n{_latex_text(' '.join(below))}\n"
