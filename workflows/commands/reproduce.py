"""`beamtrack reproduce`."""

from pathlib import Path
from typing import Any

import click

from . import _shared as shared


@click.command()
@shared.output_folder
@click.option("--quick", is_flag=True, help="A third of the trials.")
@shared.workers_option
@shared.scheduler_option
def command(output: Path, **options: Any) -> None:
    """Reproduce the figures of Jiang et al.

    Runs the paper's studies, and draws its published points beside our ESPRIT, the default
    method and the Cramér-Rao bound.
    """
    from ..studies.reproduce import reproduce_paper

    _, comparisons = reproduce_paper(output, progress=True, **options)
    click.echo(comparisons.to_string(index=False, float_format="{:.3f}".format))
    click.echo(f"Figures and tables: {click.format_filename(output.absolute())}")
