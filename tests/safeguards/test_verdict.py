"""The stopping rule beside walls, amid noise and at tolerances that rounding forbids."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxvm
from jaxvm import Status
from tests import hard_cases
from tests.marks import EACH_SOLVER
from tests.problems import SOLVERS, drive, status_of, with_gradient

LIFETIMES = 30 + 2 * np.random.default_rng(4).weibull(1.15, 1000)


def weibull(p, xp=jnp):
    shape, location, scale = p
    z = (LIFETIMES.astype(p.dtype) - location) / scale
    return -xp.sum(xp.log(shape / scale) + (shape - 1) * xp.log(z) - z**shape)


@EACH_SOLVER
def test_a_minimum_close_to_the_edge_of_the_domain(solver, dtype):
    with np.errstate(invalid="ignore"):
        peer = scipy.optimize.minimize(weibull, [1.2, 29.9, 2], args=(np,), method="Nelder-Mead")
    result = drive(solver, weibull, np.array([1, 29, 1], dtype))[0]
    assert result.success, result.message
    np.testing.assert_allclose(result.x, peer.x, atol=1e-3)


@pytest.mark.exhaustive(after=1)
@pytest.mark.parametrize("solver", SOLVERS[:2], ids=["LBFGS", "BFGS"])
def test_walls_are_passed_under_vmap_and_points_beyond_them_never_reported(solver, dtype):
    cases = hard_cases.draw_many(3, 500, dtype)
    cases = jax.tree.map(lambda leaf: leaf[cases.shape == hard_cases.SHAPES.index("walled")], cases)

    def solve(case):
        return jaxvm.minimize(hard_cases.objective, case.x0, (case,), solver=solver, history=400)

    result = jax.jit(jax.vmap(solve))(cases)
    assert (result.state.checks.inquiry.passages > 0).sum() >= 5, "too few were trapped"
    assert result.success.mean() >= 0.98
    # Beyond a wall the continued objective may dip below the true minimum.
    lowest = (cases.scale * cases.offset)[:, None]
    assert not (result.history.fun < lowest * (1 - 1e-6)).any()


@EACH_SOLVER
def test_a_minimum_beyond_the_wall_is_never_the_answer(solver, dtype):
    result, _, values = drive(solver, cut_off, np.array([-2, 1, 3], dtype))
    assert status_of(result) == Status.NONFINITE_NEARBY and result.nfev < 3000
    assert result.x.sum() <= 2.5 + 1e-6 and result.fun == np.nanmin(values)


def cut_off(x):
    return jnp.where(jnp.sum(x) > 2.5, jnp.nan, jnp.sum((x - 1) ** 2))


def test_a_cliff_is_not_taken_for_noise(dtype):
    def fenced(x):
        return jnp.where(x[0] > 0.5, 1e10, jnp.sum((x - 1) ** 2))

    result = drive(jaxvm.LBFGS(), fenced, np.zeros(3, dtype))[0]
    assert not result.success and result.fun < 3


@pytest.mark.exhaustive
def test_a_network_is_trained_as_far_as_rounding_allows():
    t = np.linspace(0, 1, 64, dtype=np.float32)

    def network(layers, x):
        for weights, offsets in layers[:-1]:
            x = jnp.tanh(jnp.atleast_1d(x) @ weights + offsets)
        return (x @ layers[-1][0] + layers[-1][1])[0]

    def loss(layers):
        curvature = jax.vmap(jax.grad(jax.grad(network, 1), 1), (None, 0))(layers, t)
        ends = network(layers, t[0]) ** 2 + network(layers, t[-1]) ** 2
        return jnp.mean((curvature + np.pi**2 * jnp.sin(np.pi * t)) ** 2) + ends

    def train(seed):
        rng = np.random.default_rng(seed)
        start = [
            ((rng.normal(size=(m, n)) / m**0.5).astype(np.float32), np.zeros(n, np.float32))
            for m, n in [(1, 16), (16, 16), (16, 1)]
        ]
        result = jaxvm.minimize(loss, start)
        assert result.success
        return result.fun

    # A line search that believes the noise in the values stops above 1e-6. One start shows little,
    # since a change of rounding moves its end anywhere between 1e-8 and that.
    assert np.median([train(seed) for seed in range(7)]) < 3e-7


@pytest.mark.exhaustive
@pytest.mark.parametrize("kind", [jaxvm.LBFGS, jaxvm.BFGS])
def test_restarts_for_a_hopeless_tolerance_leave_hess_inv_sound(kind):
    rng = np.random.default_rng(0)
    features = (rng.normal(size=(300, 3)) * [0.1, 1, 30]).astype(np.float32)
    labels = (rng.logistic(size=300) < features[:, 1]).astype(np.float32)

    def loss(b):
        return jnp.sum(jnp.logaddexp(0, features @ b) - labels * (features @ b))

    # Rounding can make the gradient exactly zero, which would meet any tolerance.
    never_level = with_gradient(loss, lambda g: g + 1e-20)
    result = drive(kind(gtol=1e-30), never_level, np.zeros(3, np.float32))[0]
    assert status_of(result) == Status.ROUNDING_LIMIT and result.state.progress.restarts >= 2
    exact = np.linalg.inv(jax.hessian(loss)(result.x))
    ratios = np.diag(result.hess_inv @ np.eye(3, dtype=np.float32)) / np.diag(exact)
    assert (abs(np.log10(ratios)) < 1).all()
