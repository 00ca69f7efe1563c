"""Draw cost and regret against the perturbation, and against training."""

import io
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import cycle
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ctm_gym.errors import join_names
from ctm_gym.task import RULES

from ..evaluation.levels import Level
from ..evaluation.results import Results, Summary
from ..evaluation.statistics import Estimate

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_MARKERS = ("o", "s", "^", "D", "v", "P", "X")
_DASHES = ("-", "--", ":", "-.")
_MAX_PIXELS = 30_000

Bounds = Mapping[tuple[str, str], float]
"""The paper's upper bound on the cost, for each policy and perturbation."""


@contextmanager
def plain_text() -> Iterator[None]:
    """Draw user-supplied names literally, not as math or TeX, whatever Matplotlib's settings."""
    with matplotlib.rc_context({"text.parse_math": False, "text.usetex": False}):
        yield


def line_styles(names: Iterable[str]) -> dict[str, dict[str, Any]]:
    """A colour, a marker and a line style for each name."""
    dashes = cycle(dash for dash in _DASHES for _ in COLOURS)
    styles = zip(names, cycle(COLOURS), cycle(_MARKERS), dashes)
    return {
        name: {"color": colour, "marker": mark, "ls": dash} for name, colour, mark, dash in styles
    }


def png(figure: Figure, legend: Mapping[str, Any] | None = None) -> bytes:
    """The finished figure, with a legend from labels to handles."""
    if legend:
        longest = max(map(len, legend))
        columns = max(int(figure.get_figwidth() / (0.7 + 0.085 * longest)), 1)
        figure.legend(
            legend.values(), legend, loc="outside lower center", ncols=columns, frameon=False
        )
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=min(110, _MAX_PIXELS / figure.get_figheight()))
    return image.getvalue()


def cost_figure(results: Results, levels: Sequence[Level], bounds: Bounds) -> bytes:
    """Plot cost and regret against one perturbation setting.

    Each combination of the other settings gets a row of panels.
    """
    setup, (x_setting, panels) = results.setup, _arrange(levels)
    measures = ["cost", "regret"] if setup["hindsight"] else ["cost"]
    summaries = {(each.policy, each.perturbation): each for each in results.summaries}
    figure = Figure(
        figsize=(2 + 4.5 * len(measures), 1.3 + 3.3 * len(panels)), layout="constrained"
    )
    grid, legend = figure.subplots(len(panels), len(measures), squeeze=False), {}
    for row, (title, members) in zip(grid, panels.items(), strict=True):
        for axes, measure in zip(row, measures, strict=True):
            positions, is_numeric = _set_axis(axes, x_setting, members)
            for index, (policy, style) in enumerate(line_styles(setup["policies"]).items()):
                own = [summaries[policy, member.label] for member in members]
                if not _is_comparable(results, own[0], measure):
                    continue
                estimates = [getattr(each, measure) for each in own]
                offset = 0 if is_numeric else 0.5 * (index + 1) / len(setup["policies"])
                legend[policy] = _draw(
                    axes, np.add(positions, offset), estimates, style, is_numeric
                )
            if measure == "cost":
                legend |= _draw_references(axes, results, members, positions, is_numeric, bounds)
            what = setup["cost_label"] if measure == "cost" else "regret"
            count = f"{_episodes_behind(results, measure):,} episode(s)"
            axes.set(
                title=f"{title}, {count}" if title else count,
                ylabel=f"{what} ({setup['cost_unit']})",
            )
            axes.grid(alpha=0.3)
    heading = f"{setup['scenario']}: means with 95% intervals"
    if left_out := [policy for policy in setup["policies"] if policy not in legend]:
        heading += f"\nLeft out for having fewer episodes: {join_names(left_out, 3)}"
    figure.suptitle(heading)
    return png(figure, legend)


def _episodes_behind(results: Results, measure: str) -> int:
    return max(s.episodes if measure == "cost" else s.hindsight_episodes for s in results.summaries)


def _is_comparable(results: Results, summary: Summary, measure: str) -> bool:
    """Whether a policy has played all the episodes that a panel is drawn from."""
    return summary.episodes >= _episodes_behind(results, measure)


def _draw_references(
    axes: Axes,
    results: Results,
    levels: list[Level],
    positions: list[float],
    is_numeric: bool,
    bounds: Bounds,
) -> dict[str, Any]:
    legend = {}
    if results.setup["hindsight_episodes"] >= _episodes_behind(results, "cost"):
        best = [results.hindsight(level.label).hindsight for level in levels]
        style = {"color": "black", "marker": "_", "ls": "--"}
        legend[results.hindsight_label] = _draw(axes, positions, best, style, is_numeric)
    for policy, style in line_styles(results.setup["policies"]).items():
        upper_bounds = [bounds.get((policy, level.label), np.nan) for level in levels]
        if not np.isnan(upper_bounds).all():
            bound_style: dict[str, Any] = {
                "color": style["color"],
                "marker": "1",
                "ms": 10,
                "lw": 1,
                "ls": ":" if is_numeric else "",
            }
            legend[f"the paper's bound for {policy}"] = axes.plot(
                positions, upper_bounds, **bound_style
            )[0]
    return legend


def _arrange(levels: Sequence[Level]) -> tuple[str | None, dict[str, list[Level]]]:
    """The setting for the horizontal axis, if all levels have one, and each panel's levels."""
    names = list(levels[0].settings)
    if not names or any(set(level.settings) != set(names) for level in levels):
        return None, {"": list(levels)}
    x_setting = max(names, key=lambda name: len({level.settings[name] for level in levels}))
    panels = defaultdict(list)
    for level in sorted(levels, key=lambda level: getattr(level.task.perturbation, x_setting)):
        title = " ".join(f"{name}={level.settings[name]}" for name in names if name != x_setting)
        panels[title].append(level)
    return x_setting, panels


def _set_axis(axes: Axes, x_setting: str | None, levels: list[Level]) -> tuple[list[float], bool]:
    """Label the horizontal axis. Return the levels' positions, and whether the axis is numeric."""
    axes.set_xlabel(f"{x_setting} ({RULES[x_setting].unit})" if x_setting else "perturbation")
    if x_setting and len(levels) > 1:
        ranges = [getattr(level.task.perturbation, x_setting) for level in levels]
        if all(low == high for low, high in ranges):
            return [low for low, _ in ranges], True
    labels = [level.settings[x_setting] if x_setting else level.label for level in levels]
    positions = [float(index) for index in range(len(levels))]
    axes.set_xticks([position + 0.25 for position in positions], labels)
    axes.set_xlim(-0.25, len(levels) - 0.25)
    return positions, False


def _draw(
    axes: Axes,
    positions: Any,
    estimates: Sequence[Estimate | None],
    style: dict[str, Any],
    is_numeric: bool,
) -> Any:
    means = np.array([each.mean if each else np.nan for each in estimates])
    low, high = np.array(
        [
            (e.low, e.high) if e and e.high is not None else (m, m)
            for e, m in zip(estimates, means, strict=True)
        ]
    ).T
    if not is_numeric:
        return axes.errorbar(
            positions, means, [means - low, high - means], capsize=3, **(style | {"ls": ""})
        )
    axes.fill_between(positions, low, high, color=style["color"], alpha=0.15, lw=0)
    return axes.plot(positions, means, **style)[0]


def training_figure(results: Results, curves: Mapping[str, Sequence[Sequence[float]]]) -> bytes:
    """The validation cost of each trained policy over its training."""
    figure, styles = (
        Figure(figsize=(8, 4.2), layout="constrained"),
        line_styles(results.setup["policies"]),
    )
    axes = figure.subplots()
    legend = {
        name: axes.plot(*np.transpose(curve), ms=3, **styles[name])[0]
        for name, curve in curves.items()
    }
    axes.set(
        xlabel="training (environment steps)",
        ylabel=f"{results.setup['cost_label']} in validation ({results.setup['cost_unit']})",
    )
    axes.grid(alpha=0.3)
    return png(figure, legend)
