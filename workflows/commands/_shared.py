"""Options and output that several commands have in common."""

import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields, replace
from functools import partial
from importlib.util import LazyLoader, find_spec, module_from_spec
from pathlib import Path
from typing import Any, TypeVar

import click

Command = TypeVar("Command", bound=Callable[..., Any])

ANY_PATH = click.Path(path_type=Path, readable=False)  # our own messages name the cure
path_option = partial(click.option, type=ANY_PATH)
output_option = partial(path_option, "-o", "--output")
output_folder = output_option(required=True, metavar="DIR", help="For the results.")
results_argument = click.argument("results", type=ANY_PATH, metavar="DIR")
layout_option = path_option("--config", "layout", metavar="TOML", help="The recording's layout.")
quiet_option = click.option("--quiet", is_flag=True, help="No progress bar.")
campaign_argument = click.argument(
    "campaign",
    nargs=-1,
    required=True,
    type=ANY_PATH,
    callback=lambda _, __, paths: paths if paths[1:] else paths[0],  # one may be a TOML file
)
workers_option = click.option(
    "--workers", type=int, metavar="N", help="Local processes.  [default: all cores]"
)
scheduler_option = click.option(
    "--scheduler", metavar="ADDRESS", help="A Dask scheduler's address or file."
)

_LOCALIZATION = (
    click.option(
        "--clock",
        type=click.Choice(["auto", "known", "drift", "unknown"]),
        help="Delays are absolute, drift, or have a new offset each time.  [default: auto]",
    ),
    click.option(
        "--heading",
        type=click.Choice(["auto", "known", "unknown"]),
        help="Whether the mobile's recorded heading holds.  [default: auto]",
    ),
    click.option("--height", type=float, metavar="M", help="The mobile's known world z."),
    click.option("--planar/--no-planar", default=None, help="All paths are horizontal."),
    click.option(
        "--motion",
        type=click.Choice(["auto", "drive", "unrelated"]),
        help="Whether the snapshots form a drive.",
    ),
    click.option("--tx-position-std", type=float, metavar="M", help="Each station's survey error."),
    click.option("--tx-rotation-std", type=float, metavar="RAD", help="Its pointing error."),
    path_option("--floor-plan", metavar="FILE", help="Walls, as CSV or GeoJSON."),
    click.option("--floor-plan-std", type=float, metavar="M", help="Its error.  [default: 0.05]"),
    click.option(
        "--localizer",
        type=click.Choice(["auto", "slam", "least_squares"]),
        help="Ours, or the paper's.  [default: auto, which follows --method]",
    ),
    path_option("--config", metavar="TOML", help="Layout and settings; options override it."),
)


def localization_options(command: Command) -> Command:
    """An option for each field of `LocalizationSettings`, and the TOML file."""
    for option in reversed(_LOCALIZATION):
        command = option(command)
    return command


def overridden(group: Any, options: Mapping[str, Any]) -> Any:
    """A group of settings with the options that were given in place of its own values."""
    given = {field.name: options.get(field.name) for field in fields(group)}
    return replace(group, **{name: value for name, value in given.items() if value is not None})


def folder_of(results: Path) -> Path:
    """That of results which are named by it, or by their file."""
    return results if results.is_dir() else results.parent


def put_off_numpy_tools() -> None:
    """SciPy touches every name of NumPy, and would take 0.07 s over its Fortran and test tools."""
    import numpy

    for name in ("f2py", "testing"):
        if name not in vars(numpy) and (spec := find_spec(f"numpy.{name}")) and spec.loader:
            spec.loader = LazyLoader(spec.loader)
            vars(numpy)[name] = sys.modules[spec.name] = module = module_from_spec(spec)
            spec.loader.exec_module(module)


@contextmanager
def compiling_announced() -> Iterator[None]:
    """Say why the first run after an installation takes long."""
    from tqdm import tqdm

    from beamtrack.pipeline.numerics.jit import first_compilation

    text = "Compiling the inner loops for this processor: up to a minute, once."
    with first_compilation(lambda: tqdm.write(text, sys.stderr)):
        yield


def show_outcome(results: Any, folder: Path) -> None:
    """The summary, the warnings and where the report is."""
    from beamtrack.io.results.summary import summarize

    for line in summarize(results):
        click.echo(line)
    for line in results.attrs["warnings"].splitlines():
        click.echo(f"Note: {line}")
    click.echo(f"Report: {click.format_filename(folder.absolute() / 'report.html')}")
