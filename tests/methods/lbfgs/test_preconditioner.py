"""An operator as H0."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import jaxvm
from tests.problems import quadratic, random_hessian


def energy(u, source):
    """That of −u″ + u + u³ = source, on a ring of length 1."""
    slopes = (jnp.roll(u, 1) - u) * len(u)
    return jnp.mean(slopes**2 / 2 + u**2 / 2 + u**4 / 4 - source * u)


def stiffness(n):
    return (2 * n * np.sin(np.pi * np.fft.rfftfreq(n))) ** 2 + 1


def on_a_ring(n, dtype):
    """A solution, and the source that it has."""
    u = 2 * np.exp(np.sin(2 * np.pi * np.arange(n) / n)) - 1
    return u, (np.fft.irfft(np.fft.rfft(u) * stiffness(n)) + u**3).astype(dtype)


@jax.jit
def solve(source, weights):
    solver = jaxvm.LBFGS(preconditioner=lambda v: jnp.fft.irfft(jnp.fft.rfft(v) * weights))
    return jaxvm.minimize(energy, jnp.zeros_like(source), (source,), solver=solver)


def as_weights(array, dtype):
    return array.astype(np.result_type(dtype, np.complex64))


@pytest.mark.parametrize(
    ("n", "precision"),
    [(64, np.float32), pytest.param(8192, np.float64, marks=pytest.mark.exhaustive)],
)
def test_an_fft_of_any_scale_keeps_the_evaluations_under_40_on_any_grid(n, precision):
    u, source = on_a_ring(n, precision)
    for scale in (1, 1e-20, 1e20):
        result = solve(source, as_weights(scale / stiffness(n), precision))
        assert result.success and result.nfev < 40
        assert_allclose(result.x, u, atol=np.finfo(precision).eps ** 0.5)


def test_one_that_is_not_positive_says_so():
    (u, source), good = on_a_ring(64, np.float32), 1 / stiffness(64)
    mode = np.arange(len(good))
    for bad in (-good, 0 * good, np.nan * good, np.where(mode == 2, -good, good)):
        result = solve(source, as_weights(bad, np.float32))
        assert result.status == jaxvm.Status.BAD_PRECONDITIONER and "positive" in result.message
        assert result.fun <= 0 and np.isfinite(result.x).all()
    # Rounding may lead a solve out of a singular one's range, and on to the right answer.
    result = solve(source, as_weights(good * (mode > 0), np.float32))
    if result.status != jaxvm.Status.BAD_PRECONDITIONER:
        assert_allclose(result.x, u, atol=np.finfo(np.float32).eps ** 0.5)


def test_hess_inv_is_built_on_the_operator():
    result = solve(on_a_ring(64, np.float32)[1], as_weights(1 / stiffness(64), np.float32))
    # The Hessian's high modes are the Laplacian's, and no step has been along them.
    waves = np.cos(2 * np.pi * np.outer([12, 30], np.arange(64)) / 64).astype(np.float32)
    gains = [wave @ (result.hess_inv @ wave) for wave in waves]
    assert gains[0] / gains[1] == pytest.approx(stiffness(64)[30] / stiffness(64)[12], rel=0.05)


@pytest.mark.exhaustive
def test_pytrees_bounds_and_traced_arrays_under_vmap_and_grad():
    rng = np.random.default_rng(0)
    hessian, centre = random_hessian(rng, 40, 1e5), rng.normal(size=40)

    def joined(p):
        return jnp.concatenate([p["a"], p["b"]])

    def first(scale):
        inverse = scale * np.linalg.inv(hessian)

        def precondition(v):
            return dict(zip("ab", jnp.split(inverse @ joined(v), [2]), strict=True))

        result = jaxvm.minimize(
            lambda p: quadratic(joined(p), hessian, scale * centre),
            {"a": np.zeros(2), "b": np.zeros(38)},
            solver=jaxvm.LBFGS(preconditioner=precondition),
            bounds=({"a": np.array([10, -np.inf])}, None),
        )
        return result.x["a"][1], result.nfev

    scales = np.array([1.0, 2.0])
    (found, nfev), slopes = jax.jit(jax.vmap(jax.value_and_grad(first, has_aux=True)))(scales)
    coupling = scipy.linalg.solve(hessian[1:, 1:], hessian[1:, 0])[0]
    assert_allclose(found, scales * centre[1] - coupling * (10 - scales * centre[0]), 1e-8)
    assert_allclose(slopes, centre[1] + coupling * centre[0], 1e-6)
    assert nfev.max() < 50


def test_bad_operators_are_refused():
    run = functools.partial(jaxvm.minimize, jnp.sum, np.zeros(4))
    for error, words, function in [
        (ValueError, r"preconditioner\(v\) must have the shape", jnp.diff),
        (ValueError, r"preconditioner\(v\) must have the structure", lambda v: {"v": v}),
        (TypeError, "is complex, but the parameter is real", jnp.fft.fft),
        (TypeError, "lambda v: matrix @ v", np.eye(4)),
    ]:
        with pytest.raises(error, match=words):
            run(solver=jaxvm.LBFGS(preconditioner=function))
    with pytest.raises(ValueError, match="both given"):
        jaxvm.LBFGS(diagonal=1.0, preconditioner=jnp.positive)
