"""A recipe for SLURM: copy it, set your site's values, and run it on a login or batch node.

    python -m beamtrack.workflows.slurm "/data/drive/*.h5" results --interface ib0 --queue compute

It needs `pip install ".[cluster]"`. Workers on other nodes must reach the scheduler, so this is
the one place where beamtrack listens beyond loopback, and only on the --interface that you name.
Every connection needs a certificate that is made for this cluster. The jobs read its key from files
in the working folder, which only you can read and which are deleted at the end.
"""

import os
from typing import Any

import click

from .execution.local import LOOPBACK, NO_PAGES

MEMORY_PER_CORE_GB = 2  # a worker stays under 1 GB; the rest is headroom for large snapshots


def slurm_cluster(*, cores: int, interface: str | None = None, **site: Any) -> Any:
    """A `dask_jobqueue.SLURMCluster` with one single-threaded worker for each core of a job.

    Args:
        cores: Of each job.
        interface: The network that the nodes share, such as "ib0"; None stays on loopback.
        site: Passed on: `queue`, `account`, `walltime`, `job_script_prologue` and so on.
    """
    import dask
    from dask_jobqueue import SLURMCluster

    where = {"interface": interface} if interface else {"host": LOOPBACK}
    worker = ["--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0"]
    prologue = ["export DASK_DISTRIBUTED__WORKER__HTTP__ROUTES='[]'"]
    prologue += (
        site.pop("job_script_prologue", dask.config.get("jobqueue.slurm.job-script-prologue")) or []
    )
    folder = dask.config.get("jobqueue.slurm.shared-temp-directory") or os.getcwd()
    site = {"security": True, "shared_temp_directory": folder} | site
    with dask.config.set(NO_PAGES):
        return SLURMCluster(
            cores=cores,
            processes=cores,  # Python's lock would let threads take turns
            memory=f"{MEMORY_PER_CORE_GB * cores}GB",
            interface=interface,
            worker_extra_args=worker + ([] if interface else ["--host", LOOPBACK]),
            job_script_prologue=prologue,
            scheduler_options={**where, "dashboard": False, "dashboard_address": f"{LOOPBACK}:0"},
            **site,
        )


@click.command()
@click.argument("campaign")
@click.argument("output")
@click.option("--jobs", default=4, show_default=True)
@click.option("--cores", default=8, show_default=True, help="Of each job.")
@click.option("--interface", required=True, help="The network that the nodes share, such as ib0.")
@click.option("--config", help="TOML file with the layout and the settings.")
@click.option("--queue")
@click.option("--account")
@click.option("--walltime", default="01:00:00", show_default=True)
def main(campaign: str, output: str, jobs: int, config: str | None, **site: Any) -> None:
    """Run CAMPAIGN into OUTPUT on SLURM jobs. If they run out of time, give the command again."""
    from distributed import Client

    from beamtrack.io.results.summary import summarize

    from .run import run_campaign

    with slurm_cluster(**site) as cluster, Client(cluster) as client:
        cluster.scale(jobs=jobs)
        results = run_campaign(campaign, output, layout=config, client=client, progress=True)
    click.echo("\n".join(summarize(results)))


if __name__ == "__main__":
    main()
