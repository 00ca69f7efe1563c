"""The commands that simulate and solve scenarios."""

import shlex
import sys
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Option

from ctm_gym import InputError
from ctm_gym.errors import join_names
from ctm_gym.files import check_output, write_files
from ctm_gym.simulators import in_simulator, simulator_record
from ctm_gym.storage import CACHE_VARIABLE, cache_folder
from ctm_gym.sumo import Sumo, write_sumo_files
from ctm_gym.task import Task, build_task

from . import options
from .printing import cost_facts, print_facts, print_json, print_table, working


@options.takes_task
def simulate(
    task: Task,
    policy: Annotated[str, Option(help=options.POLICY_HELP)] = "uncontrolled",
    perturb: options.Perturb = None,
    seed: Annotated[int, Option(help="The episode's seed.")] = 0,
    plot: Annotated[
        Path | None, Option(help="A PNG file: densities, speeds, queues and controls.")
    ] = None,
    gif: Annotated[Path | None, Option(help="A GIF file: the network over time.")] = None,
    simulator: options.Simulator = "ctm",
    drivers: options.Drivers = None,
    sumo_step: options.SumoStep = None,
    cache: options.Cache = True,
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
) -> None:
    """Run one episode under a policy, beside no control."""
    from ..evaluation.entrants import warn_of_untuned
    from ..simulating import run_episode

    task = task.perturbed_or_default(options.one_perturbation(perturb))
    task = in_simulator(task, options.simulator(simulator, drivers, sumo_step))
    options.check_picture(plot, ".png", overwrite)
    options.check_picture(gif, ".gif", overwrite)
    with working("Simulating"):
        run = run_episode(task, policy, seed, cache, traced=bool(plot or gif))
        if plot or gif:
            from ..evaluation.traces import as_played
            from ..report.episode_figures import save_pictures

            save_pictures(policy, as_played(run.task, seed), run.trace.thinned(), plot, gif)
    if not as_json:
        print(run)
        return
    if run.is_untuned:
        warn_of_untuned(policy)
    outcome = run.episode.further_measures() | {
        "vehicles": asdict(run.episode.vehicles),
        "uncontrolled_cost": run.uncontrolled.cost,
        "untuned": run.is_untuned,
        "simulator": simulator_record(task),
    }
    print_json({**task.options(), "policy": policy, "seed": seed, **outcome})


def export_sumo(
    scenario: options.Scenario,
    out: Annotated[Path, Option(help="The folder to write.")],
    perturb: options.Perturb = None,
    seed: Annotated[int, Option(help="The episode's seed.")] = 0,
    drivers: options.Drivers = None,
    sumo_step: options.SumoStep = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Write one episode, without control, as files for SUMO's own programs."""
    task = build_task(scenario).perturbed_or_default(options.one_perturbation(perturb))
    sumo = options.simulator("sumo", drivers, sumo_step)
    assert isinstance(sumo, Sumo)
    configuration = write_sumo_files(task, seed, sumo, out, overwrite)
    print(f"To watch it: sumo-gui -c {shlex.quote(str(configuration))}", file=sys.stderr)


@options.takes_task
def solve(
    task: Task,
    supply_margin: Annotated[
        float, Option(help="The share of each cell's supply that the plan leaves unused.")
    ] = 0.0,
    solver: Annotated[str, Option(help="One of auto, riccati, clarabel, highs, piqp.")] = "auto",
    out: Annotated[Path | None, Option(help="A CSV file for the plan's controls.")] = None,
    released: Annotated[
        bool, Option("--released", help="In that file, open the controls that make no difference.")
    ] = False,
    robust: Annotated[
        bool,
        Option(
            "--robust",
            help="Also find the fixed plan that is best under --perturb, and write that one.",
        ),
    ] = False,
    perturb: options.Perturb = None,
    cache: options.Cache = True,
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
) -> None:
    """Find the optimal plan, and see what it saves as forecast and under a perturbation.

    That is the scenario's own, or else noise=0.1, unless --perturb gives another.
    """
    if out is not None:
        if out.suffix.lower() in (".xlsx", ".xls", ".gz"):
            raise InputError(f"--out writes plain CSV, so its name cannot end in {out.suffix}")
        check_output(out, folder=False, overwrite=overwrite)
    elif released:
        raise InputError("--released chooses what --out writes, so it needs --out")
    if released and robust:
        raise InputError("--released and --robust each choose what --out writes, so give one")
    settings = options.one_perturbation(perturb) or task.id_options.get("perturbation", {})
    if not (settings or task.scenario.perturbation):
        settings = {"noise": 0.1}
    perturbed = task.perturbed(settings).standard()
    with working(f"Solving {task.cells.count:,} cells over {task.cells.steps:,} steps"):
        from ..evaluation.levels import build_levels
        from ..evaluation.savings import EPISODES, savings
        from ..planning.plan import solve_task
        from ..planning.plan_tables import plan_csv
        from ..planning.robust import robust_plan

        plan = solve_task(task, supply_margin, solver, cache)
        plans = {"literal": plan.actions, "released": plan.released_actions}
        if robust:
            plans["robust"] = robust_plan(perturbed, plan, cache)
        saved = {"forecast": savings(task.nominal(), plans), "perturbed": savings(perturbed, plans)}
        (level,) = build_levels(task, [settings])
    if out is not None:
        written = "robust" if robust else "released" if released else "literal"
        write_files({out: plan_csv(task, plans[written])})
    costs = {
        key: getattr(plan, key)
        for key in ("optimum", "lower_bound", "replay_cost", "uncontrolled_cost")
    }
    if as_json:
        details = {
            "gap": plan.gap,
            "tight": plan.tight,
            "solver": plan.solver,
            "seconds": plan.seconds,
            "optimum_is_reachable": task.optimum_is_reachable,
            "savings": saved | {"perturbation": level.label},
        }
        print_json({**task.options(), "supply_margin": supply_margin, **costs, **details})
        return
    facts = cost_facts(task, {key.replace("_", " "): cost for key, cost in costs.items()}, digits=7)
    facts["gap"] = f"{plan.gap:.0e}"
    facts["tight"] = "yes" if plan.tight else f"no: {_why_not_tight(task)}"
    facts["solver"] = f"{plan.solver}, {plan.seconds:.1f} s"
    print_facts(facts)
    under = "the scenario's perturbation" if level.label == "default" else level.label
    print(f"\nThe saving against no control, on the episodes of seeds 0 to {EPISODES - 1}:\n")
    rows = [[name, *(_percentage(each[name]) for each in saved.values())] for name in plans]
    print_table(["plan", "as forecast", f"under {under}"], [rows], left=1)


def _percentage(share: float | None) -> str:
    return "" if share is None else f"{share:z.1%}"


def _why_not_tight(task: Task) -> str:
    if task.optimum_is_reachable:
        return "the replay misses the optimum"
    return f"with {join_names(task.lower_bound_reasons)}, the optimum is only a lower bound"


def cache_(
    clear: Annotated[bool, Option("--clear", help="Delete every entry. Roads stay.")] = False,
    as_json: options.Json = False,
) -> None:
    """Show or clear the cache of solved programs."""
    from ..planning import cache

    if clear:
        cache.clear()
    folder = cache_folder()
    sizes = [path.stat().st_size for path in cache.entries()]
    if as_json:
        print_json({"folder": folder and str(folder), "entries": len(sizes), "bytes": sum(sizes)})
    elif folder is None:
        print(f"The cache is turned off by {CACHE_VARIABLE}.")
    else:
        print(f"{folder}: {len(sizes):,} entries, {sum(sizes) / 1e6:,.1f} MB")
