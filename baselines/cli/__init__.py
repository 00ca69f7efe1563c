"""The ctm-gym command line, which only parses arguments, calls the library and prints results."""

import shlex
import sys
import warnings
from collections.abc import Callable
from importlib import metadata
from typing import Annotated, Any

import typer

from ctm_gym import InputError

from ..errors import PolicyError, SolverError
from ..runtime.terminal import spelling_streams
from . import analysis, calibration, comparing, fetching, learning, roads, scenario_files
from .help import Group
from .interruption import InterruptibleCommand
from .printing import print_message

_COMMANDS: dict[str, list[Callable[..., None]]] = {
    "Run and compare": [roads.simulate, comparing.benchmark, comparing.suite, comparing.experiment],
    "Policies": [learning.policies, learning.train, learning.tune, roads.solve],
    "Roads": [
        *(scenario_files.scenarios, fetching.fetch, scenario_files.check, scenario_files.template),
        *(scenario_files.import_, calibration.calibrate, roads.export_sumo, scenario_files.schema),
    ],
    "Analysis": [
        comparing.stress,
        analysis.bounds,
        analysis.marginal,
        analysis.reproduce,
        roads.cache_,
    ],
}

app = typer.Typer(
    cls=Group,
    help="Freeway traffic control, measured against its exact optimum.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _group, _functions in _COMMANDS.items():
    for _function in _functions:
        _name = _function.__name__.strip("_").replace("_", "-")
        app.command(_name, cls=InterruptibleCommand, rich_help_panel=_group)(_function)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"ctm-gym {metadata.version('ctm-gym')}")
        raise typer.Exit


@app.callback()
def _program(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True)
    ] = False,
) -> None:
    pass


def main(arguments: list[str] | None = None) -> None:
    """Run the command. Bad input exits with status 2, and other known failures with 1."""
    command_line = shlex.join(["ctm-gym", *(sys.argv[1:] if arguments is None else arguments)])
    with warnings.catch_warnings(), spelling_streams():
        warnings.showwarning = _show_warning
        try:
            app(arguments, prog_name="ctm-gym", obj=command_line)
        except (InputError, PolicyError, SolverError, OSError, MemoryError) as error:
            print_message(str(error) or "out of memory", "error")
            sys.exit(2 if isinstance(error, InputError) else 1)


def _show_warning(message: Warning | str, *_details: Any, **_more: Any) -> None:
    print_message(str(message), "warning")
