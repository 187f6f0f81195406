"""The `beamtrack` command."""

import atexit
import errno
import gc
import importlib
import os
import pkgutil
import sys
from contextlib import suppress
from typing import Any

import click

from . import commands

UNUSABLE_INPUT = 2
INTERRUPTED = 130  # what a shell reports for Ctrl-C
YOUNG_OBJECTS = 300_000  # between two collections; the usual 700 slow imports and compiling
OUT_OF_MEMORY = (
    "out of memory: close other programs, or use fewer --workers, fewer --snapshots or a larger "
    "machine; finished work is kept"
)


class _Beamtrack(click.Group):
    """Finds the subcommands in `commands`, and turns bad input into a message and exit status 2."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        modules = pkgutil.iter_modules(commands.__path__)
        return sorted(module.name for module in modules if not module.name.startswith("_"))

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self.list_commands(ctx):
            return None
        return importlib.import_module(f"{commands.__name__}.{cmd_name}").command

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except KeyboardInterrupt:
            resumes = " The same command goes on from here." * (ctx.invoked_subcommand == "run")
            click.echo(f"\nbeamtrack: interrupted.{resumes}", err=True)
            ctx.exit(INTERRUPTED)
        except (MemoryError, OSError) as error:
            code = getattr(error, "errno", errno.ENOMEM)
            if code == errno.EPIPE:  # as under `head`: click ends quietly
                raise
            cause = f"{error}: mend that, and give the same command again"
            click.echo(f"beamtrack: {OUT_OF_MEMORY if code == errno.ENOMEM else cause}", err=True)
            ctx.exit(UNUSABLE_INPUT)
        except ValueError as error:
            from beamtrack.pipeline.errors import InputError

            if not isinstance(error, InputError):
                raise
            click.echo(f"beamtrack: {error}", err=True)
            ctx.exit(UNUSABLE_INPUT)


@click.group(cls=_Beamtrack, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="beamtrack", prog_name="beamtrack")
def main() -> None:
    """Trajectories, path tracks and confidence ellipses from recorded radio channels."""


def program() -> None:
    """`main` as a process of its own, which ends without taking its libraries apart.

    That would take a tenth of a second. Threads and the libraries' exit handlers still finish.
    """
    # Tasks hold BLAS to one thread, and its idle ones would each spin for a while after the import.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(YOUNG_OBJECTS)
    status: object = None

    @atexit.register  # the first, so it runs last
    def leave() -> None:
        if isinstance(status, int):
            with suppress(OSError, ValueError, AttributeError):  # Python reports a stream's trouble
                sys.stdout.flush()
                sys.stderr.flush()
                os._exit(status)

    try:
        main()
    except SystemExit as ending:
        status = ending.code
        raise
