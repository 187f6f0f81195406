"""`beamtrack benchmark`."""

from pathlib import Path

import click

from ._shared import ANY_PATH


@click.command()
@click.option("--drive", type=ANY_PATH, help="Also time this path list, such as munich.npz.")
@click.option("--snapshots", type=click.IntRange(min=1), help="[default: 200; 2000 with --scaling]")
@click.option("--scaling", is_flag=True, help="Measure workers, campaign size and memory instead.")
def command(drive: Path | None, snapshots: int | None, scaling: bool) -> None:
    """Time the whole job, on one core, against SciPy's and TensorLy's single steps.

    Run it on an idle machine. The simulated campaigns take 1 MB a snapshot in TMPDIR.
    """
    if scaling:
        from ..scaling import measure_scaling

        for name, value in measure_scaling(drive or "paper", snapshots or 2000):
            click.echo(f"{name:<44}{value:9.2f}")
        return
    from ..benchmark import benchmark_cases, time_case

    for case in benchmark_cases(drive):
        times = time_case(case, snapshots or 200)
        click.echo(f"{case.name:<20}{'ms a snapshot':>14}{'svds over it':>14}")
        for name, value in times.items():
            click.echo(f"  {name:<18}{value:14.1f}{times['SciPy svds'] / value:14.2f}")
