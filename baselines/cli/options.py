"""The options that mean the same in every command."""

import re
from collections.abc import Callable
from inspect import Parameter, Signature, signature
from itertools import product
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from ctm_gym import InputError
from ctm_gym.files import check_output
from ctm_gym.simulators import SimulatorLike, choose_simulator
from ctm_gym.sumo import DRIVERS
from ctm_gym.task import TEXT_OPTIONS, AsText, PerturbationLike, build_task

POLICY_HELP = (
    "A name from 'ctm-gym policies', a policy folder, plan.csv, sb3:model.zip or module:factory."
)
_SETTINGS = "LOW:HIGH is drawn anew in each episode. The settings are below."
_TASK = "The task"
TASK_FLAGS = {name: option for name, option in TEXT_OPTIONS.items() if option.help}


def _flag(option: AsText) -> Any:
    return Option(metavar=option.metavar, help=option.help, rich_help_panel=_TASK)


Scenario = Annotated[
    str, Argument(help="A name from 'ctm-gym scenarios', a scenario file, or an environment's id.")
]
ControlInterval = Annotated[str | None, _flag(TASK_FLAGS["control_interval"])]
Json = Annotated[bool, Option("--json", help="Print one JSON object.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace output that already exists.")]
Column = Annotated[
    list[str] | None,
    Option(
        metavar="NAME=HEADER",
        help="A table's header for a column, as in station=detectorid. May be repeated.",
    ),
]
Cache = Annotated[bool, Option(help="Reuse and keep solved programs on disk.")]
Perturb = Annotated[
    list[str] | None,
    Option(metavar="NAME=VALUE", help=f"Such as noise=0.1. May be repeated. {_SETTINGS}"),
]
PerturbGrid = Annotated[
    list[str] | None,
    Option(
        metavar="NAME=A,B,...",
        help=f"Levels to compare, such as scale=1,1.1. Repeat it for a grid. {_SETTINGS}",
    ),
]
SIMULATORS = "Other simulators"
Simulator = Annotated[
    str,
    Option(
        metavar="NAME",
        help="What moves the traffic: ctm, metanet or sumo.",
        rich_help_panel=SIMULATORS,
    ),
]
Drivers = Annotated[
    list[str] | None,
    Option(
        metavar="NAME",
        help=(
            f"{' or '.join(DRIVERS)}; or an attribute of SUMO's vehicle type, as in tau=1.2. May "
            "be repeated."
        ),
        rich_help_panel=SIMULATORS,
    ),
]
SumoStep = Annotated[
    str | None,
    Option(metavar="TIME", help="SUMO's own step; 1s by default.", rich_help_panel=SIMULATORS),
]


def simulator(name: str, drivers: list[str] | None, step: str | None) -> SimulatorLike:
    """Return the simulator with its settings."""
    attributes: dict[str, str] = {}
    for option in drivers or ():
        for item in re.split(r",(?=\w+=)", option):
            key, _, value = item.rpartition("=")
            key = key.strip() or "base"
            if key in attributes:
                raise InputError(f"--drivers gives {key} twice")
            attributes[key] = value.strip()
    return choose_simulator(name, attributes or None, step) or name


def takes_task(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command a scenario and every option of a task, in place of its parameter `task`.

    A command that builds its own task has the parameters `scenario` and `task_options` instead.
    """
    scenario = Parameter("scenario", Parameter.KEYWORD_ONLY, annotation=Scenario)
    others = [
        parameter.replace(kind=Parameter.KEYWORD_ONLY)
        for parameter in signature(command).parameters.values()
        if parameter.name not in ("task", "scenario", "task_options")
    ]
    flags = [
        Parameter(
            name,
            Parameter.KEYWORD_ONLY,
            default=option.default,
            annotation=Annotated[str | None, _flag(option)],
        )
        for name, option in TASK_FLAGS.items()
    ]

    def run(scenario: str, **arguments: Any) -> None:
        options = {name: arguments.pop(name) for name in TASK_FLAGS}
        if "task" in signature(command).parameters:
            command(task=build_task(scenario, **options), **arguments)
        else:
            given = {key: text for key, text in options.items() if text != TASK_FLAGS[key].default}
            command(scenario=scenario, task_options=given, **arguments)

    # Typer reads a command's options from these.
    parameters = [scenario, *others, *flags]
    vars(run)["__signature__"] = Signature(parameters)
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    run.__name__, run.__doc__ = command.__name__, command.__doc__
    return run


def listed(options: list[str] | None) -> list[str]:
    """List the values of an option that may be repeated, or hold several between commas."""
    return [value for option in options or () for value in option.split(",")]


def columns(options: list[str] | None) -> dict[str, list[str]] | None:
    """Return the headers for each name in options such as ``station=detectorid``."""
    headers: dict[str, list[str]] = {}
    for option in options or ():
        name, equals, header = option.partition("=")
        if not equals:
            raise InputError(f"--column takes NAME=HEADER, such as station=det, not {option!r}")
        headers.setdefault(name.strip(), []).append(header)
    return headers or None


def check_picture(path: Path | None, suffix: str, overwrite: bool) -> None:
    """Reject an image path, if given, that has the wrong suffix or cannot be overwritten."""
    if path is not None:
        if path.suffix.lower() != suffix:
            raise InputError(f"the name {path} must end in {suffix}")
        check_output(path, folder=False, overwrite=overwrite)


def perturbation_grid(options: list[str] | None) -> list[PerturbationLike]:
    """Combine in every way the values of options such as ``scale=1,1.1`` and ``noise=0.1:0.3``."""
    axes: dict[str, list[str | list[str]]] = {}
    for option in options or []:
        if "=" not in option.split(",")[0]:
            raise InputError(f"--perturb takes NAME=VALUE, such as scale=1.1, not {option!r}")
        for item in option.split(","):
            name, equals_sign, value = (part.strip() for part in item.rpartition("="))
            if equals_sign:  # without one, the value is another level of the setting before it
                if name in axes:
                    raise InputError(f"--perturb {name} is given twice")
                values = axes[name] = []
            values.append(value.split(":") if ":" in value else value)
    return [dict(zip(axes, chosen, strict=True)) for chosen in product(*axes.values())]


def one_perturbation(options: list[str] | None) -> PerturbationLike:
    """Return the settings of a command that takes no grid."""
    grid = perturbation_grid(options)
    if len(grid) > 1:
        raise InputError(
            "this command takes one value for each --perturb setting. "
            "For a range that each episode draws from, write LOW:HIGH."
        )
    return grid[0]
