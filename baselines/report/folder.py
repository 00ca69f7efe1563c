"""Write a finished benchmark's folder: rows, summary, tables, figures and an HTML report."""

from pathlib import Path

from ctm_gym.files import csv_text, json_text, write_files
from ctm_gym.storage import scenario_keys, yaml_text
from ctm_gym.task import Task

from ..analysis.bounds import RobustnessAnalysis
from ..evaluation.jobs import HINDSIGHT, Job, Study
from ..evaluation.results import Results
from ..evaluation.store import Store
from ..evaluation.traces import Trace, as_played
from ..planning.plan import no_control_actions
from ..policies.open_loop import OpenLoop, Uncontrolled
from . import episode_figures, tables
from .cost_figure import Bounds, cost_figure
from .page import FIGURES, benchmark_page, drawn_policies
from .styles import line_styles, plain_text
from .training_figure import training_figure

_MAX_SIZE_FOR_BOUNDS = 20_000  # cells × steps; the search for equilibria is slow on larger tasks
_PLAN = "optimal plan, with hindsight"
_FILES = ("episodes.csv", "scenario.yaml", "table.md", "table.tex", "report.html", "summary.json")


def save_report(folder: Path, results: Results, study: Study, store: Store) -> None:
    """Write every file of the benchmark's folder except the store."""
    with plain_text():
        figures = {"cost": cost_figure(results, study.levels, _bounds(study))}
        figures |= _episode_figures(results, study, store)
        figures |= _training_figures(results, study)
    ranking = tables.ranking(results)
    caption = f"{tables.caption(results)}. Means have their 95% intervals in brackets."
    sentences = [caption, *results.setup["notes"]]
    blocks = [tables.markdown(part) for part in (ranking, tables.methods(results)) if part.groups]
    blocks.append("\n\n".join(map(tables.markdown_text, sentences)))
    rows = [row.as_dict() for row in results.rows]
    files: dict[str, str | bytes] = {
        "episodes.csv": csv_text(list(rows[0]), (row.values() for row in rows)),
        "scenario.yaml": yaml_text(scenario_keys(study.levels[0].task.scenario)),
        "table.md": "\n".join(blocks) + "\n",
        "table.tex": tables.latex(ranking, sentences),
        **{f"{name}.png": image for name, image in figures.items()},
        "report.html": benchmark_page(results, figures),
        "summary.json": json_text(results.as_dict()),
    }
    write_files({folder / name: content for name, content in files.items()})


def remove_report(folder: Path) -> None:
    """Delete an earlier experiment's report, so that it cannot be mistaken for the new one."""
    for name in (*_FILES, *(f"{figure}.png" for figure in FIGURES)):
        (folder / name).unlink(missing_ok=True)


def _episode_figures(results: Results, study: Study, store: Store) -> dict[str, bytes]:
    """Draw the first episode of the last level, if any policy's trace of it is stored."""
    level, seed = study.levels[-1], study.seeds[0]
    number_of = {entrant.label: who for who, entrant in study.contestants.items()}

    def stored_trace(who: int) -> Trace | None:
        packed = store.trace(Job(who, len(study.levels) - 1, seed))
        return Trace.unpack(packed) if packed else None

    road = as_played(level.task, seed)
    plan = stored_trace(HINDSIGHT)
    traffic = {_PLAN: (road, plan)} if plan else {}
    controls = {}
    for label in drawn_policies(results, level.label):
        who = number_of[label]
        if trace := stored_trace(who):
            traffic[label] = road, trace
            controls[label] = as_played(study.entrants[who].task(level.task), seed), trace
    if not controls:
        return {}
    styles = line_styles(results.setup["policies"]) | {_PLAN: {"color": "black", "ls": "--"}}
    return {
        "density": episode_figures.time_space_figure(traffic),
        "queues": episode_figures.queue_figure(traffic, styles),
        "controls": episode_figures.control_figure(controls, styles),
    }


def _training_figures(results: Results, study: Study) -> dict[str, bytes]:
    """Draw the validation curves, if there are any that fit the benchmark's costs."""
    if study.simulator:  # a curve from the model says nothing of costs in another
        return {}
    cost = results.setup["task"]["cost"]  # a curve of another cost does not fit the axis
    records = {entrant.label: entrant.training for entrant in study.contestants.values()}
    trained = {
        label: record
        for label, record in records.items()
        if record.get("validation_curve")
        and record.get("task", {}).get("cost", cost) == cost
        and not record.get("simulator")
        and record.get("perturbation", {}) is not None  # a curve on generated roads is a ratio
    }
    return {"training": training_figure(results, trained)} if trained else {}


def _bounds(study: Study) -> Bounds:
    """Find the paper's upper bounds on the cost of policies whose controls are fixed in advance."""
    fixed = [level for level in study.levels if not level.is_random]
    levels = [level for level in fixed if not level.task.variation.is_active]
    if study.simulator or len(levels) < 2:
        return {}
    bounds = {}
    for entrant in study.contestants.values():
        task = entrant.task(study.levels[0].task)
        policy = entrant.policy
        is_fixed = isinstance(policy, OpenLoop | Uncontrolled) and not entrant.by_perturbation
        if not is_fixed or not _can_be_bounded(task):
            continue
        actions = policy.actions if isinstance(policy, OpenLoop) else no_control_actions(task)
        analysis = RobustnessAnalysis(task, actions)
        for level in levels:
            nominal, bound = analysis.least(level.task.perturbation)
            if bound.premises_held and bound.values is not None:
                added = float(task.objective.weights.volume.max() * bound.values.sum())
                bounds[entrant.label, level.label] = nominal + added
    return bounds


def _can_be_bounded(task: Task) -> bool:
    """The paper bounds volumes, which also bounds any cost that is linear in them."""
    weights = task.objective.weights
    others = weights.squared_volume, weights.outflow, weights.overflow
    is_linear = weights.volume.any() and not any(other.any() for other in others)
    return bool(is_linear) and weights.volume.size * task.cells.steps <= _MAX_SIZE_FOR_BOUNDS
