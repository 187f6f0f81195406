from dataclasses import replace
from pathlib import Path

from click.testing import CliRunner

from beamtrack.workflows.benchmarks import benchmark
from beamtrack.workflows.cli import main

SAMPLES = Path(__file__).parents[3] / "data_samples"


def printed(study, drive):
    options = ["--study", study, "--drive", str(SAMPLES / drive), "--snapshots", "2"]
    return CliRunner().invoke(main, ["benchmark", *options])


def test_each_campaign_stands_against_the_first(monkeypatch):
    monkeypatch.setitem(
        benchmark.STUDIES, "sounders", replace(benchmark.STUDIES["sounders"], rounds=1)
    )
    for study, drive, names in (
        ("sounders", "demo.toml", ["ideal", "panel and ring", "polarized and swept"]),
        ("stations", "stations.toml", ["all stations", "positioning alone", "the same in halves"]),
    ):
        done = printed(study, drive)
        assert done.exit_code == 0, done.output
        rows = [line for line in done.output.splitlines() if line.startswith("  ")]
        assert [row[:22].strip() for row in rows] == names
        assert rows[0].split()[-3] == "1.00" and float(rows[0].split()[-2]) >= 3


def test_one_path_list_is_not_several_stations():
    refused = printed("stations", "canyon.npz")
    assert refused.exit_code == 2 and "for each station" in refused.output
