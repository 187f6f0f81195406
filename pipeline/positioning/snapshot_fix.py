"""Each snapshot's position from the paths that were read, with its checks, and the map."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri

from ..dtypes import SPEED_OF_LIGHT, BoolArray, FloatArray, IntArray
from ..geometry import ELLIPSOID_999, KNOWN_COORDINATE, squared_distance, wrap
from .association.rays import RaySource
from .association.records import BIAS, DIRECT, FOLDS, HEADING, HEIGHT, STATE, UNREAD
from .association.windows import SAME_RANGE, Interpretation
from .measurement_model import Measurements, gather_measurements
from .notes import describe_fixes
from .results import KINDS, Fixes
from .snapshot_fit import Fit, fit_snapshots, start_unknowns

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
        self.bounce[rows[worst][drop]] = self.bounce_covariance[rows[worst][drop]] = np.nan
        return snapshots[drop]

    def _store(self, snapshots: IntArray, rows: IntArray, measured: Measurements, fit: Fit) -> None:
        """Keep what is observable."""
        covariance, trust = fit.covariance[:, :STATE, :STATE], self.source.trust
        reach = np.maximum(measured.value[..., 4].min(1) - fit.unknowns[:, BIAS], 1e-9)
        relative = np.einsum("sii->s", covariance[:, :3, :3] - fit.survey) / reach**2
        state = np.where(
            self._observable(snapshots, fit, reach, relative), fit.unknowns[:, :STATE], np.nan
        )
        state[np.isnan(state[:, 0]) & ~measured.direct.any(1)] = np.nan
        self.curved[snapshots] = np.fmin((CURVATURE * trust) ** 2 * relative, 0.5)
        # A long ellipse bends about the base station, by its squared length over the range.
        sag = np.where(np.isnan(state[:, 0]), 0, relative * reach * min(trust, 1))
        free = np.diag(np.isnan(self.source.known[:3]))
        covariance[:, :3, :3] += 2 * sag[:, None, None] ** 2 * free
        stated = np.where(measured.stated, 1, np.nan)[:, None, None]
        self.state[snapshots], self.covariance[snapshots] = state, covariance * stated
        self.survey[snapshots], self.angular[snapshots] = fit.survey, fit.angular
        self.misfit[snapshots], self.freedom[snapshots] = fit.misfit, fit.freedom * measured.stated
        self.volume[snapshots] = fit.volume
        for path, row in enumerate(rows.T):
            place = slice(STATE + 3 * path, STATE + 3 * path + 3)
            mapped = np.where(measured.direct[:, path], np.nan, 0 * state[:, 0])[:, None]
            self.bounce[row] = fit.unknowns[:, place] + mapped
            self.bounce_covariance[row] = (
                fit.covariance[:, place, place] * stated + mapped[..., None]
            )

    def _observable(
        self, snapshots: IntArray, fit: Fit, reach: FloatArray, relative: FloatArray
    ) -> BoolArray:
        """Which parts of the states are known; `relative` is the variance over `reach` squared."""
        limit = (OBSERVABLE / min(self.source.trust, 1)) ** 2
        placed = (relative < limit) & self.interpretation.enough[snapshots]
        clock = fit.covariance[:, BIAS, BIAS] < limit * reach**2
        heading = fit.covariance[:, HEADING, HEADING] < limit
        # A fit that leaves the interpretation it rests on has followed noise in a weak direction.
        gap = fit.unknowns[:, :3] - self.interpretation.state[snapshots, :3]
        leeway = fit.covariance[:, :3, :3] + self.interpretation.spread[snapshots]
        leeway += ((SAME_RANGE * reach) ** 2)[:, None, None] * np.eye(3)
        stayed = squared_distance(gap, leeway) < ELLIPSOID_999
        return np.column_stack([placed, placed, placed, clock, heading]) & stayed[:, None]

    def finish(self) -> Positions:
        """Widen the covariances that the residuals contradict, and name the statuses and kinds."""
        table = self.source.table
        typical = _typical_misfit(self.misfit, self.freedom)
        general, freedom = max(typical, 1.0), np.maximum(self.freedom, 1)
        poor = (self.misfit > general * chdtri(freedom, MISFIT_CHANCE)) & (self.freedom > 0)
        widening = np.where(poor, self.misfit / freedom, general)[:, None, None]
        self.covariance *= widening
        self.covariance[:, :3, :3] -= self.survey * (widening - 1)
        self.bounce_covariance *= widening[table.snapshot]
        hardware = table.quality.get("hardware_error", np.zeros(len(poor))) > 0
        if typical < 1 and (typical > OVERSTATED or hardware.any()):
            typical = 1.0
        self._restore_heights()
        fixes = self._fixes()
        own = np.nan_to_num(fixes.covariance - self.survey)
        return Positions(
            fixes=replace(fixes, notes=describe_fixes(self.source, fixes, poor, typical)),
            hardware=self.angular * widening * hardware[:, None, None],
            survey=self.survey + own * self.curved[:, None, None],
            trust=typical**0.5,
        )

    def _restore_heights(self) -> None:
        """Lift a planar problem to its plane, and keep a known height's covariance invertible."""
        source, settings = self.source, self.source.settings
        if not np.isnan(source.known[HEIGHT]):
            self.covariance[:, HEIGHT, HEIGHT] += KNOWN_COORDINATE**2
        if settings.planar:
            self.state[:, HEIGHT] += source.plane
            self.bounce[:, HEIGHT] = 0 * self.bounce[:, 0] + source.plane[source.table.snapshot]
            for matrices in (self.covariance, self.survey, self.bounce_covariance):
                matrices[:, HEIGHT, HEIGHT] += settings.tx_position_std**2 * (
                    settings.height is None
                )

    def _fixes(self) -> Fixes:
        table, settings, state = self.source.table, self.source.settings, self.state
        fixed = np.isfinite(state[:, 0])
        status = np.select(
            [table.status != "ok", ~self.source.posed, fixed, self.interpretation.ambiguous],
            [table.status, "no_pose", "ok", "ambiguous"],
            "unobservable",
        )
        clock = _with_deviation(state[:, BIAS], self.covariance[:, BIAS, BIAS]) / SPEED_OF_LIGHT
        heading = _with_deviation(wrap(state[:, HEADING]), self.covariance[:, HEADING, HEADING])
        return Fixes(
            status=status.astype("U16"),
            position=state[:, :3].copy(),
            covariance=np.where(fixed[:, None, None], self.covariance[:, :3, :3], np.nan),
            kind=np.array(KINDS)[self.reading // FOLDS],
            clock_bias=clock if settings.clock == "unknown" else None,
            heading=heading if settings.heading == "unknown" else None,
            bounce_point=self.bounce,
            bounce_covariance=self.bounce_covariance,
        )


def _typical_misfit(misfit: FloatArray, freedom: IntArray) -> float:
    """The median misfit over what the stated errors give, or 1 if chance explains the gap."""
    tested = (freedom > 0) & np.isfinite(misfit)
    if not tested.any():
        return 1.0
    typical = max(float(np.median(misfit[tested] / chdtri(freedom[tested], 0.5))), 1e-4)
    # Few misfits are much more often too small by chance than too large.
    margin = MEDIAN_MARGIN / freedom[tested].sum() ** 0.5
    return typical if typical > np.exp(margin) or typical < 1 - margin else 1.0


def _with_deviation(value: FloatArray, variance: FloatArray) -> FloatArray:
    return np.column_stack([value, np.where(np.isnan(value), np.nan, np.sqrt(variance))])
