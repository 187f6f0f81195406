"""`beamtrack run`."""

import os
import sys
from collections import deque
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from . import _shared as shared

LARGE_BYTES = 256 << 20  # of a campaign: estimating this much takes longer than starting workers


def _selection(context: click.Context, option: click.Parameter, text: str | None) -> slice | None:
    if text is None:
        return None
    try:
        bounds = [int(part) if part.strip() else None for part in text.split(":")]
    except ValueError:
        bounds = []
    if not 2 <= len(bounds) <= 3:
        raise click.BadParameter("give START:STOP or START:STOP:STEP, as in 0:1000:10 or ::50")
    return slice(*bounds)


def _note(text: str) -> None:
    from tqdm import tqdm

    tqdm.write(f"Note: {text}")
    sys.stdout.flush()


@click.command()
@shared.campaign_argument
@shared.output_folder
@click.option("--method", type=click.Choice(["ml", "esprit", "tensor"]), help="[default: ml]")
@click.option("--paths", type=int, metavar="N", help="Paths in a snapshot.  [default: estimated]")
@click.option("--false-alarm", type=float, metavar="P", help="Of a false path.  [default: 0.001]")
@click.option("--squint/--no-squint", default=None, help="Model beam squint from the start.")
@click.option(
    "--calibrate/--no-calibrate",
    default=None,
    help="Learn the hardware's errors from the campaign.  [default: on]",
)
@shared.localization_options
@click.option("--snapshots", callback=_selection, metavar="A:B:STEP", help="Only these, from 0.")
@click.option("--follow", is_flag=True, help="Keep up with a recording that is being written.")
@click.option("--idle", type=float, metavar="SECONDS", help="End --follow when no data come.")
@shared.workers_option
@shared.scheduler_option
@shared.quiet_option
def command(campaign: Any, output: Path, config: Path | None, **options: Any) -> None:
    """Estimate paths, positions and tracks from a CAMPAIGN.

    CAMPAIGN is an HDF5 or MATLAB file, several in order, a folder, a glob, or a TOML file that
    names them. After an interruption the same command goes on where it stopped.
    With --follow, Ctrl-C ends the following and gives the final results.
    """
    from ..execution.local import expect_workers

    if options["idle"] is not None and not options["follow"]:
        raise click.UsageError("--idle ends --follow: give both")
    if options["scheduler"] is None and options["workers"] != 1:
        named = [campaign] if isinstance(campaign, Path) else campaign
        size = sum(os.path.getsize(path) for path in named if os.path.isfile(path))
        expect_workers(surely=options["workers"] is not None or size > LARGE_BYTES)
    shared.put_off_numpy_tools()
    from ..run import configured_settings, run_campaign

    settings = configured_settings(config, campaign)
    settings = replace(
        settings,
        estimation=shared.overridden(settings.estimation, options),
        localization=shared.overridden(settings.localization, options),
    )
    where = {name: options[name] for name in ("snapshots", "workers", "scheduler")}
    where |= {"settings": settings, "layout": config, "progress": not options["quiet"]}
    with shared.compiling_announced():
        if options["follow"]:
            from ..follow import follow_campaign

            steps = follow_campaign(campaign, output, idle=options["idle"], notify=_note, **where)
            (results,) = deque(steps, maxlen=1)
        else:
            results = run_campaign(campaign, output, **where)
    shared.show_outcome(results, output)
