"""Maximum-likelihood paths of one snapshot as exact waves, with their curvatures."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...dtypes import BoolArray, ComplexArray, FloatArray
from ...geometry import wrap
from ...numerics.cholesky import invert
from ...numerics.least_squares import minimize
from ...paths.estimate import INCOHERENT, PathEstimate, PathFlag
from ...settings import MAX_PATHS, EstimationSettings
from ...sounder.sounder import Sounder
from ...sounder.spherical import NUDGE, SphericalManifold
from ...sounder.waves import (
    CURVATURES,
    DELAY,
    DOPPLER,
    NONLINEAR,
    PLACES,
    PLANE,
    Waves,
    exact_paths,
)
from ..ml.detection.candidates import LEAKAGE_MARGIN, TRY_BESIDE, against_estimate, rice_threshold
from ..ml.dictionary import UNIFORM_VARIANCE
from ..ml.estimator import SAMPLES_PER_UNKNOWN, reported
from ..ml.marks import CROWD, VAGUE
from ..ml.noise.levels import TINY
from ..ml.refinement.levenberg_marquardt import wald_statistics
from .fit import Point, WaveModel
from .response import RANK, TAPS, Response
from .search import Profile, Search, search_of

QUIETEST = 1e-11  # of the power: single precision and the finite differences leave about this
MAX_ROUNDS, MAX_STEPS, BURST = 16, 20, 5  # the last are the steps of a fit between two searches
PATIENCE = 0.02  # of what the paths leave above the noise: the next round moves them by more
JUMPS, REACHES = 2, (-0.4, 0.4)  # paths that are tried elsewhere in a round, and rad rms away
# Correlations over the ports, from which two paths may be one that a response spread over delay,
# and from which one may lie on the other's sidelobe.
ALIKE, SIDELOBE = 0.9, 0.1
BAD = 2.0  # times the noise: a path that leaves more fits badly
PIECE, CLEAR = 0.4, 30.0  # a piece's correlation with its host, and its support over their misfit
KEPT = 0.6  # of the power above the noise: earlier paths that explain less are another scene's
MEASURED = 0.5  # of the prior's variance: a curvature that keeps more is not reported
WARPING = (
    4.0  # a direction turns the phases of a line, ring or square as this / radius in curvature
)
COARSE = 1e-3  # noise over a snapshot's energy, for which candidates get their nodes: 1 % of error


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
        none = model.at(np.zeros((0, NONLINEAR)), np.zeros((0, sounder.layout.gains), complex))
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

    @cached_property
    def covariance(self) -> FloatArray:
        """(path, parameter) twice over, each path's widened by the noise at its delay."""
        model, count = self.model, len(self.point.paths)
        free, prior = (
            np.r_[model.free, [True] * 2 * self.point.gain.shape[1]],
            np.tile(model.prior, count),
        )
        weight = np.sqrt(2 / self.profile.met(self.point.paths)).repeat(free.sum())
        information = (
            (self.hessian - np.diag(np.tile(model.weighted_prior, count)))
            * weight
            * weight[:, None]
        )
        covariance = np.zeros((count * len(free),) * 2)
        covariance[np.ix_(*[np.tile(free, count)] * 2)] = invert(information, prior)
        covariance[DELAY :: len(free), DELAY :: len(free)] += model.response.spread**2
        return covariance.reshape((count, len(free)) * 2)

    @property
    def energy(self) -> FloatArray:
        """Each path's."""
        return self.point.waves.energy

    def improves(self, earlier: "Scene") -> bool:
        """Whether it has more paths, or is better by what one would have to bring."""
        gained = earlier.point.cost - self.point.cost
        more = len(self.point.paths) > len(earlier.point.paths)
        return more or gained > self.threshold * self.profile.met(self.point.paths).max(
            initial=self.profile.floor
        )

    def fitted(self, paths: FloatArray, gain: ComplexArray, **changes: object) -> "Scene":
        """The nearest minimum to these paths, after `changes` to the model."""
        fields = {"noise": self.profile.floor, "goal": np.inf, "patience": 0.0, "curved": True}
        fields["level"] = np.median(self.profile.met(paths)) if len(paths) else 0.0
        model = replace(self.model, **fields | changes)  # type: ignore[arg-type]
        point, hessian = model.at(paths, gain), None
        if len(paths):
            point, (hessian, *_) = minimize(model, point, BURST if model.patience else MAX_STEPS)
        return replace(self, model=model, point=point, hessian=hessian)

    def grown(self, most: int) -> "Scene":
        """With the paths that one search finds, up to `most` in all; or the same scene."""
        model, point = replace(self.model, noise=self.profile.floor), self.point
        if model.loose and not len(point.paths):
            new = self.search.by_magnitudes(model, self.profile)
            gain = np.ones((1, point.gain.shape[1]), complex)
            alone = model.at(new, gain)
            signal = alone.waves.signal
            size = np.vdot(signal, alone.residual + signal).real / np.linalg.norm(signal) ** 2
            return self.fitted(new, gain * size, curved=False)
        need = TRY_BESIDE * self.threshold
        for found in self.search.candidates(model, point, self.profile, need):
            new, gain = self._distinct(found)
            if count := min(len(new), most - len(point.paths)):
                paths, gain = np.r_[point.paths, new[:count]], np.r_[point.gain, gain[:count]]
                return self.fitted(paths, gain, patience=PATIENCE)
        return self

    def resumed(self, previous: PathEstimate | None) -> "Scene":
        """With the paths of the snapshot before, if they explain most of this one."""
        if previous is None or previous.curvature is None or self.model.loose:
            return self
        paths = exact_paths(previous.omega, previous.curvature, previous.doppler)
        waves, gains = self._coarse(paths), self.point.gain.shape[1]
        gram = waves.gram(waves.atoms.dtype.type)[:, -gains:, :, -gains:]
        pull = waves.products(self.model.data)[:, -gains:].sum(2).ravel()
        gain = np.linalg.lstsq(gram.reshape(len(pull), -1), pull, RANK)[0]
        if np.vdot(gain, pull).real < KEPT * (1 - self.profile.floor) * self.model.samples:
            return self
        return self.fitted(paths, gain.reshape(-1, gains), patience=PATIENCE).pruned()

    def adapted(self) -> "Scene":
        """Refitted with the `Response` that suits all its paths."""
        scene = self
        for _ in range(2 * bool(len(self.point.paths))):
            hosts = (scene.likeness(TAPS[-1]) > ALIKE) & (scene.energy > scene.energy[:, None])
            paths, gain = (each[~hosts.any(1)] for each in scene.point[:2])  # the rest is response
            plain = replace(scene.model, response=Response()).at(paths, gain)
            signal, sounder = plain.waves.signal, scene.model.sounder
            response, turn, size = Response.fitted(
                sounder, signal, signal + plain.residual, scene.point.ports
            )
            paths[:, DELAY] += turn
            scene = scene.fitted(paths, gain * size, response=response, patience=PATIENCE)
        return scene

    def joined(self) -> "Scene":
        """Without the pieces of paths that fit badly even so.

        Where the model fails, as for a source with a pattern, a piece close to a stronger path
        explains only a part of the failure. A real one leaves noise.
        """
        if not len(self.point.paths):
            return self
        paths, gain, profile, energy = *self.point[:2], self.profile, self.energy
        piece = ((self.likeness(1) > PIECE) & (energy > energy[:, None])).any(1)
        piece &= profile.met(paths) > BAD * profile.floor
        misfit = np.array([profile.misfit(self.model, omega) for omega in paths[:, DELAY]])
        piece &= wald_statistics(self.inverse, gain.view(float)) < CLEAR * misfit
        return self.fitted(paths[~piece], gain[~piece]) if piece.any() else self

    def likeness(self, cells: float) -> FloatArray:
        """Correlations (path, path) over the ports, of paths within so many delay `cells`."""
        delay, footprints = self.point.paths[:, DELAY], self.point.waves.footprints
        own = footprints[len(footprints) // 2]
        unit = own / (np.linalg.norm(own, axis=1)[:, None] + 1e-30)
        apart = abs(wrap(delay[:, None] - delay)) * self.model.sounder.grid_size / (2 * np.pi)
        return abs(unit @ unit.conj().T) * (apart < cells)

    @property
    def misfitting(self) -> bool:
        """Whether the strongest path leaves much more than noise."""
        return bool(
            self.profile.met(self.point.paths)[self.energy.argmax()] > BAD * self.profile.floor
        )

    @property
    def price(self) -> float:
        """Minus the log-likelihood under a noise level for each delay, and Occam's factors."""
        misfit = np.log(np.maximum(self.profile.power, self.profile.floor)).mean()
        sharpness = self.energy / (self.threshold * self.profile.met(self.point.paths))
        paths = (self.threshold + len(self.model.prior) / 2 * np.log1p(sharpness)).sum()
        return float(self.model.samples * misfit + paths + self.model.response.price)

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
            own = scene.model.at(paths[[path]], gain[[path]]).waves.signal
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

    def _coarse(self, paths: FloatArray) -> Waves:
        """Of unit gains, and only as exact as candidates need."""
        model = replace(self.model, noise=COARSE * self.model.samples)
        return model.waves(paths, np.ones((len(paths), self.point.gain.shape[1])))

    def _distinct(self, paths: FloatArray) -> tuple[FloatArray, ComplexArray]:
        """The candidates that neither noise nor the stronger ones account for, with their gains.

        A candidate lies off its path by up to half a step of the grid, so it may leak into all
        that its derivatives overlap.
        """
        if not len(paths):
            return paths, self.point.gain[:0]
        waves, gains = self._coarse(paths), slice(-self.point.gain.shape[1], None)
        gram, pull = waves.gram(waves.atoms.dtype.type), waves.products(self.point.residual).sum(2)
        need = TRY_BESIDE * self.threshold * self.profile.met(paths)
        own = np.einsum("lalb->lab", gram)
        scale = (np.einsum("laa->la", own).real + TINY) ** -0.5
        outer = scale[:, :, None] * scale[:, None]
        inverse = np.linalg.pinv(own * outer, RANK, hermitian=True) * outer
        promise = np.vecdot(pull, np.vecdot(inverse.conj(), pull[:, None])).real
        plain = own[:, gains, gains]
        gain = (np.linalg.pinv(plain, RANK, hermitian=True) @ pull[:, gains, None])[..., 0]
        energy, leaked, kept = np.vecdot(gain, pull[:, gains]).real, np.zeros(len(paths)), []
        for n in np.argsort(-energy * promise):
            if energy[n] > LEAKAGE_MARGIN**2 * leaked[n] + need[n]:
                cross = gram[:, gains, n]
                shares = np.vecdot(cross, cross @ inverse[n]).sum(1) / plain.trace(0, 1, 2)
                leaked += energy[n] * shares.real
                kept.append(n)
        return paths[kept], gain[kept]


def estimate_exactly(
    data: ComplexArray,
    usable: BoolArray,
    sounder: Sounder,
    settings: EstimationSettings,
    noise_variance: float | None = None,
    previous: PathEstimate | None = None,
) -> PathEstimate:
    """Search, fit and prune until nothing is gained. The arguments are those of `estimate_ml`."""
    empty = Scene.empty(data, usable, sounder, settings.false_alarm, noise_variance)
    scene = _without_crowds(searched(empty.resumed(previous)))
    return reported(
        _estimate(_off_the_rim(with_response(scene, empty))), settings.paths, noise_variance
    )


def with_response(scene: Scene, empty: Scene, most: int = MAX_PATHS) -> Scene:
    """If its strongest path fits badly, the likelier of a scene and one with a `Response`."""
    if not len(scene.point.paths) or np.count_nonzero(scene.model.taper) <= 2 * len(TAPS):
        return scene
    followers = scene.likeness(TAPS[-1])[scene.energy.argmax()] > ALIKE
    if followers.sum() < CROWD and not scene.misfitting:
        return scene
    scene, rival = scene.joined(), searched(empty.grown(1).adapted(), most).joined().adapted()
    if len(rival.point.paths) and rival.price < scene.price:
        return rival
    # What still fits badly may well be a response, and then the delays are off by its spread.
    doubt = Response(spread=rival.model.response.spread * scene.misfitting)
    return replace(scene, model=replace(scene.model, response=doubt))


def searched(scene: Scene, most: int = MAX_PATHS) -> Scene:
    """With all paths, or the `most`. A response that it has is fitted along with them."""
    room = int(scene.model.samples / SAMPLES_PER_UNKNOWN / len(scene.model.prior))
    for _ in range(MAX_ROUNDS):
        before = scene
        if (grown := scene.grown(min(most, max(room, 1)))) is not before:
            scene = (grown.adapted() if scene.model.response.price else grown).pruned()
        if not scene.improves(before) and not (scene := scene.on_better_lobes()).improves(before):
            break
    return scene.fitted(*scene.point[:2]).pruned() if scene.model.patience else scene


def _without_crowds(scene: Scene) -> Scene:
    """With the paths sought anew that crowd at one delay, as pieces on one path's sidelobes do."""
    together = scene.likeness(0.5) > SIDELOBE
    if not (crowd := together[together.sum(1) >= CROWD].any(0)).any():
        return scene
    paths, gain = (each[~crowd] for each in scene.point[:2])
    rival = searched(scene.fitted(paths, gain, patience=np.inf).grown(len(paths) + 1))
    return rival if rival.price < scene.price else scene


def _off_the_rim(scene: Scene) -> Scene:
    """With no direction nearer to a flat array's plane than the data can tell.

    The array measures 1 - h^2 / 2 of a direction's height h over its plane. If that has the
    deviation s, then h is about sqrt(s) at least, and only from there are its errors linear.
    """
    for end, own in 2 * list(zip(scene.model.sounder.ends, PLACES, strict=True)):
        if isinstance(end, SphericalManifold) and end.mirror.any() and len(scene.point.paths):
            paths, angles = scene.point.paths.copy(), slice(own.start, own.start + 2)
            nudged = end.filled(paths[:, angles]) + NUDGE * np.eye(3, 2, -1)[:, None]
            height, *others = end.directions(nudged) @ end.mirror
            slope = (others - height).T / NUDGE * end.observable
            blocks = np.einsum("lilj->lij", scene.covariance)[:, angles, angles]
            least = (height**2 * np.einsum("li,lij,lj->l", slope, blocks, slope)) ** 0.25
            if (least > height).any():
                paths[:, angles] += slope * np.maximum(least - height, 0)[:, None]
                point = scene.model.at(paths, scene.point.gain)._replace(
                    residual=scene.point.residual
                )
                scene = replace(scene, point=point, hessian=scene.model.linearized(point)[0])
    return scene


def _estimate(scene: Scene) -> PathEstimate:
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
    variance, free = np.einsum("lili->li", scene.covariance), model.free
    measured = free[CURVATURES] & (variance[:, CURVATURES] < MEASURED * model.bend_variance)
    measured &= sounder.carrier_frequency is not None
    # What a calibration leaves in a direction cosine, it leaves in a curvature too.
    radii = [end.radius or 1 for end in sounder.apertures]
    bends = np.hypot(
        variance[:, CURVATURES] ** 0.5, WARPING * np.divide(sounder.pointing_std, radii)
    )
    kept = [*PLANE, *[DOPPLER] * sounder.layout.doppler, *range(NONLINEAR, variance.shape[1])]
    angles = np.c_[*(variance[:, own][:, :2] for own in PLACES)]
    vague = (angles > VAGUE * UNIFORM_VARIANCE).any(1)
    estimate = replace(
        qualities,
        omega=paths[:, PLANE].copy(),
        doppler=paths[:, DOPPLER].copy() if free[DOPPLER] else None,
        gain=gain.reshape(len(paths), *sounder.layout.gain_shape),
        covariance=scene.covariance[:, kept][..., kept].reshape(len(paths) * len(kept), -1).copy(),
        curvature=np.where(measured, paths[:, CURVATURES], np.nan),
        curvature_std=np.where(measured, bends, np.nan),
        # A narrow band's rival directions are those of plane waves, and are marked as theirs.
        flags=vague * np.uint8(PathFlag.AMBIGUOUS_ANGLE) if sounder.wide else None,
        hardware_error=min(model.response.variance**0.5, INCOHERENT),
    )
    return estimate.of_paths(np.argsort(-scene.energy))
