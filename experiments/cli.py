"""The `eh-aoi` command."""

import sys
import warnings
from importlib import import_module
from pkgutil import iter_modules
from typing import Annotated

import typer

from eh_aoi_env.experiments import commands
from eh_aoi_env.experiments.interrupts import prompt_interrupts
from eh_aoi_env.experiments.terminal import allow_local_modules
from eh_aoi_env.extras import MissingExtraError
from eh_aoi_env.version import __version__

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(is_asked: bool) -> None:
    if is_asked:
        print(__version__)
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Age-of-information benchmarks with energy-harvesting sensors."""


for _module in iter_modules(commands.__path__):
    app.command(_module.name)(import_module(f"{commands.__name__}.{_module.name}").command)


def main() -> None:
    """Run the command. Bad input ends in one line on standard error and exit status 2."""
    warnings.formatwarning = lambda message, *_, **__: f"eh-aoi: warning: {message}\n"
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # Not every console can show Θ and ±.
    allow_local_modules()
    try:
        with prompt_interrupts():
            app(prog_name="eh-aoi")
    except (ValueError, OSError, MissingExtraError) as error:
        print(f"eh-aoi: {' '.join(str(error).split())}", file=sys.stderr)
        sys.exit(2)
