"""`beamtrack plan`."""

import json
from pathlib import Path
from typing import Any

import click

from ._shared import ANY_PATH
from .evaluate import rounded


@click.command()
@click.argument("source", type=ANY_PATH)
@click.option("-o", "--output", "figure", type=ANY_PATH, help="The figure: PNG, PDF or SVG.")
@click.option(
    "--station",
    "stations",
    type=(float, float, float, float),
    multiple=True,
    metavar="X Y Z HEADING",
    help="A candidate, in m and degrees; may be repeated.",
)
@click.option("--power", type=float, metavar="DBM", help="Transmitted.  [default: 10]")
@click.option("--noise-figure", type=float, metavar="DB", help="The receiver's.  [default: 7]")
@click.option("--height", type=float, metavar="M", help="The mobile's world z.  [default: 1.5]")
@click.option("--ceiling", type=float, metavar="M", help="The ceiling's world z.")
@click.option("--step", type=float, metavar="M", help="Between the points of the grid.")
def command(source: Path, **options: Any) -> None:
    """Draw the position bound over a floor, for each candidate station and for all together.

    SOURCE is a scene (.toml) or a floor plan. Options take the place of what a scene file says.
    """
    from ..plan import plan_site

    shown = {}
    for bound in plan_site(source, **options):
        found = {"located": bound.notnull().mean()}
        for name, share in (("median_bound_m", 0.5), ("p90_bound_m", 0.9)):
            found[name] = bound.quantile(share) if found["located"] else float("nan")
        shown[bound.station.item()] = {name: rounded(float(x)) for name, x in found.items()}
    click.echo(json.dumps(shown, indent=2))
