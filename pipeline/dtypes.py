"""Array aliases and constants that every stage shares."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

# The names tell the reader what an array holds. They leave the precision open, because kernels
# run in single or double precision as the data require.
FloatArray: TypeAlias = NDArray[Any]
ComplexArray: TypeAlias = NDArray[Any]
IntArray: TypeAlias = NDArray[Any]
BoolArray: TypeAlias = NDArray[Any]
TextArray: TypeAlias = NDArray[Any]

SPEED_OF_LIGHT = 299_792_458.0
SPATIAL_AXES = ("tx_y", "tx_z", "rx_y", "rx_z")
