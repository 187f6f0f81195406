"""NumPy, Touchstone, SigMF and tables, and measurements spread over many datasets or files."""

import json
import pickle
import sys
import tracemalloc

import numpy as np
import pytest
from scipy.io import savemat

from beamtrack.io.reading.config.inspection import inspect_recording
from beamtrack.io.reading.containers.streaming import stream_snapshots
from beamtrack.io.reading.recording import open_recording
from beamtrack.pipeline.errors import InputError

AXES = ["snapshot", "rx_y", "subcarrier"]


def described(**channel):
    return {"channel": channel, "frequency": {"carrier": 5.2e9, "spacing": 3e5}}


def drafted(source, *answers):
    """The draft's file, with its open questions answered in turn."""
    draft = inspect_recording(source).draft
    lines = [line for line in draft.splitlines() if not line.startswith("#")]
    text = "\n".join(lines)
    for answer in answers:
        text = text.replace('"?"', json.dumps(answer), 1)
    (path := source.parent / "draft.toml").write_text(text)
    return path


def cells(items, shape=(-1, 1)):
    cell = np.empty(len(items), object)
    for place, item in enumerate(items):
        cell[place] = item
    return cell.reshape(shape)


@pytest.mark.parametrize("store", [np.savez, np.savez_compressed])
@pytest.mark.parametrize("order", "CF")
def test_numpy_archives(clean, reads_as, tmp_path, store, order):
    store(tmp_path / "a.npz", **clean | {"channel": clean["channel"].astype(">c16", order=order)})
    part = reads_as(tmp_path, clean).parts[0]
    for start, stop, step in ((3, 5, 1), (0, 6, 2), (1, 2, 1)):
        np.testing.assert_array_equal(
            part.read(start, stop, step), clean["channel"][start:stop:step]
        )
    data = (tmp_path / "a.npz").read_bytes()
    (tmp_path / "a.npz").write_bytes(data[: len(data) // 2])
    with pytest.raises(InputError, match="truncated"):
        open_recording(tmp_path / "a.npz")


def test_a_numpy_array_from_its_draft(line, reads_as, tmp_path):
    np.save(path := tmp_path / "csi.npy", line[0])
    reads_as(drafted(path, *AXES, 3e5), {"channel": line[1]["channel"]})
    path.write_bytes(path.read_bytes()[:-8])
    with pytest.raises(InputError, match="truncated"):
        open_recording(path)


@pytest.mark.parametrize("name", ["long.npy", "long.npz"])
def test_numpy_files_stream(tmp_path, name):
    channel = np.broadcast_to(np.arange(2000, dtype="c8")[:, None, None], (2000, 8, 256))  # 33 MB
    store = np.save if name.endswith("y") else np.savez_compressed
    store(tmp_path / name, channel)
    layout = described(axes=AXES, dataset="channel" if name.endswith("y") else "arr_0")
    tracemalloc.start()
    last = open_recording(tmp_path / name, layout).parts[0].read(1990, 2000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert last[-1].mean() == 1999
    assert peak < channel.nbytes / 4


def test_pickles_are_never_opened(tmp_path, monkeypatch):
    np.save(tmp_path / "dict.npy", {"channel": 1})
    np.savez(tmp_path / "dict.npz", channel=np.array([{}]))
    for name in ("a.pkl", "a.s2p"):
        (tmp_path / name).write_bytes(pickle.dumps([1, 2]))
    for name in ("load", "loads"):
        monkeypatch.setattr(pickle, name, lambda *_, **__: pytest.fail("unpickled"))
    for name in ("dict.npy", "dict.npz", "a.pkl"):
        with pytest.raises(InputError, match="pickle"):
            open_recording(tmp_path / name)
    with pytest.raises(InputError):
        open_recording(tmp_path / "a.s2p")


@pytest.fixture
def sweeps(line, write):
    """A two-port file for each of four positions, in each number format."""
    pytest.importorskip("skrf")
    line[1]["frequency"] += 5.2e9
    for n, (form, values) in enumerate(zip(("RI", "MA", "DB", "ri"), line[0][0], strict=True)):
        size = 20 * np.log10(abs(values)) if form == "DB" else abs(values)
        pair = (
            (values.real, values.imag)
            if form.upper() == "RI"
            else (size, np.angle(values, deg=True))
        )
        rows = zip(line[1]["frequency"] / 1e6, *pair, strict=True)
        text = "".join(f"{f} 0.1 0 {a} {b} 0.2 0 0.3 0\n" for f, a, b in rows)
        path = write(f"pos{8 + n}.s2p", f"! 20 °C\n# MHz S {form} R 50\n{text}", "cp1252")
    return path.parent / "pos*.s2p"


def test_touchstone_sweeps_as_snapshots_or_as_an_array(line, sweeps, reads_as):
    expected = line[1] | {"channel": line[0][0].reshape(4, 1, 1, 1, 1, 16)}
    reads_as(drafted(sweeps), expected)
    layout = {"channel": {"dataset": "S21", "files": "rx_z*rx_y", "sizes": {"rx_y": 2}}}
    grid = line[0][0].reshape(2, 2, 16).swapaxes(0, 1)
    reads_as(sweeps, line[1] | {"channel": grid[None, None, None]}, layout)


def test_a_missing_library_is_named(sweeps, monkeypatch):
    monkeypatch.setitem(sys.modules, "skrf.io.touchstone", None)
    with pytest.raises(InputError, match=r'pip install "beamtrack\[touchstone\]"'):
        open_recording(sweeps)


@pytest.mark.parametrize("captures", [7, 1])
def test_sigmf(line, write, reads_as, tmp_path, captures):
    pytest.importorskip("sigmf")
    counts = np.rint(1000 * line[0])
    np.ascontiguousarray(counts.swapaxes(1, 2)).view(float).astype("<i2").tofile(
        tmp_path / "a.sigmf-data"
    )
    each = [
        {
            "core:sample_start": 16 * n,
            "core:frequency": 5.2e9,
            "core:datetime": f"1970-01-01T00:00:0{n}.5Z",
        }
        for n in range(captures)
    ]
    about = {"core:datatype": "ci16_le", "core:version": "1.0.0", "core:num_channels": 4}
    text = json.dumps({"global": about, "captures": each, "annotations": []})
    path = write("a.sigmf-meta", text, "utf-8-sig")
    with pytest.raises(InputError, match="raw samples need a receiver"):
        open_recording(path)
    expected = {"channel": counts[:, None, None, :, None] / 2**15, "carrier_frequency": 5.2e9}
    channel = {"axes": ["snapshot*subcarrier", "rx_y"], "sizes": {"subcarrier": 16}}
    if captures > 1:
        channel, expected["time"] = {"axes": ["snapshot", "subcarrier", "rx_y"]}, np.arange(7) + 0.5
    part = reads_as(path, expected, {"channel": channel, "frequency": {"spacing": 3e5}}).parts[0]
    np.testing.assert_array_equal(part.read(1, 7, 2), expected["channel"][1::2])
    assert tmp_path / "a.sigmf-data" in part.linked


def table(line, heading, cell):
    places = np.random.default_rng(0).permutation(list(np.ndindex(7, 4, 16)))
    return heading + "\n" + "".join(cell(n, m, k, line[0][n, m, k]) + "\n" for n, m, k in places)


def test_a_table_with_our_names_needs_no_description(line, write, reads_as):
    megahertz = line[1]["frequency"] / 1e6
    text = table(
        line,
        "Snapshot;time (ms);rx_y;Frequency [MHz];Real;Imag;remark",
        lambda n, m, k, v: f"{n};{20 * n};{m};{megahertz[k]};{v.real};{v.imag};ok",
    )
    reads_as(
        write("a.csv", text.replace(".", ","), "utf-16"), line[1] | {"time": 0.02 * np.arange(7)}
    )
    lacking = open_recording(write("b.csv", text.rsplit("\n", 2)[0])).parts[0].read(0, 7)
    assert np.isnan(lacking).sum() == 1
    with pytest.raises(InputError, match="line 450 repeats"):
        open_recording(write("c.csv", text + text.splitlines()[1]))


def test_a_table_with_other_names_from_its_draft(line, write, reads_as):
    text = table(
        line,
        "packet,rssi,antenna,tone,magnitude (dB),phase (deg)",
        lambda n, m, k, v: f"{n},{-40 - n},{m},{k},{20 * np.log10(abs(v))},{np.angle(v, deg=True)}",
    )
    reads_as(drafted(write("a.csv", text), *AXES, 3e5), {"channel": line[1]["channel"]})


def test_magnitude_and_phase(line, save, reads_as):
    csi, expected = line
    layout = described(magnitude="a", phase="p", axes=AXES)
    reads_as(save({"a": abs(csi), "p": np.angle(csi)}), expected, layout)
    path = save({"a": 20 * np.log10(abs(csi)), "p": np.angle(csi, deg=True)})
    for key, unit in (("magnitude_unit", "dB"), ("phase_unit", "deg")):
        with pytest.raises(InputError, match=f'{key} = "{unit}"'):
            open_recording(path, layout)
        layout["channel"][key] = unit
    reads_as(path, expected, layout)


def test_a_dataset_for_each_antenna(line, save, reads_as):
    csi, expected = line
    stored = {f"rx{8 + m}": csi[:, m] for m in range(4)} | {"time": np.arange(7.0)}
    path = save(stored | {"frequency": expected["frequency"]})
    part = reads_as(drafted(path, "rx_y"), expected).parts[0]
    np.testing.assert_array_equal(part.read(1, 7, 3), expected["channel"][1::3])
    path = save({f"shot{n}/rx{m}": csi[n, m] for n, m in np.ndindex(7, 4)})
    reads_as(path, expected, described(dataset="shot*/rx*", axes=AXES))


def test_a_file_for_each_antenna(line, save, reads_as):
    csi, expected = line
    shared = {"frequency": expected["frequency"], "time": 1.7e9 + np.arange(7.0)}
    paths = [save(shared | {"channel": csi[:, m]}, f"rx{m}.h5") for m in range(4)]
    channel = {"axes": ["snapshot", "subcarrier"]}
    with pytest.raises(InputError, match=r'rx1\.h5: .*same times.*files = "rx_y"'):
        open_recording(paths, {"channel": channel})
    layout = {"channel": channel | {"files": "rx_y"}}
    assert len(reads_as(paths, expected | shared, layout).files) == 4
    save(shared | {"channel": csi[:, 2], "time": shared["time"] + 60}, "rx2.h5")
    with pytest.raises(InputError, match=r"rx2\.h5: its snapshots differ"):
        open_recording(paths, layout)


def test_matlab_s_names_for_cells_and_struct_arrays(line, reads_as, tmp_path):
    csi, expected = line
    packets = np.array([(snapshot, -40.0) for snapshot in csi], [("csi", object), ("rssi", object)])
    matrix = cells([spectrum[:, None] for spectrum in csi.reshape(28, 16)], (7, 4))
    savemat(path := tmp_path / "a.mat", {"H": cells(csi), "packets": packets, "M": matrix})
    for name in ("H", "H/*", "packets/*/csi", "packets/csi"):
        reads_as(path, expected, described(dataset=name, axes=AXES[1:]))
    with pytest.raises(InputError, match="cell array of 7 x 4"):
        open_recording(path, described(dataset="M/*", axes=["subcarrier", 0]))
    for axes in ([*AXES, 0], AXES):
        reads_as(path, expected, described(dataset="M", axes=axes))


def test_ragged_packets(line, noise, tmp_path):
    """Any number of streams serves; a packet that is empty or of another band is not measured."""
    csi, _ = line
    packets = [np.r_[[snapshot], noise(n % 3, 4, 16)] for n, snapshot in enumerate(csi)]
    packets[2], packets[6] = noise(1, 4, 32), np.zeros((0, 0))
    savemat(tmp_path / "a.mat", {"H": cells(packets)})
    recording = open_recording(tmp_path / "a.mat", described(dataset="H", axes=[0, *AXES[1:]]))
    csi[[2, 6]] = np.nan
    np.testing.assert_array_equal(
        np.squeeze([*stream_snapshots(recording.parts[0], range(7))]), csi
    )
    assert any("2 of the 7 datasets" in note and "'H/3'" in note for note in recording.notes)
    with pytest.raises(InputError, match="of the 7 datasets 'H/\\*' do not have the shape"):
        open_recording(tmp_path / "a.mat", described(dataset="H", axes=[2, *AXES[1:]]))


def test_symbols_without_pilots_are_averaged_only_if_they_agree(line, save, reads_as, noise):
    csi, expected = line
    layout = described(axes=["snapshot", "rx_y", "symbol", "subcarrier"])
    repeated = csi[:, :, None] + 0.1 * noise(7, 4, 1, 16) * np.c_[[1, -1]]
    path = save({"channel": repeated, "noise_variance": 1.0})
    reads_as(path, expected | {"noise_variance": 0.5}, layout)
    modulated = repeated * 1j ** np.random.default_rng(0).integers(4, size=(2, 16))
    with pytest.raises(InputError, match="symbols differ, and there are no pilots"):
        open_recording(save({"channel": modulated}), layout)
