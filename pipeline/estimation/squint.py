"""Whether a snapshot of a small array shows beam squint. Real ones have it; simulations may not."""

import numpy as np

from ..dtypes import ComplexArray, FloatArray
from ..sounder.channel_model import path_footprints, synthesize_channel
from ..sounder.sounder import Sounder

EVIDENCE = 10.0  # noise variances that squint must be worth; less makes no false path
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
    paths = sounder, omega, gain
    plane, change = (synthesize_channel(*paths, doppler=doppler, squint=s) for s in (False, True))
    used = np.isfinite(snapshot) & (snapshot != 0)
    plane, change = plane * used, (change - plane) * used
    # What squint adds along the paths' derivative by delay, their fit has taken in.
    late = plane * (sounder.subcarrier_index - sounder.subcarrier_index.mean())
    change -= late * np.vdot(late, change) / np.vdot(late, late)
    energy = np.linalg.norm(path_footprints(*paths), axis=1) ** 2 * len(sounder.frequency)
    real = energy > REAL * np.vdot(change, change).real
    if not real.all():
        shifts = None if doppler is None else doppler[real]
        plane = synthesize_channel(sounder, omega[real], gain[real], doppler=shifts)
    size = np.linalg.norm(change, axis=-1).ravel() + 1e-300
    seen = np.vecdot(change, np.where(used, snapshot - plane, 0)).ravel() / size
    share = (size @ seen).real / (size @ size + 1e-300)
    noise = np.mean(abs(seen - share * size) ** 2)
    return bool(AS_PREDICTED[0] < share < AS_PREDICTED[1] and size @ size > EVIDENCE * noise)
