"""Maximum-likelihood paths of one snapshot as exact waves, with their curvatures."""

from dataclasses import replace

import numpy as np

from ...dtypes import BoolArray, ComplexArray
from ...paths.estimate import INCOHERENT, PathEstimate, PathFlag
from ...settings import MAX_PATHS, EstimationSettings
from ...sounder.sounder import Sounder
from ...sounder.spherical import NUDGE, SphericalManifold
from ...sounder.waves import CURVATURES, DOPPLER, NONLINEAR, PLACES, PLANE
from ..ml.dictionary import UNIFORM_VARIANCE
from ..ml.estimator import SAMPLES_PER_UNKNOWN, reported
from ..ml.marks import CROWD, VAGUE
from .response import TAPS, Response
from .scene import ALIKE, Scene

MAX_ROUNDS = 16
SIDELOBE = 0.1  # correlation over the ports, from which one path may lie on another's sidelobe
MEASURED = 0.5  # of the prior's variance: a curvature that keeps more is not reported
WARPING = 4.0  # over its radius: the curvature that turns an array's phases as a unit cosine does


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
    scene = _off_the_rim(_with_response(scene, empty))
    return reported(_estimate(scene), settings.paths, noise_variance)


def _with_response(scene: Scene, empty: Scene) -> Scene:
    """If its strongest path fits badly, the likelier of a scene and one with a `Response`."""
    if not len(scene.point.paths) or np.count_nonzero(scene.model.taper) <= 2 * len(TAPS):
        return scene
    followers = scene.likeness(TAPS[-1])[scene.energy.argmax()] > ALIKE
    if followers.sum() < CROWD and not scene.misfitting:
        return scene
    scene, rival = scene.joined(), searched(empty.grown(1).adapted()).joined().adapted()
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
                point = scene.model.at(paths, scene.point.gain)
                point = point._replace(residual=scene.point.residual)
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
    warp = WARPING * np.divide(sounder.pointing_std, [e.radius or 1 for e in sounder.apertures])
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
        curvature_std=np.where(measured, np.sqrt(variance[:, CURVATURES] + warp**2), np.nan),
        # A narrow band's rival directions are those of plane waves, and are marked as theirs.
        flags=vague * np.uint8(PathFlag.AMBIGUOUS_ANGLE) if sounder.wide else None,
        hardware_error=min(model.response.variance**0.5, INCOHERENT),
    )
    return estimate.of_paths(np.argsort(-scene.energy))
