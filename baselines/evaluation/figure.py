"""Draw cost and regret against the perturbation."""

import io
from collections import defaultdict
from collections.abc import Sequence
from itertools import cycle
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ctm_gym.envs.perturbation import RULES

from .levels import Level
from .results import Results
from .statistics import Estimate

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_MARKERS = ("o", "s", "^", "D", "v", "P", "X")
_MOST_PIXELS = 30_000


def cost_figure(results: Results, levels: Sequence[Level]) -> bytes:
    """A PNG: one setting runs along the axis, and each combination of the others has a row."""
    setup = results.setup
    along, panels = _arrange(levels)
    measures = ["cost", "regret"] if setup["hindsight"] else ["cost"]
    summaries = {(each.policy, each.perturbation): each for each in results.summaries}
    height = 1.0 + 3.3 * len(panels)
    with matplotlib.rc_context({"text.parse_math": False}):  # names from users stay text
        figure = Figure(figsize=(2 + 4.5 * len(measures), height), layout="constrained")
        grid = figure.subplots(len(panels), len(measures), squeeze=False)
        for row, (title, members) in zip(grid, panels.items(), strict=True):
            for axes, measure in zip(row, measures, strict=True):
                places, joined = _set_axis(axes, along, members)
                looks = zip(setup["policies"], cycle(COLOURS), cycle(_MARKERS))
                for index, (policy, colour, marker) in enumerate(looks):
                    found = [getattr(summaries[policy, m.label], measure) for m in members]
                    aside = 0 if joined else 0.5 * (index + 1) / len(setup["policies"])
                    line = {"color": colour, "marker": marker, "ls": "-" if joined else ""}
                    _draw(axes, [place + aside for place in places], found, line)
                if measure == "cost" and setup["hindsight"]:
                    best: list[Any] = [summaries[policy, m.label].hindsight for m in members]
                    line = {"color": "black", "marker": "_", "ls": "--" if joined else ""}
                    _draw(axes, places, best, line)
                what = f"cost: {setup['cost_name']}" if measure == "cost" else "regret"
                axes.set(title=title, ylabel=f"{what} ({setup['cost_unit']})")
                axes.grid(alpha=0.3)
        handles = grid[0, 0].containers
        labels = [*setup["policies"], results.hindsight_label][: len(handles)]
        figure.legend(handles, labels, loc="outside lower center", ncols=2 * len(measures) + 1)
        figure.suptitle(
            f"{setup['scenario']}, {setup['routing']} routing: means of {setup['episodes']} "
            "episodes with 95% intervals"
        )
        image = io.BytesIO()
        figure.savefig(image, format="png", dpi=min(130, _MOST_PIXELS / height))
    return image.getvalue()


def _arrange(levels: Sequence[Level]) -> tuple[str | None, dict[str, list[Level]]]:
    """The setting for the horizontal axis, if all levels have one, and each panel's levels."""
    names = list(levels[0].settings)
    if not names or any(set(level.settings) != set(names) for level in levels):
        return None, {"": list(levels)}
    along = max(names, key=lambda name: len({level.settings[name] for level in levels}))
    panels = defaultdict(list)
    for level in sorted(levels, key=lambda level: getattr(level.task.perturbation, along)):
        title = " ".join(f"{name}={level.settings[name]}" for name in names if name != along)
        panels[title].append(level)
    return along, panels


def _set_axis(axes: Axes, along: str | None, levels: list[Level]) -> tuple[list[float], bool]:
    """Label the horizontal axis. Return the levels' places, and whether these form a scale."""
    axes.set_xlabel(f"{along} ({RULES[along].unit})" if along else "perturbation")
    if along and len(levels) > 1:
        ranges = [getattr(level.task.perturbation, along) for level in levels]
        if all(low == high for low, high in ranges):
            return [low for low, _ in ranges], True
    labels = [level.settings[along] if along else level.label for level in levels]
    places = [float(index) for index in range(len(levels))]
    axes.set_xticks([place + 0.25 for place in places], labels)
    axes.set_xlim(-0.25, len(levels) - 0.25)
    return places, False


def _draw(axes: Axes, places: list[float], found: list[Estimate], line: dict[str, Any]) -> None:
    spread = [0.0 if each.high is None else each.high - each.mean for each in found]
    axes.errorbar(places, [each.mean for each in found], spread, capsize=3, **line)
