"""Files, datasets and rows stand where their numbers say, and no gap among them is closed up."""

import numpy as np
import pytest

from beamtrack.io.reading.ordering import in_order
from beamtrack.io.reading.recording import open_links, open_recording
from beamtrack.pipeline.errors import InputError


@pytest.mark.parametrize(
    "names",
    [
        "pos0in pos0.25in pos0.5in pos0.75in pos1in pos1.25in",
        "x-10 x-2.5 x0 x+2.5 x10",
        "y_-0,5 y_-0,25 y_0,0 y_0,25",
        "d0p5 d0p75 d1 d1p125",
        "run-1 run-2 run-10",
        "day1.2 day1.9 day1.10 day2.1",
        "x0.05 x0.10 x0.15 x1.00",
        "x0_y-1 x0_y0 x0.5_y-1 x0.5_y0",
        "2025-03-09_23-59 2025-03-10_00-01 2025-04-01_00-00",
        "a2 a10 b1",
    ],
)
def test_names_in_the_order_of_their_values(names):
    assert in_order(names.split()[::-1]) == names.split()


@pytest.mark.parametrize("kind", ["files", "datasets"])
def test_an_array_from_names_with_positions(line, save, reads_as, tmp_path, kind):
    csi, expected = line

    def stored(positions):
        channel = {"axes": ["snapshot", "subcarrier"], "files": "rx_y"}
        pieces = {f"at{x:g}": csi[:, m] for m, x in enumerate(positions)}
        if kind == "datasets":
            channel = {"dataset": "at*", "axes": ["rx_y", "snapshot", "subcarrier"]}
            return save(pieces | {"frequency": expected["frequency"]}), channel
        for name, piece in pieces.items():
            save(expected | {"channel": piece}, f"{positions[-1]}/{name}.h5")
        return tmp_path / str(positions[-1]), channel

    source, channel = stored([-0.25, 0, 0.25, 0.5])
    reads_as(source, expected, {"channel": channel})
    source, channel = stored([0, 0.25, 0.75, 1])
    with pytest.raises(InputError, match=r"along rx_y go from 0 to 1 without 0\.5"):
        open_recording(source, {"channel": channel})
    reads_as(source, expected, {"channel": channel | {"sizes": {"rx_y": 4}}})


def table(csi, header, keep, first=""):
    rows = (
        f"{first}{n},{m},{k},{csi[n, m, k].real},{csi[n, m, k].imag}\n"
        for n, m, k in np.ndindex(csi.shape)
        if keep(n, m, k)
    )
    return header + "".join(rows)


SPACED = {"frequency": {"spacing": 3e5}}
HEADER = "snapshot,rx_y,subcarrier,real,imag\n"


def test_what_has_no_rows_was_not_measured(line, write, reads_as):
    csi, expected = line
    path = write("a.csv", table(csi, HEADER, lambda n, m, k: n != 4 and m != 2 and k != 8))
    csi[4] = csi[:, 2] = np.nan
    reads_as(path, {name: np.delete(values, 8, -1) for name, values in expected.items()}, SPACED)


def test_a_gap_in_a_column_of_another_name(line, write):
    path = write("a.csv", table(line[0], "packet,antenna,tone,re,im\n", lambda n, m, k: m != 2))
    with pytest.raises(InputError, match="along rx_y go from 0 to 3 without 2"):
        open_recording(path, SPACED | {"channel": {"axes": ["snapshot", "rx_y", "subcarrier"]}})


def test_a_table_of_several_stations(line, write):
    csi = {"north": line[0], "south": 2 * line[0][:, :3]}
    text = "".join(table(csi[name], "", lambda *_: True, f"{name},") for name in csi)
    found = open_links(write("a.csv", f"station,{HEADER}{text}"), SPACED)
    assert [recording.name for recording in found] == list(csi)
    for recording in found:
        np.testing.assert_array_equal(recording.parts[0].read(0, 7).squeeze(), csi[recording.name])
