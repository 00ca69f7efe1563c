"""The commands that train policies and compare them."""

import sys
import warnings
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Option

from ctm_gym.envs.task import build_task

from . import options
from .printing import print_facts, print_json, print_results, working


def train(
    scenario: options.Scenario,
    out: Annotated[Path, Option(help="The policy folder to write.")],
    perturb: options.Perturb = None,
    steps: Annotated[int | None, Option(help="Environment steps, if not the settings'.")] = None,
    seed: Annotated[int, Option(help="The training seed.")] = 0,
    config: Annotated[Path | None, Option(help="A YAML file of settings to change.")] = None,
    routing: options.Routing = "fixed",
    junctions: options.Junctions = "fifo",
    cost: options.Cost = "travel_time",
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
) -> None:
    """Train a policy with PPO."""
    task = build_task(scenario, routing, junctions, cost, options.one_perturbation(perturb))
    with working():
        from ..training import ppo

        result = ppo.train(
            task, out, seed=seed, steps=steps, config=config, overwrite=overwrite, progress=True
        )
    if result.best_step == 0:
        warnings.warn(
            "Training never improved on its start, so the saved policy is that start. "
            "Try more --steps, or other settings with --config.",
            stacklevel=1,
        )
    if as_json:
        print_json({**task.options(), "out": str(out), "seed": seed, **asdict(result)})
    else:
        print_facts(
            {
                "policy": f"{out}, from step {result.best_step:,} of {result.steps:,}",
                "validation cost": f"{result.validation_cost:z,.6g} {task.objective.unit}",
                "with no control": f"{result.uncontrolled_cost:z,.6g} {task.objective.unit}",
            }
        )


def benchmark(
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
    routing: options.Routing = "fixed",
    junctions: options.Junctions = "fifo",
    cost: options.Cost = "travel_time",
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
) -> None:
    """Compare policies on the same perturbed episodes, beside each episode's optimum."""
    task = build_task(scenario, routing, junctions, cost)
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
