"""The commands that compare policies and test them."""

import shlex
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Context, Exit, Option

from ctm_gym import InputError
from ctm_gym.task import OPERATION_KEYS, Task

from . import options
from .printing import cost_facts, print_facts, print_json, print_message, working

if TYPE_CHECKING:
    from ..evaluation.results import Results
    from ..suite import SuiteResults

_SUITE = "Version 1 of the suite"
_POLICY = "A policy to score; {task} in a path is each task's name. May be repeated."
_TRAIN = "A function from an environment and a seed to a policy."
_RUNS = "How often to train on each task."
Workers = Annotated[int, Option(help="Local processes that play episodes and solve optima.")]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="A Dask scheduler, in place of local processes.")
]


@options.takes_task
def benchmark(
    task: Task,
    policy: Annotated[
        list[str] | None,
        Option(
            help=(
                f"{options.POLICY_HELP} May be repeated. By default, no control and two replays "
                "of the optimal plan."
            )
        ),
    ] = None,
    perturb: options.PerturbGrid = None,
    episodes: Annotated[int, Option(help="Episodes for each policy and perturbation.")] = 100,
    seed: Annotated[int, Option(help="The first episode's seed.")] = 0,
    hindsight: Annotated[bool, Option(help="Solve each episode's optimum, for regret.")] = True,
    hindsight_episodes: Annotated[
        int | None, Option(metavar="N", help="Solve it for only the first N episodes.")
    ] = None,
    hindsight_gap: Annotated[
        float | None,
        Option(help="Stop a solve at this relative gap, such as 1e-3. It stays a bound."),
    ] = None,
    bracket_episodes: Annotated[
        int, Option(metavar="N", help="In the first N, also search for the best real actions.")
    ] = 0,
    simulator: options.Simulator = "ctm",
    drivers: options.Drivers = None,
    sumo_step: options.SumoStep = None,
    workers: Workers = 1,
    scheduler: Scheduler = None,
    cache: options.Cache = True,
    out: Annotated[
        Path | None, Option(help="A folder for the rows and the report; an unfinished run resumes.")
    ] = None,
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
) -> None:
    """Compare policies on the same perturbed episodes, beside each episode's optimum."""
    grid = options.perturbation_grid(perturb) if perturb else None
    with working():
        from .. import benchmarking

        results = benchmarking.benchmark(
            task,
            policy or benchmarking.DEFAULT_POLICIES,
            perturbations=grid,
            episodes=episodes,
            seed=seed,
            hindsight=hindsight,
            hindsight_episodes=hindsight_episodes,
            hindsight_gap=hindsight_gap,
            bracket_episodes=bracket_episodes,
            simulator=options.simulator(simulator, drivers, sumo_step),
            workers=workers,
            scheduler=scheduler,
            cache=cache,
            out=out,
            overwrite=overwrite,
            progress=True,
        )
    _show(results, out, as_json)


def suite(
    results: Annotated[
        list[Path] | None, Argument(help="Result files to show in the same table.")
    ] = None,
    policy: Annotated[list[str] | None, Option(help=_POLICY)] = None,
    train: Annotated[str | None, Option(metavar="MODULE:NAME", help=_TRAIN)] = None,
    runs: Annotated[int, Option(help=_RUNS)] = 1,
    track: Annotated[
        str, Option(help="model-based; or model-free, with only a budget of steps for --train.")
    ] = "model-based",
    name: Annotated[
        str | None, Option(help="The method's name. It pools several policies as its runs.")
    ] = None,
    out: Annotated[
        Path | None, Option(help="A folder for result.json and the report; a run resumes in it.")
    ] = None,
    version: Annotated[int, Option(help="The suite's version.")] = 2,
    workers: Workers = 1,
    scheduler: Scheduler = None,
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
) -> None:
    """Score a policy or a learning method on the standard suite, beside its references."""
    with working():
        from ..suite import run_suite

        scored = run_suite(
            policy or (),
            train=train,
            runs=runs,
            version=version,
            track=track,
            name=name,
            results=results,
            out=out,
            workers=workers,
            scheduler=scheduler,
            overwrite=overwrite,
            progress=True,
        )
    _show(scored, out, as_json)


def experiment(
    file: Annotated[str, Argument(help="An experiment file, a shipped one's name, or 'suite'.")],
    out: Annotated[Path, Option(help="A folder for the policies and the benchmark.")],
    scenario: Annotated[str | None, Option(help="A scenario in place of the file's.")] = None,
    policy: Annotated[list[str] | None, Option(help=_POLICY, rich_help_panel=_SUITE)] = None,
    train: Annotated[
        str | None, Option(metavar="MODULE:NAME", help=_TRAIN, rich_help_panel=_SUITE)
    ] = None,
    runs: Annotated[int, Option(help=_RUNS, rich_help_panel=_SUITE)] = 1,
    workers: Workers = 1,
    scheduler: Scheduler = None,
    cache: options.Cache = True,
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
) -> None:
    """Run a whole study from a file: tune, train and benchmark. Run it again to resume."""
    if file == "suite" and scenario is not None:
        raise InputError("the suite has its own tasks, so it takes no --scenario")
    if file != "suite" and (policy or train or runs != 1):
        raise InputError(
            "--policy, --train and --runs are for the suite. An experiment file lists its own "
            "policies."
        )
    common: dict[str, Any] = {"workers": workers, "scheduler": scheduler}
    common |= {"overwrite": overwrite, "progress": True}
    results: Results | SuiteResults
    with working():
        if file == "suite":
            from ..suite import run_suite

            results = run_suite(policy or (), train=train, runs=runs, out=out, **common)
        else:
            from ..experiments import run_experiment

            results = run_experiment(file, out, scenario=scenario, cache=cache, **common)
    _show(results, out, as_json)


@options.takes_task
def stress(
    context: Context,
    task: Task,
    policy: Annotated[str, Option(help=options.POLICY_HELP)],
    budget: Annotated[
        float, Option(help="The share by which each inflow may be above or below the scenario's.")
    ] = 0.1,
    block: Annotated[str, Option(help="How long each change of an inflow lasts.")] = "5 min",
    episodes: Annotated[
        int | None, Option(help="How many the search plays: 2,048, or 8 for MPC.")
    ] = None,
    seed: Annotated[int, Option(help="Decides the search, and any incident.")] = 0,
    hindsight: Annotated[bool, Option(help="Solve the worst episode's optimum.")] = True,
    cache: options.Cache = True,
    out: Annotated[
        Path | None, Option(help="A folder for a figure, and a scenario that replays the episode.")
    ] = None,
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
) -> None:
    """Search for the inflows, within a budget, under which a policy does worst."""
    with working():
        from .. import stress_testing

        result = stress_testing.stress(
            task,
            policy,
            budget=budget,
            block=block,
            episodes=episodes,
            seed=seed,
            hindsight=hindsight,
            cache=cache,
            out=out,
            overwrite=overwrite,
            progress=True,
        )
    if as_json:
        print_json(result.as_dict())
        return
    costs = {
        "under the forecast": result.nominal_cost,
        "worst found": result.cost,
        f"hindsight {'optimum' if task.optimum_is_reachable else 'lower bound'}": result.hindsight,
        "regret": result.regret,
    }
    search = f"{result.episodes:,} episodes, by {result.search}"
    print_facts(cost_facts(task, costs, digits=7) | {"search": search})
    if out is not None:
        _print_replay(out, policy, seed, context.params | {"routing": task.routing})


def _print_replay(out: Path, policy: str, seed: int, flags: dict[str, Any]) -> None:
    """Print the command that replays the worst episode of a stress test."""
    command = ["ctm-gym", "simulate", str(out / "scenario.yaml"), "--policy", policy]
    second_line = ["--seed", str(seed)]
    for name in options.TASK_FLAGS:
        if flags[name] is not None and name not in OPERATION_KEYS:  # which the file holds
            second_line += [f"--{name.replace('_', '-')}", flags[name]]
    print(f"The figure is {out / 'stress.png'}. To replay:", file=sys.stderr)
    print(f"  {shlex.join(command)} \\\n    {shlex.join(second_line)}", file=sys.stderr)


def _show(results: "Results | SuiteResults", out: Path | None, as_json: bool) -> None:
    """Print the results, and exit with status 1 if a policy failed."""
    if as_json:
        print_json(results.as_dict())
    else:
        print(results)
    if out is not None:
        print_message(f"The report is {out / 'report.html'}.")
    if any(summary.failed for summary in getattr(results, "summaries", ())):
        raise Exit(1)
