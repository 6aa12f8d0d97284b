"""The Broyden family against its textbook formulas, and all four methods in new coordinates."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxvm
from tests.methods.dense.general import N, objective, random_quadratic, solve
from tests.problems import random_hessian


def bfgs_update(metric, s, y):
    left = np.eye(N) - np.outer(s, y) / (y @ s)
    return left @ metric @ left.T + np.outer(s, s) / (y @ s)


def broyden_update(metric, s, y):
    u = metric @ y
    b, h = s @ np.linalg.solve(metric, s) / (y @ s), y @ u / (y @ s)
    a = b * h - 1
    rho = min(1, h * (1 - np.sqrt(abs(a) / (1 + a))))
    theta = max((rho - 1) / a, min(1 / rho, (1 - b) / b))
    sigma = 1 + a * theta
    r, q = min(1, 1 / b), abs(sigma) ** (1 / (1 - N))
    tau = min(r * q, sigma) if theta <= 0 else r * min(q, 1 / theta)
    v = s / (y @ s) - u / (y @ u)
    kept = metric - np.outer(u, u) / (y @ u) + (1 - theta) / sigma * (y @ u) * np.outer(v, v)
    return kept / tau + np.outer(s, s) / (y @ s)


@pytest.mark.exhaustive(after=1)
@pytest.mark.parametrize(("kind", "update"), [("bfgs", bfgs_update), ("broyden", broyden_update)])
def test_the_update_is_the_published_one(kind, update):
    rng = np.random.default_rng(0)
    for _ in range(30):
        x0, hessian, centre = random_quadratic(rng)
        metric = random_hessian(rng, N, 10) * 10 ** rng.uniform(-4, 0)
        result = solve(kind, x0, hessian, centre, metric=metric, max_iter=1)
        s = np.asarray(result.state.current.x) - x0
        assert_allclose(result.hess_inv, update(metric, s, hessian @ s), rtol=1e-7, atol=1e-12)


@pytest.mark.parametrize("free", [1, N])
def test_broyden_survives_a_step_along_which_the_metric_is_right(free):
    fixed = np.arange(N) >= free
    result = solve("broyden", np.ones(N), 3 * np.eye(N), np.zeros(N), 1.0, fixed=fixed)
    assert result.success
    assert_allclose(result.x, fixed, atol=1e-9)
    assert_allclose(result.hess_inv[0].sum(), 1 / 3, rtol=1e-3)


@pytest.mark.exhaustive
def test_lbfgs_with_a_constant_diagonal_is_bfgs_until_its_memory_fills():
    x0, hessian, centre = random_quadratic(np.random.default_rng(1))
    memory, diagonal = 4, np.linspace(0.01, 0.03, N)

    @jax.jit
    def limited(max_iter):
        solver = jaxvm.LBFGS(memory, diagonal=diagonal, max_iter=max_iter)
        return jaxvm.minimize(objective, x0, (hessian, centre, 1.0), solver=solver).x

    def gap(steps):
        dense = solve("bfgs", x0, hessian, centre, 1.0, errors=diagonal**0.5, max_iter=steps)
        return np.max(abs(dense.x - limited(steps)))

    assert max(map(gap, range(1, memory + 2))) < 1e-12 < 1e-6 < gap(memory + 3)


@pytest.mark.exhaustive
@pytest.mark.parametrize("kind", ["bfgs", "broyden", "davidon", "rank one"])
def test_a_linear_change_of_coordinates_gives_the_same_run(kind):
    rng = np.random.default_rng(2)
    x0, hessian, centre = random_quadratic(rng)
    metric, row = random_hessian(rng, N, 10) / 100, rng.normal(size=(1, N))
    change = rng.normal(size=(N, N)) * np.geomspace(0.01, 100, N)[:, None]
    back = np.linalg.inv(change)
    plain = solve(kind, x0, hessian, centre, 1.0, None, (row, [1.0]), metric=metric, max_iter=6)
    changed = solve(
        kind,
        change @ x0,
        hessian,
        centre,
        1.0,
        back,
        (row @ back, [1.0]),
        metric=change @ metric @ change.T,
        max_iter=6,
    )
    assert changed.nfev == plain.nfev
    assert_allclose(back @ changed.x, plain.x, atol=1e-7)
    assert_allclose(back @ changed.hess_inv @ back.T, plain.hess_inv, atol=1e-7)
