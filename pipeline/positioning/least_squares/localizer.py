"""The weighted least-squares localizer of Jiang et al., and its perturbation (their Lemma 3)."""

import numpy as np

from ...dtypes import BoolArray, FloatArray, TextArray
from ...errors import InputError
from ...geometry import Poses
from ...paths.table import PathTable
from ...settings import LocalizationSettings
from ..results import Fixes
from .rays import Rays, world_rays

GATE = 15.1  # a squared error passes this many times its mean with probability 1e-4 at most
STRAIGHT = 0.03  # rad: uncalibrated arrays bend a direct path by up to about this much
BLURRED = 0.3  # rad: a path bent by more than this is never taken for the direct one
EARLY = 1e-3  # of its length: how much later than the first path the direct one may seem
ROUNDING = 1e-9  # rad: errors below this are not measurement errors
PARALLEL = 1e-9  # smallest eigenvalue of the normal matrix over its largest that fixes a point
BATCH_ENTRIES = 1 << 20  # of joint covariances held at a time


def check_settings(settings: LocalizationSettings) -> None:
    """Refuse the settings that this localizer cannot honour."""
    refused = {
        "an unknown clock": settings.clock in ("drift", "unknown"),
        "an unknown heading": settings.heading == "unknown",
        "a planar problem": settings.planar,
        "a floor plan": bool(settings.floor_plan),
    }
    if any(refused.values()):
        what = " or ".join(name for name, asked in refused.items() if asked)
        raise InputError(f"the least-squares localizer cannot handle {what}: use --localizer slam")


def locate_least_squares(
    table: PathTable, poses: Poses, settings: LocalizationSettings, *, as_printed: bool = False
) -> Fixes:
    """Each snapshot's position from its own paths.

    Args:
        table: The paths. Where they have no deviations, the positions have no covariance.
        poses: A row for each snapshot.
        settings: The height and the base station's deviations are honoured.
        as_printed: Treat the direct path as a line too and leave no path out, as the paper's
            formula does. It is there to show what that costs, and gives no covariance.
    """
    return fit_least_squares(table, poses, settings, as_printed=as_printed)[0]


def fit_least_squares(
    table: PathTable, poses: Poses, settings: LocalizationSettings, *, as_printed: bool = False
) -> tuple[Fixes, BoolArray]:
    """The same, and which covariances a disagreement of the paths has widened."""
    check_settings(settings)
    count = len(table.count)
    status = np.where(table.status == "ok", "unobservable", table.status).astype("U16")
    position, covariance = np.full((count, 3), np.nan), np.full((count, 3, 3), np.nan)
    kind, doubted = np.full(len(table.value), "other", "U6"), np.zeros(count, bool)
    posed = _posed(poses, count)
    status[(table.status == "ok") & ~posed] = "no_pose"
    wanted = (table.status == "ok") & posed & (table.count > 0)
    for paths in np.unique(table.count[wanted]):
        alike = np.flatnonzero(wanted & (table.count == paths))
        step = max(1, BATCH_ENTRIES // (table.layout.size * int(paths)) ** 2)
        for batch in np.split(alike, range(step, len(alike), step)):
            rows = table.offset[batch, None] + np.arange(paths)
            rays = world_rays(table, poses, settings, batch, rows)
            fix = _locate(rays, settings, as_printed)
            position[batch], covariance[batch], kind[rows], doubted[batch] = fix
    status[np.isfinite(position[:, 0])] = "ok"
    notes = _notes(table, poses, status, kind, doubted)
    fixes = Fixes(status=status, position=position, covariance=covariance, kind=kind, notes=notes)
    return fixes, doubted


def _posed(poses: Poses, count: int) -> BoolArray:
    if poses.tx_rotation is None or poses.rx_rotation is None:
        return np.zeros(count, bool)
    parts = poses.tx_rotation.sum((1, 2)), poses.rx_rotation.sum((1, 2)), poses.tx_position.sum(1)
    return np.isfinite(sum(parts, np.zeros(count)))


def _locate(
    rays: Rays, settings: LocalizationSettings, as_printed: bool
) -> tuple[FloatArray, FloatArray, TextArray, BoolArray]:
    """Positions, covariances, kinds, and which covariances a disagreement has widened."""
    for end in (1, 0):  # a planar array shows a direct path from behind it at its mirror image
        hidden = _find_direct(rays.behind(end, rays.valid))[0]
        rays = rays.behind(end, hidden & ~_find_direct(rays)[0].any(1, keepdims=True))
    direct, straight, bent = _find_direct(rays)
    used = rays.valid & (direct | ~straight)
    if as_printed:
        direct, used = np.zeros_like(direct), rays.valid
    bend = rays.out + rays.back
    along = bend / np.maximum(np.linalg.norm(bend, axis=-1, keepdims=True), 1e-300)
    across = np.eye(3) - along[..., None] * along[..., None, :] * ~direct[..., None, None]
    share = np.full(direct.shape, 0.5)
    middle, spread = rays.point(share), rays.variance(across @ rays.slope(share))
    excess = (bent * direct * rays.length**2).sum(1) / 4

    # The direct path needs no other to be believed, so it judges the others.
    anchored = np.asarray(direct.any(1))
    anchor = (middle * direct[..., None]).sum(1)
    miss, allowed = _misses(rays, anchor, across, direct)
    allowed += GATE * ((spread * direct).sum(1) + excess)[:, None]
    lines = used & ~direct & anchored[:, None]
    outside = lines & (miss > allowed)
    used = used & ~outside
    unconfirmed = ~(lines & ~outside).any(1)
    excess += unconfirmed * np.where(outside, miss, 0).sum(1) / np.maximum(outside.sum(1), 1)

    # Each path's weight (iota) is its precision, which grows with its SNR.
    weight = used / np.maximum(spread, (ROUNDING * rays.length) ** 2)
    height = None if settings.height is None else settings.height - rays.origin[:, 2]
    position, gains, fixed = _intersect(middle, across, weight, height)
    share = np.where(direct, 0.5, rays.share(position))
    covariance = _propagate(rays, gains, share, settings.tx_position_std)

    # Lines that do not meet are each off by about as much as they miss.
    miss, allowed = _misses(rays, position, across, direct)
    allowed += GATE * np.einsum("sii->s", covariance)[:, None]
    astray = used & (miss > allowed) & ~anchored[:, None]
    offset = np.where(astray, miss, 0).sum(1) / np.maximum(astray.sum(1), 1)
    free = gains.sum(1) @ gains.sum(1).transpose(0, 2, 1)
    covariance += excess[:, None, None] * free
    covariance += offset[:, None, None] * np.einsum("slij,slkj->sik", gains, gains)

    position += rays.origin
    position[~fixed], covariance[~(fixed & rays.known) | as_printed] = np.nan, np.nan
    kind = np.where(direct, "direct", np.where(used & ~astray, "single", "other"))
    kind[~fixed] = "other"
    return position, covariance, kind, fixed & rays.known & (excess + offset > 0)


def _find_direct(rays: Rays) -> tuple[BoolArray, BoolArray, FloatArray]:
    """The direct path, all paths that look straight, and squared bends that noise cannot explain.

    Two bounces between parallel walls look straight too, but some other path arrives before them.
    """
    slope = np.concatenate([rays.out_slope, rays.back_slope, 0 * rays.out[..., None]], axis=-1)
    noise = GATE * (rays.variance(slope) + 2 * rays.tilt)
    bend = ((rays.out + rays.back) ** 2).sum(-1)
    straight = rays.valid & (bend < np.clip(noise, STRAIGHT**2, BLURRED**2))
    margin = np.sqrt(GATE * np.einsum("slili->sli", rays.joint)[..., 4].clip(0))
    first = np.where(rays.firm, rays.length + margin, np.inf).min(1, keepdims=True)
    early = straight & (rays.length - margin <= first * (1 + EARLY))
    best = np.where(early, noise, np.inf).argmin(1)
    direct = early & (np.arange(early.shape[1]) == best[:, None])
    return direct, straight, np.where(bend > noise + ROUNDING**2, bend, 0)


def _misses(
    rays: Rays, position: FloatArray, across: FloatArray, direct: BoolArray
) -> tuple[FloatArray, FloatArray]:
    """Squared distance of `position` from each path's segment, and the most that noise explains."""
    share = np.where(direct, 0.5, rays.share(position).clip(0, 1))
    miss = ((rays.point(share) - position[:, None]) ** 2).sum(-1)
    variance = rays.variance(across @ rays.slope(share)) + 2 * rays.tilt * rays.length**2
    return miss, GATE * variance + (ROUNDING * rays.length) ** 2


def _intersect(
    points: FloatArray, across: FloatArray, weight: FloatArray, height: FloatArray | None
) -> tuple[FloatArray, FloatArray, BoolArray]:
    """The least-squares point, its derivatives (snapshot, path, 3, 3) by `points`, and success."""
    free = 3 if height is None else 2
    weighted = across * (weight / np.maximum(weight.max(1, keepdims=True), 1e-300))[..., None, None]
    normal = weighted.sum(1)[:, :free, :free]
    values = np.linalg.eigvalsh(normal)
    fixed = values[:, 0] > PARALLEL * values[:, -1]
    normal[~fixed] = np.eye(free)
    gains, start = np.zeros_like(across), np.zeros((len(points), 3))
    gains[:, :, :free] = np.linalg.inv(normal)[:, None] @ weighted[:, :, :free]
    if height is not None:
        start[:, 2] = height
    return start + np.einsum("slij,slj->si", gains, points - start[:, None]), gains, fixed


def _propagate(rays: Rays, gains: FloatArray, share: FloatArray, shift: float) -> FloatArray:
    """Position covariance from all paths' joint errors and from the base station's pose."""
    count = len(gains)
    slope = (gains @ rays.slope(share)).transpose(0, 2, 1, 3).reshape(count, 3, -1)
    covariance = slope @ rays.joint.reshape(count, slope.shape[2], -1) @ slope.transpose(0, 2, 1)
    lever = (rays.length * share)[..., None] * rays.out
    turned = (gains @ np.cross(lever[:, :, None], np.eye(3))).sum(1)
    for variance, by_pose in ((rays.tilt, turned), (shift**2, gains.sum(1))):
        covariance += variance * by_pose @ by_pose.transpose(0, 2, 1)
    return covariance


def _notes(
    table: PathTable, poses: Poses, status: TextArray, kind: TextArray, doubted: BoolArray
) -> tuple[str, ...]:
    missing = [name for name in ("tx_rotation", "rx_rotation") if getattr(poses, name) is None]
    if missing:
        names = " and ".join(missing)
        return (f"No positions: the campaign lacks {names}. Record both arrays' rotations.",)
    anchored = np.bincount(table.snapshot[kind == "direct"], minlength=len(status)) > 0
    blind = len(table.value) and np.isnan(table.value[:, :4]).any(1).all()
    cause = "an array does not measure both angles" if blind else "their paths do not fix a point"
    sentences = {
        "have no position because a pose is missing (NaN).": status == "no_pose",
        f"have no position because {cause}. The method ml needs less.": status == "unobservable",
        "have no direct path. Their paths are all taken for single bounces, so a position may be "
        "far outside its ellipse: use the method ml.": (status == "ok") & ~anchored,
        "have paths that disagree, and ellipses widened for it. The method ml handles multiple "
        "bounces and uncalibrated arrays.": doubted,
    }
    return tuple(
        f"{hit.sum()} of {len(status)} snapshots {text}"
        for text, hit in sentences.items()
        if hit.any()
    )
