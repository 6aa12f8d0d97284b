"""The plain decompositions agree with LAPACK's, on both sides of the size where it takes over."""

import jax
import numpy as np
import pytest

from jaxvm.staging.linalg import FEW_COLUMNS, eigen, singular, triangle


@pytest.mark.parametrize("size", [1, FEW_COLUMNS, FEW_COLUMNS + 2])
def test_against_lapack(size, dtype):
    rng = np.random.default_rng(size)
    tall = rng.normal(size=(4, 30, size))
    tall[1] *= np.logspace(0, -6, size)
    tall[2, :, -1] = tall[2, :, 0]
    tall[3, :, 0] = 0
    symmetric = tall[:, :size] + tall[:, :size].mT
    decompose = jax.jit(jax.vmap(lambda a, s: (triangle(a.T), singular(a), eigen(s))))
    found = jax.device_get(decompose(tall.astype(dtype), symmetric.astype(dtype)))
    factor, (values, vectors), (eigenvalues, eigenvectors) = found

    def close(a, b):
        np.testing.assert_allclose(a, b, atol=2000 * np.finfo(dtype).eps)

    assert not np.tril(factor, -1).any()
    close(factor.mT @ factor, tall.mT @ tall)
    close(-np.sort(-values), np.linalg.svdvals(tall))
    close(vectors * values[:, None] ** 2 @ vectors.mT, tall.mT @ tall)
    close(np.sort(eigenvalues), np.linalg.eigvalsh(symmetric))
    close(eigenvectors * eigenvalues[:, None] @ eigenvectors.mT, symmetric)
