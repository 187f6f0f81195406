"""The calibrated sounders in the results: what they hear, and all that replays need of them."""

import io
from collections.abc import Sequence

import numpy as np
import xarray as xr

from beamtrack.pipeline.calibration.results import Calibration
from beamtrack.pipeline.statistics.spectra import heard_sector

from ..storage.flat import calibration_of, flattened, nested, sounder_of
from .columns import HEARD, Columns, read, station_names


def sounder_columns(calibrations: Sequence[Calibration], names: Sequence[str]) -> Columns:
    """Of the stations with these `names`."""
    heard = [np.ravel([*map(heard_sector, own.sounder.ends)]) for own in calibrations]
    kept = ({"sounder": own.sounder, "reading": own.reading} for own in calibrations)
    np.savez(stored := io.BytesIO(), **flattened(dict(zip(map(_folder, names), kept, strict=True))))
    columns = dict(zip(HEARD, np.transpose(heard), strict=True))
    return columns | {"sounders": np.frombuffer(stored.getvalue(), np.uint8)}


def stored_calibration(results: xr.Dataset, station: int) -> Calibration | None:
    """The sounder that a station's paths were estimated with, if the results hold it."""
    if "sounders" not in results:
        return None
    with np.load(io.BytesIO(read(results, "sounders").tobytes())) as stored:
        own = nested(stored).get(_folder(station_names(results)[station]))
    return own and calibration_of(own, sounder_of(own["sounder"]))


def _folder(station: str) -> str:
    return f"link_{station.encode().hex()}"
