"""Every kind of trouble, for every solver with its default settings, in both precisions.

The objectives are evaluated outside the solver, so that each solver compiles once for them all.
"""

from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvm
from jaxvm import Status
from tests.marks import EACH_SOLVER
from tests.problems import drive, rosenbrock, status_of, with_gradient

pytestmark = EACH_SOLVER

DATA = np.random.default_rng(0).normal(0.3, 0.02, 40)


def bowl(x):
    return (x[0] - 1) ** 2 + 10 * (x[1] - 2) ** 2 + (x[0] - 1) * (x[1] - 2)


def likelihood(x):
    mean, variance = x
    return jnp.sum((DATA.astype(x.dtype) - mean) ** 2 / variance + jnp.log(variance)) / 2


def in_units(fun, *sizes):
    return lambda x: fun(x / jnp.asarray(sizes, x.dtype))


# The objective, the start and the minimum.
SOLVABLE = {
    "logarithms": (lambda x: jnp.sum(100 * x - jnp.log(x)), [5, 0.5], [0.01, 0.01]),
    "square roots": (lambda x: jnp.sum(10 * x - jnp.sqrt(x)), [0.5, 3], [0.0025, 0.0025]),
    "raw variance": (likelihood, [0, 1], [DATA.mean(), DATA.var()]),
    "infinite wall": (lambda x: jnp.where(x[0] > 1.1, jnp.inf, bowl(x)), [0.9, 2], [1, 2]),
    "huge gradient": (lambda x: 1e25 * bowl(x), [-3, 5], [1, 2]),
    "exponential": (lambda x: jnp.sum(jnp.cosh(x - 1)), [60, -30], [1, 1]),
    "far start": (bowl, [1e12, -3e11], [1, 2]),
    "far start, flat": (lambda x: jnp.sqrt(1 + bowl(x)), [1e6, -3e5], [1, 2]),
    "far minimum": (in_units(bowl, 1e9, 1e9), [0, 0], [1e9, 2e9]),
    "f times 1e12": (lambda x: 1e12 * rosenbrock(x), [-1.2, 1], [1, 1]),
    "f times 1e-12": (lambda x: 1e-12 * rosenbrock(x), [-1.2, 1], [1, 1]),
    "large constant": (lambda x: 1e6 + rosenbrock(x), [-1.2, 1], [1, 1]),
    "cancellation": (lambda x: (1e4 + bowl(x)) - 1e4, [-3, 5], [1, 2]),
    "large variables": (in_units(rosenbrock, 1e6, 1e6), [-1.2e6, 1e6], [1e6, 1e6]),
    "small variables": (in_units(rosenbrock, 1e-6, 1e-6), [-1.2e-6, 1e-6], [1e-6, 1e-6]),
    "mixed variables": (in_units(rosenbrock, 1e6, 1e-6), [-1.2e6, 1e-6], [1e6, 1e-6]),
    "mixed, from zero": (in_units(bowl, 1e6, 1e-6), [0, 0], [1e6, 2e-6]),
    "at the minimum": (lambda x: jnp.sum(jnp.exp(x) - 2 * x), [np.log(2)] * 2, [np.log(2)] * 2),
    "idle variable": (lambda x: (x[0] - 1) ** 2, [0, 7], [1, 7]),
}


def solve(solver, fun, x0, dtype):
    result, points, values = drive(solver, fun, np.array(x0, dtype))
    assert result.nfev == len(values) <= 3000
    assert not result.fun > values[0]
    if not result.success and np.isfinite(values[0]):
        assert result.fun == values[np.isfinite(values)].min() or np.isinf(points).any()
    return result


@pytest.mark.parametrize("name", SOLVABLE)
def test_finds_the_minimum(solver, dtype, name):
    fun, x0, minimum = SOLVABLE[name]
    result = solve(solver, fun, x0, dtype)
    assert result.success, result.message
    np.testing.assert_allclose(result.x, minimum, rtol=1e-3 if dtype == np.float32 else 1e-7)


@pytest.mark.parametrize("power", [2, 4])
def test_stops_at_a_minimum_that_gives_no_scale(solver, dtype, power):
    result = solve(solver, lambda x: x[0] ** power + 3 * x[1] ** power, [1, -2], dtype)
    assert result.success and result.nfev < 1000 and abs(result.x).max() < 1e-4


HOPELESS = {
    "uphill gradient": (with_gradient(bowl, lambda g: -g), [-3, 5], Status.GRADIENT_MISMATCH),
    "shifted gradient": (with_gradient(bowl, lambda g: g + 1), [-3, 5], Status.GRADIENT_MISMATCH),
    "gradient stops short": (
        with_gradient(bowl, lambda g: g - 1),
        [5, 5],
        Status.GRADIENT_MISMATCH,
    ),
    "gradient vanishes at zero": (
        with_gradient(lambda x: jnp.sum((x - 1) ** 2), lambda g: g + 2),
        [-3, -2],
        Status.GRADIENT_MISMATCH,
    ),
    "missing component": (
        with_gradient(bowl, lambda g: g.at[0].set(0)),
        [-3, 5],
        Status.GRADIENT_MISMATCH,
    ),
    "plane": (lambda x: x[0] + 2 * x[1], [0, 0], Status.UNBOUNDED),
    "trough": (lambda x: x[0] + x[1] ** 2, [0, 1], Status.UNBOUNDED),
    "inflection": (lambda x: x[0] ** 3, [1, 0], Status.UNBOUNDED),
    "dome": (lambda x: -(x @ x), [1, 1], Status.UNBOUNDED),
    "slow fall": (lambda x: -jnp.sum(jnp.log(x)), [1, 2], Status.UNBOUNDED),
    "exponential fall": (lambda x: -jnp.sum(jnp.exp(x)), [0, 1], Status.UNBOUNDED),
    "edge of the domain": (lambda x: jnp.sum(x + (x - 1) ** 1.5), [2, 3], Status.NONFINITE_NEARBY),
    "NaN value": (lambda x: jnp.sum(jnp.log(x)), [-1, 1], Status.NONFINITE_START),
    "NaN gradient": (jnp.linalg.norm, [0, 0], Status.NONFINITE_START),
    "NaN start": (lambda x: x[0] ** 2, [1, np.nan], Status.NONFINITE_START),
}


@pytest.mark.parametrize("name", HOPELESS)
def test_fails_and_names_the_cause(solver, dtype, name):
    fun, x0, expected = HOPELESS[name]
    result = solve(solver, fun, x0, dtype)
    assert not result.success and status_of(result) == expected


KINKED = {
    "abs": (lambda x: abs(x[0] - 0.3) + 2 * abs(x[1] + 0.7), 0),
    "lasso": (lambda x: bowl(x) + 5 * abs(x[0]), 0.975),
    "ridge": (lambda x: 10 * abs(x[0] - x[1]) + (x[0] + x[1] - 1) ** 2, 0),
    "hinge": (lambda x: jnp.sum(jax.nn.relu(1 - x) + 0.1 * x**2), 0.2),
}


@pytest.mark.parametrize("name", KINKED)
def test_ends_in_good_time_at_a_kink(solver, dtype, name):
    fun, lowest = KINKED[name]
    result = solve(solver, fun, [-3, 5], dtype)
    assert result.fun - lowest < 1e-3 or not result.success
    assert result.success or status_of(result) in (Status.NOT_SMOOTH, Status.NO_PROGRESS)
    if isinstance(solver, jaxvm.LBFGS | jaxvm.BFGS):
        assert result.fun - lowest < 1e-3


@pytest.mark.parametrize("square", [2, 3, 5, 7])
def test_a_zero_residual_may_round_differently_each_time(solver, dtype, square):
    # XLA may compute f once with a fused multiply-add and once without. Near zero, they share no
    # digit, and the lower one must not pass for a better point.
    state, seen = solver.init(np.array([3, 3], dtype)), set()
    while not state.done:
        x = np.asarray(solver.ask(state))
        fused = np.array([Fraction(float(entry)) ** 2 - square for entry in x], dtype)
        residual = x * x - square
        value = (max if x.tobytes() in seen else min)(fused @ fused, residual @ residual)
        seen.add(x.tobytes())
        state = solver.tell(state, value, 4 * x * residual)
    result = solver.result(state)
    assert result.success
    np.testing.assert_allclose(result.x, np.sqrt(square), rtol=np.finfo(dtype).eps ** 0.8)


def test_a_zero_gradient_at_the_start_has_its_own_status(solver, dtype):
    result = solve(solver, lambda x: jnp.sum(jnp.round(x) ** 2), [3.2, 1], dtype)
    assert result.success and status_of(result) == Status.ZERO_GRADIENT and result.nfev == 1
    assert "round" in result.message and "stop_gradient" in result.message


@pytest.mark.exhaustive(after=1)
def test_one_wrong_sign_is_found_though_the_probes_reach_their_widest(solver, dtype):
    rng = np.random.default_rng(2)
    rows, y = rng.normal(size=(60, 5)).astype(dtype), (rng.random(60) < 0.5).astype(dtype)
    fun = with_gradient(
        lambda w: jnp.sum(jnp.logaddexp(0, rows @ w) - y * (rows @ w)) + w @ w,
        lambda g: g.at[1].multiply(-1),
    )
    for x0 in rng.normal(size=(4, 5)).astype(dtype):
        assert status_of(drive(solver, fun, x0)[0]) == Status.GRADIENT_MISMATCH
