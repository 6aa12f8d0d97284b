"""Verdicts in any units, from symmetric starts, and beside infinite slopes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvm
from benchmarks import planted
from jaxvm import Status

exhaustive = pytest.mark.exhaustive
KINDS = ["SQP", pytest.param("LBFGS", marks=exhaustive)]


@pytest.mark.parametrize("kind", KINDS)
def test_planted_answers_in_disguise(kind, dtype):
    verdicts = [
        verdict
        for disguise in planted.DISGUISES
        for verdict, _ in planted.trials(kind, disguise, dtype, count=8, seed=100)
    ]
    assert "false" not in verdicts and verdicts.count("failed") <= 2 * (dtype is np.float32)


@exhaustive
@pytest.mark.parametrize("kind", ["SQP", "LBFGS"])
def test_two_variables_in_unlike_units(kind):
    def solve(unit, x0):
        return jaxvm.minimize(
            lambda x: jnp.sum((x / unit - jnp.array([1.0, 2.0])) ** 2),
            x0,
            solver=planted.SOLVERS[kind](),
            equalities=lambda x: jnp.sum(x / unit) - 2,
        )

    units = np.float32([(0.01, 1e4), (1e-9, 1), (1e-4, 1)])
    with jax.enable_x64(False):
        results = jax.jit(jax.vmap(solve))(units, np.float32([(1, 1), (0, 0), (1, 1)]))
    assert results.success.all()
    np.testing.assert_allclose(np.asarray(results.x) / units, [(0.5, 1.5)] * 3, atol=1e-3)


@jax.jit
def spend(solver, weights, powers, budget, x0):
    return jaxvm.minimize(
        lambda x: -jnp.sum(weights * x**powers),
        x0,
        solver=solver,
        equalities=lambda x: jnp.sum(x) - budget,
        bounds=(0, budget),
    )


@pytest.mark.parametrize("kind", KINDS)
def test_budgets(kind):
    solver = planted.SOLVERS[kind]()
    for share in 1 / 3, 0:
        x0 = np.full(3, share * 2e6)
        # The slopes are infinite on the bounds.
        result = spend(solver, np.array([3, 0.5, 11]), np.array([0.45, 0.62, 0.3]), 2e6, x0)
        assert result.success
        np.testing.assert_allclose(result.x, [286072, 1644462, 69466], 1e-5)
        # Equal shares are the worst, and any vertex the best.
        result = spend(solver, np.ones(3), np.full(3, 2.0), 2e6, x0)
        assert result.success and result.fun == pytest.approx(-4e12)


@exhaustive
def test_points_that_keep_apart_far_from_the_origin():
    first, second = np.triu_indices(7, 1)
    centre = np.tile(np.float32([4.3e5, 6.1e6]), (7, 1))
    with jax.enable_x64(False):
        result = jaxvm.minimize(
            lambda x: jnp.sum((x - centre) ** 2),
            centre + np.float32(300 * np.random.default_rng(2).normal(size=(7, 2))),
            inequalities=lambda x: jnp.sum((x[first] - x[second]) ** 2, axis=1) - 300**2,
        )
    # One rounding of x changes f by a part in a thousand.
    assert result.success and result.fun == pytest.approx(540_000, rel=5e-3)


@exhaustive
def test_an_augmented_lagrangian_that_stalls_says_what_to_try():
    result = spend(jaxvm.LBFGS(max_evals=5), np.ones(3), np.full(3, 0.5), 1.0, np.ones(3))
    assert "jaxvm.SQP" in result.message
    stuck = result.replace(status=jnp.int32(Status.NO_PROGRESS.value))
    assert "rescale" in stuck.message and "float64" not in stuck.message


@exhaustive
def test_a_constraint_that_is_far_from_the_start(dtype):
    """The can of least surface, whose start holds as little as a billionth of the volume."""

    def solve(volume, start):
        return jaxvm.minimize(
            lambda x: x[0] * (x[0] + x[1]),
            jnp.full(2, start),
            equalities=lambda x: x[0] ** 2 * x[1] - volume,
            bounds=(0, None),
        )

    radii = np.array([5, 100, 1000], dtype)
    results = jax.jit(jax.vmap(solve))(2 * radii**3, np.array([0.1, 1, 1], dtype))
    assert results.success.all()
    np.testing.assert_allclose(results.x, np.outer(radii, [1, 2]), 1e-2)
