"""The size of a compiled solve. A count may rise only for a reason that is worth its price."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxvm
from tests.counts import distinct_kernels, predicates
from tests.problems import rosenbrock, rosenbrock_start


def solving(fun, solver):
    return lambda x0: jaxvm.minimize(fun, x0, solver=solver).x


def updating(fun, optimizer):
    def update(x):
        return optimizer.update(x, optimizer.init(x), x, value=x[0], grad=x, value_fn=fun)

    return update


@pytest.mark.skipif(
    jax.__version_info__ < (0, 11), reason="it drops the barriers that save kernels"
)
@pytest.mark.parametrize(
    ("program", "most"),
    [
        (solving(rosenbrock, jaxvm.LBFGS(safeguards=False)), 70),
        (solving(rosenbrock, jaxvm.LBFGS()), 130),
        (solving(rosenbrock, jaxvm.BFGS()), 160),
    ],
    ids=["bare", "default", "BFGS"],
)
def test_kernels(program, most):
    assert 20 < distinct_kernels(program, rosenbrock_start(10)) <= most


def smooth(x):
    return jnp.sum(jnp.sin(x) + x**2)


def singular(x):
    return smooth(x) + jnp.sqrt(x @ x)


@pytest.mark.parametrize(
    ("fun", "size", "safeguards", "expected"),
    [
        (smooth, 10, True, 2),
        (singular, 10, True, 3),
        (singular, 10, False, 2),
        (singular, 100, True, 3),
        (smooth, 10**5, False, 3),
        (singular, 10**5, True, 5),
    ],
)
def test_predicates_for_each_evaluation(fun, size, safeguards, expected):
    solve = solving(fun, jaxvm.LBFGS(safeguards=safeguards))
    assert predicates(solve, np.ones(size)) == expected


@pytest.mark.parametrize("size", [10, 5000])
def test_a_tpu_gets_no_bits_of_float64(size):
    traced = jax.jit(solving(smooth, jaxvm.LBFGS())).trace(np.ones(size))
    assert "bitcast_convert" not in traced.lower(lowering_platforms=("tpu",)).as_text()


def test_the_drop_in_has_no_more_predicates_than_optax():
    ours, theirs = (updating(smooth, each.lbfgs()) for each in (jaxvm.optax, optax))
    with jax.numpy_dtype_promotion("standard"):
        assert predicates(ours, np.ones(10)) <= predicates(theirs, np.ones(10))


def test_predicates_of_a_curve_fit():
    t = np.linspace(0, 1, 50)

    def fit(y):
        model = lambda p, t: jnp.sin(p[0] * t) + jnp.polyval(p[1:], t)  # noqa: E731
        return jaxvm.curve_fit(model, t, y, np.ones(9)).x

    assert predicates(fit, t) <= 10


def test_a_batch_of_derivatives_looks_for_flat_directions_only_in_a_branch():
    def answer(centre):
        return jaxvm.minimize(lambda x: jnp.sum(jnp.cosh(x - centre)), np.zeros(3)).x[0]

    text = jax.jit(jax.vmap(jax.grad(answer))).lower(np.ones(2)).compile().as_text()
    assert "syevd" in text and "syevd" not in text[text.index("\nENTRY") :]
