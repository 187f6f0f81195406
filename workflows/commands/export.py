"""`beamtrack export`."""

from pathlib import Path
from typing import Any

import click

from . import _shared as shared


@click.command()
@shared.results_argument
@click.option(
    "--to",
    "formats",
    multiple=True,
    required=True,
    metavar="FORMAT",
    help="parquet, mat, tum, geojson, stonesoup, png, pdf, cdl, quadriga, sionna or sionna-rt. "
    "Repeat it, or separate with commas.",
)
@shared.output_option(help="Folder for the files.  [default: DIR]")
@click.option(
    "--origin",
    type=(float, float, float),
    metavar="LAT LON HEIGHT",
    help="Where the world's origin is on WGS 84, in degrees and m; x is east and y north.",
)
def command(results: Path, formats: tuple[str, ...], output: Path | None, origin: Any) -> None:
    """Write the results in DIR for other tools, or as figures."""
    from beamtrack.io.exports.formats import export_results
    from beamtrack.io.results.files import open_results

    names = [name.strip() for listed in formats for name in listed.split(",")]
    folder = output or shared.folder_of(results)
    for path in export_results(open_results(results), folder, to=names, origin=origin):
        click.echo(click.format_filename(path))
