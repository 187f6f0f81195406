"""What an estimator learns from one snapshot."""

from dataclasses import dataclass, field
from enum import IntFlag, auto

import numpy as np

from ..dtypes import BoolArray, ComplexArray, FloatArray, IntArray
from ..records import changed
from ..sounder.parameters import FREQUENCIES, SCALAR, ParameterLayout

PER_PATH = SCALAR.size
INCOHERENT = 0.4  # relative hardware error from which the beams' phases say little of direction

ESTIMATION_STATUSES = {
    "ok": "paths were found",
    "invalid": "the snapshot holds no usable finite values",
    "empty": "the snapshot is all zeros",
    "no_paths": "nothing stands out of the noise",
    "failed": "the estimator broke down on this snapshot",
}


class PathFlag(IntFlag):
    """Reasons to treat a path with care."""

    OUTSIDE_SECTOR = 1  # the beams barely cover this direction
    AMBIGUOUS_DELAY = 2  # near either end of the unambiguous range, so it may have wrapped
    AMBIGUOUS_ANGLE = 4  # another, distant direction fits about as well
    OUTSIDE_PATTERN = 8  # it may come from where the pattern has no values
    BEHIND_ARRAY = 16  # its geometry and power, and not the array, say that it passes behind
    AMBIGUOUS_SIDE = 32  # it may lie on the panel's other side, with another gain


class Fault(IntFlag):
    """What was wrong with one snapshot: by itself, or from `BLANK_PORTS` on with all of them."""

    CLIPPED = 1  # values at the converter's limits counted only as bounds
    SILENT_SUBCARRIERS = 2  # those that hold only noise were left out
    DROPPED_PORTS = 4  # those that hold zeros, NaN, noise or what fits no path were left out
    PORT_STEP = 8  # some ports' gains had stepped, and were put right
    UNKNOWN_STEP = 16  # other ports may have stepped instead, so the directions are wide
    NOISE_JUMP = 32  # the noise is far above that of the other snapshots
    ROUNDED = 64  # so coarsely that weak paths could not be told from its spurs
    CUT_TAPS = 128  # the impulse response lacks its tails, which the paths filled in
    GHOSTS = 256  # a flaw that was not mended made false paths, which were left out or widened
    BLANK_PORTS = auto()  # they hold zeros or NaN
    COPIED_PORTS = auto()  # they repeat another
    NOISY_PORTS = auto()  # they hold only noise
    INTERPOLATED = auto()  # subcarriers repeat, interpolate or smooth the pilots
    JUNK = auto()  # subcarriers do not continue the channel
    PORT_GAINS = auto()  # some are far off
    PORT_DELAYS = auto()  # some ports are late
    PHASE_STEP = auto()  # between sub-bands
    ROLL_OFF = auto()  # of a pulse or a filter
    FFT_ORDER = auto()  # of the subcarriers
    CROSSED = auto()  # ports
    TRUNCATED = auto()  # integers were cut off, and not rounded
    IQ_IMAGE = auto()
    CONJUGATE = auto()
    TRANSIENT = auto()  # its `INTERPOLATED`, `IQ_IMAGE` or `CONJUGATE` is the snapshot's own


@dataclass(frozen=True, eq=False, kw_only=True)
class Forecast:
    """What the snapshots so far lead one to expect of the next.

    Attributes:
        omega: The paths' frequencies and Doppler shifts, (path, nonlinear parameter).
        change: Of those, from one snapshot to the next.
        covariance: Of each value, of the value and its change, and of the change, on a last axis.
        resolved: False for the pieces of a cluster, which are sought anew, (path,).
        cleared: True for the paths that no other lobe came near to, (path,).
        doubts: What other lobes have added to each path's covariance, (path, parameter, parameter).
        energy: What the paths explained of the last snapshot, as recorded.
        noise: The last thermal noise variance, as recorded.
        even_noise: That variance when the noise last proved even over subcarriers and beams; NaN
            if it did not.
        noise_profile: The last noise at each delay over the thermal noise, if it was whitened.
        delay_jump: By how much all delays last moved together, as a clock without lock moves them;
            NaN if that is not known.
        age: How many snapshots have led to it.
    """

    omega: FloatArray
    change: FloatArray
    covariance: FloatArray
    resolved: BoolArray
    cleared: BoolArray
    doubts: FloatArray
    energy: float
    noise: float
    even_noise: float
    noise_profile: FloatArray | None
    delay_jump: float
    age: int


@dataclass(frozen=True, eq=False, kw_only=True)
class PathEstimate:
    """The paths of one snapshot, strongest first.

    Attributes:
        omega: Angular frequencies (tx_y, tx_z, rx_y, rx_z, subcarrier) in rad per sample,
            (path, 5); NaN on an axis that observes nothing. An array that is not uniform has
            azimuth and zenith in the place of its two.
        gain: Complex gains, (path,); with a polarized end (path, receiver's polarization,
            transmitter's).
        covariance: Joint covariance, path by path: five frequencies, the Doppler shift if there is
            one, then each gain's real and imaginary part. NaN where it is not known.
        flags: `PathFlag` bits, (path,), or None if none is set.
        status: A key of `ESTIMATION_STATUSES`.
        noise_variance: Thermal noise per entry of the snapshot.
        snr_db: Mean power of the paths per entry, over the noise.
        explained_power: The paths' share of the power that is not thermal noise.
        fit: Residual power over what thermal noise explains; 1 is a perfect fit.
        diffuse_power: Share of the snapshot's power in dense multipath or coloured noise.
        diffuse_decay: The delay in s over which that power falls by e.
        hardware_error: Relative deviation of undeclared element or beam errors; 0 if none shows.
            Where it is positive, the covariance is widened by errors that other snapshots share.
        faults: `Fault` bits.
        doppler: Hz, (path,), or None if the sounder has no `port_time`.
        curvature: One over the distance to the wave's centre in 1/m, at the transmitter and the
            receiver, (path, 2); NaN where it is not measured. None if the waves are plane.
        curvature_std: Its deviation, which `covariance` allows for.
        squint: Whether `estimate_paths` gave each subcarrier its own wavelength.
        forecast: Where the next snapshot's search may start, or None.
    """

    omega: FloatArray = field(default_factory=lambda: np.zeros((0, FREQUENCIES)))
    gain: ComplexArray = field(default_factory=lambda: np.zeros(0, complex))
    covariance: FloatArray = field(default_factory=lambda: np.zeros((0, 0)))
    flags: IntArray | None = None
    status: str = "ok"
    noise_variance: float = np.nan
    snr_db: float = np.nan
    explained_power: float = np.nan
    fit: float = np.nan
    diffuse_power: float = np.nan
    diffuse_decay: float = np.nan
    hardware_error: float = np.nan
    faults: int = 0
    doppler: FloatArray | None = None
    curvature: FloatArray | None = None
    curvature_std: FloatArray | None = None
    squint: bool = False
    forecast: Forecast | None = None

    @property
    def layout(self) -> ParameterLayout:
        """The order of each path's parameters in `covariance`."""
        rx, tx = self.gain.shape[1:] or (1, 1)
        return ParameterLayout(self.doppler is not None, (tx, rx))

    def of_paths(self, chosen: IntArray) -> "PathEstimate":
        """The paths with these indices, in this order."""
        size = len(self.covariance) // max(len(self.omega), 1)
        rows = (size * chosen[:, None] + np.arange(size)).ravel()
        return changed(
            self,
            omega=self.omega[chosen],
            gain=self.gain[chosen],
            covariance=self.covariance.take(rows, 0).take(rows, 1),
            **{
                name: values[chosen]
                for name in ("flags", "doppler", "curvature", "curvature_std")
                if (values := getattr(self, name)) is not None
            },
        )
