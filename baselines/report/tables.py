"""A benchmark's tables as rows of text, and those as Markdown and LaTeX."""

import math
import re
from typing import NamedTuple

from ctm_gym.errors import join_names

from ..evaluation.results import Results, Summary
from ..evaluation.statistics import Estimate


class Table(NamedTuple):
    """Groups of rows. The first `left` columns are text, and the rest are numbers."""

    header: list[str]
    groups: list[list[list[str]]]
    left: int


def caption(results: Results) -> str:
    """The caption that says what a table's numbers measure."""
    setup = results.setup
    return (
        f"{setup['scenario']}, {setup['routing']} routing: {setup['cost_name']} in "
        f"{setup['cost_unit']}, mean ± 95% interval over {setup['episodes']} episode(s)"
    )


class _CostFormatter:
    """Writes all costs of a benchmark with the same decimals."""

    def __init__(self, results: Results) -> None:
        largest = max((abs(each.cost.mean) for each in results.summaries if each.cost), default=1)
        self._decimals = min(max(4 - math.floor(math.log10(largest or 1)), 1), 6)

    def plain(self, value: float | None, sign: str = "") -> str:
        return "" if value is None else f"{value:{sign}z,.{self._decimals}f}"

    def mean(self, value: Estimate | None) -> str:
        if value is None or value.high is None:
            return self.plain(value.mean if value else None)
        return f"{self.plain(value.mean)} ± {self.plain(value.high - value.mean)}"

    def interval(self, value: Estimate) -> str:
        ends = f" [{self.plain(value.low, '+')}, {self.plain(value.high, '+')}]"
        return self.plain(value.mean, "+") + (ends if value.high is not None else "")


def _count(value: Estimate | None) -> str:
    return "" if value is None else f"{value.mean:z,.0f}"


def _duration(seconds: float | None) -> str:
    if seconds is None:
        return ""
    size, unit = (1, "s") if seconds >= 1 else (1e-3, "ms") if seconds >= 1e-3 else (1e-6, "µs")
    return f"{seconds / size:.0f} {unit}"


def ranking(results: Results, brief: bool = False) -> Table:
    """The main table: each perturbation's policies, cheapest first. Empty columns are left out."""
    numbers, groups = _CostFormatter(results), []
    pairs = {(each.perturbation, each.policy, each.other): each for each in results.comparisons}

    def cells(each: Summary, best: Summary) -> dict[str, str]:
        pair = pairs.get((each.perturbation, each.policy, best.policy))
        return {
            "perturbation": each.perturbation if each is best else "",
            "policy": each.policy
            + (f" (failed {each.failed} of {each.episodes})" * (each.failed > 0)),
            "cost": numbers.mean(each.cost),
            "regret": numbers.mean(each.regret),
            "behind the best": numbers.interval(pair.difference) if pair else "",
            "score": "" if each.score is None else f"{each.score:z.3f}",
            "interquartile mean": "" if brief else numbers.plain(each.interquartile_mean),
            "worst decile": numbers.plain(each.worst_decile),
            "longest ramp queue": _count(each.longest_queue),
            "left at the end": _count(each.remaining),
            "time per decision": _duration(each.seconds_per_decision),
        }

    for level in results.setup["perturbations"]:
        ranked = results.ranking(level)
        groups.append([cells(each, ranked[0]) for each in ranked])
        if ranked[0].hindsight and not ranked[0].failed:
            groups[-1].append(
                {"policy": results.hindsight_label, "cost": numbers.mean(ranked[0].hindsight)}
            )
    header = [key for key in groups[0][0] if any(row.get(key) for rows in groups for row in rows)]
    return Table(
        header, [[[row.get(key, "") for key in header] for row in rows] for rows in groups], 2
    )


def pairs(results: Results) -> Table:
    """The paired comparison of each policy with each one that ranks below it."""
    numbers, groups = _CostFormatter(results), []
    for level in results.setup["perturbations"]:
        rank_of = {each.policy: rank for rank, each in enumerate(results.ranking(level))}
        comparisons = [
            c
            for c in results.comparisons
            if c.perturbation == level and rank_of[c.policy] < rank_of[c.other]
        ]
        comparisons.sort(key=lambda c: (rank_of[c.policy], rank_of[c.other]))
        groups.append(
            [
                [
                    level,
                    c.policy,
                    c.other,
                    numbers.interval(c.difference),
                    f"{c.win_probability:.0%}",
                ]
                for c in comparisons
            ]
        )
    header = ["perturbation", "policy", "against", "difference in cost", "episodes won"]
    return Table(header, [rows for rows in groups if rows], 3)


def methods(results: Results) -> Table:
    """The methods with several training seeds."""
    numbers = _CostFormatter(results)
    rows = [
        [each.perturbation, each.method, str(len(each.policies)), numbers.mean(each.cost)]
        + [numbers.plain(value) for value in (each.lowest, each.highest, each.deviation)]
        for each in results.methods
    ]
    header = [
        "perturbation",
        "method",
        "runs",
        "cost",
        "best run",
        "worst run",
        "deviation of runs",
    ]
    return Table(header, [rows] if rows else [], 2)


def policy_conditions(results: Results) -> Table:
    """The table of each policy's actuators, control interval, observations and settings."""
    rows = [
        [
            name,
            facts["actuators"],
            f"{facts['control_interval']:g} s",
            facts["observes"],
            facts.get("settings") or "",
        ]
        for name, facts in results.setup["entrants"].items()
    ]
    return Table(["policy", "actuators", "interval", "observes", "settings"], [rows], 5)


def notes(results: Results) -> list[str]:
    """The caveats that are printed under the ranking."""
    setup = results.setup
    conditions: dict[tuple[str, str], list[str]] = {}
    for name, facts in setup["entrants"].items():
        text = "{actuators} every {control_interval:g} s, seeing {observes}".format(**facts)
        conditions.setdefault((text, facts["terms_sha256"]), []).append(name)
    if len(conditions) == 1:
        found = [f"Every policy has {next(iter(conditions))[0]}."]
    else:
        each = "; ".join(
            f"{join_names(names, 99)}: {text}" for (text, _), names in conditions.items()
        )
        found = [f"The contest is unequal. {each}."]
    if untuned := [name for name, facts in setup["entrants"].items() if facts.get("untuned")]:
        found.append(
            f"These policies are untuned for this task and may underperform: {join_names(untuned)}."
        )
    if setup["hindsight"] and (reasons := setup["hindsight_is_a_bound_because"]):
        found.append(
            f"Hindsight is a lower bound here: it does not fully model {join_names(reasons)}."
        )
    unscored = [s.perturbation for s in results.summaries if s.score is None and s.regret]
    if unscored:
        where = join_names(dict.fromkeys(unscored))
        found.append(
            f"There is no score under {where}: the uncontrolled cost already equals hindsight."
        )
    if any(each.failed for each in results.summaries):
        found.append(
            "A policy that failed is ranked last, and shows only the episodes it finished."
        )
    return found


def markdown(table: Table) -> str:
    """A table in GitHub's Markdown."""
    rule = ["---"] * table.left + ["---:"] * (len(table.header) - table.left)
    rows = [[markdown_text(cell) for cell in row] for rows in table.groups for row in rows]
    return "".join(f"| {' | '.join(row)} |\n" for row in (table.header, rule, *rows))


def markdown_text(text: str) -> str:
    """Escape text so that Markdown shows it literally."""
    text = " ".join(text.split()).replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    return re.sub(r"[\\`*_|$~]|\](?=[(\[:])", r"\\\g<0>", text)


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
    return "".join(_LATEX.get(each, each) for each in " ".join(text.split()))


def latex(table: Table, below: list[str]) -> str:
    """A tabular for the booktabs package, with some sentences under it."""

    def line(row: list[str]) -> str:
        return " & ".join(map(_latex_text, row)) + " \\\\\n"

    columns = "l" * table.left + "r" * (len(table.header) - table.left)
    body = "".join("\\midrule\n" + "".join(map(line, rows)) for rows in table.groups)
    head = f"\\begin{{tabular}}{{{columns}}}\n\\toprule\n{line(table.header)}"
    return f"{head}{body}\\bottomrule\n\\end{{tabular}}\n\n{_latex_text(' '.join(below))}\n"
