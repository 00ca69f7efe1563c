"""The benchmark: every policy meets the same episodes, beside each episode's optimum."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

from ctm_gym import InputError
from ctm_gym.envs.perturbation import PerturbationLike
from ctm_gym.envs.task import Task, build_task
from ctm_gym.errors import check_whole
from ctm_gym.files import PathLike, check_output
from ctm_gym.model.costs import CostLike
from ctm_gym.scenario.load import ScenarioLike

from ..errors import SolverError
from ..optimal.plan import Optimum
from ..optimal.plan import hindsight as solve_hindsight
from ..optimal.solvers import choose
from ..policies.lookup import Maker, PolicyLike, built_in
from ..progress import progress_bar
from ..provenance import versions
from ..seeds import evaluation_seeds
from .episodes import Episode, play
from .figure import cost_figure
from .levels import Level, build_levels
from .results import Results, Row, save_results
from .workers import run_jobs

DEFAULT_POLICIES = ("uncontrolled", "open-loop", "open-loop-released")

_Played = dict[tuple[str, str, int], Episode]  # by policy, perturbation and seed
_Optima = dict[tuple[str, int], Optimum]  # by perturbation and seed


def benchmark(
    scenario: ScenarioLike | Task,
    policies: Sequence[PathLike] | Mapping[str, PolicyLike] = DEFAULT_POLICIES,
    *,
    routing: str = "fixed",
    junctions: str = "fifo",
    cost: CostLike = "travel_time",
    perturbations: Sequence[PerturbationLike | None] = (None,),
    episodes: int = 100,
    seed: int = 0,
    hindsight: bool = True,
    workers: int = 1,
    cache: bool = True,
    out: PathLike | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Results:
    """Compare policies on the episodes of seeds `seed` to ``seed + episodes - 1``.

    Args:
        scenario, routing, junctions, cost: as for the environment.
        policies: what `make_policy` takes; or a mapping from labels to those, to policies, or
            to functions from an environment to a policy.
        perturbations: the levels to run through, each as for the environment.
        hindsight: whether to solve each episode's optimum, which gives the regret.
        workers: the number of processes that solve those optima.
        cache: whether to look for plans and optima on disk, and to keep them there.
        out: a folder for episodes.csv, summary.json and cost.png.
        overwrite: whether to write into a folder that is not empty.
        progress: whether to show progress bars.
    """
    task = build_task(scenario, routing, junctions, cost)
    one_level = perturbations is None or isinstance(perturbations, Mapping | str)
    levels = build_levels(task, [perturbations] if one_level else perturbations)  # type: ignore[list-item]
    seeds = evaluation_seeds(seed, episodes)
    workers = check_whole("the number of workers", workers, 1)
    sources = _labelled(policies)
    if out is not None:
        check_output(Path(out), folder=True, overwrite=overwrite)
    if hindsight:
        choose(task)  # refuses a program that is too large, before any episode

    played = _play_all(Maker(task, cache), sources, levels, seeds, progress)
    optima = _solve_all(levels, seeds, workers, cache, progress) if hindsight else {}
    setup = task.options() | {
        "policies": list(sources),
        "perturbations": {level.label: level.task.perturbation._asdict() for level in levels},
        "seed": seeds[0],
        "episodes": len(seeds),
        "hindsight": bool(hindsight),
        "hindsight_is_reachable": task.optimum_is_reachable,
        "hindsight_gap": max((optimum.gap for optimum in optima.values()), default=None),
        "versions": versions(),
    }
    rows = tuple(
        _row(policy, level.label, each, played, optima)
        for level in levels
        for policy in sources
        for each in seeds
    )
    results = Results(setup, rows)
    if out is not None:
        save_results(results, Path(out), cost_figure(results, levels))
    return results


def _labelled(policies: Sequence[PathLike] | Mapping[str, PolicyLike]) -> dict[str, PolicyLike]:
    sources: dict[str, PolicyLike] = {}
    if isinstance(policies, Mapping):
        sources.update(policies)
    else:
        for source in [policies] if isinstance(policies, str | os.PathLike) else policies:
            if not isinstance(source, str | os.PathLike):
                raise InputError(f"give {source!r} a label: pass the policies as a mapping")
            if str(source) in sources:
                raise InputError(f"the policy {source} is given twice")
            sources[str(source)] = source
    if not sources:
        raise InputError("no policy is given")
    return sources


def _play_all(
    maker: Maker, sources: dict[str, PolicyLike], levels: list[Level], seeds: range, progress: bool
) -> _Played:
    def is_built_in(label: str) -> bool:
        return built_in(sources[label]) is not None

    # Users' policies go first, so that a fault in one shows before any long solve.
    played = {}
    policies = {label: maker.make(sources[label]) for label in sources if not is_built_in(label)}
    with progress_bar("Episodes", len(sources) * len(levels) * len(seeds), progress) as advance:
        for label in sorted(sources, key=is_built_in):
            policy = policies[label] if label in policies else maker.make(sources[label])
            for level in levels:
                for seed in seeds:
                    maker.env.action_space.seed(seed)  # for a policy that samples from it
                    played[label, level.label, seed] = play(level.task, policy, seed, label)
                    advance(1)
    return played


def _solve_all(
    levels: list[Level], seeds: range, workers: int, cache: bool, progress: bool
) -> _Optima:
    """One solve for each distinct episode: where nothing is random, all seeds share one."""
    distinct = [
        (level, seed, cache)
        for level in levels
        for seed in (seeds if level.task.perturbation.is_random else seeds[:1])
    ]
    optima: _Optima = {}
    with progress_bar("Hindsight", len(distinct), progress) as advance:
        answers = run_jobs(_optimum, distinct, workers)
        for (level, seed, _), answer in zip(distinct, answers, strict=True):
            for each in [seed] if level.task.perturbation.is_random else seeds:
                optima[level.label, each] = answer
            advance(1)
    return optima


def _optimum(level: Level, seed: int, cache: bool) -> Optimum:
    try:
        return solve_hindsight(level.task, seed, cache)
    except SolverError as error:
        raise SolverError(f"hindsight for {level.label}, seed {seed}: {error}") from None


def _row(policy: str, label: str, seed: int, played: _Played, optima: _Optima) -> Row:
    episode = played[policy, label, seed]
    rest = episode.vehicles.remaining, episode.congestion_factor
    if not optima:
        return Row(policy, label, seed, episode.cost, None, None, *rest)
    best, tolerance, _ = optima[label, seed]
    if episode.cost < best - 10 * tolerance:
        raise SolverError(
            f"{policy} cost {episode.cost:.9g} under {label}, seed {seed}, which is below the "
            f"solver's optimum of {best:.9g}. That optimum is wrong; please report this."
        )
    return Row(policy, label, seed, episode.cost, best, episode.cost - best, *rest)
