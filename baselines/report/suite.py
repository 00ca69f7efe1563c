"""The suite's tables, its performance profile and its report."""

from collections.abc import Sequence
from html import escape

from matplotlib.figure import Figure

from ..evaluation.suite_scores import SuiteScore
from . import html
from .styles import line_styles, plain_text, png
from .tables import TextTable, markdown, markdown_text

_NOTE = (
    "Each task's level 'default' is its own perturbation, and the others lie outside that range. "
    "The interval counts the spread of both the seeds and the training runs. For one run, it "
    "leaves out the luck of training."
)
_BESIDE = {
    "steps": ("training steps", "{:,.0f}"),
    "training_seconds": ("training (s)", "{:,.0f}"),
    "playing_seconds": ("play (s)", "{:,.1f}"),
    "worst_ramp_wait": ("wait on the worst ramp (s)", "{:,.0f}"),
    "overflow_time": ("over storage (min)", "{:,.1f}"),
    "metanet_saving": ("saving in METANET", "{:z.1%}"),
    "i80_saving": ("saving on I-80", "{:z.1%}"),
}


def scale_of(bound: SuiteScore | None) -> str:
    """Say what 0 and 1 stand for. A bound that is not 1 has a score of its own."""
    if bound is None:
        return "No control scores 0, and the hindsight bound 1."
    return "No control scores 0, and the best plan found with hindsight 1. A * marks a reference."


def _label(entry: SuiteScore) -> str:
    if entry.is_reference:
        return f"{entry.policy} *" if entry.track else f"{entry.policy} (reference)"
    return f"{entry.policy} (see note)" if entry.remarks else entry.policy


def remarks(scores: Sequence[SuiteScore]) -> list[str]:
    """List the notes that the marked policies' labels point to."""
    return [remark for entry in scores for remark in entry.remarks]


def ranking(scores: Sequence[SuiteScore], bound: SuiteScore | None = None) -> TextTable:
    """Make the table of each policy's score, and of its mean on each task, track by track."""

    def row(label: str, entry: SuiteScore) -> list[str]:
        score = f"{entry.score.mean:z.3f} [{entry.score.low:z.3f}, {entry.score.high:z.3f}]"
        task_means = [sum(each.values()) / len(each) for each in entry.by_level.values()]
        return [label, score, *(f"{mean:z.2f}" for mean in task_means)]

    header = ["policy", "score [95% interval]", *(bound or scores[0]).by_level]
    if bound is None:
        return TextTable(header, [[row(_label(entry), entry) for entry in scores]], 1)
    groups = []
    for track in dict.fromkeys(entry.track for entry in scores):
        heading = [f"{track}:", *[""] * (len(header) - 1)]
        groups.append([heading, *(row(_label(x), x) for x in scores if x.track == track)])
    return TextTable(header, [*groups, [row(bound.policy, bound)]], 1)


def levels(scores: Sequence[SuiteScore]) -> TextTable:
    def row(task: str, level: str) -> list[str]:
        return [task, level, *(f"{entry.by_level[task][level]:z.3f}" for entry in scores)]

    groups = [[row(task, level) for level in labels] for task, labels in scores[0].by_level.items()]
    return TextTable(["task", "level", *map(_label, scores)], groups, 2)


def beside(scores: Sequence[SuiteScore]) -> TextTable:
    """Make the table of the figures that are no part of the score."""

    def cell(entry: SuiteScore, name: str) -> str:
        value = getattr(entry.beside, name)
        return "" if value is None else _BESIDE[name][1].format(value)

    rows = [[_label(entry), *(cell(entry, name) for name in _BESIDE)] for entry in scores]
    return TextTable(["policy", *(heading for heading, _ in _BESIDE.values())], [rows], 1)


def _profile(scores: Sequence[SuiteScore]) -> bytes:
    figure = Figure(figsize=(8, 4.8), layout="constrained")
    axes = figure.subplots()
    styles = line_styles(map(_label, scores))
    legend = {}
    for entry in scores:
        label = _label(entry)
        width = 1.2 if entry.is_reference else 2.4
        (legend[label],) = axes.plot(
            entry.thresholds, entry.profile, markevery=6, ms=4, lw=width, **styles[label]
        )
    axes.set(
        xlabel="score τ (0: no control's mean, 1: hindsight)",
        ylabel="share of episodes that score τ or more",
        ylim=(0, 1.02),
    )
    axes.margins(x=0)
    axes.grid(alpha=0.3)
    return png(figure, legend)


def report_files(
    title: str, scores: Sequence[SuiteScore], bound: SuiteScore | None = None
) -> dict[str, str | bytes]:
    """Make the files of the whole suite. Without a `bound`, each task has its own folder too."""
    with plain_text():
        profile = _profile(scores)
    details = {"Each level": levels(scores)}
    if bound:
        details["Beside the score, for one run on one task"] = beside(scores)
    links = ", ".join(f'<a href="{task}/report.html">{task}</a>' for task in scores[0].by_level)
    has_benchmarks = not bound and not all(entry.is_reference for entry in scores)
    parts = [
        html.table(ranking(scores, bound), "ranking"),
        html.bullets(remarks(scores)),
        f"<p>{scale_of(bound)} {escape(_NOTE)}</p><h2>Performance profile</h2>",
        html.image("Performance profile", profile),
        *(f"<h2>{heading}</h2>{html.table(table)}" for heading, table in details.items()),
        f"<p>Costs and figures for each task: {links}.</p>" if has_benchmarks else "",
    ]
    blocks = [markdown(table) for table in (ranking(scores, bound), *details.values())]
    blocks += [f"- {markdown_text(remark)}\n" for remark in remarks(scores)]
    return {
        "report.html": html.page(title, parts),
        "profile.png": profile,
        "table.md": "\n".join(blocks),
    }
