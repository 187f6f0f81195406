"""Self-calibration with exact waves: the gains of the larger end's elements that snapshots share.

Each snapshot is fitted with free port gains. The elements' gains are regressed on those, and are
kept as far as two halves of the snapshots agree on them, in level and in phase.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr, norm

from ..dtypes import ComplexArray
from ..estimation.exact.choice import PATHS, blank_scene
from ..estimation.exact.estimator import Scene, searched
from ..estimation.exact.response import by_port, larger_end
from ..sounder.error_families import ElementGains
from ..sounder.sounder import Sounder
from ..sounder.waves import PLACES

ROUNDS = 3  # the paths of one snapshot hide a part of the gains, which the next round finds
SHARED = 0.5  # correlation between the halves, from which the gains are taken for real
RIDGE = 0.1  # of a snapshot's weight: elements that no path reaches keep their gains


def with_learned_gains(snapshots: ComplexArray, declared: Sounder) -> Sounder:
    """A `curved` sounder with the gains that these snapshots show, and the pointing they leave."""
    sounder, end = declared, larger_end(declared)
    aperture, pointing = declared.apertures[end], list(declared.pointing_std)
    phases = 2 * np.pi * aperture.positions / aperture.wavelength
    logs = np.zeros(len(phases), complex)
    for _ in range(ROUNDS):
        scenes: list[Scene] = []
        for blank in filter(None, (blank_scene(each, sounder) for each in snapshots)):
            if len((scene := searched(blank, PATHS)).point.paths):
                if not (scenes or scene.misfitting):
                    return sounder
                scenes.append(searched(scene.joined().adapted(), PATHS))
        if (step := _shared_gains([s for s in scenes if len(s.point.paths)], end)) is None:
            break
        logs += step - step.mean()
        # A ramp among the phase errors is a turn of the array, which no snapshot shows.
        ramp = logs.imag.std() / (phases.std(0).max() * len(phases) ** 0.5 or np.inf)
        pointing[end] = float(np.hypot(declared.pointing_std[end], ramp))
        sounder = ElementGains("element gains", np.eye(len(logs))).applied(declared, end, logs)
        sounder = replace(sounder, pointing_std=(pointing[0], pointing[1]))
    return sounder


def _shared_gains(scenes: list[Scene], end: int) -> ComplexArray | None:
    """The elements' log gains, if the scenes agree on any. Each speaks by its strongest path."""
    rows, seen = [], []
    for scene in scenes:
        sounder, place = (
            scene.model.sounder,
            scene.point.paths[[scene.energy.argmax()], PLACES[end]],
        )
        elements = sounder.apertures[end].element_responses(place, np.zeros(1), (), complex)
        design = sparse.csr_array(sounder.ends[end].matrix) * elements[0, 0, 0].sum(0)
        gains = by_port(sounder, scene.point.ports[:, 0]) / min(sounder.ports)
        rows.append(design / norm(design))
        seen.append(rows[-1].sum(1) * np.log(gains))
    if len(rows) < 2 or not np.any(seen):
        return None
    ridge = (RIDGE / rows[0].shape[1]) ** 0.5
    odd, even, both = (
        lsqr(sparse.vstack(rows[own]), np.concatenate(seen[own]), ridge)[0]
        for own in np.s_[1::2, ::2, :]
    )
    odd, even = (
        each[:, None].view(float) - each[:, None].view(float).mean(0) for each in (odd, even)
    )
    alike = 2 * (odd * even).sum(0) / ((odd**2 + even**2).sum(0) + 1e-30)
    trust = np.where(
        alike > SHARED, 2 * alike / (1 + abs(alike)), 0
    )  # Spearman and Brown's formula
    return both.real * trust[0] + 1j * both.imag * trust[1] if trust.any() else None
