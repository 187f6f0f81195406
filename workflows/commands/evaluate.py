"""`beamtrack evaluate`."""

import json
import math
from pathlib import Path
from typing import Any

import click

from ._shared import ANY_PATH


@click.command()
@click.argument("results", nargs=-1, required=True, type=ANY_PATH, metavar="DIR...")
@click.argument("reference", type=ANY_PATH)
@click.option("--align", is_flag=True, help="Fit the reference's frame, clock and lever arm.")
@click.option("--reference-std", default=0.0, metavar="M", help="The reference's own error.")
@click.option("--figure", type=ANY_PATH, metavar="FILE", help="Draw the errors: PNG, PDF or SVG.")
@click.option("--config", "layout", type=ANY_PATH, metavar="TOML", help="The log's columns.")
def command(results: tuple[Path, ...], reference: Path, **options: Any) -> None:
    """Score the results in each DIR against a REFERENCE.

    REFERENCE is any pose log, or the .truth.npz of a simulation. The measures are printed as JSON,
    with null for one that has nothing to count; docs/evaluation.md defines them.
    """
    from ..evaluate import evaluate_runs

    runs = evaluate_runs({click.format_filename(run): run for run in results}, reference, **options)
    for note in dict.fromkeys(note for run in runs.values() for note in run.notes):
        click.echo(f"Note: {note}", err=True)
    shown = {name: {k: rounded(v) for k, v in run.scores.items()} for name, run in runs.items()}
    click.echo(json.dumps(shown if len(results) > 1 else shown.popitem()[1], indent=2))


def rounded(value: float) -> float | None:
    """Four digits, and at least four decimals: a clock's offset may be a Unix time."""
    if not math.isfinite(value):
        return None
    return round(value, 4) if abs(value) >= 1 else float(f"{value:.4g}")
