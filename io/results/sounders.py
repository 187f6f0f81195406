"""The calibrated sounders in the results: what they hear, and all that replays need of them."""

import io
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from beamtrack.pipeline.calibration.results import Calibration
from beamtrack.pipeline.sounder.aperture import Wavefront
from beamtrack.pipeline.sounder.reading import Reading
from beamtrack.pipeline.statistics.spectra import heard_sector

from ..campaign.arrays import campaign_sounder, sounder_variables
from ..reading.sounder.axes import CHANNEL_AXES, PORT_AXES
from .columns import HEARD, Columns

STATED = ("carrier_frequency", "element_spacing", "incoherent")  # a campaign's attributes


def sounder_columns(calibrations: Sequence[Calibration], names: Sequence[str]) -> Columns:
    """Of the stations with these `names`. An array's key is "station/variable axis axis"."""
    arrays, heard = Columns(), []
    for name, calibration in zip(names, calibrations, strict=True):
        sounder = calibration.sounder
        heard.append([value for end in sounder.ends for value in heard_sector(end)])
        own = {key: getattr(sounder, key) for key in (*STATED, "wavefront", "shape")}
        own |= {"frequency subcarrier": sounder.frequency} | calibration.reading.steps
        for key, (axes, values, _) in sounder_variables(sounder).items():
            own[" ".join([key, *np.atleast_1d(axes)])] = values
        arrays |= {_folder(name) + key: values for key, values in own.items() if values is not None}
    np.savez(stored := io.BytesIO(), **arrays)
    columns = dict(zip(HEARD, np.transpose(heard), strict=True))
    return columns | {"sounders": np.frombuffer(stored.getvalue(), np.uint8)}


def stored_calibration(results: xr.Dataset, station: int) -> Calibration | None:
    """The sounder that a station's paths were estimated with, if the results hold it."""
    if "sounders" not in results:
        return None
    folder = _folder(results["station_name"].values[station])
    with np.load(io.BytesIO(results["sounders"].values.tobytes())) as stored:
        own = {key.removeprefix(folder): stored[key] for key in stored if key.startswith(folder)}
    shape, reading = own.pop("shape"), {k: own.pop(k) for k in vars(Reading()) if k in own}
    wavefront = Wavefront(own.pop("wavefront").item()) if "wavefront" in own else None
    stated = {name: own.pop(name).tolist() for name in STATED if name in own}
    variables = {key.split()[0]: (key.split()[1:], values) for key, values in own.items()}
    axes = PORT_AXES if len(shape) < len(PORT_AXES) else CHANNEL_AXES
    campaign = xr.Dataset(variables | {"channel": (axes, np.zeros((0, *shape)))}, attrs=stated)
    return Calibration(
        sounder=replace(campaign_sounder(campaign), wavefront=wavefront), reading=Reading(**reading)
    )


def _folder(station: str) -> str:
    return f"station_{station.encode().hex()}/"
