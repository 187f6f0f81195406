"""`beamtrack locate`."""

from functools import partial
from pathlib import Path
from typing import Any

import click

from . import _shared as shared


@click.command()
@click.argument("source", type=shared.ANY_PATH)
@shared.output_folder
@shared.path_option("--poses", metavar="CSV", help="A log of poses, for a CSV of paths.")
@shared.localization_options
@shared.workers_option
@shared.quiet_option
def command(source: Path, output: Path, **options: Any) -> None:
    """Track, locate, smooth and map paths that are already estimated.

    SOURCE is a results folder, or a table of paths from any estimator, or a TOML file that names
    one for each station (docs/your-data.md).
    """
    from ..execution.local import expect_workers

    expect_workers(surely=False)
    shared.put_off_numpy_tools()
    from ..execution.engine import Engine
    from ..locate import locate_with

    engine = Engine(options["workers"], progress=not options["quiet"])
    with shared.compiling_announced():
        choose = partial(shared.overridden, options=options)
        results = locate_with(choose, source, output, options["poses"], options["config"], engine)
    shared.show_outcome(results, output)
