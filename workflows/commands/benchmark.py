"""`beamtrack benchmark`."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import click

from ._shared import ANY_PATH


@click.command()
@click.option(
    "--study",
    "studies",
    type=click.Choice(["features", "libraries", "sounders", "apertures", "stations", "errors"]),
    multiple=True,
    help="What to time; may be repeated.  [default: features and libraries]",
)
@click.option(
    "--drive",
    "drives",
    type=ANY_PATH,
    multiple=True,
    help="A path list, such as munich.npz, or a scene. Repeat it for several stations.",
)
@click.option("--snapshots", type=click.IntRange(min=1), help="[default: each study's own]")
@click.option("--scaling", is_flag=True, help="Measure workers, campaign size and memory instead.")
@click.option(
    "--long",
    type=click.IntRange(min=1),
    multiple=True,
    metavar="N",
    help="Measure --scaling on a campaign of N snapshots, small or the drive's; may be repeated.",
)
def command(
    studies: tuple[str, ...],
    drives: tuple[Path, ...],
    snapshots: int | None,
    scaling: bool,
    long: tuple[int, ...],
) -> None:
    """Time beamtrack by its CPU time on one core, as ratios within one run.

    \b
    features   every feature, in Python and as a command, small and large (200 snapshots)
    libraries  a run against SciPy's and TensorLy's single steps (200)
    sounders   a panel and a ring, then polarized and swept, over ideal arrays (100)
    apertures  a circle, a plane and a horn over 2 GHz, beside one 2-D FFT (10)
    stations   several stations, and positioning's share of the time (400)
    errors     erring hardware, self-calibration included, over sound hardware (4000)

    The campaigns take up to 4 MB a snapshot and station in TMPDIR.
    """
    from ..benchmarks import features, libraries
    from ..benchmarks import scaling as scale

    drive = drives[0] if drives else None
    if scaling and not long:
        _show("growth", (), scale.measure_growth(drive or "paper", snapshots or 2000))
    if scaling or long:
        lengths = long or [snapshots or 2000]
        _show("shares", (), scale.measure_shares(drive, lengths))
        return
    for study in studies or ["features", "libraries"]:
        if study != "libraries":
            _show(f"{study}, s", features.COLUMNS, features.time_study(study, drives, snapshots))
            continue
        cases: list[tuple[str | Path, int]] = [("paper", 2), ("paper", 6)]
        for source, rank in cases + ([(drive, libraries.DRIVE_RANK)] if drive else []):
            rows = libraries.time_case(source, rank, snapshots or 200)
            _show(f"{Path(source).stem}, rank {rank}", libraries.COLUMNS, rows)


def _show(
    title: str, columns: Sequence[str], rows: Iterable[tuple[str, list[float | None]]]
) -> None:
    width = 38 if columns else 46
    click.echo(f"{title:<{width}}" + "".join(f"{name:>15}" for name in columns))
    for name, values in rows:
        cells = (" " * 15 if value is None else f"{value:15.2f}" for value in values)
        click.echo(f"  {name:<{width - 2}}" + "".join(cells))
