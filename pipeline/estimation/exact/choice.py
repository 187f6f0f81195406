"""Which wavefronts a campaign has: the models are fitted to one of its snapshots, and compared."""

from dataclasses import replace

import numpy as np

from ...dtypes import ComplexArray
from ...errors import InputError
from ...geometry import wrap
from ...paths.estimate import INCOHERENT
from ...settings import EstimationSettings
from ...sounder.aperture import Wavefront
from ...sounder.sounder import Sounder
from ...sounder.waves import CURVATURES, DELAY
from ..screening import prepare_snapshot
from .estimator import searched
from .scene import Scene
from .search import search_of

PATHS = 8  # the strongest, which show the wavefront best
CONTRARY = 10.0  # noise variances by which data must contradict a part of the exact wave
# Curvature is one of an array's many possible errors. With this many ports it must explain as much
# as all the others together, and with fewer it must explain more in proportion.
PORTS = 60
PORTS_PER_PIECE = 16  # with fewer, some curved paths at one delay can imitate any error
HEARD = 30.0  # noise variances in a port pair, from which its phase is known to 0.13 rad
LOOSE = 0.25  # of the strongest path's misfit: free phases leave less only if that is its cause


def blank_scene(snapshot: ComplexArray, sounder: Sounder) -> Scene | None:
    """A recorded snapshot without paths, or None if it is unusable."""
    prepared = prepare_snapshot(snapshot.reshape(sounder.shape), sounder)
    if prepared.status != "ok":
        return None
    alive = prepared.recorded_by(sounder)
    return Scene.empty(prepared.data, prepared.usable, alive, EstimationSettings.false_alarm)


def with_wavefront(snapshot: ComplexArray, sounder: Sounder) -> Sounder:
    """The sounder with the `wavefront` that a snapshot shows; itself if nothing speaks against it.

    Plane waves are kept unless the array spans a part of a delay cell, or curvature is both large
    enough to make a ghost and most of what the strongest path leaves.
    """
    undecided = sounder.wavefront in (None, Wavefront.SQUINTING) and sounder.exact.curved
    try:
        empty = blank_scene(snapshot, sounder.exact) if undecided else None
    except InputError:  # too large for exact waves, which only a wide array cannot do without
        if sounder.wide:
            raise
        empty = None
    if empty is None:
        return sounder
    # Most small arrays keep their plane waves, so a quick search must do for them.
    scene = searched(empty, PATHS) if sounder.wide else empty.grown(PATHS).grown(PATHS).pruned()
    if sounder.wide and sounder.incoherent is None and _loose(scene, empty):
        return replace(sounder, incoherent="ports")
    noise = scene.profile.floor
    scene = scene.fitted(*scene.point[:2]).pruned() if len(scene.point.paths) else scene
    if not len(scene.point.paths):
        return sounder
    waves = sounder.exact.waves
    for part in (Wavefront.SQUINTING, Wavefront.SPREADING):
        lesser = replace(scene.model.sounder, wavefront=waves & ~part)
        rival = scene.fitted(*scene.point[:2], sounder=lesser).pruned()
        spared = (len(scene.point.paths) - len(rival.point.paths)) * scene.threshold * noise
        gain = scene.point.cost - rival.point.cost + spared
        if not (len(rival.point.paths) and gain > CONTRARY * noise):
            continue
        # A further path may have made up for that part, and then the two leave the same.
        if spared or gain > _misfit(rival, rival):
            scene, waves = rival, waves & ~part
    curved = sounder if waves == sounder.waves else replace(sounder, wavefront=waves)
    if sounder.wide and curved.squints:
        return curved
    paths = scene.point.paths.copy()
    bends, paths[:, CURVATURES] = paths[scene.energy.argmax(), CURVATURES], 0
    gain = scene.fitted(paths, scene.point.gain, curved=False).point.cost - scene.point.cost
    others = _misfit(scene, scene) * max(PORTS / max(sounder.ports), 1)
    apart = abs(wrap(paths[:, DELAY] - paths[scene.energy.argmax(), DELAY])) * sounder.grid_size
    pieces = np.count_nonzero(apart < np.pi)  # within half a delay cell
    few = pieces <= max(max(sounder.ports) / PORTS_PER_PIECE, 1)
    if few and bends.max() > 0 and gain > max(others, scene.threshold * noise):
        return curved
    search_of.cache_clear()  # a large array's tables take a hundred megabytes
    return replace(sounder, wavefront=Wavefront.PLANE) if sounder.wide else sounder


def _loose(scene: Scene, empty: Scene) -> bool:
    """Whether the ports' phases are far off, and are what keeps the strongest path from fitting."""
    loose = replace(empty, model=replace(empty.model, loose=True)).grown(1).pruned()
    if not len(loose.point.paths) or _misfit(loose, loose) > LOOSE * _misfit(scene, loose):
        return False
    signal = scene.point.waves.signal
    heard = np.vecdot(signal, signal).real > HEARD * loose.profile.floor
    turns = np.angle(np.vecdot(signal, scene.model.data))[heard]
    return not turns.size or bool(np.mean(turns**2) > INCOHERENT**2)


def _misfit(scene: Scene, host: Scene) -> float:
    """What `scene` leaves beyond noise about the delay of the strongest path of `host`."""
    return scene.profile.misfit(scene.model, host.point.paths[host.energy.argmax(), DELAY])
