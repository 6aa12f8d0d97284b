"""A verdict is a fact about the point where a solve ends, however it came there."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvm
from jaxvm import Status
from tests import random_problems
from tests.marks import EACH_SOLVER
from tests.problems import drive, status_of


def atoms(x):
    i, j = np.triu_indices(len(x), 1)
    r = x[i] - x[j]
    return 4 * jnp.sum(r**-12 - r**-6)


@pytest.mark.exhaustive(after=2)
@EACH_SOLVER
@pytest.mark.parametrize(("x0", "lowest"), [([0, 0.05, 1.5, 2.5], -3.0651), ([0, 0.05], -1)])
def test_overlapping_atoms_come_to_rest(solver, dtype, x0, lowest):
    result = drive(solver, atoms, np.array(x0, dtype))[0]
    assert result.success and result.fun == pytest.approx(lowest, abs=1e-4)


@pytest.mark.exhaustive(after=1)
@EACH_SOLVER
def test_a_second_call_gains_nothing(solver, dtype):
    cases = random_problems.draw_many(7, 120, dtype, size=9)

    @jax.jit
    def solve_all(cases):
        def solve(case):
            return jaxvm.minimize(random_problems.objective, case.x0, (case,), solver=solver).x

        return jax.lax.map(solve, cases)

    ends = np.asarray(solve_all(cases))
    both = np.asarray(solve_all(cases._replace(x0=ends))), ends, random_problems.each(cases)
    assert sum(map(random_problems.is_lower, *both)) <= len(ends) / 200


@pytest.mark.exhaustive(after=1)
@pytest.mark.parametrize("solver", [jaxvm.BFGS(), jaxvm.SelfScaledBroyden(), jaxvm.Davidon()])
def test_a_probe_that_meets_a_cliff_excuses_no_fall(solver):
    """A Gaussian likelihood from log σ in the hundreds falls steadily, beside a steep wall."""
    with jax.enable_x64(False):
        cases = random_problems.draw_many(7, 600, np.float32, ["gaussian"], size=9)

        def solve(case):
            result = jaxvm.minimize(random_problems.objective, case.x0, (case,), solver=solver)
            log_sigma = case.features[:, :3] @ ((result.x - case.origin) / case.units)[:3]
            return result.success, jnp.max(abs(result.jac)), jnp.exp(log_sigma.min())

        success, slope, sigma = jax.jit(lambda cases: jax.lax.map(solve, cases))(cases)
    # On that slope each point adds 1 to the derivative in log σ, and the others are smaller.
    steady = np.isclose(slope, 9 * random_problems.ROWS_PER_VARIABLE, 1e-2)
    # So they are, by chance, in a valley that is too narrow for float32, where a stall may succeed.
    assert not np.any(success & steady & (sigma > np.finfo(np.float32).eps ** 0.5))


def wall_and_bowl(x):
    return jnp.sum(jnp.exp(-20 * x) + (x - 1) ** 2)


@EACH_SOLVER
@pytest.mark.parametrize("start", [-4, -2, 1e4])
def test_the_first_value_plays_no_part(solver, dtype, start):
    result = drive(solver, wall_and_bowl, np.array([start, 3], dtype))[0]
    assert result.success
    np.testing.assert_allclose(result.x, 1, rtol=1e-5)


def test_a_well_on_the_ray_is_no_asymptote(dtype):
    def morse(x):
        decay = jnp.exp(6 * (1 - x[0]))
        return decay * (decay - 2) + (x[1] - 1) ** 2

    result = drive(jaxvm.LBFGS(), morse, np.array([200, 0], dtype))[0]
    assert result.success and result.fun == pytest.approx(-1)


@pytest.mark.exhaustive
def test_a_function_of_direction_alone_has_a_minimum(dtype):
    def rayleigh(x):
        unit = x / (jnp.linalg.norm(x) + 1e-30)
        return 1e3 + jnp.sum(jnp.array([-3, -2, -1], x.dtype) * unit**2)

    for x0 in np.random.default_rng(0).normal(size=(10, 3)).astype(dtype):
        assert drive(jaxvm.LBFGS(), rayleigh, x0)[0].success


@pytest.mark.exhaustive
def test_a_kink_on_a_bound_is_left_if_the_values_fall_inward(dtype):
    result = jaxvm.minimize(lambda x: -jnp.sqrt(x * x), dtype(0), bounds=(-1, 0))
    assert result.x == -1 or not result.success


@pytest.mark.exhaustive
@pytest.mark.parametrize("side", [32, pytest.param(128, marks=pytest.mark.exhaustive)])
def test_a_solve_in_float32_ends_soon_after_its_last_gain(side):
    """−Δu + 4u³ = s, in a sine basis that makes the Hessian nearly the identity."""
    t = np.arange(1, side + 1) / (side + 1)
    sines = np.sqrt(2 * t[0]) * np.sin(np.pi * np.outer(t, t / t[0]))
    waves = (2 - 2 * np.cos(np.pi * t)) / t[0] ** 2
    source = 200 * np.exp(-((t[:, None] - 0.3) ** 2 + (t - 0.5) ** 2) / 0.03)
    data = [each.astype(np.float32) for each in (sines, (waves[:, None] + waves) ** -0.5, source)]

    def energy(c):
        sines, weights, source = (each.astype(c.dtype) for each in data)
        u = sines @ (weights * c) @ sines
        return (c * c).sum() / 2 + (u**4 - source * u).sum()

    result, points, _ = drive(jaxvm.LBFGS(), energy, np.zeros((side, side), np.float32))
    exact = drive(jaxvm.LBFGS(), energy, np.zeros((side, side)))[0].x
    errors = np.linalg.norm(points - np.asarray(exact), axis=(1, 2))
    error = np.linalg.norm(np.asarray(result.x) - np.asarray(exact))
    assert status_of(result) in (Status.CONVERGED, Status.ROUNDING_LIMIT)
    assert error < 1e-6 * np.linalg.norm(exact)
    assert int(result.nfev) <= 1.25 * (np.argmax(errors <= 2 * error) + 1) + 10
