"""`beamtrack calibrate`."""

from pathlib import Path
from typing import Any

import click

from . import _shared as shared


@click.command()
@shared.campaign_argument
@shared.output_option(required=True, metavar="FILE", help="The calibration file.")
@shared.layout_option
@shared.workers_option
@shared.scheduler_option
def command(campaign: Any, output: Path, layout: Path | None, **where: Any) -> None:
    """Learn the hardware's errors from a CAMPAIGN, and only that.

    Name FILE under [calibration] to start the next campaign from it.
    """
    from beamtrack.io.reading.recording import open_links
    from beamtrack.io.storage.ownership import check_writable
    from beamtrack.pipeline.errors import InputError
    from beamtrack.pipeline.notes import gravest_first
    from beamtrack.pipeline.settings import EstimationSettings

    from ..execution.engine import Engine
    from ..stages.calibrate import calibrate_links, save_calibration

    if output.is_dir():
        raise InputError(f"{output} is a folder: give a file, such as {output / 'calibration.h5'}")
    recordings = open_links(campaign, layout)
    check_writable(output.parent, [output.name])
    files = list(dict.fromkeys(file for recording in recordings for file in recording.files))
    chosen = [range(recording.snapshots) for recording in recordings]
    with Engine(files=files, **where) as engine:
        calibrations = calibrate_links(recordings, chosen, EstimationSettings(), engine, None)
    save_calibration(recordings, calibrations, output, "calibrate")
    notes = gravest_first(note for each in calibrations for note in each.notes)
    click.echo("\n".join(notes) or "The sample shows no error to learn: nothing was changed.")
    click.echo(f"Calibration: {click.format_filename(output.absolute())}")
