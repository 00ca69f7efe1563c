"""One episode under one policy, with all that happened in it."""

import warnings
from collections.abc import Mapping
from typing import Unpack

from ctm_gym.errors import check_whole
from ctm_gym.simulators import Drivers, SimulatorLike, in_simulator
from ctm_gym.storage import ScenarioLike
from ctm_gym.task import Task, TaskOptions, build_task

from .evaluation.entrants import Entrant, Source, build_entrants, label_policies
from .evaluation.episodes import Episode, clipping_doubts, play
from .evaluation.jobs import random_state_kept, seed_everything
from .policies.lookup import name_of
from .report.trajectory import Run, Trajectory


def simulate(
    scenario: ScenarioLike | Task,
    policy: Source = "uncontrolled",
    *,
    seed: int = 0,
    simulator: SimulatorLike = "ctm",
    drivers: Drivers | None = None,
    sumo_step: str | None = None,
    cache: bool = True,
    **options: Unpack[TaskOptions],
) -> Trajectory:
    """Play the episode of `seed` under one policy, and return all that happened in it.

    Args:
        scenario, simulator, drivers, sumo_step, options: as for the environment.
        policy: any one of the policies that `benchmark` takes.
        cache: whether to look for a plan on disk, and to keep it there.
    """
    task = in_simulator(build_task(scenario, **options), simulator, drivers, sumo_step)
    run = run_episode(task, policy, seed, cache, traced=True)
    return run.trajectory()


def run_episode(task: Task, policy: Source, seed: int, cache: bool, traced: bool) -> Run:
    """Play an episode under `policy`, and again without control unless that is the same."""
    seed = check_whole("the seed", seed, 0)
    name = name_of(policy.get("policy") if isinstance(policy, Mapping) else policy)
    if task.simulator:
        task.simulator.check_ready()

    def run(source: Source, traced: bool) -> tuple[Entrant, Episode]:
        (entrant,) = build_entrants(task, label_policies({name: source}), cache)
        with random_state_kept():
            seed_everything(entrant, seed)
            played = play(entrant.task(task), entrant.policy, seed, name, traced, entrant.wrappers)
        return entrant, played

    entrant, episode = run(policy, traced)
    for doubt in clipping_doubts(name, episode.clipped):
        warnings.warn(doubt, stacklevel=3)
    uncontrolled = episode
    if policy != "uncontrolled":
        _, uncontrolled = run("uncontrolled", traced=False)
    return Run(name, seed, entrant.task(task), episode, uncontrolled, entrant.record.untuned)
