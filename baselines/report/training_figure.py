"""Draw training curves on the scale that matters: from no control down to the bound."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from ..evaluation.results import Results
from ..policies.built_in import FIXED_IN_ADVANCE, built_in
from .styles import line_styles, png


def training_figure(results: Results, records: Mapping[str, Mapping[str, Any]]) -> bytes:
    """Plot the validation curve in each policy's training record, beside the references.

    Validation plays other episodes than the benchmark, and that difference can exceed the one
    between two policies. So each curve is shifted until its saved checkpoint has the policy's cost
    in the benchmark, at the level that it was trained for if there is one.
    """
    setup, trained_for = results.setup, next(iter(records.values())).get("perturbation", {})
    level = next(
        (
            label
            for label, ranges in setup["perturbations"].items()
            if all(
                tuple(ranges.get(name, ends)) == tuple(ends) for name, ends in trained_for.items()
            )
        ),
        next(iter(setup["perturbations"])),
    )
    costs, figure = _paired_costs(results, level), Figure(figsize=(8, 4.6), layout="constrained")
    axes, styles, legend = figure.subplots(), line_styles(setup["policies"]), {}
    for name in (each for each in records if each in costs):
        steps, curve = np.transpose(records[name]["validation_curve"])
        legend[name] = axes.plot(steps, curve - curve.min() + costs[name], ms=3, **styles[name])[0]
    best = results.reference(level)
    lines: dict[str, tuple[float, dict[str, Any]]] = {}
    if best.uncontrolled:
        lines["no control"] = best.uncontrolled.mean, {"color": "0.45", "ls": ":"}
    if rules := [name for name in costs if _is_rule(setup["entrants"][name])]:
        rule = min(rules, key=costs.__getitem__)
        lines[f"best rule: {rule}"] = costs[rule], {"color": styles[rule]["color"], "ls": "-."}
    if best.cost and best.regret:
        lines[results.hindsight_label] = (
            best.cost.mean - best.regret.mean,
            {"color": "black", "ls": "--"},
        )
    legend |= {name: axes.axhline(cost, lw=1.2, **look) for name, (cost, look) in lines.items()}
    # An untrained network can cost many times as much as no control.
    marks = [
        *(cost for cost, _ in lines.values()),
        *(costs[name] for name in records if name in costs),
    ]
    if span := float(np.ptp(marks or [0.0])):
        axes.set_ylim(min(marks) - 0.05 * span, min(axes.get_ylim()[1], max(marks) + 0.5 * span))
    axes.set(
        xlabel="training (environment steps)",
        ylabel=f"{setup['cost_label']} ({setup['cost_unit']})",
        title=level,
    )
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    axes.grid(alpha=0.3)
    return png(figure, legend)


def _paired_costs(results: Results, level: str) -> dict[str, float]:
    """Each policy's mean cost. For one with fewer episodes, that follows from the best's."""
    best = results.reference(level)
    if best.cost is None:
        return {}
    pairs = {each.policy: results.comparison(each, best) for each in results.ranking(level)}
    others = {name: best.cost.mean + pair.difference.mean for name, pair in pairs.items() if pair}
    return {best.policy: best.cost.mean} | others


def _is_rule(facts: Mapping[str, Any]) -> bool:
    name = (built_in(facts.get("settings")) or ("mpc",))[0]
    return name not in (*FIXED_IN_ADVANCE, "mpc") and not facts.get("weights_sha256")
