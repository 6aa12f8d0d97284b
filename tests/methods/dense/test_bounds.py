"""The active set, through ask and tell so that every trial point is seen."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import jaxvm
from jaxvm.methods.dense.active_set import sweep
from tests.methods.dense.general import log_product
from tests.problems import random_hessian

SOLVERS = (jaxvm.BFGS, jaxvm.SelfScaledBroyden, jaxvm.Davidon, jaxvm.DavidonRankOne)
N = 12
FIXED = np.arange(N) == 0


def solve_inside(solver, value_and_grad, x0, lower, upper):
    state = solver.init(x0, bounds=(lower, upper))
    while not state.done:
        x = np.asarray(solver.ask(state))
        assert np.all((lower <= x) & (x <= upper)) and x[0] == x0[0]
        value, grad = value_and_grad(x)
        state = solver.tell(state, float(value), grad.astype(x.dtype))
    return solver.result(state)


def random_box(rng, dtype):
    """A start outside the box, with one variable fixed, one pinned and some unbounded."""
    lower, upper = -rng.uniform(0, 1, N), rng.uniform(0, 1, N)
    lower[1], lower[2:4], upper[3:5] = upper[1], -np.inf, np.inf
    x0 = np.where(FIXED, upper / 2, rng.normal(size=N))
    return x0.astype(dtype), lower.astype(dtype), upper.astype(dtype)


def check_quadratics(solver, dtype):
    rng = np.random.default_rng(0)
    for _ in range(4):
        x0, lower, upper = random_box(rng, dtype)
        hessian, centre = random_hessian(rng, N, 300), rng.normal(size=N)

        def bowl(x, hessian=hessian, centre=centre):
            g = hessian @ (x - centre)
            return g @ (x - centre) / 2, g

        result = solve_inside(solver, bowl, x0, lower, upper)
        root, start = np.linalg.cholesky(hessian).T, np.clip(x0, lower, upper)
        target = root @ centre - root[:, :2] @ start[:2]
        truth = scipy.optimize.lsq_linear(root[:, 2:], target, (lower[2:], upper[2:]), "bvls")
        x, side = np.asarray(result.x)[2:], truth.active_mask
        assert result.success and result.nfev < 120
        assert_allclose(x, truth.x, atol=np.finfo(dtype).eps ** 0.5)
        assert_array_equal(x[side != 0], np.where(side < 0, lower[2:], upper[2:])[side != 0])
        assert_array_equal(np.diag(result.hess_inv) > 0, [False, False, *(side == 0)])
        if result.log_det is not None:
            wanted = log_product(np.asarray(result.hess_inv, float), np.sum(side == 0))
            assert_allclose(result.log_det, wanted, atol=np.finfo(dtype).eps ** 0.3)


@pytest.mark.exhaustive(after=1)
@pytest.mark.parametrize("solver_type", SOLVERS)
def test_quadratics_agree_with_bounded_least_squares(solver_type):
    check_quadratics(solver_type(fixed=FIXED), np.float64)


@pytest.mark.exhaustive
@pytest.mark.parametrize("solver_type", [jaxvm.BFGS, jaxvm.Davidon])
def test_so_they_do_in_float32(solver_type):
    check_quadratics(solver_type(fixed=FIXED), np.float32)


@pytest.mark.exhaustive
def test_so_they_do_in_the_quadratic_mode():
    check_quadratics(jaxvm.DavidonRankOne(quadratic=True, fixed=FIXED), np.float64)


@pytest.mark.parametrize("solver_type", SOLVERS)
def test_a_curved_valley_ends_where_the_projected_gradient_vanishes(solver_type):
    def valley(x):
        return scipy.optimize.rosen(x), scipy.optimize.rosen_der(x)

    rng, ours, theirs = np.random.default_rng(1), 0, 0
    for _ in range(2):
        x0, lower, upper = random_box(rng, np.float64)
        result = solve_inside(solver_type(fixed=FIXED), valley, x0, lower, upper)
        assert result.success
        assert_allclose(np.clip(result.x - result.jac, lower, upper)[1:], result.x[1:], atol=1e-7)
        box = scipy.optimize.Bounds(np.where(FIXED, x0, lower), np.where(FIXED, x0, upper))
        options = {"ftol": 0, "gtol": 1e-7}
        peer = scipy.optimize.minimize(valley, x0, jac=True, bounds=box, options=options)
        ours, theirs = ours + int(result.nfev), theirs + peer.nfev
    assert ours < 3 * theirs


@pytest.mark.parametrize("solver_type", SOLVERS)
def test_a_corner_is_reached_though_the_gradient_there_is_infinite(solver_type):
    def roots(x):
        with np.errstate(divide="ignore"):
            return np.sum(np.sqrt(x[:6])) - np.sum(x[6:]), np.r_[0.5 / np.sqrt(x[:6]), -np.ones(6)]

    x0 = np.linspace(0.2, 0.9, N)
    result = solve_inside(solver_type(fixed=FIXED), roots, x0, np.zeros(N), np.ones(N))
    assert result.success
    assert_array_equal(result.x[1:], np.arange(1, N) >= 6)


def test_sweeps_hold_variables_and_release_them_in_any_order():
    hessian = random_hessian(np.random.default_rng(2), 5, 30)
    matrix = jnp.asarray(np.linalg.inv(hessian))
    for index, undo in [(0, False), (3, False), (1, False), (3, True)]:
        matrix, _ = sweep(matrix, jnp.asarray(index), undo)
    assert_allclose(matrix[2:, 2:], np.linalg.inv(hessian[2:, 2:]), atol=1e-13)
