"""Maximum-likelihood paths of one snapshot as exact waves, with their curvatures."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...dtypes import BoolArray, ComplexArray, FloatArray
from ...geometry import wrap
from ...numerics.cholesky import invert
from ...numerics.least_squares import minimize
from ...paths.estimate import PathEstimate, PathFlag
from ...settings import MAX_PATHS, EstimationSettings
from ...sounder.sounder import Sounder
from ..ml.detection.candidates import LEAKAGE_MARGIN, TRY_BESIDE, against_estimate, rice_threshold
from ..ml.dictionary import UNIFORM_VARIANCE
from ..ml.estimator import SAMPLES_PER_UNKNOWN, reported
from ..ml.marks import CROWD, VAGUE
from ..ml.noise.levels import TINY
from ..ml.refinement.levenberg_marquardt import wald_statistics
from .fit import CURVATURES, DELAY, PLACES, Point, WaveModel
from .search import Profile, Search, search_of

QUIETEST = 1e-11  # of the power: single precision and the finite differences leave about this
MAX_ROUNDS, MAX_STEPS = 16, 20
PATIENCE = 0.02  # of what the paths leave above the noise: the next round moves them by more
JUMPS, REACHES = (
    2,
    (-0.4, 0.4),
)  # paths that are tried elsewhere in a round, and how many rad rms away
TAPS = np.arange(-3, 6.1, 0.75)  # delay cells over which an undeclared response may spread a path
ALIKE = (
    0.9  # correlation over the ports, from which two paths may be one that such a response spread
)
SIDELOBE = 0.1  # correlation over the ports, from which one path may lie on another's sidelobe
BAD = 2.0  # times the noise: a path that leaves more fits badly
PIECE, CLEAR = 0.4, 30.0  # a piece's correlation with its host, and its support over their misfit
MEASURED = 0.5  # of the prior's variance: a curvature that keeps more is not reported
COARSE = 1e-3  # noise over a snapshot's energy, for which candidates get their nodes: 1 % of error
RANK = 1e-4  # of the largest eigenvalue of a path's own Gram matrix: a smaller one counts as none


@dataclass(frozen=True, eq=False)
class Scene:
    """The paths found so far in a snapshot.

    Attributes:
        least: The lowest noise variance to be believed.
        threshold: Support that a path needs, in noise variances.
        hessian: At the `point`, if it has paths.
    """

    model: WaveModel
    search: Search
    point: Point
    least: float
    threshold: float
    hessian: FloatArray | None = None

    @classmethod
    def empty(
        cls,
        data: ComplexArray,
        usable: BoolArray,
        sounder: Sounder,
        false_alarm: float,
        noise: float | None = None,
    ) -> "Scene":
        """Without paths, for a snapshot of unit power."""
        shared, least = sounder.calibration_subcarrier, max(noise or 0, QUIETEST)
        taper = usable * (1 + 0j if shared is None else shared)
        pairs = data.reshape(*sounder.ports, -1)
        for end in (0, 1):
            if (measured := sounder.element_response(end)) is not None:
                pairs = (pairs / np.expand_dims(measured + TINY, 1 - end)).astype(data.dtype)
        model = WaveModel(
            sounder, pairs.reshape(-1, len(usable)), taper, least, sounder.incoherent == "ports"
        )
        search = search_of(sounder)
        threshold = rice_threshold(search.lengths, sounder.layout.gains, false_alarm)
        none = model.at(np.zeros((0, DELAY + 1)), np.zeros((0, sounder.layout.gains), complex))
        return cls(model, search, none, least, against_estimate(threshold, model.samples))

    @cached_property
    def profile(self) -> Profile:
        """Of the residual."""
        return Profile.of(self.model, self.point.residual, self.least)

    @cached_property
    def inverse(self) -> FloatArray:
        """Of the Hessian."""
        assert self.hessian is not None
        return invert(self.hessian, np.zeros(len(self.hessian)))

    @property
    def energy(self) -> FloatArray:
        """Each path's, near enough."""
        assert self.hessian is not None
        parts = self.point.gain.view(float)
        own = self.hessian.diagonal().reshape(len(parts), -1)[:, -parts.shape[1] :]
        return np.vecdot(own, parts**2)

    def improves(self, earlier: "Scene") -> bool:
        """Whether it has more paths, or is better by what one would have to bring."""
        gained = earlier.point.cost - self.point.cost
        more = len(self.point.paths) > len(earlier.point.paths)
        return more or gained > self.threshold * self.profile.met(self.point.paths).max(
            initial=self.profile.floor
        )

    def fitted(self, paths: FloatArray, gain: ComplexArray, **changes: object) -> "Scene":
        """The nearest minimum to these paths, after `changes` to the model."""
        fields = {
            "noise": self.profile.floor,
            "goal": np.inf,
            "patience": 0.0,
            "curved": True,
        } | changes
        model = replace(self.model, **fields)  # type: ignore[arg-type]
        point, hessian = model.at(paths, gain), None
        if len(paths):
            point, (hessian, *_) = minimize(model, point, MAX_STEPS)
        return replace(self, model=model, point=point, hessian=hessian)

    def grown(self, most: int) -> "Scene":
        """With the paths that one search finds, up to `most` in all; or the same scene."""
        model, point = replace(self.model, noise=self.profile.floor), self.point
        if model.loose and not len(point.paths):
            new = self.search.by_magnitudes(model, self.profile)
            gain = np.ones((1, point.gain.shape[1]), complex)
            alone = model.at(new, gain)
            size = np.vdot(alone.signal, alone.residual + alone.signal).real
            return self.fitted(new, gain * size / np.linalg.norm(alone.signal) ** 2, curved=False)
        need = TRY_BESIDE * self.threshold
        new, gain = self._distinct(
            self.search.candidates(model, point.residual, self.profile, need)
        )
        if not (count := min(len(new), most - len(point.paths))):
            return self
        paths, gain = np.r_[point.paths, new[:count]], np.r_[point.gain, gain[:count]]
        return self.fitted(paths, gain, patience=PATIENCE)

    def recoloured(self, declared: ComplexArray) -> "Scene":
        """Refitted with the short response, beyond the `declared` one, that suits all its paths."""
        scene, index = self, self.model.sounder.subcarrier_index
        taps = np.exp(-2j * np.pi * np.outer(index, TAPS) / self.model.sounder.grid_size)
        for _ in range(2 * bool(len(self.point.paths))):
            hosts = (scene.likeness(np.ptp(TAPS)) > ALIKE) & (scene.energy > scene.energy[:, None])
            paths, gain = (each[~hosts.any(1)] for each in scene.point[:2])  # the rest is response
            plain = replace(scene.model, taper=declared).at(paths, gain)
            size = np.linalg.norm(plain.signal, axis=0) + TINY
            seen = np.vecdot(plain.signal.T, (plain.signal + plain.residual).T) / size
            response = taps @ np.linalg.lstsq(taps * size[:, None], seen, RANK)[0]
            # Its delay is that of its highest peak, which no snapshot can tell from the paths' own.
            turns = np.linspace(-1, 1, 65) * np.pi * np.ptp(TAPS) / (4 * len(index))
            peaks = np.exp(-1j * np.outer(turns, index)) @ (response * (declared != 0))
            turn, peak = (
                turns[abs(peaks).argmax()],
                peaks[abs(peaks).argmax()] / np.count_nonzero(declared),
            )
            taper = declared * response * np.exp(-1j * turn * index) / peak
            paths = paths + turn * np.eye(DELAY + 1)[DELAY]
            scene = scene.fitted(paths, gain * peak, taper=taper, patience=PATIENCE)
        return scene

    def joined(self) -> tuple["Scene", FloatArray]:
        """Without the pieces of paths that fit badly even so; and what that adds to the variances.

        Where the model fails, as for a source with a pattern, a piece close to a stronger path
        explains only a part of the failure. A real one leaves noise.
        """
        paths, gain, profile, energy = *self.point[:2], self.profile, self.energy
        hosts = (self.likeness(1) > PIECE) & (energy > energy[:, None])
        misfit = np.array([profile.misfit(self.model, omega) for omega in paths[:, DELAY]])
        piece = hosts.any(1) & (profile.met(paths) > BAD * profile.floor)
        piece &= wald_statistics(self.inverse, gain.view(float)) < CLEAR * misfit
        spread = np.zeros(paths.shape)
        for path in np.flatnonzero(piece):
            host = np.where(hosts[path], energy, 0).argmax()
            spread[host] += wrap(paths[path] - paths[host]) ** 2 * energy[path] / energy[host]
        return self.fitted(paths[~piece], gain[~piece]) if piece.any() else self, spread[~piece]

    def likeness(self, cells: float) -> FloatArray:
        """Correlations (path, path) over the ports, of paths within so many delay `cells`."""
        delay, likeness = self.point.paths[:, DELAY], np.ones(1)
        for end in self.point.waves[:2]:
            unit = (own := end[len(end) // 2, :, 0]) / (
                np.linalg.norm(own, axis=1)[:, None] + 1e-30
            )
            likeness = likeness * abs(unit @ unit.conj().T)
        apart = abs(wrap(delay[:, None] - delay)) * self.model.sounder.grid_size / (2 * np.pi)
        return likeness * (apart < cells)

    @property
    def misfitting(self) -> bool:
        """Whether the strongest path leaves much more than noise."""
        return bool(
            self.profile.met(self.point.paths)[self.energy.argmax()] > BAD * self.profile.floor
        )

    @property
    def price(self) -> float:
        """Minus the log-likelihood under a noise level for each delay, and a threshold a path."""
        misfit = np.log(np.maximum(self.profile.power, self.profile.floor)).mean()
        return float(self.model.samples * misfit + self.threshold * len(self.point.paths))

    def pruned(self) -> "Scene":
        """Without the paths whose loss raises the cost by less than the threshold."""
        scene, sure = self, np.zeros(len(self.point.paths), bool)
        while len(sure):
            point, profile, patience = scene.point, scene.profile, scene.model.patience
            margin = against_estimate(self.threshold, profile.samples)
            level = profile.met(point.paths)
            need = level * np.where(level > profile.floor, margin, self.threshold)
            support = wald_statistics(scene.inverse, point.gain.view(float)) / need
            if not (weak := (support < 1) & ~sure).any():
                break
            if (faint := weak & (scene.energy < need)).any():
                scene = scene.fitted(point.paths[~faint], point.gain[~faint], patience=patience)
                sure = sure[~faint]
                continue
            # Entangled with a neighbour, where first order misleads: try the fit without it.
            weakest = int(np.where(weak, scene.energy, np.inf).argmin())
            kept, goal = np.arange(len(sure)) != weakest, point.cost + need[weakest]
            trial = scene.fitted(
                point.paths[kept], scene._without(weakest)[kept], goal=goal, patience=patience
            )
            if trial.point.cost < goal:
                scene, sure = trial, sure[kept]
            else:
                sure[weakest] = True
        return scene

    def on_better_lobes(self) -> "Scene":
        """With the strongest paths that fit badly tried again from further along their valleys.

        Elements that barely hear a path can slip by a whole cycle, and leave it on a ripple.
        """
        scene, size, need = self, len(self.model.prior), self.threshold * self.profile.floor
        if not len(self.point.paths):
            return self
        badly = self.profile.met(self.point.paths) > self.profile.floor
        for path in [path for path in np.argsort(-self.energy) if badly[path]][:JUMPS]:
            paths, gain, point = scene.point.paths.copy(), scene.point.gain.copy(), scene.point
            own = scene.model.at(paths[[path]], gain[[path]]).signal
            model = replace(scene.model, data=point.residual + own, loose=False, patience=PATIENCE)
            start = model.at(paths[[path]], gain[[path]])
            spread = invert(model.linearized(start)[0], np.zeros(size))[: size - 2 * gain.shape[1]]
            steps = spread * np.sqrt(scene.energy[path] / spread.diagonal())[:, None]
            model = replace(model, goal=start.cost - need)
            starts = (model.after(start, jump * step[None]) for step in steps for jump in REACHES)
            best = min(
                (minimize(model, each, MAX_STEPS)[0] for each in starts), key=lambda p: p.cost
            )
            if best.cost < model.goal:
                paths[path], gain[path] = best.paths[0], best.gain[0]
                scene = scene.fitted(paths, gain, patience=PATIENCE)
        return scene

    def _without(self, path: int) -> ComplexArray:
        """The gains with which the others best stand in for one path."""
        assert self.hessian is not None
        parts, size = self.point.gain.view(float), len(self.model.prior)
        rows = np.arange(len(self.hessian)).reshape(-1, size)[:, -parts.shape[1] :]
        others = np.delete(rows, path, 0).ravel()
        pull = self.hessian[np.ix_(others, rows[path])] @ parts[path]
        more = invert(self.hessian[np.ix_(others, others)], 0 * pull) @ pull
        return (parts + np.insert(more.reshape(-1, parts.shape[1]), path, 0, 0)).view(complex)

    def _distinct(self, paths: FloatArray) -> tuple[FloatArray, ComplexArray]:
        """The candidates that neither noise nor the stronger ones account for, with their gains.

        A candidate lies off its path by up to half a step of the grid, so it may leak into all
        that its derivatives overlap.
        """
        if not len(paths):
            return paths, self.point.gain[:0]
        model, gains = (
            replace(self.model, noise=COARSE * self.model.samples),
            self.point.gain.shape[1],
        )
        waves, need = model.waves(paths), TRY_BESIDE * self.threshold * self.profile.met(paths)
        gram, pull = model.gram(waves), model.products(waves, self.point.residual)
        own = np.einsum("lalb->lab", gram)
        scale = (np.einsum("laa->la", own).real + TINY) ** -0.5
        outer = scale[:, :, None] * scale[:, None]
        inverse = np.linalg.pinv(own * outer, RANK, hermitian=True) * outer
        plain, promise = (
            own[:, :gains, :gains],
            np.vecdot(pull, np.vecdot(inverse.conj(), pull[:, None])).real,
        )
        gain = (np.linalg.pinv(plain, RANK, hermitian=True) @ pull[:, :gains, None])[..., 0]
        energy, leaked, kept = np.vecdot(gain, pull[:, :gains]).real, np.zeros(len(paths)), []
        for n in np.argsort(-energy * promise):
            if energy[n] > LEAKAGE_MARGIN**2 * leaked[n] + need[n]:
                cross = gram[:, :gains, n]
                shares = (
                    np.vecdot(cross, cross @ inverse[n]).real.sum(1) / plain.trace(0, 1, 2).real
                )
                leaked += energy[n] * shares
                kept.append(n)
        return paths[kept], gain[kept]


def estimate_exactly(
    data: ComplexArray,
    usable: BoolArray,
    sounder: Sounder,
    settings: EstimationSettings,
    noise_variance: float | None = None,
) -> PathEstimate:
    """Search, fit and prune until nothing is gained. The arguments are those of `estimate_ml`."""
    empty = Scene.empty(data, usable, sounder, settings.false_alarm, noise_variance)
    scene, declared, blur = _without_crowds(_searched(empty)), empty.model.taper, 0.0
    if not len(scene.point.paths):
        return reported(_estimate(scene, np.zeros(0), blur), settings.paths, noise_variance)
    crowded = np.count_nonzero(scene.likeness(TAPS[-1])[scene.energy.argmax()] > ALIKE) >= CROWD
    if (crowded or scene.misfitting) and np.count_nonzero(usable) > 2 * len(TAPS):
        rival = _searched(empty.grown(1).recoloured(declared), declared)
        price = rival.price + len(TAPS) * np.log(rival.model.samples)
        if len(rival.point.paths) and price < scene.price:
            scene = rival
        if scene is rival or scene.misfitting:
            blur = _delay_spread(rival.model.taper, declared, sounder)
    return reported(_estimate(*scene.joined(), blur), settings.paths, noise_variance)


def _searched(scene: Scene, declared: ComplexArray | None = None) -> Scene:
    """With all paths. Given the `declared` response, a further one is fitted along with them."""
    room = scene.model.samples / SAMPLES_PER_UNKNOWN / len(scene.model.prior)
    for _ in range(MAX_ROUNDS):
        before, most = scene, min(MAX_PATHS, max(int(room), 1))
        if (grown := scene.grown(most)) is not before:
            scene = (grown if declared is None else grown.recoloured(declared)).pruned()
        if not scene.improves(before) and not (scene := scene.on_better_lobes()).improves(before):
            break
    return scene.fitted(*scene.point[:2]).pruned() if scene.model.patience else scene


def _without_crowds(scene: Scene) -> Scene:
    """With the paths sought anew that crowd at one delay, as pieces on one path's sidelobes do."""
    together = scene.likeness(0.5) > SIDELOBE
    if not (crowd := together[together.sum(1) >= CROWD].any(0)).any():
        return scene
    paths, gain = (each[~crowd] for each in scene.point[:2])
    rival = _searched(scene.fitted(paths, gain, patience=np.inf).grown(len(paths) + 1))
    return rival if rival.price < scene.price else scene


def _delay_spread(taper: ComplexArray, declared: ComplexArray, sounder: Sounder) -> float:
    """The rms delay of the response that `taper` adds, about its peak, in rad per subcarrier."""
    both = (declared[1:] != 0) & (declared[:-1] != 0)
    response = taper / np.where(declared == 0, 1, declared)
    slopes = (np.diff(response) / np.diff(sounder.subcarrier_index))[both]
    return float(np.linalg.norm(slopes) / np.linalg.norm(response))


def _estimate(scene: Scene, spread: FloatArray, blur: float) -> PathEstimate:
    """Each path's covariance is widened by the noise level at its delay.

    Args:
        spread: Further variances of the nonlinear parameters, (path, 7).
        blur: The deviation of an error that all delays share.
    """
    model, (paths, gain, *_), profile = scene.model, scene.point, scene.profile
    sounder, floor, left = model.sounder, profile.floor, float(profile.power.mean())
    qualities = PathEstimate(
        status="ok" if len(paths) else "no_paths",
        noise_variance=floor,
        fit=left / floor,
        snr_db=10 * np.log10(max(1 - left, 0) / floor) if len(paths) else np.nan,
        diffuse_power=float((profile.level - floor).mean()),
    )
    if not len(paths):
        return qualities
    free = np.r_[model.free, [True] * 2 * gain.shape[1]]
    prior, count = np.zeros(len(free)), len(paths)
    prior[free], before = model.prior, np.tile(model.prior, count)
    weight = np.sqrt(2 / profile.met(paths)).repeat(free.sum())
    information = (scene.hessian - np.diag(before * model.noise / 2)) * weight * weight[:, None]
    covariance, fitted = np.zeros((count * len(free),) * 2), np.tile(free, count)
    covariance[np.ix_(fitted, fitted)] = invert(information, before)
    covariance[DELAY :: len(free), DELAY :: len(free)] += blur**2
    covariance += np.diag(np.c_[spread, 0 * gain.view(float)].ravel())
    variance = covariance.diagonal().reshape(count, -1)
    measured = free[CURVATURES] & (variance * prior < MEASURED)[:, CURVATURES]
    measured &= sounder.carrier_frequency is not None
    rest = np.tile(~np.isin(range(len(free)), CURVATURES), len(paths))
    angles = np.c_[*(variance[:, own][:, :2] for own in PLACES)]
    vague = (angles > VAGUE * UNIFORM_VARIANCE).any(1)
    estimate = replace(
        qualities,
        omega=np.delete(paths, CURVATURES, 1),
        gain=gain.reshape(len(paths), *sounder.layout.gain_shape),
        covariance=covariance[np.ix_(rest, rest)],
        curvature=np.where(measured, paths[:, CURVATURES], np.nan),
        curvature_std=np.where(measured, variance[:, CURVATURES] ** 0.5, np.nan),
        # A narrow band's rival directions are those of plane waves, and are marked as theirs.
        flags=vague * np.uint8(PathFlag.AMBIGUOUS_ANGLE) if sounder.wide else None,
        hardware_error=0.0,
    )
    return estimate.of_paths(np.argsort(-scene.energy))
