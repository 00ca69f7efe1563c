"""Write a finished benchmark's folder: rows, summary, tables, figures and an HTML report."""

from dataclasses import astuple, fields
from html import escape
from pathlib import Path

import numpy as np

from ctm_gym.files import csv_text, json_text, write_files
from ctm_gym.storage import scenario_keys, yaml_text

from ..analysis.bounds import RobustnessAnalysis
from ..evaluation.jobs import Job, Study, unpack_trace
from ..evaluation.results import Results, Row
from ..evaluation.store import Store
from ..planning.plan import no_control_actions
from ..policies.open_loop import OpenLoop, Uncontrolled
from . import curves, html, tables, traces

_MAX_SIZE_FOR_BOUNDS = 20_000  # cells × steps; the search for equilibria is slow on larger tasks
_FIGURES = {
    "cost": ("Robustness", "Bands and bars are 95% intervals of the mean."),
    "density": ("Space and time", "Queues are red. {episode}"),
    "queues": ("Ramp queues", "{episode}"),
    "controls": ("Controls", "For a meter or a speed limit, 1 is fully open. {episode}"),
    "training": ("Training", "Each policy is the checkpoint with the lowest validation cost."),
}
_COLUMN_NOTES = (
    "Regret is an episode's cost minus its hindsight value. “Behind the best” is the difference "
    "on the same episodes from the best policy that played them all, with a 95% interval. The "
    "score is 0 for no control and 1 for hindsight. The worst decile is the mean cost of the worst "
    "10% of episodes (CVaR). “Longest ramp queue” and “left at the end” are means, in vehicles. "
    "“True regret” runs from the regret against the best found to that against hindsight."
)


def save_report(folder: Path, results: Results, study: Study, store: Store) -> None:
    """Write every file of the benchmark's folder except the store."""
    with curves.plain_text():
        figures = _figures(results, study, store)
    ranking, notes = tables.ranking(results), results.setup["notes"]
    text = "\n\n".join(map(tables.markdown_text, [f"{tables.caption(results)}.", *notes]))
    parts = (ranking, tables.methods(results))
    header = [column.name for column in fields(Row)]
    files: dict[str, str | bytes] = {
        "episodes.csv": csv_text(header, map(astuple, results.rows)),
        "scenario.yaml": yaml_text(scenario_keys(study.levels[0].task.scenario)),
        "table.md": "\n".join(
            [*(tables.markdown(part) for part in parts if part.groups), text, ""]
        ),
        "table.tex": tables.latex(ranking, [f"{tables.caption(results)}.", *notes]),
        **{f"{name}.png": image for name, image in figures.items()},
        "report.html": _page(results, figures),
        "summary.json": json_text(results.as_dict()),
    }
    write_files({folder / name: content for name, content in files.items()})


def remove_report(folder: Path) -> None:
    """Delete an earlier experiment's report, so that it cannot be mistaken for the new one."""
    names = [
        "episodes.csv",
        "scenario.yaml",
        "table.md",
        "table.tex",
        "report.html",
        "summary.json",
    ]
    for name in (*names, *(f"{figure}.png" for figure in _FIGURES)):
        (folder / name).unlink(missing_ok=True)


def _figures(results: Results, study: Study, store: Store) -> dict[str, bytes]:
    figures = {"cost": curves.cost_figure(results, study.levels, _bounds(study))}
    entrants = {who: entrant for who, entrant in study.entrants.items() if who >= 0}
    shown = {
        entrant.label: (entrant.task(study.levels[-1].task), unpack_trace(packed))
        for who, entrant in entrants.items()
        if (packed := store.trace(Job(who, len(study.levels) - 1, study.seeds[0])))
    }
    if shown:
        figures["density"] = traces.density_figure(shown)
        if queues := traces.queue_figure(shown, results.setup["policies"]):
            figures["queues"] = queues
        figures["controls"] = traces.control_figure(shown)
    histories = {each.label: each.training.get("validation_curve") for each in entrants.values()}
    if trained := {label: curve for label, curve in histories.items() if curve}:
        figures["training"] = curves.training_figure(results, trained)
    return figures


def _bounds(study: Study) -> curves.Bounds:
    """The paper's upper bounds on the cost of policies whose controls are fixed in advance.

    The paper bounds volumes, which also bounds any cost that is linear in them.
    """
    found, levels = (
        {},
        [
            each
            for each in study.levels
            if not (each.is_random or each.task.variation.is_active or study.sumo)
        ],
    )
    for who, entrant in study.entrants.items():
        task, policy = entrant.task(study.levels[0].task), entrant.policy
        linear, *others, _ = task.objective.weights
        applies = (
            linear.any() and not np.any(others) and isinstance(policy, OpenLoop | Uncontrolled)
        )
        if (
            who < 0
            or entrant.by_perturbation
            or not applies
            or len(levels) < 2
            or linear.size * task.cells.steps > _MAX_SIZE_FOR_BOUNDS
        ):
            continue
        analysis = RobustnessAnalysis(
            task, policy.actions if isinstance(policy, OpenLoop) else no_control_actions(task)
        )
        for level in levels:
            nominal, bound = analysis.least(level.task.perturbation)
            if bound.premises_held and bound.values is not None:
                found[entrant.label, level.label] = nominal + float(
                    linear.max() * bound.values.sum()
                )
    return found


def _page(results: Results, figures: dict[str, bytes]) -> str:
    setup, title = results.setup, f"Benchmark on {results.setup['scenario']}"
    parts = [f"<p>{escape(tables.caption(results))}.</p>"]
    parts.append(html.table(tables.ranking(results), "ranking"))
    parts += [f"<p>{escape(note)}</p>" for note in (*results.setup["notes"], _COLUMN_NOTES)]
    if errors := {row.policy: row.error for row in reversed(results.rows) if row.error}:
        parts += ["<h2>Failures</h2>", *(f"<p>{escape(error)}</p>" for error in errors.values())]
    if (methods := tables.methods(results)).groups:
        parts += ["<h2>Training seeds, pooled</h2>", html.table(methods)]
    episode = f"The episode is seed {setup['seed']} under {list(setup['perturbations'])[-1]}."
    for name, image in figures.items():
        heading, note = _FIGURES[name]
        parts.append(f"<h2>{heading}</h2><p>{escape(note.format(episode=episode))}</p>")
        parts.append(html.image(heading, image))
    if (pairs := tables.pairs(results)).groups:
        parts += [
            "<h2>Every pair</h2><details><summary>Paired differences</summary>",
            html.table(pairs),
            "</details>",
        ]
    last = setup["seed"] + setup["episodes"] - 1
    packages = ", ".join(f"{name} {version}" for name, version in setup["versions"].items())
    parts += ["<h2>Set-up</h2>", html.table(tables.policy_conditions(results))]
    facts = f"Seeds {setup['seed']} to {last}; {setup['junctions']} junctions; {packages}."
    parts.append(f"<p>{escape(facts)}</p>")
    return html.page(title, parts)
