from .campaign.dataset import campaign_dataset, open_campaign, write_campaign
from .campaign.recordings import campaign_sounder
from .exports.channels import replay_channel
from .exports.formats import export_results
from .reading.config.toml_file import Config, read_config
from .reading.csv.paths import read_path_csv
from .reading.floor_plan import read_floor_plan
from .report.channel_plots import plot_channel
from .report.plots import (
    plot_angles,
    plot_calibration,
    plot_delays,
    plot_errors,
    plot_quality,
    plot_trajectory,
)
from .results.files import open_results, write_results
from .results.links import results_poses, results_table
from .results.statistics import channel_statistics

__all__ = [
    "Config",
    "campaign_dataset",
    "campaign_sounder",
    "channel_statistics",
    "export_results",
    "open_campaign",
    "open_results",
    "plot_angles",
    "plot_calibration",
    "plot_channel",
    "plot_delays",
    "plot_errors",
    "plot_quality",
    "plot_trajectory",
    "read_config",
    "read_floor_plan",
    "read_path_csv",
    "replay_channel",
    "results_poses",
    "results_table",
    "write_campaign",
    "write_results",
]
