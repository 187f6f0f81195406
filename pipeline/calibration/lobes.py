"""Move a path that fits badly to a better lobe.

Outside a codebook's sector, directions far apart differ by a per cent of their energy or less. A
grid cannot tell which is meant, and errors that have since been learned may have misled the fit.
"""

import numpy as np

from ..dtypes import ComplexArray, FloatArray
from ..estimation.direction_scan import scan_of, sweep_of
from ..paths.parameters import END_COLUMNS
from ..sounder.channel_model import doppler_phases
from ..sounder.sounder import Sounder
from .normal_equations import WITNESSES, EndResidual
from .path_fit import LONGEST_TURN, PathFit
from .strong_paths import detection_threshold

BAD_FIT = 2e-3  # of a path's energy, left at an end: the nearest wrong lobes leave more
STARTS, STEPS = 32, 3
DISTINCT = 0.3  # of the coordinates: a nearer optimum is the same lobe


def with_right_lobes(fit: PathFit, noise: float) -> tuple[PathFit, float]:
    """The fit with its strongest paths on the lobes that explain them best, and `noise`."""
    sounder, threshold = fit.seen.sounder, detection_threshold(fit.seen) * noise
    paths, omega, doppler = (
        np.arange(len(fit.omega))[:WITNESSES],
        fit.omega.copy(),
        fit.doppler.copy(),
    )
    for end in (0, 1):
        residual = EndResidual(fit, end, paths)
        if sounder.layout.gains > 1 or residual.freedom <= 0:
            continue
        excess = residual.energy - noise * residual.freedom
        for path in paths[excess > np.maximum(BAD_FIT * fit.energy[paths], threshold)]:
            size = np.sqrt(fit.band_gram[path, path].real)
            values = fit.footprints[path] * size + fit.left[:, path] / size
            coordinates, shift = _best_lobe(sounder, end, values, omega[path], doppler[path])
            if np.linalg.norm(coordinates - omega[path, END_COLUMNS[end]]) > DISTINCT:
                omega[path, END_COLUMNS[end]], doppler[path] = coordinates, shift
    if np.array_equal(omega, fit.omega):
        return fit, noise
    moved = PathFit(fit.seen, omega, doppler).refined(noise)
    return (moved.only(np.argsort(-moved.energy)) if moved.cost < fit.cost else fit), noise


def _best_lobe(
    sounder: Sounder, end: int, values: ComplexArray, omega: FloatArray, doppler: float
) -> tuple[FloatArray, float]:
    """Gauss-Newton from the best points of the grid, with the other end held."""
    array, scan = sounder.ends[end], scan_of(sounder.ends[end])
    far = sounder.ends[1 - end].responses(omega[None, END_COLUMNS[1 - end]])[0, 0, 0]
    values = values.reshape(sounder.ports) * doppler_phases(sounder, np.array([doppler]))[0].conj()
    values = (values.T if end else values) @ far.conj()
    time, shifts = np.zeros(array.ports), np.zeros(1)
    if sounder.port_time is not None and end != sweep_of(sounder)[0]:  # the slower switch
        own = sounder.port_time.reshape(sounder.ports).mean(1 - end)
        time, shifts = own - own.mean(), sweep_of(sounder)[1] - doppler
    turned = values[:, None] * np.exp(-2j * np.pi * np.outer(time, shifts))
    spectrum = scan.spectrum(turned[..., None])
    best = np.argsort(-spectrum.max(1))[:STARTS]
    coordinates, shift = scan.grid[best], shifts[spectrum[best].argmax(1)]
    for step in range(STEPS + 1):
        plain, *slopes = array.responses(coordinates)[:, :, 0] * np.exp(
            2j * np.pi * np.outer(shift, time)
        )
        energy = np.vecdot(plain, plain).real
        gain = np.vecdot(plain, values) / energy
        if step == STEPS:
            break
        columns = np.stack([*slopes, 2j * np.pi * time * plain], axis=1) * gain[:, None, None]
        columns -= (
            np.vecdot(plain[:, None], columns)[..., None] * (plain / energy[:, None])[:, None]
        )
        hessian = (columns.conj() @ columns.mT).real
        hessian += (1e-3 * hessian + 1e-300) * np.eye(3)
        change = np.linalg.solve(hessian, np.vecdot(columns, values).real[..., None])[..., 0]
        turn = change[:, :2].clip(-LONGEST_TURN, LONGEST_TURN) * array.observable
        coordinates, shift = array.moved(coordinates, turn), shift + change[:, 2]
    winner = np.nan_to_num(abs(gain) ** 2 * energy).argmax()
    return coordinates[winner], float(doppler + shift[winner])
