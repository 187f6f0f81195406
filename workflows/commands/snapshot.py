"""`beamtrack snapshot`."""

from pathlib import Path
from typing import Any

import click

from . import _shared as shared


@click.command()
@shared.campaign_argument
@shared.results_argument
@click.argument("number", type=int, metavar="N")
@click.option("--station", metavar="NAME", help="Which link, if there are several.")
@shared.layout_option
@shared.output_option(metavar="FILE", help="A .png, .pdf or .svg.  [default: DIR/snapshot_N.png]")
def command(campaign: Any, results: Path, number: int, output: Path | None, **options: Any) -> None:
    """Draw snapshot N of a CAMPAIGN beside what the run in DIR made of it."""
    from beamtrack.io.report.comparisons import save_figure
    from beamtrack.io.results.files import open_results

    from ..snapshot import plot_snapshot

    output = output or shared.folder_of(results) / f"snapshot_{number}.png"
    with open_results(results) as opened:
        figure = plot_snapshot(campaign, opened, number, **options)
    save_figure(figure, output)
    click.echo(click.format_filename(output))
