"""The benchmark: every policy meets the same episodes, beside each episode's optimum."""

import warnings
from collections.abc import Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Any, Unpack

from ctm_gym import InputError
from ctm_gym.errors import check_whole
from ctm_gym.files import PathLike
from ctm_gym.simulators import Drivers, SimulatorLike, in_simulator, simulator_record
from ctm_gym.storage import ScenarioLike
from ctm_gym.task import (
    PerturbationLike,
    Simulator,
    Task,
    TaskOptions,
    build_task,
    check_differentiable,
    identity_of,
)

from .episodes.seeds import evaluation_seeds
from .evaluation.entrants import Entrant, Policies, build_entrants, label_policies
from .evaluation.episodes import clipping_doubts
from .evaluation.jobs import NO_CONTROL, Study
from .evaluation.levels import Level, build_levels
from .evaluation.results import FORMAT, Results
from .evaluation.runner import Runner
from .evaluation.store import check_folder, open_store
from .program.solvers import choose
from .records import refuse_other_run
from .report import folder as report
from .report.custom_metrics import CustomMetrics, Metrics
from .report.notes import notes
from .report.results import BenchmarkResults
from .runtime.provenance import versions

DEFAULT_POLICIES = ("uncontrolled", "open-loop", "open-loop-released")
# No reward enters a benchmark, and each level records its own perturbation.
_TASK_PARTS = ("road", "traffic", "actuators", "observation", "cost")


def benchmark(
    scenario: ScenarioLike | Task,
    policies: Policies = DEFAULT_POLICIES,
    *,
    perturbations: Sequence[PerturbationLike | None] | None = None,
    metrics: Metrics | None = None,
    episodes: int = 100,
    seed: int = 0,
    hindsight: bool = True,
    hindsight_episodes: int | None = None,
    hindsight_gap: float | None = None,
    bracket_episodes: int = 0,
    simulator: SimulatorLike = "ctm",
    drivers: Drivers | None = None,
    sumo_step: str | None = None,
    workers: int = 1,
    scheduler: str | None = None,
    cache: bool = True,
    out: PathLike | None = None,
    overwrite: bool = False,
    progress: bool = False,
    **options: Unpack[TaskOptions],
) -> BenchmarkResults:
    """Compare policies on the episodes of seeds `seed` to ``seed + episodes - 1``.

    Args:
        scenario, options: as for the environment.
        policies: what `make_policy` takes; or a mapping from labels to those, to policies, or
            to functions from an environment to a policy. In place of any of these, a mapping
            with the key ``policy`` may add a ``method`` to pool it under, and its own
            ``actuators``, ``control_interval``, ``detectors``, ``observation``, ``action``,
            ``action_levels``, Gymnasium ``wrappers``, and the ``reward`` that those get. A
            Stable-Baselines3 model that has no environment may need ``vecnormalize`` or
            ``frame_stack``. A slow policy can play only the first ``episodes``, and ``batched``
            says that a custom policy takes batches.
        perturbations: the levels to run through, each as for the environment.
        metrics: by name, functions from an episode's `Trajectory` to a number. Each becomes a
            column, with intervals and paired differences.
        hindsight: whether to solve each episode's optimum, which gives the regret.
        hindsight_episodes: solve it for only this many episodes, the first ones.
        hindsight_gap: the relative gap at which a solve may stop. The value is then a proven bound.
        bracket_episodes: in this many first episodes, also search with hindsight for the best real
            actions. Their cost is an upper bound on the best possible one.
        simulator, drivers, sumo_step: as for the environment. Only the Cell Transmission Model
            has hindsight.
        workers: the number of local processes.
        scheduler: the address of a Dask scheduler, to use in their place.
        cache: whether to look for plans and optima on disk, and to keep them there.
        out: a folder for the rows and the report. An unfinished run in it is resumed.
        overwrite: whether to start anew in a folder that is not empty.
        progress: whether to show a progress bar.
    """
    if perturbations is not None and options.get("perturbation") is not None:
        raise InputError("give either perturbation or perturbations")
    if isinstance(perturbations, Mapping | str):
        perturbations = [perturbations]
    if perturbations is None and "perturbation" in options:
        perturbations = [options["perturbation"]]
    options.pop("perturbation", None)
    task = build_task(scenario, **options)
    task = in_simulator(task, simulator, drivers, sumo_step)
    levels = build_levels(task, perturbations)
    seeds = evaluation_seeds(seed, episodes)
    workers = check_whole("the number of workers", workers, 1)
    sources = label_policies(policies)
    folder = None if out is None else Path(out)
    if folder:
        check_folder(folder, overwrite)
    if task.simulator:
        asks_for_hindsight = bool(hindsight_episodes or hindsight_gap or bracket_episodes)
        _check_simulator(task.simulator, levels, asks_for_hindsight)
        hindsight, hindsight_episodes = False, None
    taker = CustomMetrics(metrics) if metrics else None
    solved = _hindsight_episodes(hindsight, hindsight_episodes, hindsight_gap, len(seeds))
    hindsight_gap = None if hindsight_gap is None else float(hindsight_gap)
    bracketed = _bracket_episodes(task, bracket_episodes, solved, len(seeds))
    if solved:
        choose(task)  # refuses a program that is too large, before any episode
    contestants = build_entrants(task, sources, cache, [level.task for level in levels])
    if solved:
        _check_bounded(contestants, task)
    entrants = dict(enumerate(contestants))
    (entrants[NO_CONTROL],) = build_entrants(task, label_policies("uncontrolled"), cache)
    study = Study(levels, entrants, seeds, cache, solved, hindsight_gap, bracketed, taker)
    setup = _setup(task, study)

    with open_store(folder) as store:
        runner = Runner(study, store, workers, scheduler, progress)
        difference = store.claim(_identity(study, setup), anew=overwrite)
        refuse_other_run(folder, difference or runner.changed_code())
        if folder and overwrite:
            report.remove_report(folder)
        runner.finish()
        results = runner.results(setup, BenchmarkResults)
        results.setup["notes"] = notes(results)
        if folder:
            report.save_report(folder, results, study, store)
    _warn_of_faults(results)
    return results


def _warn_of_faults(results: Results) -> None:
    for label in results.setup["policies"]:
        for doubt in clipping_doubts(label, results.setup["clipped_actions"][label]):
            warnings.warn(doubt, stacklevel=3)
        if errors := [row.error for row in results.rows if row.policy == label and row.error]:
            message = f"Policy {label} failed in {len(errors)} episode(s). The first: {errors[0]}"
            warnings.warn(message, stacklevel=3)


def _check_simulator(simulator: Simulator, levels: list[Level], asks_for_hindsight: bool) -> None:
    if asks_for_hindsight:
        raise InputError(
            f"the optimum of the Cell Transmission Model is no bound in {simulator.title}, so "
            "leave out the options for hindsight and the bracket"
        )
    for level in levels:
        simulator.check(level.task)
    simulator.check_ready()


def _hindsight_episodes(wanted: bool, first: int | None, gap: float | None, episodes: int) -> int:
    """Check the hindsight options, and return the number of episodes whose optimum is solved."""
    if not wanted and (first is not None or gap is not None):
        raise InputError("hindsight_episodes and hindsight_gap do nothing without hindsight")
    if gap is not None and not (isinstance(gap, Real) and 0 < gap <= 0.1):
        raise InputError(f"hindsight_gap must be above 0 and at most 0.1, not {gap!r}")
    if first is not None:
        return min(check_whole("hindsight_episodes", first, 0), episodes)
    return episodes if wanted else 0


def _bracket_episodes(task: Task, wanted: int, solved: int, episodes: int) -> int:
    """Check that a bracket can be made, and return the number of episodes that get one."""
    count = min(check_whole("bracket_episodes", wanted, 0), episodes)
    if count > solved:
        raise InputError(
            f"a bracket needs hindsight as its lower end, which {solved} episode(s) have, and not "
            f"{count}"
        )
    if count:
        check_differentiable(task.standard())
    return count


def _setup(task: Task, study: Study) -> dict[str, Any]:
    """Describe the benchmark for its summary."""
    entrants = study.contestants.values()
    identity = identity_of(task)
    return task.options() | {
        "format": FORMAT,
        "simulator": simulator_record(task),
        "task": identity.digests(*_TASK_PARTS),
        "scenario_sha256": identity.digest("road", "traffic"),
        "policies": [entrant.label for entrant in entrants],
        "entrants": {entrant.label: entrant.record.as_dict() for entrant in entrants},
        "perturbations": {level.label: level.task.perturbation.ranges() for level in study.levels},
        "metrics": list(study.metric_functions),
        "seed": study.seeds[0],
        "episodes": len(study.seeds),
        "hindsight": study.hindsight_episodes > 0,
        "hindsight_episodes": study.hindsight_episodes,
        "hindsight_target_gap": study.hindsight_gap,
        "bracket_episodes": study.bracket_episodes,
        "hindsight_is_reachable": task.optimum_is_reachable and not task.simulator,
        "hindsight_is_a_bound_because": task.lower_bound_reasons,
        "versions": versions(),
    }


def _identity(study: Study, setup: dict[str, Any]) -> dict[str, Any]:
    """Pick out all that the stored rows depend on, under the names that an error should give."""
    # Jobs are stored by the number of their level, so the order matters.
    levels = [(each.label, identity_of(each.task).digest("perturbation")) for each in study.levels]
    hindsight = "hindsight", "hindsight_episodes", "hindsight_target_gap", "bracket_episodes"
    keys = "policies", "metrics", "seed", "episodes", *hindsight, "versions"
    return {
        "simulator": study.simulator and study.simulator.record(),
        **setup["task"],
        "perturbations": levels,
        **{key: setup[key] for key in keys},
        **{f"policy {label}": record for label, record in setup["entrants"].items()},
    }


def _check_bounded(entrants: list[Entrant], task: Task) -> None:
    for entrant in entrants:
        if (entrant.nominal_task.actuator_map.compliance > task.actuator_map.compliance).any():
            raise InputError(
                f"{entrant.label} can route more traffic than the task allows, so hindsight is no "
                "bound for it. Give all policies those actuators, or pass --no-hindsight."
            )
