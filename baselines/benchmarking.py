"""The benchmark: every policy meets the same episodes, beside each episode's optimum."""

import math
import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any, Unpack

from ctm_gym import InputError
from ctm_gym.errors import check_whole
from ctm_gym.files import PathLike, check_output
from ctm_gym.storage import ScenarioLike
from ctm_gym.task import PerturbationLike, Task, TaskOptions, build_task, identity_of

from .errors import SolverError
from .evaluation import store as stores
from .evaluation.entrants import Policies, build_entrants, label_policies
from .evaluation.jobs import HINDSIGHT, NO_CONTROL, Job, Study
from .evaluation.levels import build_levels
from .evaluation.results import FORMAT, Results, Row
from .evaluation.workers import run_jobs
from .program.solvers import choose
from .progress import progress_bar
from .provenance import versions
from .report import folder as report
from .seeds import evaluation_seeds

DEFAULT_POLICIES = ("uncontrolled", "open-loop", "open-loop-released")
# No reward enters a benchmark, and each level records its own perturbation.
_TASK_PARTS = ("road", "traffic", "actuators", "observation", "cost")


def benchmark(
    scenario: ScenarioLike | Task,
    policies: Policies = DEFAULT_POLICIES,
    *,
    perturbations: Sequence[PerturbationLike | None] | None = None,
    episodes: int = 100,
    seed: int = 0,
    hindsight: bool = True,
    workers: int = 1,
    scheduler: str | None = None,
    cache: bool = True,
    out: PathLike | None = None,
    overwrite: bool = False,
    progress: bool = False,
    **options: Unpack[TaskOptions],
) -> Results:
    """Compare policies on the episodes of seeds `seed` to ``seed + episodes - 1``.

    Args:
        scenario, options: as for the environment.
        policies: what `make_policy` takes; or a mapping from labels to those, to policies, or
            to functions from an environment to a policy. In place of any of these, a mapping
            with the key ``policy`` may add a ``method`` to pool it under, and its own
            ``actuators``, ``control_interval``, ``detectors``, ``observation``, ``action``,
            ``action_levels`` or Gymnasium ``wrappers``. A Stable-Baselines3 model that has no
            environment may need ``vecnormalize`` or ``frame_stack``.
        perturbations: the levels to run through, each as for the environment.
        hindsight: whether to solve each episode's optimum, which gives the regret.
        workers: the number of local processes.
        scheduler: the address of a Dask scheduler, to use in their place.
        cache: whether to look for plans and optima on disk, and to keep them there.
        out: a folder for the rows and the report. An unfinished run in it is resumed.
        overwrite: whether to start anew in a folder that is not empty.
        progress: whether to show a progress bar.
    """
    only = options.pop("perturbation", None)
    if only is not None and perturbations is not None:
        raise InputError("give either perturbation or perturbations")
    if perturbations is None or isinstance(perturbations, Mapping | str):
        perturbations = [only or perturbations]
    task = build_task(scenario, **options)
    levels, seeds = build_levels(task, perturbations), evaluation_seeds(seed, episodes)
    workers, sources = check_whole("the number of workers", workers, 1), label_policies(policies)
    folder = None if out is None else Path(out)
    if folder:
        check_output(folder, folder=True, overwrite=overwrite or (folder / stores.NAME).exists())
    if hindsight:
        choose(task)  # refuses a program that is too large, before any episode
    entrants = dict(enumerate(build_entrants(task, sources, cache)))
    for entrant in entrants.values() if hindsight else ():
        if (entrant.task(task).actuator_map.compliance > task.actuator_map.compliance).any():
            raise InputError(
                f"{entrant.label} can route more traffic than the task allows, so hindsight is no "
                "bound for it. Give all policies those actuators, or pass --no-hindsight."
            )
    (no_control,) = build_entrants(task, label_policies("uncontrolled"), cache)
    study = Study(levels, entrants | {NO_CONTROL: no_control}, seeds, cache)
    setup = _setup(task, study, bool(hindsight))

    with stores.open_store(folder) as store:
        if other := store.claim(setup, anew=overwrite) or _changed_policy(study, store):
            raise InputError(
                f"{folder} holds a different experiment: its {other} differs. Choose another "
                "folder, or pass --overwrite."
            )
        if folder and overwrite:
            report.remove_report(folder)
        _work(study, store, hindsight, workers, scheduler, progress)
        results = _collect(study, store, setup)
        if folder:
            report.save_report(folder, results, study, store)
    for label in sources:
        if errors := [row.error for row in results.rows if row.policy == label and row.error]:
            message = f"Policy {label} failed in {len(errors)} episode(s). The first: {errors[0]}"
            warnings.warn(message, stacklevel=2)
    return results


def _setup(task: Task, study: Study, hindsight: bool) -> dict[str, Any]:
    entrants = [entrant for who, entrant in study.entrants.items() if who >= 0]
    identity = identity_of(task)
    return task.options() | {
        "format": FORMAT,
        "task": identity.digests(*_TASK_PARTS),
        "scenario_sha256": identity.digest("road", "traffic"),
        "policies": [entrant.label for entrant in entrants],
        "entrants": {entrant.label: entrant.facts for entrant in entrants},
        "perturbations": {each.label: each.task.perturbation._asdict() for each in study.levels},
        "perturbations_sha256": [
            identity_of(each.task).digest("perturbation") for each in study.levels
        ],
        "seed": study.seeds[0],
        "episodes": len(study.seeds),
        "hindsight": hindsight,
        "hindsight_is_reachable": task.optimum_is_reachable,
        "hindsight_is_a_bound_because": task.lower_bound_reasons,
        "versions": versions(),
    }


def _jobs(study: Study, who: int) -> Iterator[Job]:
    """The distinct jobs of one entrant or reference."""
    every = (Job(who, level, seed) for level in range(len(study.levels)) for seed in study.seeds)
    return (job for job in every if study.representative(job) == job)


def _changed_policy(study: Study, store: stores.Store) -> str | None:
    """Users' code has no hash, so one stored episode of each is played again and compared."""
    for who, entrant in study.entrants.items():
        if who != NO_CONTROL and entrant.is_deterministic:
            continue
        if job := next(filter(store.is_done, _jobs(study, who)), None):
            again = study.run([job])[0].values.get("cost", math.nan)
            if not math.isclose(again, store.values(job)["cost"], rel_tol=1e-7):
                return "cost" if who == NO_CONTROL else f"policy {entrant.label}"
    return None


def _work(
    study: Study,
    store: stores.Store,
    hindsight: bool,
    workers: int,
    scheduler: str | None,
    progress: bool,
) -> None:
    order = [*study.entrants, *[HINDSIGHT] * hindsight]

    def to_do() -> Iterator[Job]:
        return (job for who in order for job in _jobs(study, who) if not store.is_done(job))

    total, left = sum(1 for who in order for _ in _jobs(study, who)), sum(1 for _ in to_do())
    with progress_bar("Episodes and optima", total, progress) as advance:
        advance(total - left)
        with closing(run_jobs(study, to_do(), workers, scheduler)) as results:
            for outcomes in results if left else ():
                store.add(outcomes)
                advance(len(outcomes))


def _collect(study: Study, store: stores.Store, setup: dict[str, Any]) -> Results:
    rows, gap, seconds = [], None, defaultdict(list)
    for number, level in enumerate(study.levels):
        for who, label in enumerate(setup["policies"]):
            for seed in study.seeds:
                jobs = (Job(each, number, seed) for each in (who, HINDSIGHT, NO_CONTROL))
                own, best, no_control = (store.values(study.representative(job)) for job in jobs)
                rows.append(_row(label, level.label, seed, own, best, no_control["cost"]))
                gap = max(gap or 0.0, best["gap"]) if best else None
                if "cost" in own:
                    seconds[label, level.label].append(own["seconds_per_decision"])
    means = {key: sum(values) / len(values) for key, values in seconds.items()}
    return Results(setup | {"hindsight_gap": gap}, tuple(rows), means)


def _row(
    policy: str, level: str, seed: int, own: dict[str, Any], best: dict[str, Any], no_control: float
) -> Row:
    regret = own["cost"] - best["cost"] if best and "cost" in own else None
    if regret is not None and regret < -10 * best["tolerance"]:
        raise SolverError(
            f"{policy} cost {own['cost']:.9g} under {level}, seed {seed}, which is below the "
            f"solver's optimum of {best['cost']:.9g}. That optimum is wrong; please report this."
        )
    figures = ("cost", "remaining", "congestion_factor", "queued", "longest_queue", "error")
    found: dict[str, Any] = {name: own.get(name) for name in figures}
    return Row(
        policy,
        level,
        seed,
        hindsight=best.get("cost"),
        regret=regret,
        uncontrolled=no_control,
        **found,
    )
