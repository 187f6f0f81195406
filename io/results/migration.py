"""Results of earlier format versions, with what later ones added. Nothing is taken away."""

import json
from typing import Any

import numpy as np
import xarray as xr

from beamtrack.pipeline.dtypes import SPEED_OF_LIGHT
from beamtrack.pipeline.paths.table import QUALITIES

from .columns import VARIABLES, labelled
from .link_columns import pair_columns
from .map_columns import field_columns, surface_columns

# One unnamed station that transmits had no variables along `station`; these stood for them.
OF_THE_ONE_LINK = {
    "link_status": "estimation_status",
    "link_position": "tx_position",
    "link_rotation": "tx_rotation",
    "link_mobile_rotation": "rx_rotation",
    **{f"link_{name}": name for name in ("path_count", *QUALITIES)},
}


def upgraded(stored: xr.Dataset) -> xr.Dataset:
    """Results of format version 1 or 2 as version 3."""
    columns, attributes = {}, dict[str, Any](stored.attrs, format_version=3)
    if "links" not in attributes:  # the first release had no stations and no map
        carrier, period = attributes.get("carrier_frequency"), float(attributes["delay_period"])
        link = {"name": "", "uplink": False, "doppler": False, "polarizations": [1, 1]}
        link |= {"rotations": [f"{end}_rotation" in stored for end in ("tx", "rx")]}
        link |= {"mirror": None, "folded": bool(attributes["folded"]), "delay_period": period}
        link |= {"wavelength": carrier and SPEED_OF_LIGHT / float(carrier)}
        attributes["links"], nowhere = json.dumps([link]), np.zeros(0, int)
        columns = field_columns("stations", {"status": np.array(["ok"])}, np.zeros(1, int))
        columns |= field_columns("landmarks", {}, nowhere)
        columns |= {"landmark": nowhere, "station_name": np.array([""])}
    for name, old in OF_THE_ONE_LINK.items() if "link_status" not in stored else ():
        unknown = np.full((stored.sizes["snapshot"], *[3] * (len(VARIABLES[name][0]) - 2)), np.nan)
        columns[name] = (stored[old].values if old in stored else unknown)[:, None]
    columns |= surface_columns(None)
    counts = np.asarray(columns.get("link_path_count", stored.get("link_path_count")))
    firsts = np.repeat(counts.cumsum() - counts.ravel(), counts.ravel())
    columns["path_place"] = (np.arange(len(firsts)) - firsts).astype(np.int16)
    columns |= pair_columns(counts, json.loads(attributes["links"]))
    results = stored.assign(labelled(columns)).assign_attrs(attributes)
    results.set_close(stored.close)
    return results
