from .bounds import frequency_bound, path_bound, position_bound
from .errors import InputError
from .esprit.localizer import locate_least_squares
from .estimate import PathEstimate, PathFlag
from .estimators import estimate_paths
from .geometry import Poses
from .localization import Fixes, Localization, Smoothed
from .locate.campaign import locate_campaign
from .pilots import estimate_channel
from .rate import campaign_rates, effective_rate
from .reconstruction import reconstruct_channel, snapshot_paths
from .settings import EstimationSettings, LinkBudget, LocalizationSettings, Settings
from .signal import angular_frequencies, synthesize_channel
from .sounder import Sounder
from .table import PathTable, tabulate_paths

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
