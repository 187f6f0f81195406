"""Each snapshot's position from the paths that were read, with its checks, and the map."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from ..arrays import SPEED_OF_LIGHT, FloatArray, IntArray
from ..ellipse import ELLIPSOID_999, KNOWN_COORDINATE, squared_distance
from ..geometry import wrap
from ..localization import Fixes
from .fit import Fit, fit_snapshots, start_unknowns
from .interpret import SAME_RANGE, Interpretation
from .model import Measurements, gather_measurements
from .notes import describe_fixes
from .rays import RaySource
from .records import BIAS, DIRECT, FOLDS, HEADING, HEIGHT, STATE, UNREAD

OBSERVABLE = 0.2  # of the range, and rad: a larger deviation says that a quantity is not known
OUTLIER = 14.0  # blame of a single bounce that noise exceeds once in 1,000 times
BATCH_ENTRIES = 1 << 19  # of joint covariances held at a time
# A fix's variance grows with up to the fourth power of its own estimated range, so a weighted mean
# of many fixes keeps a bias of this many times the variance over the range.
CURVATURE = 4.0
MISFIT_CHANCE = 1e-3  # a misfit that noise exceeds this seldom widens its snapshot's covariance
LEAST_FREEDOM = 3  # degrees of freedom that must remain to tell which path does not fit
MOST_DROPS = 3  # paths that the residual test may take from a snapshot
OVERSTATED = 0.3  # a typical misfit under this is more than the choice of well-fitting readings
MEDIAN_MARGIN = 5.0  # over sqrt(freedom): a median misfit that much too high is no chance (1e-3)


@dataclass(frozen=True, eq=False, kw_only=True)
class Positions:
    """Fixes, and what the smoother needs to know of their errors.

    Attributes:
        fixes: The positions.
        hardware: The part of their covariances that snapshots may share, (snapshot, 3, 3).
        survey: The part that they do share.
        trust: The paths' actual deviations over the stated ones; 1 unless clearly otherwise.
    """

    fixes: Fixes
    hardware: FloatArray
    survey: FloatArray
    trust: float = 1.0


def fit_positions(source: RaySource, interpretation: Interpretation) -> Positions:
    """Fit every snapshot that has a reading, dropping single bounces that prove not to fit."""
    return _fit_all(source, interpretation, MOST_DROPS).finish()


def restricted_deviance(source: RaySource, interpretation: Interpretation) -> float:
    """Twice the negated log likelihood of the residuals, at the best common scale of the errors."""
    results = _fit_all(source, interpretation, 0)
    tested = results.freedom > 0
    misfit, freedom = results.misfit[tested].sum(), max(results.freedom[tested].sum(), 1)
    return float(freedom * np.log(misfit / freedom + 1e-300) + results.volume[tested].sum())


def _fit_all(source: RaySource, interpretation: Interpretation, drops: int) -> "_Results":
    """Fit snapshots with equally many paths together, in batches of bounded size."""
    results = _Results(source, interpretation)
    table, reading = source.table, results.reading
    pending = np.ones(len(table.count), bool)
    for drops_left in range(drops, -1, -1):
        rows = np.flatnonzero((reading != UNREAD) & pending[table.snapshot])
        count = np.bincount(table.snapshot[rows], minlength=len(pending))
        pending[:] = False
        for paths in np.unique(count[count > 0]):
            alike = rows[count[table.snapshot[rows]] == paths].reshape(-1, paths)
            size = max(1, BATCH_ENTRIES // (8 * int(paths)) ** 2)
            for batch in np.split(alike, range(size, len(alike), size)):
                pending[results.fit(batch, may_drop=drops_left > 0)] = True
    return results


class _Results:
    """What the batches have found so far."""

    def __init__(self, source: RaySource, interpretation: Interpretation) -> None:
        self.source, self.interpretation = source, interpretation
        self.reading = interpretation.reading.copy()
        snapshots, paths = len(source.table.count), len(self.reading)
        self.state = np.full((snapshots, STATE), np.nan)
        self.covariance = np.full((snapshots, STATE, STATE), np.nan)
        self.survey, self.angular = np.zeros((2, snapshots, 3, 3))
        self.curved, self.volume = np.zeros((2, snapshots))
        self.misfit, self.freedom = np.zeros(snapshots), np.zeros(snapshots, int)
        self.bounce, self.bounce_covariance = (
            np.full((paths, 3), np.nan),
            np.full((paths, 3, 3), np.nan),
        )

    def fit(self, rows: IntArray, *, may_drop: bool) -> IntArray:
        """Fit the paths (snapshot, path); return the snapshots that lost one and need a new fit."""
        snapshots, direct = (
            self.source.table.snapshot[rows[:, 0]],
            self.reading[rows] // FOLDS == DIRECT,
        )
        measured = gather_measurements(self.source, snapshots, rows, direct)
        state, direction = self.interpretation.state[snapshots], self.interpretation.direction[rows]
        start = start_unknowns(measured, state, direction)
        free, outlier = np.isnan(self.source.known), OUTLIER * max(self.source.trust, 1) ** 2
        fit = fit_snapshots(measured, start, free, self.source.settings, outlier)
        self._store(snapshots, rows, measured, fit)
        worst = np.arange(len(rows)), fit.blame.argmax(1)
        spare = fit.freedom - (1 if self.source.settings.planar else 2) >= LEAST_FREEDOM
        drop = may_drop & (fit.blame[worst] > outlier) & ~direct[worst] & spare & measured.stated
        self.reading[rows[worst][drop]] = UNREAD
        self.bounce[rows[worst][drop]] = np.nan
        return snapshots[drop]

    def _store(self, snapshots: IntArray, rows: IntArray, measured: Measurements, fit: Fit) -> None:
        """Keep what is observable."""
        state, covariance = fit.unknowns[:, :STATE].copy(), fit.covariance[:, :STATE, :STATE]
        reach = (measured.value[..., 4] - state[:, BIAS, None]).min(1)
        vague = OBSERVABLE / min(self.source.trust, 1)
        limit = (vague * np.maximum(reach, 0)) ** 2
        own = np.nan_to_num(covariance[:, :3, :3] - fit.survey, nan=np.inf)
        variance = np.einsum("sii->s", own)
        placed = (variance < limit) & self.interpretation.enough[snapshots]
        # A fit that leaves the interpretation it rests on has followed noise along a weak direction.
        gap = state[:, :3] - self.interpretation.state[snapshots, :3]
        leeway = covariance[:, :3, :3] + self.interpretation.spread[snapshots]
        leeway += ((SAME_RANGE * reach) ** 2)[:, None, None] * np.eye(3)
        strayed = ~(squared_distance(gap, leeway) < ELLIPSOID_999)
        state[~placed | strayed, :3] = np.nan
        state[strayed | ~placed & ~measured.direct.any(1), BIAS:] = np.nan
        self.curved[snapshots] = np.fmin(
            (CURVATURE * self.source.trust) ** 2 * variance / (reach**2 + 1e-12), 0.5
        )
        state[~(covariance[:, BIAS, BIAS] < limit), BIAS] = np.nan
        state[~(covariance[:, HEADING, HEADING] < vague**2), HEADING] = np.nan
        # The set of likely positions curves about the base station, by its squared length over the range.
        sag = np.where(placed, variance * min(self.source.trust, 1) / (abs(reach) + 1e-9), 0)
        covariance[:, :3, :3] += (
            2 * sag[:, None, None] ** 2 * np.diag(np.isnan(self.source.known[:3]))
        )
        stated = np.where(measured.stated, 1, np.nan)[:, None, None]
        self.state[snapshots], self.covariance[snapshots] = state, covariance * stated
        self.volume[snapshots] = fit.volume
        self.survey[snapshots], self.angular[snapshots] = fit.survey, fit.angular
        self.misfit[snapshots], self.freedom[snapshots] = fit.misfit, fit.freedom * measured.stated
        for path, row in enumerate(rows.T):
            place = slice(STATE + 3 * path, STATE + 3 * path + 3)
            mapped = ~measured.direct[:, path] & np.isfinite(state[:, 0])
            self.bounce[row] = np.where(mapped[:, None], fit.unknowns[:, place], np.nan)
            self.bounce_covariance[row] = fit.covariance[:, place, place] * stated

    def finish(self) -> Positions:
        """Widen the covariances that the residuals contradict, and name the statuses and kinds."""
        source, table, settings = self.source, self.source.table, self.source.settings
        fixed = np.isfinite(self.state[:, 0])
        typical = _typical_misfit(self.misfit, self.freedom)
        general = max(typical, 1.0)
        poor = self.misfit > general * chdtri(np.maximum(self.freedom, 1), MISFIT_CHANCE)
        widening = np.where(
            poor & (self.freedom > 0), self.misfit / np.maximum(self.freedom, 1), general
        )
        hardware = table.quality.get("hardware_error", np.zeros(len(fixed))) > 0
        if typical < 1 and (typical > OVERSTATED or hardware.any()):
            typical = 1.0
        covariance = self.covariance * widening[:, None, None]
        covariance[:, :3, :3] -= self.survey * (widening[:, None, None] - 1)
        position, spread = self.state[:, :3].copy(), covariance[:, :3, :3].copy()
        self.bounce_covariance *= widening[table.snapshot, None, None]
        if not np.isnan(source.known[HEIGHT]):
            spread[:, 2, 2] += KNOWN_COORDINATE**2
        if settings.planar:
            lift = settings.tx_position_std**2 * (settings.height is None)
            position[:, 2] += source.plane
            self.bounce[:, 2] = np.where(
                np.isnan(self.bounce[:, 0]), np.nan, source.plane[table.snapshot]
            )
            for matrices in (spread, self.survey, self.bounce_covariance):
                matrices[:, 2, 2] += lift
        spread[~fixed], self.bounce_covariance[np.isnan(self.bounce[:, 0])] = np.nan, np.nan
        status = np.select(
            [table.status != "ok", ~source.posed, fixed, self.interpretation.ambiguous],
            [table.status, "no_pose", "ok", "ambiguous"],
            "unobservable",
        ).astype("U16")
        clock = _with_deviation(self.state[:, BIAS], covariance[:, BIAS, BIAS]) / SPEED_OF_LIGHT
        heading = _with_deviation(wrap(self.state[:, HEADING]), covariance[:, HEADING, HEADING])
        kind = np.array(["direct", "single", "other"])[self.reading // FOLDS]
        fixes = Fixes(
            status=status,
            position=position,
            covariance=spread,
            kind=kind,
            clock_bias=clock if settings.clock == "unknown" else None,
            heading=heading if settings.heading == "unknown" else None,
            bounce_point=self.bounce,
            bounce_covariance=self.bounce_covariance,
        )
        notes = describe_fixes(source, fixes, widening > general, typical)
        return Positions(
            fixes=Fixes(**vars(fixes) | {"notes": notes}),
            hardware=self.angular * (widening * hardware)[:, None, None],
            trust=typical**0.5,
            survey=self.survey + np.nan_to_num(spread - self.survey) * self.curved[:, None, None],
        )


def _typical_misfit(misfit: FloatArray, freedom: IntArray) -> float:
    """The median misfit over what the stated errors give, or 1 if chance explains the difference."""
    tested = (freedom > 0) & np.isfinite(misfit)
    if not tested.any():
        return 1.0
    typical = max(float(np.median(misfit[tested] / chdtri(freedom[tested], 0.5))), 1e-4)
    # Few misfits are much more often too small by chance than too large.
    margin = MEDIAN_MARGIN / freedom[tested].sum() ** 0.5
    return typical if typical > np.exp(margin) or typical < 1 - margin else 1.0


def _with_deviation(value: FloatArray, variance: FloatArray) -> FloatArray:
    return np.column_stack([value, np.where(np.isnan(value), np.nan, np.sqrt(variance))])
