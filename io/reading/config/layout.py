"""How a lab's files differ from a campaign file: one class for each table of the TOML file.

docs/settings.md describes every field. A field left at its default means "as in a campaign file".
"""

from dataclasses import dataclass, field
from itertools import product
from math import prod
from pathlib import Path
from typing import Literal, TypeAlias, dataclass_transform

import numpy as np

from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.settings import require

AngleUnit: TypeAlias = Literal["rad", "deg"]
TimeUnit: TypeAlias = Literal["s", "ms", "us", "ns", "ps"]
LengthUnit: TypeAlias = Literal["m", "cm", "mm"]
Axes: TypeAlias = tuple[str | int, ...]
Ranges: TypeAlias = tuple[int | tuple[int, int], ...]
# The name of a dataset, the names of one dataset or CSV column for each component, or the numbers.
Values: TypeAlias = str | tuple[str, ...] | tuple[float, ...] | tuple[tuple[float, ...], ...]
Files: TypeAlias = Path | tuple[Path, ...]  # each a file, a folder or a glob

# Keys of one table that exclude each other. A station's key displaces its rivals among the shared.
RIVALS = (
    ("dataset", "real", "magnitude"),
    ("dataset", "imag", "phase"),
    ("dataset", "spacing"),
    ("dataset", "step"),
    ("rotation", "euler", "quaternion"),
    ("beams", "beams_y", "steering_y"),
    ("beams", "beams_z", "steering_z"),
    ("zenith", "elevation"),
    *product(
        ("pattern", "element_positions", "scan", "element_pattern"),
        ("elements", "beams_y", "beams_z", "steering_y", "steering_z"),
    ),
    ("pattern", "scan"),
    ("pattern", "element_pattern"),
    *product(("scan",), ("element_positions", "element_rotations")),
    ("grid", "steps"),
)
# Keys whose numbers must be above zero, in whichever table they stand.
POSITIVE = (
    "scale", "noise_variance", "tap_spacing", "port_time", "carrier", "spacing", "bandwidth",
    "step", "elements", "max_gap", "delay_std", "aod_std", "aoa_std", "doppler_std",
    "grid", "steps", "beamwidth", "sizes",
)  # fmt: skip
# Keys that are of no use without another one of their table, and the cure.
NEEDS = (
    ("real imag", "real imag", "real and imag go together: give both"),
    ("magnitude phase", "magnitude phase", "magnitude and phase go together: give both"),
    ("indices", "spacing", "indices count in steps of spacing: give spacing too"),
    (
        "steering_y steering_z",
        "elements",
        "steering needs the array's size: give elements = [y, z]",
    ),
    (
        "steering_y steering_z euler mounting start turn beamwidth elevations",
        "angle_unit",
        'angles need their unit: give angle_unit = "deg" or "rad"',
    ),
    ("quaternion", "quaternion_order", 'a quaternion needs quaternion_order = "wxyz" or "xyzw"'),
)


@dataclass_transform(kw_only_default=True, field_specifiers=(field,))
class Checked:
    """A frozen dataclass that holds to the `RIVALS`, `POSITIVE` and `NEEDS`."""

    def __init_subclass__(cls) -> None:
        dataclass(cls, frozen=True, kw_only=True)

    def __post_init__(self) -> None:
        given = {k: v for k, v in vars(self).items() if v != getattr(type(self), k, {})}
        for names in RIVALS:
            if len(both := [name for name in names if name in given]) > 1:
                raise InputError(f"{' and '.join(both)} exclude each other: keep one")
        for name in POSITIVE:
            if not isinstance(value := given.get(name, ""), str):
                numbers = [*value.values()] if isinstance(value, dict) else value
                require(np.min(numbers) > 0, name, value, "positive")
        for keys, needed, cure in NEEDS:
            if given.keys() & keys.split() and set(needed.split()) - given.keys():
                raise InputError(cure)


class ComplexLayout(Checked):
    """Where complex numbers are: in one dataset, or in two."""

    real: str | None = None
    imag: str | None = None
    magnitude: str | None = None
    phase: str | None = None
    magnitude_unit: Literal["linear", "dB"] | None = None
    phase_unit: AngleUnit | None = None
    axes: Axes | None = None
    conjugate: bool = False

    @property
    def parts(self) -> tuple[str, ...]:
        """The names of the two datasets, if there are two."""
        return tuple(name for name in (self.real, self.imag, self.magnitude, self.phase) if name)


class ChannelLayout(ComplexLayout):
    """Where the measurements are, and what their axes and numbers mean."""

    dataset: str | None = None
    files: str = "snapshot"
    sizes: dict[str, int] = field(default_factory=dict)
    column_major: bool | None = None
    scale: float = 1.0
    offset: float | None = None
    noise_variance: float | str | None = None
    tap_spacing: float | None = None
    first_tap: float = 0.0
    pilots: str | None = None
    pilot_axes: Axes | None = None
    port_time: float | str | None = None
    incoherent: Literal["subcarriers", "ports"] | None = None

    @property
    def abreast(self) -> bool:
        """Whether the files lie side by side along antennas' axes."""
        return self.files.strip().lower() != "snapshot"

    @property
    def named(self) -> tuple[str, ...]:
        """The datasets of measurements that the user names."""
        return (self.dataset,) if self.dataset else self.parts


class FrequencyLayout(Checked):
    """The subcarriers: a dataset that lists them, or their spacing."""

    dataset: str | None = None
    unit: Literal["Hz", "kHz", "MHz", "GHz"] | None = None
    carrier: float | str | None = None
    spacing: float | str | None = None
    indices: Ranges | str | None = None
    order: Literal["ascending", "descending", "fft"] | None = None
    drop: Ranges = ()
    bandwidth: float | None = None


class TimeLayout(Checked):
    """The snapshots' times: a dataset that lists them, or their step."""

    dataset: str | None = None
    step: float | None = None
    unit: TimeUnit | None = None


class ElementLayout(Checked):
    """The distance between neighbouring elements: one, along y and z, or of all four axes."""

    spacing: float | tuple[float, float] | tuple[float, float, float, float] | str | None = None
    unit: Literal["m", "cm", "mm", "wavelengths"] = "m"


class PatternLayout(ComplexLayout):
    """Where an array's measured or simulated pattern is, and what its axes mean."""

    file: Files | None = None
    dataset: str | tuple[str, str] | None = None
    zenith: str | tuple[float, ...] | None = None
    elevation: str | tuple[float, ...] | None = None
    azimuth: str | tuple[float, ...] | None = None
    angle_unit: AngleUnit | None = None
    polarization: Literal["theta", "phi", "both"] | None = None


class ScanLayout(Checked):
    """How one antenna is moved from port to port: in `steps` round a circle, or over a `grid`."""

    steps: int | None = None
    radius: float = 0.0
    start: float = 0.0
    turn: float | None = None
    elevations: tuple[float, ...] = (0.0,)
    grid: tuple[int, int] | None = None
    spacing: float | tuple[float, float] | None = None
    plane: Literal["yz", "zy", "xy", "yx", "xz", "zx"] = "yz"
    snake: bool = False
    beamwidth: float | None = None
    angle_unit: AngleUnit | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.steps is None and (self.grid is None or self.spacing is None):
            raise InputError("give steps for a circle or a turntable, or grid and spacing")
        require(self.radius >= 0, "radius", self.radius, "zero or positive")
        half_turn = 180 if self.angle_unit == "deg" else np.pi
        usual = self.beamwidth is None or half_turn / 60 <= self.beamwidth <= half_turn
        require(usual, "beamwidth", self.beamwidth, "from 3 to 180 degrees")

    @property
    def ports(self) -> int:
        """How many places it has."""
        return prod(self.grid or (self.steps or 0, len(self.elevations)))


class EndLayout(Checked):
    """One end of the link: its array, the order of its elements, and its pose.

    The station has a `position`. The mobile's `true_position` serves only to score the results.
    """

    pattern: PatternLayout | None = None
    element_positions: str | tuple[tuple[float, float, float], ...] | None = None
    element_rotations: str | None = None
    element_pattern: PatternLayout | None = None
    scan: ScanLayout | None = None
    elements: tuple[int, int] | None = None
    beams_y: str | None = None
    beams_z: str | None = None
    beams: str | None = None
    transpose_beams: bool = False
    conjugate_beams: bool = False
    steering_y: str | tuple[float, ...] | None = None
    steering_z: str | tuple[float, ...] | None = None
    phase_reference: Literal["first", "centre"] = "first"
    reverse: tuple[Literal["y", "z"], ...] = ()
    order: tuple[int, ...] | None = None
    position: Values | None = None
    true_position: Values | None = None
    geodetic: bool | None = None
    rotation: Values | None = None
    euler: Values | None = None
    euler_axes: str = "ZYX"
    quaternion: Values | None = None
    quaternion_order: Literal["wxyz", "xyzw"] | None = None
    world_to_array: bool = False
    mounting: tuple[float, float, float] | None = None
    angle_unit: AngleUnit | None = None
    length_unit: LengthUnit | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (scan := self.scan):
            return
        if self.element_pattern and scan.beamwidth:
            raise InputError("element_pattern and scan.beamwidth exclude each other: keep one")
        if not (scan.grid or scan.radius or scan.beamwidth or self.element_pattern):
            raise InputError("this scan sees the same at every step: give a radius or a beamwidth")


class PoseLayout(Checked):
    """A log of poses."""

    file: Path | None = None
    time: str | None = None
    time_unit: TimeUnit | None = None
    time_offset: float = 0.0
    max_gap: float | None = None
    decimal: Literal[".", ","] | None = None


class CalibrationLayout(Checked):
    """Where the measured responses of the elements and subcarriers are."""

    file: Path | None = None
    tx: str | None = None
    rx: str | None = None
    subcarrier: str | None = None


class PathLayout(Checked):
    """A CSV of paths from another estimator."""

    columns: dict[str, str] = field(default_factory=dict)
    delay_unit: Literal["s", "ms", "us", "ns", "ps", "m"] | None = None
    angle_unit: AngleUnit | None = None
    delay_std: float | None = None
    aod_std: float | None = None
    aoa_std: float | None = None
    doppler_std: float | None = None
    folded: bool | Literal["tx", "rx"] | None = None
    decimal: Literal[".", ","] | None = None


@dataclass(frozen=True, kw_only=True)
class Layout:
    """Everything that a TOML file says about the input. Get one from `read_config`.

    Each of `stations` is a whole layout, with all that it shares filled in, and only those have a
    `source`.
    """

    source: Files | None = None
    origin: tuple[float, float, float] | None = None
    mobile: Literal["rx", "tx"] | None = None
    channel: ChannelLayout = field(default_factory=ChannelLayout)
    frequency: FrequencyLayout = field(default_factory=FrequencyLayout)
    time: TimeLayout = field(default_factory=TimeLayout)
    elements: ElementLayout = field(default_factory=ElementLayout)
    tx: EndLayout = field(default_factory=EndLayout)
    rx: EndLayout = field(default_factory=EndLayout)
    poses: PoseLayout = field(default_factory=PoseLayout)
    calibration: CalibrationLayout = field(default_factory=CalibrationLayout)
    paths: PathLayout = field(default_factory=PathLayout)
    stations: dict[str, "Layout"] = field(default_factory=dict)

    @property
    def roles(self) -> tuple[str, str]:
        """The station's end and the mobile's, each "tx" or "rx"."""
        return ("rx", "tx") if self.mobile == "tx" else ("tx", "rx")

    @property
    def given_poses(self) -> list[Values]:
        """The numbers and the names that its ends give for their poses."""
        keys = ("position", "true_position", "rotation", "euler", "quaternion")
        return [value for end in (self.tx, self.rx) for key in keys if (value := getattr(end, key))]

    def end(self, name: str) -> EndLayout:
        """The table of "tx" or "rx"."""
        return self.tx if name == "tx" else self.rx
