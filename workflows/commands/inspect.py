"""`beamtrack inspect`."""

import os
from pathlib import Path

import click


@click.command(short_help="Show what a recording holds, and draft its TOML file.")
@click.argument("recording", nargs=-1, required=True)
@click.option("--config", type=click.Path(path_type=Path), help="TOML file that describes it.")
@click.option("--draft", type=click.Path(path_type=Path), help="Save the draft as this new file.")
@click.option("--plot", type=click.Path(path_type=Path), help="Draw the patterns in this new file.")
def command(
    recording: tuple[str, ...], config: Path | None, draft: Path | None, plot: Path | None
) -> None:
    """Show what RECORDING holds, what was understood and what is missing.

    RECORDING is a file, a folder or glob of them, a TOML file that names them, or an antenna
    pattern. If it cannot be read as it is, a TOML file is drafted, with "?" wherever only you
    can know.
    """
    from beamtrack.io.reading.config.inspection import inspect_recording

    source = recording[0] if len(recording) == 1 else recording
    folder = Path(os.curdir) if draft is None else draft.parent
    inspection = inspect_recording(source, config, folder=folder)
    click.echo(inspection.text)
    if plot is not None:
        inspection.save_plot(plot)
        click.echo(f"\nThe patterns are drawn in {plot}.")
    described = config is not None or recording[0].lower().endswith(".toml")
    if draft is not None:
        inspection.save_draft(draft)
        click.echo(f"\nThe draft is in {draft}. Complete it, then: beamtrack inspect {draft}")
    elif inspection.draft and not inspection.readable and not described:
        click.echo(
            f"\nDraft TOML file (--draft FILE.toml saves it)\n\n{inspection.draft}", nl=False
        )
