from .errors import InputError
from .estimation.snapshot import estimate_paths
from .geometry import Poses
from .metrics.achievable_rate import campaign_rates, effective_rate
from .metrics.cramer_rao import frequency_bound, path_bound, position_bound
from .paths.estimate import PathEstimate, PathFlag
from .paths.table import PathTable, tabulate_paths
from .positioning.least_squares.localizer import locate_least_squares
from .positioning.results import Fixes, Localization, Smoothed
from .positioning.stages import locate_campaign
from .settings import EstimationSettings, LinkBudget, LocalizationSettings, Settings
from .sounder.channel_model import angular_frequencies, synthesize_channel
from .sounder.pilots import estimate_channel
from .sounder.reconstruction import reconstruct_channel, snapshot_paths
from .sounder.sounder import Sounder

__all__ = [
    "EstimationSettings",
    "Fixes",
    "InputError",
    "LinkBudget",
    "Localization",
    "LocalizationSettings",
    "PathEstimate",
    "PathFlag",
    "PathTable",
    "Poses",
    "Settings",
    "Smoothed",
    "Sounder",
    "angular_frequencies",
    "campaign_rates",
    "effective_rate",
    "estimate_channel",
    "estimate_paths",
    "frequency_bound",
    "locate_campaign",
    "locate_least_squares",
    "path_bound",
    "position_bound",
    "reconstruct_channel",
    "snapshot_paths",
    "synthesize_channel",
    "tabulate_paths",
]
