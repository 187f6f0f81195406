"""`beamtrack benchmark`."""

from pathlib import Path

import click

from ._shared import ANY_PATH


@click.command()
@click.option(
    "--study",
    "studies",
    type=click.Choice(["libraries", "sounders", "stations", "errors"]),
    multiple=True,
    help="What to time; may be repeated.  [default: libraries]",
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
    help="Measure --scaling on a campaign of N small snapshots instead; may be repeated.",
)
def command(
    studies: tuple[str, ...],
    drives: tuple[Path, ...],
    snapshots: int | None,
    scaling: bool,
    long: tuple[int, ...],
) -> None:
    """Time the whole job on one core, as ratios within one run.

    \b
    libraries  against SciPy's and TensorLy's single steps (200 snapshots)
    sounders   a panel and a ring, then polarized and swept, over ideal arrays (100)
    stations   several stations, and positioning's share of the time (400)
    errors     erring hardware, self-calibration included, over sound hardware (4000)

    Run it on an idle machine. The campaigns take 1 to 4 MB a snapshot and station in TMPDIR.
    """
    first = drives[0] if drives else None
    if scaling or long:
        from ..benchmarks.scaling import measure_long_campaigns, measure_scaling

        usual = measure_scaling(first or "paper", snapshots or 2000)
        for name, value in measure_long_campaigns(long) if long else usual:
            click.echo(f"{name:<44}{value:9.2f}")
        return
    for study in studies or ["libraries"]:
        if study == "libraries":
            _against_libraries(first, snapshots or 200)
        else:
            _against_the_first(study, drives, snapshots)


def _against_libraries(drive: Path | None, snapshots: int) -> None:
    from ..benchmarks.benchmark import DRIVE_RANK, time_case

    cases: dict[str, tuple[str | Path, int]] = {f"paper, {n} paths": ("paper", n) for n in (2, 6)}
    for title, (source, rank) in (
        cases | ({drive.stem: (drive, DRIVE_RANK)} if drive else {})
    ).items():
        times = time_case(source, rank, snapshots)
        click.echo(f"{title:<22}{'ms a snapshot':>14}{'svds over it':>16}")
        for name, value in times.items():
            click.echo(f"  {name:<20}{value:14.1f}{times['SciPy svds'] / value:16.2f}")


def _against_the_first(study: str, drives: tuple[Path, ...], snapshots: int | None) -> None:
    from ..benchmarks.benchmark import time_study

    rows = time_study(study, drives, snapshots)
    click.echo(f"{study:<22}{'ms a snapshot':>14}{'over the first':>16}{'paths':>8}{'located':>9}")
    first = next(iter(rows.values()))["ms"]
    for name, row in rows.items():
        found = f"{row['paths']:8.1f}{row['located']:9.2f}" if "paths" in row else ""
        click.echo(f"  {name:<20}{row['ms']:14.1f}{row['ms'] / first:16.2f}{found}")
