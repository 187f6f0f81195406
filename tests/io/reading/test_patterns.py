"""Patterns in every form give the responses of the antenna that they were made from."""

import numpy as np
import pytest
from click.testing import CliRunner

from beamtrack.io import campaign_sounder, open_campaign, write_campaign
from beamtrack.io.reading.formats import open_store
from beamtrack.io.reading.recording import open_recording
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.sounder.channel_model import angular_frequencies, synthesize_channel
from beamtrack.workflows.cli import main

WAVELENGTH = 299_792_458 / 3e9
PLACES = WAVELENGTH * np.array([[0.1, -0.3, 0], [-0.2, 0.2, 0.1], [0, 0.1, -0.3]])
DIPOLES = np.array([[0, 0.6, 0.8], [0.6, 0, 0.8], [0, -1, 0]])
ZENITH, AZIMUTH = np.arange(0, 181, 15), np.arange(-180, 180, 18)
PROBES = np.array([[0.3, 1.1], [2.5, 2.0], [-1.7, 0.4]])  # azimuth, zenith


def frame(azimuth, zenith):
    """The unit vectors r, theta and phi."""
    ca, sa, cz, sz = np.cos(azimuth), np.sin(azimuth), np.cos(zenith), np.sin(zenith)
    return np.array([[ca * sz, sa * sz, cz], [ca * cz, sa * cz, -sz], [-sa, ca, 0 * sa]])


def field(azimuth, zenith, places=PLACES):
    """Three short dipoles, (port, polarization, ...), at any angles, even past a pole."""
    basis = frame(*np.broadcast_arrays(azimuth, zenith))
    phase = np.exp(2j * np.pi * np.tensordot(places, basis[0], 1) / WAVELENGTH)
    return np.einsum("ex,px...->ep...", DIPOLES, basis[1:]) * phase[:, None]


def sampled(zenith=ZENITH, azimuth=AZIMUTH, places=PLACES):
    return field(np.radians(azimuth), np.radians(zenith)[:, None], places)


@pytest.fixture
def bare(noise):
    return {"channel": noise(2, 1, 3, 4), "frequency": 3e9 + 1e6 * np.arange(-1.5, 2)}


@pytest.fixture
def usual(bare):
    grid = {"pattern_rx_zenith": np.radians(ZENITH), "pattern_rx_azimuth": np.radians(AZIMUTH)}
    return bare | grid | {"pattern_rx": sampled()}


def check(sounder, components=slice(None), tolerance=2e-3):
    found = sounder.ends[1].responses(PROBES)[0].transpose(2, 1, 0)
    np.testing.assert_allclose(found, field(*PROBES.T)[:, components], atol=tolerance)


@pytest.mark.parametrize("kind", ["hdf5", "v7.3"])
def test_the_usual_names(usual, save, kind, tmp_path):
    write_campaign(open_campaign(save(usual, kind=kind)), tmp_path / "copy.h5")
    check(campaign_sounder(open_campaign(tmp_path / "copy.h5")))


def test_the_only_axis_order_that_fits(usual, save):
    scalar = usual | {"pattern_rx": sampled()[:, 1].transpose(2, 1, 0)}
    check(open_recording(save(scalar)).sounder, slice(1, 2))


def test_a_chamber_s_file(bare, save):
    """Elevations in degrees, the components apart, several frequencies, and the other sign."""
    azimuth = np.arange(0, 361, 18)
    values = sampled(ZENITH[::-1], azimuth).conj().transpose(1, 3, 2, 0)
    values = np.stack([0 * values + 1, values, 0 * values + 1], axis=-1)
    stored = {"V": values[0], "H": values[1], "el": 90 - ZENITH[::-1], "frequency": [2e9, 3e9, 4e9]}
    table = {
        "file": save(stored, "chamber.mat", "v7"),
        "dataset": ["V", "H"],
        "axes": ["azimuth", "elevation", "port", "frequency"],
        "elevation": "el",
        "azimuth": [0, 360],
        "angle_unit": "deg",
        "conjugate": True,
    }
    folder = save(bare).parent  # which holds the chamber's file too
    check(open_recording(folder, {"rx": {"pattern": table}}).sounder)
    chosen = open_recording(folder, {"rx": {"pattern": table | {"polarization": "phi"}}})
    check(chosen.sounder, slice(1, 2))


def test_the_elements_own_patterns_at_their_positions(usual, save):
    stored = usual | {"pattern_rx": sampled(places=0 * PLACES), "xyz": PLACES}
    layout = {"rx": {"pattern": {}, "element_positions": "xyz"}}
    check(open_recording(save(stored), layout).sounder)


def test_unmeasured_directions_are_cut_off(usual, save):
    usual["pattern_rx"][:, :, -2:] = usual["pattern_rx"][1, :, -3, :4] = np.nan
    recording = open_recording(save(usual))
    np.testing.assert_allclose(recording.sounder.rx.zenith, np.radians(ZENITH[:-3]))
    assert any("3 of its zenith angles" in note for note in recording.notes)


def rows(port, zenith=ZENITH, azimuth=AZIMUTH, places=PLACES):
    theta, phi = (angles.ravel() for angles in np.meshgrid(zenith, azimuth, indexing="ij"))
    return theta, phi, *sampled(zenith, azimuth, places)[port].reshape(2, -1)


def lines(*columns, delimiter=" "):
    return "".join(
        delimiter.join(f"{v:.7g}" for v in row) + "\n" for row in zip(*columns, strict=True)
    )


def hfss_csv(port):
    theta, phi, v, h = rows(port)
    head = '"Freq [GHz]","Phi [deg]","Theta [deg]","re(rETheta) [mV]","im(rETheta) [V]",'
    head += '"mag(rEPhi) [V]","ang_deg(rEPhi) [deg]"\n'
    columns = (3 + 0 * phi, phi, theta, 1e3 * v.real, v.imag, abs(h), np.angle(h, deg=True))
    return head + lines(*columns, delimiter=",")


def hfss_traces(port):
    """With columns for each phi."""
    head, columns = ['"Theta [deg]"'], [ZENITH]
    for name, values in zip(("rETheta", "rEPhi"), sampled()[port], strict=True):
        for part, numbers in (("re", values.real), ("im", values.imag)):
            head += [f"\"{part}({name}) [V] - Freq='3GHz' Phi='{phi}deg'\"" for phi in AZIMUTH]
            columns += list(numbers.T)
    return ",".join(head) + "\n" + lines(*columns, delimiter=",")


def hfss_ffd(port, places=PLACES):
    _, _, v, h = rows(port, places=places)
    head = "0 180 13\n-180 162 20\nFrequencies 1\nFrequency 3e9\n"
    return head + lines(v.real, v.imag, h.real, h.imag)


def cst_text(port, flipped=lambda theta: 0 * theta):
    """With theta round the whole circle, and phi over half of one."""
    theta, phi, v, h = rows(port, np.arange(-180, 180, 15), np.arange(-90, 90, 18))
    v, h = (e * (-1) ** flipped(theta) for e in (v, h))
    head = "Theta [deg.]  Phi   [deg.]  Abs(Dir.)[dBi   ]   Abs(Theta)[dBi   ]  Phase(Theta)[deg.]"
    head += "  Abs(Phi  )[dBi   ]  Phase(Phi  )[deg.]  Ax.Ratio[dB    ]  \n" + "-" * 150 + "\n"
    parts = [p for e in (v, h) for p in (20 * np.log10(abs(e) + 1e-9), np.angle(e, deg=True))]
    return head + lines(theta, phi, 0 * phi, *parts, 0 * phi)


def cst_ffs(port):
    """About the element's own place."""
    theta, phi, v, h = rows(port, azimuth=np.arange(0, 361, 18), places=0 * PLACES)
    head = "// CST Farfield Source File\n\n// Version:\n3.0\n// Data Type\nFarfield\n"
    head += "// #Frequencies\n1\n// Position\n{} {} {}\n".format(*PLACES[port])
    head += "// zAxis\n0 0 1\n// xAxis\n1 0 0\n"
    head += "// Radiated/Accepted/Stimulated Power , Frequency\n0.4\n0.5\n0.5\n3e9\n\n21 13\n"
    return head + lines(phi, theta, v.real, v.imag, h.real, h.imag)


@pytest.mark.parametrize(
    ("export", "suffix"),
    [
        (hfss_csv, "csv"),
        (hfss_traces, "csv"),
        (hfss_ffd, "ffd"),
        (cst_text, "txt"),
        (lambda port: cst_text(port, lambda theta: theta < 0), "txt"),
        (lambda port: cst_text(port, lambda theta: (theta < 0) & (theta > -180)), "txt"),
        (cst_ffs, "ffs"),
    ],
)
def test_a_simulator_s_file_for_each_port(bare, save, write, export, suffix):
    paths = [write(f"port{9 + port}.{suffix}", export(port)) for port in range(3)]
    layout = {"rx": {"pattern": {"file": paths[0].parent / "port*"}}}
    check(open_recording(save(bare), layout).sounder)
    write(paths[1].name, export(1)[:-25])
    with pytest.raises(InputError, match=rf"port10\.{suffix}: .*(cut short|not a whole)"):
        open_recording(save(bare), layout)


@pytest.mark.parametrize("sign", [np.sign, np.ones_like])
def test_a_pattern_with_a_null_at_the_pole(write, sign):
    theta, phi = (a.ravel() for a in np.meshgrid(np.arange(-180, 180, 10), np.arange(0, 180, 30)))
    dipole = np.sin(np.radians(theta)) * sign(theta)
    text = lines(theta, phi, dipole, 0 * phi, delimiter=",")
    with open_store(
        write("a.csv", "Theta [deg],Phi [deg],re(rETheta),im(rETheta)\n" + text)
    ) as file:
        expected = np.sin(np.radians(file.entry("zenith").read()))[:, None] * np.ones(12)
        np.testing.assert_allclose(file.entry("pattern").read()[0, 0], expected, atol=1e-6)


def test_hfss_s_elements_with_their_list_of_positions(bare, save, write):
    paths = [write(f"eep_{n}.ffd", hfss_ffd(n, 0 * PLACES)) for n in range(3)]
    listed = "".join("A[1,{0}]:1  eep_{0} {1} {2} {3}\n".format(n, *PLACES[n]) for n in (2, 0, 1))
    write("eep.txt", "Source Name   File Name X   Y   Z\n" + listed)
    check(open_recording(save(bare), {"rx": {"pattern": {"file": paths}}}).sounder)


@pytest.mark.parametrize(
    ("unit", "amplitude"),
    [("pV", 4e-12), ("µV/m", 4e-6), ("W/m2", 2), ("mW/m^2", 0.004**0.5), ("dB(mV/m)", 1.585e-3)],
)
def test_the_units_of_a_field(write, unit, amplitude):
    text = "Theta [deg],Phi [deg],mag(rETheta) [{}],ang_rad(rETheta) []\n0,0,4,1\n"
    with open_store(write("a.csv", text.format(unit))) as file:
        assert file.entry("pattern").read().flat[0] == pytest.approx(
            amplitude * np.exp(1j), 1e-3, 0
        )
    with (
        pytest.raises(InputError, match="'furlong'"),
        open_store(write("b.csv", text.format("furlong"))),
    ):
        pass


@pytest.mark.parametrize(("frequency", "unit"), [("", WAVELENGTH), ("3e9", 1)])
def test_qdant_positions_are_in_wavelengths_without_a_frequency(bare, save, write, frequency, unit):
    def tag(name, values, more=""):
        return f"<{name}{more}>{' '.join(map(str, np.ravel(values)))}</{name}>"

    text = tag("CenterFrequency", frequency) + tag("NoElements", 3)
    text += tag("ElementPosition", PLACES / unit)
    text += tag("ElevationGrid", 90 - ZENITH) + tag("AzimuthGrid", AZIMUTH)
    for n, port in enumerate(sampled(places=0 * PLACES), 1):
        for name, values in zip(("Etheta", "Ephi"), port, strict=True):
            text += tag(f"{name}Mag", 20 * np.log10(abs(values) + 1e-9), f' el="{n}"')
            text += tag(f"{name}Phase", np.angle(values, deg=True), f' el="{n}"')
    path = write("a.qdant", f"<qdant><arrayant>{text}</arrayant></qdant>")
    check(open_recording(save(bare), {"rx": {"pattern": {"file": path}}}).sounder)


def test_a_table_of_gains_alone_is_no_pattern(bare, save, write):
    path = write("gain.csv", "Phi [deg],Theta [deg],dB(GainTotal) []\n0,0,1\n0,5,2\n")
    with pytest.raises(InputError, match="a pattern needs phases"):
        open_recording(save(bare), {"rx": {"pattern": {"file": path}}})


def test_quadriga_s_antennas_give_quadriga_s_channel(save, noise, tmp_path):
    antennas = pytest.importorskip("quadriga_lib").arrayant
    ends = {}
    for end, columns, ports in (("tx", 3, 4), ("rx", 2, 5)):
        panel = antennas.generate("3gpp", res=3, freq=3e9, M=2, N=columns, pol=3)
        panel = antennas.rotate_pattern(panel, x_deg=20, z_deg=-15)
        coupling = noise(4 * columns, ports)
        ends[end] = panel | {"coupling_re": coupling.real, "coupling_im": coupling.imag}
        antennas.qdant_write(str(tmp_path / f"{end}.qdant"), ends[end])
    aod, eod, aoa, eoa = np.radians([[21.0], [-12], [-33], [18]])
    gains, origin = noise(2, 2), np.zeros(3)
    real, imag, *_ = antennas.get_channels_planar(
        *ends.values(), aod, eod, aoa, eoa, np.ones(1), np.array([1000 * WAVELENGTH]),
        gains.T.ravel().view(float)[:, None], origin, origin, np.array([50.0, 0, 0]), origin,
        3e9, True,
    )  # fmt: skip
    theirs = (real + 1j * imag)[..., 0].T
    path = save({"channel": noise(1, 4, 5, 2), "frequency": [3e9 - 1e3, 3e9 + 1e3]})
    layout = {end: {"pattern": {"file": tmp_path / f"{end}.qdant"}} for end in ends}
    sounder = open_recording(path, layout).sounder
    directions = (frame(az, np.pi / 2 - el)[0].T for az, el in ((aod, eod), (aoa, eoa)))
    ours = synthesize_channel(
        sounder, angular_frequencies(sounder, *directions, [0.0]), gains[None]
    )
    assert np.linalg.norm(ours[..., 0] - theirs) < 0.01 * np.linalg.norm(theirs)


def test_a_dipole_that_quadriga_turned_is_a_dipole(save, noise, tmp_path):
    """A wrong sign of theta against phi would pass the test above, as it cancels in a channel."""
    antennas = pytest.importorskip("quadriga_lib").arrayant
    dipole = antennas.generate("dipole", res=5, freq=3e9) | {"element_pos": np.c_[[0, 0, 0.03]]}
    turned = antennas.rotate_pattern(dipole, x_deg=40, z_deg=25)
    antennas.qdant_write(str(tmp_path / "dipole.qdant"), turned)
    path = save({"channel": noise(1, 1, 1, 2), "frequency": [3e9 - 1e3, 3e9 + 1e3]})
    array = open_recording(
        path, {"rx": {"pattern": {"file": tmp_path / "dipole.qdant"}}}
    ).sounder.rx
    axis, basis = turned["element_pos"][:, 0], frame(*np.meshgrid(array.azimuth, array.zenith))
    expected = np.tensordot(axis, basis[1:], (0, 1)) * np.exp(
        2j * np.pi * np.tensordot(axis, basis[0], 1) / WAVELENGTH
    )
    match = (
        abs(np.vdot(expected, array.values[0]))
        / np.linalg.norm(expected)
        / np.linalg.norm(array.values)
    )
    assert match > 0.999


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (
            {"pattern_rx": sampled()[:1]},
            "pattern has 1 elements and dataset 'channel' has 3 rx ports",
        ),
        ({"pattern_rx": sampled()[..., 1:]}, r"has shape \(3, 2, 13, 19\), with 13 zenith"),
        ({"pattern_rx_azimuth": AZIMUTH}, 'from -180 to 162: .* angle_unit = "deg"'),
        ({"pattern_rx_zenith": np.radians(90 - ZENITH)}, "name it as elevation"),
        ({"pattern_rx_zenith": None}, "add the dataset pattern_rx_zenith"),
        ({"pattern_rx": sampled(places=6 * PLACES)}, "the rx pattern: .*too coarse.*finer grid"),
        ({"pattern_rx": np.nan * sampled()}, "not finite"),
    ],
)
def test_faulty_patterns(usual, save, change, cause):
    with pytest.raises(InputError, match=rf"campaign\.h5: .*{cause}"):
        open_recording(save(usual | change))


def test_inspect_judges_and_draws_a_pattern(usual, save, write, noise, tmp_path):
    def inspect(*arguments):
        return CliRunner().invoke(main, ["inspect", *map(str, arguments)])

    assert inspect(save(usual)).output.count("fine enough") == 2
    noisy = usual | {"pattern_rx": sampled() + 0.02 * noise(3, 2, 13, 20)}
    assert "a finer or less noisy one is better" in inspect(save(noisy)).output
    picture = tmp_path / "port.png"
    alone = inspect(write("port.ffd", hfss_ffd(0)), "--plot", picture)
    assert "in steps of 15" in alone.output
    assert "[rx.pattern]" in alone.output
    assert picture.read_bytes().startswith(b"\x89PNG")
    assert inspect(save(usual), "--plot", save(usual)).exit_code == 2
