"""`beamtrack evaluate`."""

import json
import math
from pathlib import Path

import click


@click.command()
@click.argument("results", type=click.Path(path_type=Path), metavar="DIR")
@click.argument("truth", type=click.Path(path_type=Path))
def command(results: Path, truth: Path) -> None:
    """Score the results in DIR against a simulation's TRUTH.

    TRUTH is the .truth.npz beside the campaign. The measures are printed as JSON, with null for
    one that has nothing to count; docs/simulation.md defines them.
    """
    from ..evaluate import evaluate_results

    scores = evaluate_results(results, truth).items()
    rounded = {name: float(f"{x:.4g}") if math.isfinite(x) else None for name, x in scores}
    click.echo(json.dumps(rounded, indent=2))
