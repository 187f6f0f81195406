"""The campaign-wide stages: tracks, positions with the map, and the smoothed trajectory."""

from ..geometry import Poses
from ..localization import Fixes, Localization
from ..settings import LocalizationSettings
from ..table import PathTable
from .continuity import measure_continuity
from .smoothing import smooth_trajectory, unsmoothed
from .tracks import track_paths

DEFAULTS = LocalizationSettings()


def locate_campaign(
    table: PathTable, poses: Poses, settings: LocalizationSettings = DEFAULTS, *, method: str = "ml"
) -> Localization:
    """Track the paths of a campaign, locate the receiver and smooth its trajectory."""
    continuity = measure_continuity(table, settings)
    track = track_paths(table, poses, settings, continuity)
    fixes = _fixes(table, poses, settings)
    if continuity.drive:
        smoothed = smooth_trajectory(poses.time, fixes.position, fixes.covariance)
    else:
        smoothed = unsmoothed(fixes.position, fixes.covariance)
    return Localization(fixes=fixes, track=track, smoothed=smoothed)


def _fixes(table: PathTable, poses: Poses, settings: LocalizationSettings) -> Fixes:
    from ..esprit.localizer import locate_least_squares

    return locate_least_squares(table, poses, settings)
