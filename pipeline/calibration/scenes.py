"""Cut a sample into folds that can check each other.

Snapshots of one scene repeat its unresolved multipath, which then passes for an error of the
hardware. So they all go into the same fold.
"""

from collections.abc import Sequence

import numpy as np

from ..dtypes import ComplexArray, IntArray
from ..estimation.screening import prepare_snapshot
from ..sounder.sounder import Sounder
from .sample import SAME_VIEW
from .strong_paths import PathFit

FOLDS = 4
SAME_SCENE = (0.8, 0.99)  # the range of correlations from which two signatures are one scene's
NOISE_MARGIN = 0.5  # of a signature's noise energy, by which its correlations may fall short
MOST_PORTS = 32  # of each end, in a signature
MOST_REPEATS = 8  # of a scene; more would only make it seem better known than it is


def same_directions(fits: Sequence[PathFit]) -> bool:
    """Whether every snapshot holds every other's strongest path, to within a beamwidth.

    Close paths fade against each other within centimetres, so their signatures differ though the
    scene does not.
    """
    units = [fit.point.signatures for fit in fits]
    units = [each / np.linalg.norm(each, axis=1, keepdims=True) for each in units]
    strongest = np.array([each[0] for each in units]).conj()
    return all((abs(each @ strongest.T).max(0) ** 2 > SAME_VIEW).all() for each in units)


def scene_signature(snapshot: ComplexArray, sounder: Sounder) -> ComplexArray | None:
    """Each end's covariance between neighbouring subcarriers, to which noise adds no bias.

    Its part that two halves of the subcarriers share has unit length. None if there is none.
    """
    if (seen := prepare_snapshot(snapshot, sounder)).status != "ok" or seen.dead:
        return None
    data, parts = seen.data.reshape(*sounder.ports, -1).astype(np.complex64, copy=False), []
    for ports in (data, data.swapaxes(0, 1)):
        rows = ports[:: -(-len(ports) // MOST_PORTS)].reshape(-1, ports[0].size)
        pairs = [(rows[:, n + 1 :: 4], rows[:, n:-1:4]) for n in (0, 2)]
        parts.append(np.array([(after @ before.conj().T).ravel() for after, before in pairs]))
    # An end with one port is the same in every scene.
    halves = np.hstack([part for part in parts if part.size > 2] or parts)
    signal = np.vdot(*halves).real
    return halves.mean(0) / np.sqrt(signal) if signal > 0 else None


def scene_folds(
    signatures: Sequence[ComplexArray | None], error: float
) -> tuple[list[IntArray], bool]:
    """The snapshots of each fold, in the order of time, and whether they are all of one scene.

    Args:
        error: What a path leaves of its energy. Scenes that differ by less leave the same.
    """
    same = np.clip(1 - error, *SAME_SCENE)
    scenes: list[list[int]] = []
    leaders: list[ComplexArray] = []
    known = {place: each for place, each in enumerate(signatures) if each is not None}
    noise = {place: np.vdot(each, each).real - 1 for place, each in known.items()}
    # Signatures that are mostly noise come last: they would resemble any that followed.
    for place in sorted(known, key=lambda place: max(noise[place], 1)):
        likeness = [abs(np.vdot(leader, known[place])) for leader in leaders]
        if likeness and max(likeness) > same - NOISE_MARGIN * noise[place]:
            scenes[int(np.argmax(likeness))].append(place)
        else:
            scenes.append([place])
            leaders.append(known[place])
    scenes = sorted(map(sorted, scenes))
    if len(scenes) <= 1:
        pieces = np.array_split(np.array(scenes, int).ravel(), FOLDS)
        return [piece for piece in pieces if len(piece)], True
    scenes = [scene[:: -(-len(scene) // MOST_REPEATS)] for scene in scenes]
    sizes = np.array([len(scene) for scene in scenes])
    fold = (FOLDS * (np.cumsum(sizes) - sizes / 2) / sizes.sum()).astype(int)
    members = [
        [scene for scene, n in zip(scenes, fold, strict=True) if n == own]
        for own in np.unique(fold)
    ]
    return [np.sort(np.concatenate(each)) for each in members], False
