"""Sums that are written out have NumPy's values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxvm.staging.program import equations, trace
from jaxvm.staging.short_sums import with_short_sums


@pytest.mark.parametrize("formula", ["nij,nj->ni", "jin,knj->nik", "inj,jin->n", "inj->n"])
def test_short_sums_and_products_are_written_out(formula):
    rng, sizes = np.random.default_rng(0), {"n": 20, "i": 2, "j": 3, "k": 4}
    inputs = formula.partition("->")[0].split(",")
    arrays = [rng.normal(size=[sizes[axis] for axis in axes]) for axes in inputs]
    program = with_short_sums(trace(lambda *given: jnp.einsum(formula, *given), *arrays))
    names = {equation.primitive.name for equation in equations(program.code.jaxpr)}
    assert names.isdisjoint({"reduce_sum", "dot_general"})
    found = jax.jit(lambda *given: program(*given))(*arrays)
    np.testing.assert_allclose(found, np.einsum(formula, *arrays), atol=1e-12)
