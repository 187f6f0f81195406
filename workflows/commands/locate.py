"""`beamtrack locate`."""

from functools import partial
from pathlib import Path
from typing import Any

import click

from ._shared import (
    ANY_PATH,
    compiling_announced,
    localization_options,
    overridden,
    quick_imports,
    show_outcome,
)


@click.command()
@click.argument("source", type=ANY_PATH)
@click.option(
    "-o", "--output", required=True, type=ANY_PATH, metavar="DIR", help="For the results."
)
@click.option("--poses", type=ANY_PATH, metavar="CSV", help="A log of poses, for a CSV of paths.")
@localization_options
@click.option("--workers", type=int, metavar="N", help="Local processes.  [default: all cores]")
@click.option("--quiet", is_flag=True, help="No progress bar.")
def command(
    source: Path, output: Path, poses: Path | None, config: Path | None, **options: Any
) -> None:
    """Track, locate, smooth and map paths that are already estimated.

    SOURCE is a results folder, or a table of paths from any estimator, or a TOML file that names
    one for each station (docs/your-data.md).
    """
    from ..execution.local import expect_workers

    expect_workers(surely=False)
    with quick_imports():
        from ..execution.engine import Engine
        from ..locate import locate_with

    engine = Engine(options["workers"], progress=not options["quiet"])
    with compiling_announced():
        choose = partial(overridden, options=options)
        results = locate_with(choose, source, output, poses, config, engine)
    show_outcome(results, output)
