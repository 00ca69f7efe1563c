"""The command that compares policies."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Context, Option

from . import options
from .printing import print_json, print_results, working


def benchmark(
    context: Context,
    scenario: options.Scenario,
    policy: Annotated[
        list[str] | None,
        Option(help=f"May be repeated: {options.POLICY_HELP} By default, the first three."),
    ] = None,
    perturb: options.PerturbGrid = None,
    episodes: Annotated[int, Option(help="Episodes for each policy and perturbation.")] = 100,
    seed: Annotated[int, Option(help="The first episode's seed.")] = 0,
    hindsight: Annotated[bool, Option(help="Solve each episode's optimum, for regret.")] = True,
    workers: Annotated[int, Option(help="Processes that solve those optima.")] = 1,
    cache: options.Cache = True,
    out: Annotated[Path | None, Option(help="A folder for the rows, summary and figure.")] = None,
    routing: options.Routing = None,
    junctions: options.Junctions = "fifo",
    cost: options.Cost = "travel_time",
    actuators: options.Actuators = None,
    control_interval: options.ControlInterval = None,
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
) -> None:
    """Compare policies on the same perturbed episodes, beside each episode's optimum."""
    task = options.task(context)
    grid = options.perturbation_grid(perturb)
    with working():
        from ..evaluation import comparison

        results = comparison.benchmark(
            task,
            policy or comparison.DEFAULT_POLICIES,
            perturbations=grid,
            episodes=episodes,
            seed=seed,
            hindsight=hindsight,
            workers=workers,
            cache=cache,
            out=out,
            overwrite=overwrite,
            progress=True,
        )
    if as_json:
        print_json(results.as_dict())
    else:
        print_results(results)
    if out is not None:
        print(f"Wrote episodes.csv, summary.json and cost.png to {out}.", file=sys.stderr)
