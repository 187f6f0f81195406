from .calibration.transients import estimate_paths
from .errors import InputError
from .geometry import Poses
from .links import Link, Node
from .metrics.achievable_rate import campaign_rates, effective_rate
from .metrics.cramer_rao import frequency_bound, path_bound, position_bound
from .paths.estimate import PathEstimate, PathFlag
from .paths.reconstruction import reconstruct_channel, snapshot_paths
from .paths.table import PathTable, tabulate_paths
from .positioning.least_squares.localizer import locate_least_squares
from .positioning.results import Fixes, Landmarks, Localization, Smoothed, Stations
from .positioning.stages import locate_campaign, locate_links
from .settings import (
    EstimationSettings,
    LinkBudget,
    LocalizationSettings,
    Settings,
    StatisticsSettings,
)
from .sounder.aperture import Wavefront
from .sounder.channel_model import angular_frequencies, synthesize_channel
from .sounder.pattern import PatternArray
from .sounder.pilots import estimate_channel
from .sounder.sounder import Sounder
from .sounder.spherical import ElementArray

__all__ = [
    "ElementArray",
    "EstimationSettings",
    "Fixes",
    "InputError",
    "Landmarks",
    "Link",
    "LinkBudget",
    "Localization",
    "LocalizationSettings",
    "Node",
    "PathEstimate",
    "PathFlag",
    "PathTable",
    "PatternArray",
    "Poses",
    "Settings",
    "Smoothed",
    "Sounder",
    "Stations",
    "StatisticsSettings",
    "Wavefront",
    "angular_frequencies",
    "campaign_rates",
    "effective_rate",
    "estimate_channel",
    "estimate_paths",
    "frequency_bound",
    "locate_campaign",
    "locate_least_squares",
    "locate_links",
    "path_bound",
    "position_bound",
    "reconstruct_channel",
    "snapshot_paths",
    "synthesize_channel",
    "tabulate_paths",
]
