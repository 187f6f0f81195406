"""`beamtrack reproduce`."""

from pathlib import Path

import click


@click.command()
@click.option(
    "-o",
    "--output",
    required=True,
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="Where the figures and the CSV files go.",
)
@click.option("--quick", is_flag=True, help="A third of the trials.")
@click.option("--workers", type=int, metavar="N", help="Local processes.  [default: all cores]")
@click.option("--scheduler", metavar="ADDRESS", help="A Dask scheduler's address or file.")
def command(output: Path, quick: bool, workers: int | None, scheduler: str | None) -> None:
    """Reproduce the figures of Jiang et al.

    Runs the paper's studies, and draws its published points beside our ESPRIT, the default
    method and the Cramér-Rao bound.
    """
    from ..studies.reproduce import reproduce_paper

    _, comparisons = reproduce_paper(
        output, quick=quick, workers=workers, scheduler=scheduler, progress=True
    )
    click.echo(comparisons.to_string(index=False, float_format="{:.3f}".format))
    click.echo(f"Figures and tables: {click.format_filename(output.absolute())}")
