"""`beamtrack simulate`."""

from pathlib import Path
from typing import Any

import click

from ._shared import output_option, path_option

KINDS = ["uniform", "panel", "ring", "irregular", "circle", "horn", "single"]
ARRAYS = click.Choice(KINDS, case_sensitive=False)


@click.command()
@click.argument("source", nargs=-1, required=True)
@output_option(
    required=True,
    metavar="CAMPAIGN.h5",
    help="The campaign file. Its truth goes beside it, as CAMPAIGN.truth.npz.",
)
@click.option("--snr", type=float, help="dB per entry, median snapshot, or inf.  [default: 0]")
@click.option("--power", type=float, metavar="DBM", help="Transmitted, in place of --snr.")
@click.option(
    "--beams",
    type=click.Choice(["dft", "directional", "random", "elements"], case_sensitive=False),
    help="The kind of beams.  [default: dft]",
)
@click.option("--snapshots", type=int, help="Spread over a scene, or the first of a path list.")
@click.option("--paths", type=int, help="1 to 6 for paper (default 2); else the strongest so many.")
@click.option("--subcarriers", type=int, help="How many.  [default: 500]")
@click.option("--seed", type=int, help="The same seed gives the same campaign.  [default: 0]")
@click.option("--tx-array", type=ARRAYS, help="The transmitter's.  [default: uniform]")
@click.option("--rx-array", type=ARRAYS, help="The receiver's.  [default: uniform]")
@click.option("--polarized/--no-polarized", default=None, help="Two feeds to each patch.")
@click.option("--sweep", type=float, metavar="S", help="From one port pair to the next.")
@click.option("--exact/--no-exact", default=None, help="Spherical waves at small arrays too.")
@path_option("--sounder", help="Take the sounder of this recording or TOML file.")
@click.option("--uplink/--downlink", default=None, help="Whether the mobile transmits.")
@click.option("--element-errors", type=(float, float), metavar="DB DEG", help="Undeclared.")
@click.option("--coupling", type=float, metavar="SHARE", help="Undeclared, between neighbours.")
@click.option("--echo", type=float, metavar="SHARE", help="A cable's undeclared echo.")
@click.option("--pose-errors", type=(float, float), metavar="DEG M", help="Of the declared poses.")
@click.option("--clock-drift", type=float, metavar="PPB", help="With an offset for each station.")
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
def command(source: tuple[str, ...], output: Path, **options: Any) -> None:
    """Write a simulated campaign and its truth.

    SOURCE is a scene (.toml), a path list (.npz) for each station, or the word "paper" for the
    scene of Jiang et al. Options take the place of what a scene file says.
    """
    from ..simulate import simulate_campaign

    truth = simulate_campaign(source, output, progress=True, **options)
    click.echo(f"Campaign: {click.format_filename(output)}\nTruth: {click.format_filename(truth)}")
