"""Self-calibration with exact waves: the gains of the larger end's elements that snapshots share.

Each snapshot's paths are fitted with free port gains. A snapshot is linear in the elements' gains,
so least squares gives them. They are kept as far as two halves of the snapshots agree, in level and
in phase. A source's own pattern does not pass that test.
"""

from dataclasses import replace

import numpy as np

from ..dtypes import ComplexArray
from ..estimation.exact.choice import PATHS, blank_scene
from ..estimation.exact.estimator import searched
from ..estimation.exact.response import Response, larger_end
from ..estimation.exact.scene import ALIKE, Scene
from ..sounder.aperture import Wavefront
from ..sounder.error_families import ElementGains
from ..sounder.sounder import Sounder

ROUNDS = 3  # the paths of one snapshot hide a part of the gains, which the next round finds
MOST_ELEMENTS = 1024  # the work grows with the cube of their number
SHARED = 0.5  # correlation between the halves, from which the gains are taken for real
RIDGE = 0.03  # of a typical element's information: those that no path reaches keep their gains
SETTLED = 0.01  # a smaller step in the gains is the last


def with_learned_gains(snapshots: ComplexArray, declared: Sounder) -> Sounder:
    """A `curved` sounder with the gains that these snapshots show, and the pointing they leave."""
    sounder = _learned(snapshots, declared)
    if sounder is declared or not _splits_paths(snapshots, sounder):
        return sounder
    # Simulations often leave out the spreading, and the gains' errors hide that in one snapshot.
    even = _learned(snapshots, replace(declared, wavefront=declared.waves & ~Wavefront.SPREADING))
    return sounder if _splits_paths(snapshots, even) else even


def _splits_paths(snapshots: ComplexArray, sounder: Sounder) -> bool:
    """Whether most snapshots fit well only with two paths in the place of their strongest."""
    split = []
    for blank in filter(None, (blank_scene(each, sounder) for each in snapshots)):
        if len((scene := searched(blank, PATHS)).point.paths):
            pieces = scene.likeness(0.5)[scene.energy.argmax()] > ALIKE
            split.append(pieces.sum() > 1 and not scene.misfitting)
    return 2 * sum(split) > len(split)


def _learned(snapshots: ComplexArray, declared: Sounder) -> Sounder:
    sounder, end = declared, larger_end(declared)
    aperture, pointing = declared.apertures[end], list(declared.pointing_std)
    phases = 2 * np.pi * aperture.positions / aperture.wavelength
    logs = np.zeros(len(phases), complex)
    for _ in range(0 if len(logs) > MOST_ELEMENTS or declared.layout.doppler else ROUNDS):
        scenes: list[Scene] = []
        for blank in filter(None, (blank_scene(each, sounder) for each in snapshots)):
            if len((scene := searched(blank, PATHS)).point.paths):
                if not (scenes or scene.misfitting):
                    return sounder
                scenes.append(searched(scene.joined().adapted(), PATHS))
        if len(scenes) < 2 or not (step := _shared_gains(scenes, end)).any():
            break
        logs += step - step.mean()
        # A ramp among the phase errors is a turn of the array, which no snapshot shows.
        ramp = logs.imag.std() / (phases.std(0).max() * len(phases) ** 0.5 or np.inf)
        pointing[end] = float(np.hypot(declared.pointing_std[end], ramp))
        sounder = ElementGains("element gains", np.eye(len(logs))).applied(declared, end, logs)
        sounder = replace(sounder, pointing_std=(pointing[0], pointing[1]))
        if step.std() < SETTLED:
            break
    return sounder


def _shared_gains(scenes: list[Scene], end: int) -> ComplexArray:
    """The elements' log gains, as far as the scenes agree on them."""
    matrix = scenes[0].model.sounder.ends[end].matrix
    mixing, size = matrix.conj().T @ matrix, matrix.shape[1]
    information, pull = np.zeros((2, size, size), complex), np.zeros((2, size, 1), complex)
    for n, scene in enumerate(scenes):
        elements, left = _at_elements(scene, end)
        information[n % 2] += mixing * (elements.conj() @ elements.T)
        pull[n % 2, :, 0] += np.vecdot(elements, matrix.conj().T @ left)
    information += RIDGE * information.diagonal(0, 1, 2).mean() * np.eye(size)
    halves = np.log(1 + np.linalg.solve(information, pull)).view(float)
    even, odd = halves - halves.mean(1, keepdims=True)
    alike = 2 * (odd * even).sum(0) / ((odd**2 + even**2).sum(0) + 1e-30)
    trust = np.where(alike > SHARED, 2 * alike / (1 + abs(alike)), 0)  # Spearman and Brown
    both = np.log(1 + np.linalg.solve(information.sum(0), pull.sum(0)))
    return (both.view(float) * trust).view(complex)[:, 0]


def _at_elements(scene: Scene, end: int) -> tuple[ComplexArray, ComplexArray]:
    """The paths at one end's elements, (element, n), and the residual at its ports, (port, n)."""
    model = replace(scene.model, response=Response(scene.model.response.band))
    ends, own = list(model.sounder.ends), model.sounder
    ends[end] = replace(ends[end], beams=None)  # type: ignore[type-var]
    band = {"frequency": own.frequency, "carrier_frequency": own.carrier_frequency}
    bare = Sounder(tx=ends[0], rx=ends[1], wavefront=own.waves, **band)  # type: ignore[arg-type]
    signal = replace(model, sounder=bare).waves(*scene.point[:2]).signal
    elements, left = (
        np.moveaxis(values.reshape(*sounder.ports, -1), end, 0)
        for values, sounder in ((signal, bare), (model.at(*scene.point[:2]).residual, own))
    )
    return elements.reshape(len(elements), -1), left.reshape(len(left), -1)
