"""The ctm-gym command line, which only parses arguments, calls the library and prints results."""

import shlex
import sys
import warnings
from typing import Any

import typer

from ctm_gym import InputError

from ..errors import PolicyError, SolverError
from . import analysis, calibration, comparing, learning, roads, scenario_files

app = typer.Typer(
    help="Freeway traffic control, measured against its exact optimum.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.command()(scenario_files.scenarios)
app.command()(roads.simulate)
app.command()(roads.solve)
app.command()(learning.train)
app.command()(learning.tune)
app.command()(comparing.benchmark)
app.command()(comparing.experiment)
app.command("import")(scenario_files.import_)
app.command()(calibration.calibrate)
app.command("export-sumo")(roads.export_sumo)
app.command()(scenario_files.template)
app.command()(scenario_files.check)
app.command()(scenario_files.schema)
app.command("cache")(roads.cache_)
app.command()(comparing.stress)
app.command()(analysis.bounds)
app.command()(analysis.marginal)
app.command()(analysis.reproduce)


def main(arguments: list[str] | None = None) -> None:
    """Run the command. Bad input exits with status 2, and other known failures with 1."""
    command_line = shlex.join(["ctm-gym", *(sys.argv[1:] if arguments is None else arguments)])
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            app(arguments, prog_name="ctm-gym", obj=command_line)
        except (InputError, PolicyError, SolverError, OSError, MemoryError) as error:
            print(f"error: {str(error) or 'out of memory'}", file=sys.stderr)
            sys.exit(2 if isinstance(error, InputError) else 1)


def _show_warning(message: Warning | str, *_details: Any, **_more: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)
