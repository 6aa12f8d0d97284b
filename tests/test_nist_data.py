"""The NIST files, their reader and the models agree with what NIST certifies."""

import jax
import numpy as np
import pytest

from jaxvm._nist import MISRA1A, read
from tests import nist


@pytest.mark.parametrize("name", nist.NAMES)
def test_model_reproduces_certified_sum_of_squares(name):
    data = nist.load(name)
    with jax.enable_x64(True):
        residuals = data.y - np.asarray(jax.jit(nist.MODELS[name])(data.certified, data.x))
    assert data.name == name
    # Rounding the parameters to 11 digits leaves more than Lanczos1's whole sum, 1e-25.
    assert residuals @ residuals == pytest.approx(data.rss, rel=1e-9, abs=1e-20)


def test_reader_finds_every_column():
    data = read(MISRA1A)
    assert data.x.shape == data.y.shape == (14,)
    assert (data.x[0], data.y[0], data.x[-1], data.y[-1]) == (77.6, 10.07, 760.0, 81.78)
    assert data.starts.tolist() == [[500, 0.0001], [250, 0.0005]]
    assert data.certified.tolist() == [2.3894212918e02, 5.5015643181e-04]
    assert data.deviations.tolist() == [2.7070075241e00, 7.2668688436e-06]


@pytest.mark.parametrize(("lines", "message"), [(3, "not a NIST"), (70, "cut short")])
def test_reader_refuses_a_truncated_file(tmp_path, lines, message):
    path = tmp_path / "short.dat"
    path.write_text("\n".join(MISRA1A.read_text().splitlines()[:lines]))
    with pytest.raises(ValueError, match=message):
        read(path)


@pytest.mark.parametrize(
    ("found", "expected"),
    [([2.0, -5.0], 11), ([2.000002, -5.005], 3), ([2.0, 5.0], 0), ([2.0, np.nan], 0)],
)
def test_digits_judges_the_worst_entry(found, expected):
    assert nist.digits(found, np.array([2.0, -5.0])) == pytest.approx(expected)
