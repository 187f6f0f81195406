"""`beamtrack snapshot`."""

from pathlib import Path

import click

from ._shared import ANY_PATH


@click.command()
@click.argument("campaign", nargs=-1, required=True, type=ANY_PATH)
@click.argument("results", type=ANY_PATH, metavar="DIR")
@click.argument("number", type=int, metavar="N")
@click.option("--station", metavar="NAME", help="Which link, if there are several.")
@click.option("--config", type=ANY_PATH, metavar="TOML", help="The recording's layout.")
@click.option(
    "-o",
    "--output",
    type=ANY_PATH,
    metavar="FILE",
    help="A .png, .pdf or .svg.  [default: DIR/snapshot_N.png]",
)
def command(
    campaign: tuple[Path, ...],
    results: Path,
    number: int,
    station: str | None,
    config: Path | None,
    output: Path | None,
) -> None:
    """Draw snapshot N of a CAMPAIGN beside what the run in DIR made of it."""
    from beamtrack.io.report.comparisons import save_figure
    from beamtrack.io.results.files import open_results

    from ..snapshot import plot_snapshot

    output = output or (results if results.is_dir() else results.parent) / f"snapshot_{number}.png"
    with open_results(results) as opened:
        source = campaign[0] if len(campaign) == 1 else list(campaign)
        figure = plot_snapshot(source, opened, number, station=station, layout=config)
    save_figure(figure, output)
    click.echo(click.format_filename(output))
