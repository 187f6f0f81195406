"""`beamtrack simulate`."""

from pathlib import Path
from typing import Any

import click


@click.command()
@click.argument("source")
@click.option(
    "-o",
    "--output",
    required=True,
    type=click.Path(path_type=Path),
    metavar="CAMPAIGN.h5",
    help="The campaign file. Its truth goes beside it, as CAMPAIGN.truth.npz.",
)
@click.option("--snr", type=float, help="dB per entry, median snapshot, or inf.  [default: 0]")
@click.option(
    "--beams",
    type=click.Choice(["dft", "directional", "random", "elements"], case_sensitive=False),
    help="The kind of beams.  [default: dft]",
)
@click.option("--snapshots", type=int, help="Spread over a scene, or the first of a path list.")
@click.option("--paths", type=int, help="1 to 6 for paper (default 2); else the strongest so many.")
@click.option("--subcarriers", type=int, help="How many.  [default: 500]")
@click.option("--seed", type=int, help="The same seed gives the same campaign.  [default: 0]")
@click.option(
    "--clock-bias/--no-clock-bias",
    default=None,
    help="Add 0 to 30 m to the delays, anew in each snapshot.",
)
@click.option(
    "--rough/--no-rough",
    default=None,
    help="Add beam squint, dense multipath and undeclared element errors.",
)
def command(source: str, output: Path, **options: Any) -> None:
    """Write a simulated campaign and its truth.

    SOURCE is a scene (.toml), a path list (.npz), or the word "paper" for the scene of Jiang et
    al. Options take the place of what a scene file says.
    """
    from ..simulate import simulate_campaign

    truth = simulate_campaign(source, output, progress=True, **options)
    click.echo(f"Campaign: {click.format_filename(output)}\nTruth: {click.format_filename(truth)}")
