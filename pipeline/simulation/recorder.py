"""How a drive is recorded: the simulated sounder's options, and its random numbers."""

from dataclasses import dataclass
from math import prod
from typing import Literal, get_args

import numpy as np

from ..settings import require
from ..sounder.sounder import ENDS, MAX_GRID, Sounder

BeamKind = Literal["dft", "directional", "random", "elements"]
ArrayKind = Literal["uniform", "panel", "ring", "irregular", "circle", "horn", "single"]
PATTERNED = ("panel", "ring")
MAX_ELEMENTS = 1024  # on one axis
MAX_PATCHES = 32  # on one axis of a panel; its pattern then needs a grid of a degree
MAX_RING = 128  # ports, for the same reason
MAX_ENTRIES = 1 << 26  # of one snapshot, which then takes 1 GB while it is made
MAX_SNR = 300  # dB either way; single precision holds no more
THERMAL_NOISE = -173.98  # dBm/Hz: k T at 290 K

# Each use of chance has its own stream, so that one option does not change another's draws.
BEAM_STREAM, CLOCK_STREAM, ROUGH_STREAM, PHASE_STREAM, NOISE_STREAM = range(5)
ELEMENT_STREAM, COUPLING_STREAM, ECHO_STREAM, POSE_STREAM, DRIFT_STREAM = range(5, 10)


@dataclass(frozen=True, kw_only=True)
class Recorder:
    """How a drive is recorded. The defaults are the sounder of Jiang et al.

    Attributes:
        carrier_frequency: Hz.
        subcarriers: How many are recorded.
        subcarrier_spacing: Hz between two recorded ones.
        tx_array: The transmitter's kind of array, as in docs/simulation.md; `rx_array` likewise.
        tx_elements: Elements along y and z, half a wavelength apart; `rx_elements` likewise.
        tx_beams: Beams along y and z, at most one to an element; `rx_beams` likewise. An array
            that is no grid has their product as its number of elements.
        beams: "dft" (orthogonal), "directional" (twice as dense), "random" (phases), or
            "elements" for no beams.
        polarized: Whether a panel or a ring has each port twice, slanted by 45 degrees either way.
        sweep: s from one port pair to the next; 0 if all are sounded at once.
        exact: Whether small arrays meet exact waves too, as wide ones always do.
        uplink: Whether the mobile transmits.
        snr: dB per entry in the median snapshot; infinite for no noise.
        power: dBm that the transmitter spreads over the subcarriers. It takes the place of `snr`.
        noise_figure: dB by which the receiver's noise exceeds that of 290 K, with `power`.
        dwell: s for which each port pair is sounded, with `power`; by default one OFDM symbol.
        clock_bias: Whether each snapshot's delays get an offset of their own.
        clock_drift: Parts in 1e9 by which the mobile's clock runs fast at first.
        pose_errors: Deviations of the declared poses: degrees about each axis, and m along each.
        element_errors: Deviations of each element's undeclared gain and phase, in dB and degrees.
        coupling: Undeclared amplitude that an element takes from its nearest neighbours.
        echo: Undeclared amplitude of a cable's echo.
        rough: Whether to add beam squint, dense multipath and errors of rows and columns.
        seed: The same seed gives the same campaign.
    """

    carrier_frequency: float = 28e9
    subcarriers: int = 500
    subcarrier_spacing: float = 720e3
    tx_array: ArrayKind = "uniform"
    rx_array: ArrayKind = "uniform"
    tx_elements: tuple[int, int] = (8, 8)
    rx_elements: tuple[int, int] = (8, 8)
    tx_beams: tuple[int, int] = (4, 4)
    rx_beams: tuple[int, int] = (4, 4)
    beams: BeamKind = "dft"
    polarized: bool = False
    sweep: float = 0.0
    exact: bool = False
    uplink: bool = False
    snr: float = 0.0
    power: float | None = None
    noise_figure: float = 7.0
    dwell: float | None = None
    clock_bias: bool = False
    clock_drift: float = 0.0
    pose_errors: tuple[float, float] = (0.0, 0.0)
    element_errors: tuple[float, float] = (0.0, 0.0)
    coupling: float = 0.0
    echo: float = 0.0
    rough: bool = False
    seed: int = 0

    def __post_init__(self) -> None:
        count, spacing, carrier = self.subcarriers, self.subcarrier_spacing, self.carrier_frequency
        require(2 <= count <= MAX_GRID, "subcarriers", count, f"from 2 to {MAX_GRID}")
        require(0 < spacing < np.inf, "subcarrier_spacing", spacing, "positive, in Hz")
        above = count * spacing / 2 < carrier < np.inf
        require(above, "carrier_frequency", carrier, "above half the bandwidth, in Hz")
        sound = abs(self.snr) <= MAX_SNR or self.snr == np.inf
        require(sound, "snr", self.snr, f"within {MAX_SNR} dB of 0, or inf for no noise")
        for name, level in (("power", self.power or 0), ("noise_figure", self.noise_figure)):
            require(abs(level) <= MAX_SNR, name, level, f"within {MAX_SNR} dB of 0")
        require(
            self.dwell is None or 0 < self.dwell < np.inf, "dwell", self.dwell, "positive, in s"
        )
        require(self.seed >= 0, "seed", self.seed, "zero or positive")
        require(0 <= self.sweep <= 0.01, "sweep", self.sweep, "from 0 to 0.01, in s")
        self._check_arrays()
        self._check_errors()

    @property
    def arrays(self) -> tuple[ArrayKind, ArrayKind]:
        """The transmitter's kind and the receiver's."""
        return self.tx_array, self.rx_array

    def noise_variance(self, sounder: Sounder) -> float | None:
        """Per entry, by the link budget if there is one: k T F K / (P dwell) for K subcarriers."""
        if self.power is None:
            return None
        density = 10 ** ((THERMAL_NOISE + self.noise_figure - self.power) / 10)
        return density * sounder.shape[-1] / (self.dwell or 1 / sounder.subcarrier_spacing)

    def axes(self, end: int) -> list[tuple[int, int]]:
        """Elements and beams along y and z of the transmitter (0) or the receiver (1)."""
        if self.arrays[end] == "single":
            return [(1, 1)] * 2
        elements, beams = (getattr(self, f"{ENDS[end]}_{name}") for name in ("elements", "beams"))
        if self.arrays[end] in ("ring", "irregular", "circle", "horn"):
            return [(n, n) for n in beams]
        pairs = zip(elements, beams, strict=True)
        return [(size, size if self.beams == "elements" else min(size, n)) for size, n in pairs]

    def generator(self, *stream: int) -> np.random.Generator:
        """The random numbers of one stream."""
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=stream))

    def _check_arrays(self) -> None:
        for name, kinds in (("beams", BeamKind), ("tx_array", ArrayKind), ("rx_array", ArrayKind)):
            value, choices = getattr(self, name), get_args(kinds)
            require(value in choices, name, value, "one of " + ", ".join(choices))
        entries = self.subcarriers
        for end, kind in enumerate(self.arrays):
            most = MAX_PATCHES if kind == "panel" else MAX_ELEMENTS
            for name in (f"{ENDS[end]}_elements", f"{ENDS[end]}_beams"):
                sizes = getattr(self, name)
                fits = len(sizes) == 2 and all(1 <= size <= most for size in sizes)
                require(fits, name, sizes, f"two numbers from 1 to {most}")
            ports = prod(beams for _, beams in self.axes(end))
            fits = kind != "ring" or ports <= MAX_RING
            require(fits, f"{ENDS[end]}_beams", sizes, f"at most {MAX_RING} in all for a ring")
            entries *= ports * (1 + (self.polarized and kind in PATTERNED))
        require(entries <= MAX_ENTRIES, "a snapshot's size", entries, f"at most {MAX_ENTRIES}")
        possible = not self.polarized or any(kind in PATTERNED for kind in self.arrays)
        require(possible, "polarized", self.polarized, "false unless an array is a panel or a ring")

    def _check_errors(self) -> None:
        for name, units in (("pose_errors", "degrees and m"), ("element_errors", "dB and degrees")):
            sizes = getattr(self, name)
            fits = np.shape(sizes) == (2,) and all(0 <= size <= 180 for size in sizes)
            require(fits, name, sizes, f"two numbers from 0 to 180, in {units}")
        for name in ("coupling", "echo"):
            share = getattr(self, name)
            require(0 <= share < 1, name, share, "a share of the amplitude from 0 to 1, not dB")
        drift = self.clock_drift
        require(abs(drift) <= 1e5, "clock_drift", drift, "within 100,000 parts in 1e9")
        require(not (drift and self.clock_bias), "clock_drift", drift, "0 with clock_bias")
