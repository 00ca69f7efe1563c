"""The commands that train and tune policies."""

import warnings
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

from typer import Context, Option

from ctm_gym.storage import FREEWAYS, is_freeways
from ctm_gym.task import Task, build_task

from . import options
from .printing import cost_facts, print_facts, print_json, print_table, working


def policies(as_json: options.Json = False) -> None:
    """List the policies that can be named."""
    from ..policies.built_in import BUILT_IN, DESCRIPTIONS

    networks = {
        "pretrained": "The trained network of a shipped scenario.",
        "general": "One network that meters any road, with no tuning.",
    }
    others = {
        "FOLDER": "What 'ctm-gym train' or 'ctm-gym tune' wrote.",
        "plan.csv": "A table of rates and speeds, as 'solve --out' writes.",
        "sb3:model.zip": "A saved Stable-Baselines3 model, which is unpickled.",
        "module:factory": "Your function from an environment to a policy.",
    }
    if as_json:
        listed = []
        for name, text in (DESCRIPTIONS | networks).items():
            settings = list(BUILT_IN[name].settings) if name in BUILT_IN else []
            listed.append({"name": name, "description": text, "settings": settings})
        print_json({"policies": listed})
    else:
        groups = [DESCRIPTIONS.items(), networks.items(), others.items()]
        print_table(["policy", "what it does"], groups, left=2)
        print("\nSettings follow a name, as in alinea@gain=0.3. --json lists them.")


@options.takes_task
def train(
    context: Context,
    scenario: str,
    task_options: dict[str, Any],
    out: Annotated[Path, Option(help="The policy folder to write.")],
    perturb: options.Perturb = None,
    algorithm: Annotated[str | None, Option(help="ppo, the default; sac; es; or gradient.")] = None,
    base: Annotated[
        str | None,
        Option(help="general, which goes on learning; or a rule, whose actions are corrected."),
    ] = None,
    imitation_episodes: Annotated[
        int | None, Option(help="Hindsight plans to imitate before learning.")
    ] = None,
    steps: Annotated[int | None, Option(help="Environment steps; overrides the config.")] = None,
    seed: Annotated[int, Option(help="The training seed.")] = 0,
    simulator: Annotated[str, Option(help="What moves the traffic: ctm or metanet.")] = "ctm",
    workers: Annotated[int, Option(help=f"Processes that play the roads of {FREEWAYS}.")] = 1,
    config: Annotated[
        str | None, Option(help="A YAML file of settings to change, or a shipped one's name.")
    ] = None,
    resume: Annotated[bool, Option("--resume", help="Resume an unfinished run.")] = False,
    tensorboard: Annotated[Path | None, Option(help="A folder for TensorBoard's logs.")] = None,
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
) -> None:
    """Train a policy with PPO, SAC, an evolution strategy or gradients through the simulator."""
    if perturb:
        task_options["perturbation"] = options.one_perturbation(perturb)
    task = None if is_freeways(scenario) else build_task(scenario, **task_options)
    with working():
        from ..training import run

        result = run.train(
            task or scenario,
            out,
            algorithm=algorithm,
            base=base,
            imitation_episodes=imitation_episodes,
            steps=steps,
            config=config,
            seed=seed,
            simulator=simulator,
            workers=workers,
            resume=resume,
            tensorboard=tensorboard,
            overwrite=overwrite,
            progress=True,
            command=context.obj,
            **({} if task else task_options),
        )
    if result.best_step == 0:
        warnings.warn(
            "Training never improved on the initial policy, so the initial policy was saved. Try "
            "more --steps, or start from a tuned rule with --base.",
            stacklevel=1,
        )
    if as_json:
        described = task.options() if task else {"scenario": FREEWAYS}
        print_json({**described, "out": str(out), "seed": seed, **asdict(result)})
        return
    policy = f"{out}, from step {result.best_step:,} of {result.steps:,}"
    costs = {"validation cost": result.validation_cost, "with no control": result.uncontrolled_cost}
    relative = {"validation cost": f"{result.validation_cost:.4f} times that of no control"}
    print_facts({"policy": policy} | (cost_facts(task, costs, digits=6) if task else relative))


@options.takes_task
def tune(
    context: Context,
    task: Task,
    policy: Annotated[
        str, Option(help="A built-in policy. Settings given, as in alinea@reach=500, stay fixed.")
    ],
    out: Annotated[Path | None, Option(help="A policy folder to write.")] = None,
    perturb: options.Perturb = None,
    trials: Annotated[
        int | None, Option(help="Settings to try: 600; 20 for mpc; 40 in SUMO.")
    ] = None,
    episodes: Annotated[
        int | None, Option(help="Episodes per trial: 64; 4 for mpc or in SUMO.")
    ] = None,
    seed: Annotated[int, Option(help="The seed of the search.")] = 0,
    simulator: options.Simulator = "ctm",
    drivers: options.Drivers = None,
    sumo_step: options.SumoStep = None,
    workers: Annotated[
        int, Option(help="Processes that play SUMO.", rich_help_panel=options.SIMULATORS)
    ] = 1,
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
) -> None:
    """Find a built-in policy's best gains for a road."""
    task = task.perturbed_or_default(options.one_perturbation(perturb))
    with working():
        from ..training import tuning

        result = tuning.tune(
            task,
            policy,
            out=out,
            trials=trials,
            episodes=episodes,
            seed=seed,
            simulator=options.simulator(simulator, drivers, sumo_step),
            workers=workers,
            overwrite=overwrite,
            progress=True,
            command=context.obj,
        )
    if as_json:
        print_json({**task.options(), "out": out and str(out), "seed": seed, **asdict(result)})
        return
    if out:
        facts = {"policy": str(out), "settings": result.policy.replace("@", " ")}
    else:
        facts = {"policy": result.policy}  # the whole name is all that keeps the result
    costs = {"tuning cost": result.cost, "with default settings": result.default_cost}
    print_facts(facts | cost_facts(task, costs, digits=6))
