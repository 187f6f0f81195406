"""Signs and polarization bases, against the channel of quadriga-lib's own arrays."""

from dataclasses import replace

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from beamtrack.io import campaign_sounder, open_campaign, results_table
from beamtrack.pipeline.geometry import direction_angles
from beamtrack.pipeline.simulation.recording import Truth
from beamtrack.pipeline.simulation.true_paths import Drive
from beamtrack.pipeline.sounder.channel_model import synthesize_channel
from beamtrack.workflows import run_campaign

arrayant = pytest.importorskip("quadriga_lib").arrayant

CARRIER, LIGHT = 28e9, 299792458.0
OFFSETS = 6e6 * np.arange(32)
PLACES = np.array([[0, 0, 6.0], [14, 3, 1.5]])
POINTS = np.array([PLACES.mean(0), [8, -9, 3], [22, 12, 9]])  # the first is on the line of sight
ORIENTATIONS = np.radians([[25, -12, 8], [-40, 15, 110]])  # bank, tilt upwards, heading
# Rows are the receiver's theta and phi. No two entries of a reflection are alike.
JONES = np.array(
    [[[1, 0], [0, -1]], [[0.5j, 0.3], [-0.1j, 0.2 - 0.3j]], [[-0.2, 0.1j], [0.4, 0.3 + 0.3j]]]
)


def their_arrays():
    """A 3GPP panel with slants of 45 degrees, and circularly polarized sectors round a mast."""
    panel = arrayant.generate("3gpp", res=3, freq=CARRIER, M=2, N=3, pol=3)
    sector = arrayant.generate("3gpp", res=3, freq=CARRIER, pol=2)
    feeds = np.array([[1, 1], [1j, -1j]]) / np.sqrt(2)
    sector |= {"coupling_re": feeds.real.copy(), "coupling_im": feeds.imag.copy()}
    mast = None
    for step in range(6):
        place = np.array([[0.005], [0], [0.005 * (step % 2)]]) * np.ones(2)
        turned = arrayant.rotate_pattern(sector | {"element_pos": place}, z_deg=60 * step, usage=3)
        mast = turned if mast is None else arrayant.concat(mast, turned)
    return panel, mast


@pytest.fixture(scope="module", params=["ports", "qdant"])
def recorded(request, tmp_path_factory):
    """Their channel as a campaign, and the same paths in our terms.

    The arrays are the ports' patterns, or QDANT files of elements, positions and coupling.
    """
    legs = POINTS - PLACES[:, None]
    length = np.linalg.norm(legs, axis=-1).sum(0)
    out, back = legs / np.linalg.norm(legs, axis=-1, keepdims=True)
    angles = [
        f(u)
        for u in (out, back)
        for f in (lambda u: np.arctan2(u[:, 1], u[:, 0]), lambda u: np.arcsin(u[:, 2]))
    ]
    by_columns = JONES.mT.reshape(3, 4).copy().view(float).T.copy()
    arrays = their_arrays()
    poses = [part for end in zip(PLACES, ORIENTATIONS, strict=True) for part in end]
    real, imag, *_ = arrayant.get_channels_planar(
        *arrays, *angles, np.ones(3), length, by_columns, *poses, CARRIER, True
    )
    tones = np.exp(-2j * np.pi * np.outer(length / LIGHT, OFFSETS))
    channel = np.einsum("rtl,lk->trk", real + 1j * imag, tones)
    rotations = Rotation.from_euler("xyz", ORIENTATIONS * [1, -1, 1]).as_matrix()
    folder = tmp_path_factory.mktemp("quadriga")
    layout = 'source = "campaign.h5"\n'
    noise = np.random.default_rng(0).standard_normal((*channel.shape, 2)) @ [1, 1j]
    with h5py.File(folder / "campaign.h5", "w") as file:
        file["channel"] = [channel + 0.04 * np.std(channel) * noise]
        file["frequency"], file.attrs["carrier_frequency"] = OFFSETS, CARRIER
        file["tx_position"], (file["tx_rotation"], file["rx_rotation"]) = PLACES[0], rotations
        for end, array in zip(("tx", "rx"), arrays, strict=True):
            if request.param == "qdant":
                arrayant.qdant_write(str(folder / f"{end}.qdant"), array)
                layout += f'[{end}.pattern]\nfile = "{end}.qdant"\n'
                continue
            ports = arrayant.combine_pattern(array)
            parts = [ports[f"e_{p}_re"] + 1j * ports[f"e_{p}_im"] for p in ("theta", "phi")]
            file[f"pattern_{end}"] = np.moveaxis(parts, -1, 0)
            file[f"pattern_{end}_zenith"] = np.pi / 2 - ports["elevation_grid"]
            file[f"pattern_{end}_azimuth"] = ports["azimuth_grid"]
    (folder / "campaign.toml").write_text(layout)
    paths = {"delay": length / LIGHT, "departure": out, "arrival": back, "point": POINTS}
    paths |= {"jones": JONES * np.exp(-2j * np.pi * CARRIER * paths["delay"])[:, None, None]}
    paths |= dict.fromkeys(("gain", "bounces", "path_id"), np.ones(3)) | {"time": 0}
    paths |= dict(
        zip(
            ("tx_position", "rx_position", "tx_rotation", "rx_rotation"),
            [*PLACES, *rotations],
            strict=True,
        )
    )
    truth = Truth(
        drive=Drive(**{name: np.array([value]) for name, value in paths.items()}),
        sounder=campaign_sounder(open_campaign(folder / "campaign.toml")),
        noise_variance=0,
        clock_bias=np.zeros(1),
    )
    return folder / "campaign.toml", channel, truth


def test_our_model_gives_their_channel(recorded):
    _, theirs, truth = recorded
    ours = synthesize_channel(truth.sounder, truth.omega()[0], truth.gain()[0])
    assert np.linalg.norm(ours - theirs) < 0.01 * np.linalg.norm(theirs)
    # The check would notice the other hand of polarization basis.
    flipped = replace(truth.drive, jones=truth.drive.jones * [[1, -1], [-1, 1]])
    wrong = replace(truth, drive=flipped).gain()[0]
    wrong = synthesize_channel(truth.sounder, truth.omega()[0], wrong)
    assert np.linalg.norm(wrong - theirs) > 0.1 * np.linalg.norm(theirs)


def test_their_channel_gives_their_paths_and_the_position(recorded, tmp_path):
    source, _, truth = recorded
    results = run_campaign(source, tmp_path, workers=1)
    table = results_table(results)
    found = np.argsort(table.column("delay"))
    angles = [part[0] for end in truth.drive.local_directions() for part in direction_angles(end)]
    assert_allclose(table.value[found, :4], np.transpose(angles), atol=8e-3)
    assert_allclose(table.column("delay")[found], truth.drive.delay[0], atol=2e-11)
    assert_allclose(table.gain[found], truth.gain()[0], atol=0.03)
    assert_allclose([results[axis].item() for axis in "xyz"], PLACES[1], atol=0.05)
