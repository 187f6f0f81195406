"""The exact waves found so far in a snapshot, and the steps that add, move and drop them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...dtypes import BoolArray, ComplexArray, FloatArray
from ...geometry import wrap
from ...numerics.cholesky import invert
from ...numerics.least_squares import minimize
from ...paths.estimate import PathEstimate
from ...sounder.sounder import Sounder
from ...sounder.waves import DELAY, NONLINEAR, Waves, exact_paths
from ..ml.detection.candidates import LEAKAGE_MARGIN, TRY_BESIDE, against_estimate, rice_threshold
from ..ml.noise.levels import TINY
from ..ml.refinement.levenberg_marquardt import wald_statistics
from .fit import Point, WaveModel
from .response import RANK, TAPS, Response
from .search import Profile, Search, search_of

QUIETEST = 1e-11  # of the power: single precision and the finite differences leave about this
MAX_STEPS, BURST = 20, 5  # of a fit, and of one between two searches
PATIENCE = 0.02  # of what the paths leave above the noise: the next round moves them by more
JUMPS, REACHES = 2, (-0.4, 0.4)  # paths that are tried elsewhere in a round, and rad rms away
ALIKE = 0.9  # correlation over the ports, from which two paths may be one that a response spread
BAD = 2.0  # times the noise: a path that leaves more fits badly
PIECE, CLEAR = 0.4, 30.0  # a piece's correlation with its host, and its support over their misfit
KEPT = 0.6  # of the power above the noise: earlier paths that explain less are another scene's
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
        free = np.r_[model.free, [True] * 2 * self.point.gain.shape[1]]
        weight = np.sqrt(2 / self.profile.met(self.point.paths)).repeat(free.sum())
        measured = self.hessian - np.diag(np.tile(model.weighted_prior, count))
        own = invert(measured * np.outer(weight, weight), np.tile(model.prior, count))
        covariance = np.zeros((count * len(free),) * 2)
        covariance[np.ix_(*[np.tile(free, count)] * 2)] = own
        covariance[DELAY :: len(free), DELAY :: len(free)] += model.response.spread**2
        return covariance.reshape((count, len(free)) * 2)

    @property
    def energy(self) -> FloatArray:
        """Each path's."""
        return self.point.waves.energy

    def improves(self, earlier: "Scene") -> bool:
        """Whether it has more paths, or is better by what one would have to bring."""
        gained = earlier.point.cost - self.point.cost
        level = self.profile.met(self.point.paths).max(initial=self.profile.floor)
        return len(self.point.paths) > len(earlier.point.paths) or gained > self.threshold * level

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
        level = self.profile.met(self.point.paths)[self.energy.argmax()]
        return bool(level > BAD * self.profile.floor)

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
