import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

from beamtrack.pipeline.estimation.esprit.frequency_smoothing import choose_band
from beamtrack.pipeline.estimation.esprit.lanczos import BlockHankel, lanczos_subspace
from beamtrack.pipeline.estimation.esprit.selection import selection_matrices
from beamtrack.pipeline.sounder.channel_model import synthesize_channel
from beamtrack.pipeline.sounder.manifold import steering


@pytest.mark.parametrize(
    ("columns", "gap", "window"), [(1, -1, 9), (2, -1, 12), (2, 11, 4), (1, -1, 3)]
)
def test_lanczos_equals_a_dense_svd(columns, gap, window, make_sounder, paths, noisy):
    data = noisy(synthesize_channel(make_sounder("panel", 24), *paths), 0.1).reshape(
        -1, columns, 24
    )
    band = choose_band(np.arange(24) != gap, window)
    blocks = sliding_window_view(data, window, axis=2) * band.rows[:, None]
    dense = blocks.transpose(0, 2, 1, 3).reshape(-1, columns * window)
    left, values, right = np.linalg.svd(dense, full_matrices=False)
    found = lanczos_subspace(BlockHankel(np.fft.fft(data), band), lambda _: 3, tolerance=1e-12)
    assert found.values == pytest.approx(values[:3], rel=1e-12)
    for ours, theirs in ((found.left, left[:, :3]), (found.right, right[:3].conj().T)):
        ours = ours.reshape(3, -1).T
        assert abs(ours @ ours.conj().T - theirs @ theirs.conj().T).max() < 1e-10


@pytest.mark.parametrize(("kind", "equations"), [("dft", 3), ("directional", 2)])
def test_selection_matrices_are_those_of_proposition_1(kind, equations, make_sounder):
    beams = make_sounder(kind).beams[0]
    shift = np.linalg.pinv(beams[1:]) @ beams[:-1]
    removed = np.c_[beams[-1].conj(), shift.conj().T @ beams[0].conj()]
    projector = np.eye(4) - removed @ np.linalg.pinv(removed, 1e-10)
    ours = selection_matrices(beams)
    assert ours.exact and len(ours.first) == equations
    assert np.allclose(ours.first.conj().T @ ours.first, projector)
    assert np.allclose(ours.first.conj().T @ ours.second, projector @ shift.conj().T)


@pytest.mark.parametrize("precision", [np.complex64, np.complex128])
def test_hybrid_axes_keep_every_element_equation(precision, make_sounder):
    beams, omega = make_sounder("hybrid").beams[0], np.linspace(-3, 3, 7)
    ours = selection_matrices(beams.astype(precision).astype(complex))
    outputs = beams.conj().T @ steering(4, omega)
    assert ours.complete and len(ours.first) == 3
    assert np.allclose(ours.first @ outputs * np.exp(1j * omega), ours.second @ outputs, atol=1e-5)


def test_random_beams_are_not_taken_for_shift_invariant(make_sounder):
    assert not selection_matrices(make_sounder("random").beams[0]).exact
