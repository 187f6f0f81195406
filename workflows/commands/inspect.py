"""`beamtrack inspect`."""

from pathlib import Path
from typing import Any

import click

from . import _shared as shared


@click.command(short_help="Show what a recording holds, and draft its TOML file.")
@shared.campaign_argument
@shared.layout_option
@shared.path_option("--draft", help="Save the draft as this new file.")
@shared.path_option("--plot", help="Draw the patterns in this new file.")
def command(campaign: Any, layout: Path | None, draft: Path | None, plot: Path | None) -> None:
    """Show what CAMPAIGN holds, what was understood and what is missing.

    CAMPAIGN is a file, a folder or glob of them, a TOML file that names them, or an antenna
    pattern. If it cannot be read as it is, a TOML file is drafted, with "?" wherever only you
    can know.
    """
    from beamtrack.io.reading.config.inspection import inspect_recording

    inspection = inspect_recording(campaign, layout, folder=draft.parent if draft else Path())
    click.echo(inspection.text)
    if plot is not None:
        inspection.save_plot(plot)
        click.echo(f"\nThe patterns are drawn in {plot}.")
    described = layout is not None or str(campaign).lower().endswith(".toml")
    if draft is not None:
        inspection.save_draft(draft)
        click.echo(f"\nThe draft is in {draft}. Complete it, then: beamtrack inspect {draft}")
    elif inspection.draft and not inspection.readable and not described:
        click.echo(
            f"\nDraft TOML file (--draft FILE.toml saves it)\n\n{inspection.draft}", nl=False
        )
