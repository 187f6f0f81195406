"""Whether a snapshot of a small array shows beam squint. Real ones have it; simulations may not."""

import numpy as np

from ..dtypes import ComplexArray, FloatArray
from ..sounder.channel_model import path_spectra
from ..sounder.sounder import Sounder
from ..sounder.waves import at_carrier, exact_paths

EVIDENCE = 25.0  # noise variances that squint must be worth; less makes no false path
REAL = 10.0  # times the squint's energy: a stronger path is none of the false ones that it makes
AS_PREDICTED = (0.5, 2.0)  # the share of the predicted squint that must be there


def shows_squint(
    snapshot: ComplexArray,
    sounder: Sounder,
    omega: FloatArray,
    gain: ComplexArray,
    doppler: FloatArray | None,
) -> bool:
    """Whether the plane waves that were fitted to a `snapshot` leave their own squint in it.

    Squint has no free parameter. Its size is read from all port pairs, and their scatter about it
    is the noise, so dense multipath and the hardware's errors count as far as they matter.
    """
    if sounder.squints or sounder.incoherent or not sounder.squint_phase or not len(omega):
        return False
    rows = np.where(np.isfinite(snapshot), snapshot, 0).reshape(-1, snapshot.shape[-1])
    live, used, stretch = rows.any(1), rows.any(0), sounder.squinting.stretch
    here, slope = at_carrier(sounder.squinting, exact_paths(omega, None, doppler), gain)
    # What is parallel to a path's own footprint only shifts its delay, which the fit has taken in.
    energy = np.vecdot(here, here).real + 1e-300
    slope -= here * (np.vecdot(here, slope) / energy)[:, None]
    spectra = path_spectra(sounder, omega) * used
    tilted = (spectra * (stretch - stretch[used].mean())).conj()
    size = np.sqrt(abs(np.vecdot(slope.T, slope.T @ (tilted.conj() @ tilted.T)))) + 1e-150
    real = energy * used.sum() > REAL * size @ size
    left = rows @ tilted.T.astype(rows.dtype) - here[real].T @ (spectra[real] @ tilted.T)
    seen, size = (np.vecdot(slope.T, left) / size)[live], size[live]
    share = (size @ seen).real / (size @ size)
    noise = np.mean(abs(seen - share * size) ** 2)
    return bool(AS_PREDICTED[0] < share < AS_PREDICTED[1] and size @ size > EVIDENCE * noise)
