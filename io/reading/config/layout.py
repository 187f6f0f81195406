"""How a lab's files differ from a campaign file: one class for each table of the TOML file.

docs/settings.md describes every field. A field left at its default means "as in a campaign file".
"""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, TypeAlias

from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.settings import require

AngleUnit: TypeAlias = Literal["rad", "deg"]
TimeUnit: TypeAlias = Literal["s", "ms", "us", "ns", "ps"]
LengthUnit: TypeAlias = Literal["m", "cm", "mm"]
Axes: TypeAlias = tuple[str | int, ...]
Ranges: TypeAlias = tuple[int | tuple[int, int], ...]
# The name of a dataset, the names of one dataset or CSV column for each component, or the numbers.
Values: TypeAlias = str | tuple[str, ...] | tuple[float, ...] | tuple[tuple[float, ...], ...]


def _require_positive(table: object, *names: str) -> None:
    for name in names:
        value = getattr(table, name)
        require(value is None or isinstance(value, str) or value > 0, name, value, "positive")


def _require_one(table: object, *names: str) -> None:
    given = [name for name in names if getattr(table, name) is not None]
    if len(given) > 1:
        raise InputError(f"{' and '.join(given)} exclude each other: keep one")


@dataclass(frozen=True, kw_only=True)
class ChannelLayout:
    """Where the measurements are, and what their axes and numbers mean."""

    dataset: str | None = None
    real: str | None = None
    imag: str | None = None
    axes: Axes | None = None
    sizes: dict[str, int] = field(default_factory=dict)
    column_major: bool | None = None
    conjugate: bool = False
    scale: float = 1.0
    offset: float | None = None
    noise_variance: float | str | None = None
    tap_spacing: float | None = None
    first_tap: float = 0.0
    pilots: str | None = None
    pilot_axes: Axes | None = None

    def __post_init__(self) -> None:
        _require_one(self, "dataset", "real")
        _require_positive(self, "scale", "noise_variance", "tap_spacing")
        if (self.real is None) != (self.imag is None):
            raise InputError("real and imag go together: give both")
        require(all(size > 0 for size in self.sizes.values()), "sizes", self.sizes, "positive")


@dataclass(frozen=True, kw_only=True)
class FrequencyLayout:
    """The subcarriers: a dataset that lists them, or their spacing."""

    dataset: str | None = None
    unit: Literal["Hz", "kHz", "MHz", "GHz"] | None = None
    carrier: float | str | None = None
    spacing: float | str | None = None
    indices: Ranges | str | None = None
    order: Literal["ascending", "descending", "fft"] | None = None
    drop: Ranges = ()
    bandwidth: float | None = None

    def __post_init__(self) -> None:
        _require_one(self, "dataset", "spacing")
        _require_positive(self, "carrier", "spacing", "bandwidth")
        if self.indices is not None and self.spacing is None:
            raise InputError("indices count in steps of spacing: give spacing too")


@dataclass(frozen=True, kw_only=True)
class TimeLayout:
    """The snapshots' times: a dataset that lists them, or their step."""

    dataset: str | None = None
    step: float | None = None
    unit: TimeUnit | None = None

    def __post_init__(self) -> None:
        _require_one(self, "dataset", "step")
        _require_positive(self, "step")


@dataclass(frozen=True, kw_only=True)
class ElementLayout:
    """The distance between neighbouring elements, the same in both arrays."""

    spacing: float | str | None = None
    unit: Literal["m", "cm", "mm", "wavelengths"] = "m"

    def __post_init__(self) -> None:
        _require_positive(self, "spacing")


@dataclass(frozen=True, kw_only=True)
class EndLayout:
    """One end of the link: its beams, the order of its elements, and its pose."""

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
        _require_one(self, "rotation", "euler", "quaternion")
        _require_one(self, "beams", "beams_y", "steering_y")
        _require_one(self, "beams", "beams_z", "steering_z")
        require(min(self.elements or (1,)) > 0, "elements", self.elements, "positive")
        steered = self.steering_y is not None or self.steering_z is not None
        if (steered or self.beams is not None) and self.elements is None:
            raise InputError(
                "these beams need the array's size: give elements = [along y, along z]"
            )
        if (
            steered or self.euler is not None or self.mounting is not None
        ) and self.angle_unit is None:
            raise InputError('angles need their unit: give angle_unit = "deg" or "rad"')
        if self.quaternion is not None and self.quaternion_order is None:
            raise InputError('a quaternion needs quaternion_order = "wxyz" or "xyzw"')


@dataclass(frozen=True, kw_only=True)
class TransmitterLayout(EndLayout):
    """The base station, whose position is known."""

    position: Values | None = None


@dataclass(frozen=True, kw_only=True)
class ReceiverLayout(EndLayout):
    """The moving end. Its true position serves only to score the results."""

    true_position: Values | None = None


@dataclass(frozen=True, kw_only=True)
class PoseLayout:
    """A CSV log of poses."""

    file: Path | None = None
    time: str | None = None
    time_unit: TimeUnit | None = None
    time_offset: float = 0.0
    max_gap: float | None = None
    decimal: Literal[".", ","] | None = None

    def __post_init__(self) -> None:
        _require_positive(self, "max_gap")


@dataclass(frozen=True, kw_only=True)
class CalibrationLayout:
    """Where the measured responses of the elements and subcarriers are."""

    file: Path | None = None
    tx: str | None = None
    rx: str | None = None
    subcarrier: str | None = None


@dataclass(frozen=True, kw_only=True)
class PathLayout:
    """A CSV of paths from another estimator."""

    columns: dict[str, str] = field(default_factory=dict)
    delay_unit: Literal["s", "ms", "us", "ns", "ps", "m"] | None = None
    angle_unit: AngleUnit | None = None
    delay_std: float | None = None
    aod_std: float | None = None
    aoa_std: float | None = None
    folded: bool | None = None
    decimal: Literal[".", ","] | None = None

    def __post_init__(self) -> None:
        _require_positive(self, "delay_std", "aod_std", "aoa_std")


@dataclass(frozen=True, kw_only=True)
class Layout:
    """Everything that a TOML file says about the input. Get one from `read_config`."""

    channel: ChannelLayout = field(default_factory=ChannelLayout)
    frequency: FrequencyLayout = FrequencyLayout()
    time: TimeLayout = TimeLayout()
    elements: ElementLayout = ElementLayout()
    tx: TransmitterLayout = TransmitterLayout()
    rx: ReceiverLayout = ReceiverLayout()
    poses: PoseLayout = PoseLayout()
    calibration: CalibrationLayout = CalibrationLayout()
    paths: PathLayout = field(default_factory=PathLayout)
