"""What the benchmark compares us with: other libraries' versions of single steps."""

import numpy as np
import scipy.fft
from scipy.sparse.linalg import LinearOperator, svds

from beamtrack.pipeline.dtypes import ComplexArray


def scipy_subspace(snapshot: ComplexArray, rank: int) -> ComplexArray:
    """The paper's signal subspace alone, by SciPy's `svds` over FFT Hankel products.

    Double precision, a window of half the subcarriers, tol 1e-4 and 2 rank + 2 Lanczos vectors.
    The snapshot is transformed once, and each product takes one further batch of transforms.
    """
    spectrum = scipy.fft.fft(snapshot.reshape(-1, snapshot.shape[-1]).astype(complex))
    beams, size = spectrum.shape
    columns = size // 2
    rows = size + 1 - columns

    def times(vector: ComplexArray) -> ComplexArray:
        kernel = scipy.fft.fft(vector.ravel()[::-1], size)
        return scipy.fft.ifft(spectrum * kernel, overwrite_x=True)[:, columns - 1 :].ravel()

    def adjoint_times(vector: ComplexArray) -> ComplexArray:
        kernels = scipy.fft.fft(vector.reshape(beams, rows)[:, ::-1].conj(), size)
        return scipy.fft.ifft(np.einsum("bf,bf->f", spectrum, kernels))[rows - 1 :].conj()

    hankel = LinearOperator((beams * rows, columns), times, adjoint_times, dtype=complex)
    start = np.random.default_rng(0).standard_normal(min(hankel.shape))
    return svds(hankel, rank, ncv=2 * rank + 2, tol=1e-4, v0=start)[0]


def tensorly_factors(snapshot: ComplexArray, rank: int) -> list[ComplexArray]:
    """TensorLy's CP decomposition alone, with its default start and stopping rule."""
    from tensorly.decomposition import parafac

    return parafac(snapshot.astype(complex), rank, random_state=0).factors
