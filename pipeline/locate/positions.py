"""Each snapshot's position from the paths that were read, with its checks, and the map."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from ..arrays import SPEED_OF_LIGHT, BoolArray, FloatArray, IntArray
from ..ellipse import KNOWN_COORDINATE
from ..geometry import wrap
from ..localization import Fixes
from .fit import OUTLIER, Fit, fit_snapshots, start_unknowns
from .interpret import Interpretation
from .model import Measurements, gather_measurements
from .notes import describe_fixes
from .rays import RaySource
from .records import BIAS, DIRECT, FOLDS, HEADING, HEIGHT, STATE, UNREAD

BATCH_ENTRIES = 1 << 19  # of joint covariances held at a time
OBSERVABLE = 0.25  # of the range, and rad: a larger deviation says that a quantity is not known
# A fix's variance grows with up to the fourth power of its own estimated range, so a weighted mean
# of many fixes keeps a bias of this many times the variance over the range.
CURVATURE = 4.0
MISFIT_CHANCE = 1e-3  # a misfit that noise exceeds this seldom widens its snapshot's covariance
LEAST_FREEDOM = 3  # degrees of freedom that must remain to tell which path does not fit
MOST_DROPS = 3  # paths that the residual test may take from a snapshot
MEDIAN_MARGIN = 5.0  # over sqrt(freedom): a median misfit that much too high is no chance (1e-3)


@dataclass(frozen=True, eq=False, kw_only=True)
class Positions:
    """Fixes, and the parts of their covariances (snapshot, 3, 3) that smoothing cannot remove."""

    fixes: Fixes
    hardware: FloatArray
    survey: FloatArray


def fit_positions(source: RaySource, interpretation: Interpretation) -> Positions:
    """Fit every snapshot that has a reading, dropping single bounces that prove not to fit."""
    results = _Results(source, interpretation)
    table, reading = source.table, results.reading
    pending = np.ones(len(table.count), bool)
    for drops_left in range(MOST_DROPS, -1, -1):
        rows = np.flatnonzero((reading != UNREAD) & pending[table.snapshot])
        count = np.bincount(table.snapshot[rows], minlength=len(pending))
        pending[:] = False
        for paths in np.unique(count[count > 0]):
            alike = rows[count[table.snapshot[rows]] == paths].reshape(-1, paths)
            size = max(1, BATCH_ENTRIES // (8 * int(paths)) ** 2)
            for batch in np.split(alike, range(size, len(alike), size)):
                pending[results.fit(batch, may_drop=drops_left > 0)] = True
    return results.finish()


class _Results:
    """What the batches have found so far."""

    def __init__(self, source: RaySource, interpretation: Interpretation) -> None:
        self.source, self.interpretation = source, interpretation
        self.reading = interpretation.reading.copy()
        snapshots, paths = len(source.table.count), len(self.reading)
        self.state = np.full((snapshots, STATE), np.nan)
        self.covariance = np.full((snapshots, STATE, STATE), np.nan)
        self.survey, self.angular = np.zeros((2, snapshots, 3, 3))
        self.curved = np.zeros(snapshots)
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
        fit = fit_snapshots(measured, start, np.isnan(self.source.known), self.source.settings)
        self._store(snapshots, rows, measured, fit)
        worst = np.arange(len(rows)), fit.blame.argmax(1)
        spare = fit.freedom - (1 if self.source.settings.planar else 2) >= LEAST_FREEDOM
        drop = may_drop & (fit.blame[worst] > OUTLIER) & ~direct[worst] & spare & measured.stated
        self.reading[rows[worst][drop]] = UNREAD
        self.bounce[rows[worst][drop]] = np.nan
        return snapshots[drop]

    def _store(self, snapshots: IntArray, rows: IntArray, measured: Measurements, fit: Fit) -> None:
        """Keep what is observable."""
        state, covariance = fit.unknowns[:, :STATE].copy(), fit.covariance[:, :STATE, :STATE]
        reach = (measured.value[..., 4] - state[:, BIAS, None]).min(1)
        limit = (OBSERVABLE * np.maximum(reach, 0)) ** 2
        own = np.nan_to_num(covariance[:, :3, :3] - fit.survey, nan=np.inf)
        variance = np.einsum("sii->s", own)
        state[~(variance < limit), :3] = np.nan
        self.curved[snapshots] = np.fmin(CURVATURE**2 * variance / (reach**2 + 1e-12), 0.5)
        state[~(covariance[:, BIAS, BIAS] < limit), BIAS] = np.nan
        state[~(covariance[:, HEADING, HEADING] < OBSERVABLE**2), HEADING] = np.nan
        stated = np.where(measured.stated, 1, np.nan)[:, None, None]
        self.state[snapshots], self.covariance[snapshots] = state, covariance * stated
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
        widening, general = _widening(self.misfit, self.freedom * fixed)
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
        notes = describe_fixes(source, fixes, widening > general, general)
        return Positions(
            fixes=Fixes(**vars(fixes) | {"notes": notes}),
            hardware=self.angular * (widening * self._has_hardware_error())[:, None, None],
            survey=self.survey + np.nan_to_num(spread - self.survey) * self.curved[:, None, None],
        )

    def _has_hardware_error(self) -> BoolArray:
        quality = self.source.table.quality
        return quality.get("hardware_error", np.zeros(len(self.state))) > 0


def _widening(misfit: FloatArray, freedom: IntArray) -> tuple[FloatArray, float]:
    """Factors on each snapshot's covariance, and the one that the whole campaign calls for."""
    tested, widening, general = freedom > 0, np.ones(len(misfit)), 1.0
    misfit, freedom = misfit[tested], freedom[tested]
    if tested.any():
        typical = float(np.median(misfit / chdtri(freedom, 0.5)))
        general = (
            typical if np.log(typical + 1e-300) > MEDIAN_MARGIN / freedom.sum() ** 0.5 else 1.0
        )
    widening[:] = general
    poor = misfit > general * chdtri(freedom, MISFIT_CHANCE)
    widening[tested] = np.where(poor, misfit / freedom, general)
    return widening, general


def _with_deviation(value: FloatArray, variance: FloatArray) -> FloatArray:
    return np.column_stack([value, np.where(np.isnan(value), np.nan, np.sqrt(variance))])
