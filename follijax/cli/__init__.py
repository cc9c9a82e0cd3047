"""The command line.

Commands import what they compute with when they run, so `--help` and `check` are quick.
"""

import contextlib
import gc
import io
import os
import sys
from typing import Annotated

import typer

from follijax.cli import check, describe, export, fit, plan, sensitivities, simulate, sweep, trial
from follijax.cli.terminal import tell, warnings_as_lines
from follijax.errors import ComputationError, InputError
from follijax.runtime import installation
from follijax.version import __version__

# These are set for a whole process, which a command owns and a library does not.
# The matrices are small, and the cores are busy with other work. Idle threads would spin.
_ENVIRONMENT = {"OPENBLAS_NUM_THREADS": "1"}
# Unrolled, the loops over a narrow block are not vectorised. They then take twice as long.
_ENVIRONMENT_OF_FITS = {"XLA_FLAGS": "--xla_backend_extra_options=xla_cpu_disable_loop_unrolling"}

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
for module in (describe, fit, check, trial, simulate, sweep, plan, sensitivities, export):
    app.command(module.__name__.rpartition(".")[2])(module.run)


@app.callback(invoke_without_command=True)
def _root(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    """Differentiable models of ovarian follicle growth."""
    if version or context.invoked_subcommand is None:
        print(__version__ if version else context.get_help())
        raise typer.Exit


def run(arguments: list[str]) -> int:
    """Run one command. It exits with 2 for a user's mistake, and 1 for a failed computation."""
    try:
        with warnings_as_lines():
            return app(arguments, prog_name="follijax", standalone_mode=False, obj=arguments) or 0
    except typer.TyperException as error:
        status = 2
        message = error.format_message()
    except InputError as error:
        status = 2
        message = str(error)
    except ComputationError as error:
        status = 1
        message = str(error)
    except OSError as error:
        place = error.filename2 or error.filename or "the output folder"
        status = 2
        message = f"Cannot use {place}: {error.strerror or error}."
    tell(f"Error: {message}")
    return status


def main() -> None:
    installation.note_start_of_command()
    of_command = _ENVIRONMENT_OF_FITS if sys.argv[1:2] == ["fit"] else {}
    for name, value in (_ENVIRONMENT | of_command).items():
        os.environ.setdefault(name, value)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            encoding = None if stream.isatty() else "utf-8"
            stream.reconfigure(encoding=encoding, errors="backslashreplace")
    # Importing and tracing make many objects and little garbage; searching them takes a tenth of a
    # short run.
    gc.set_threshold(200_000)
    status = run(sys.argv[1:])
    with contextlib.suppress(BrokenPipeError):
        sys.stdout.flush()
        sys.stderr.flush()
    # All files are closed. Unwinding JAX only takes time.
    os._exit(status)
