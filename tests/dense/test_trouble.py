"""Every kind of trouble, with default settings, in both precisions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxvm
from jaxvm import Status
from tests.dense.zoo import SOLVERS, N, solve
from tests.problems import random_hessian, status_of

START = np.array([0.2, 3.0, 0.05, 6.0])
SMOOTH = ("bowl", "valley", "likelihood", "logarithm", "root", "cosh", "fenced")

pytestmark = pytest.mark.parametrize("solver_type", SOLVERS)


def check_minimum(solver_type, dtype, shape, start=START, most=1000, **changes):
    result, z, first = solve(solver_type, dtype, shape, start, **changes)
    assert result.success and result.nfev <= most and result.fun <= first, (shape, changes, result)
    assert_allclose(z, 1, atol=np.finfo(dtype).eps ** 0.4, err_msg=f"{shape}, {changes}")


def test_nan_one_step_away(solver_type, dtype):
    for shape in ("likelihood", "logarithm", "root", "fenced"):
        check_minimum(solver_type, dtype, shape, most=200)
        check_minimum(solver_type, dtype, shape, most=200, units=1e-3)


def test_a_gradient_whose_square_overflows(solver_type, dtype):
    check_minimum(solver_type, dtype, "bowl", scale=1e25)
    check_minimum(solver_type, dtype, "cosh", start=np.array([60.0, -50, 3, 0]))


def test_a_distant_start(solver_type, dtype):
    check_minimum(solver_type, dtype, "bowl", start=START * 1e12)
    check_minimum(solver_type, dtype, "logarithm", start=START * 1e4, most=3000)


@pytest.mark.parametrize(
    "changes",
    [
        {"scale": 1e12},
        {"scale": 1e-12},
        {"offset": 1e4},
        {"units": 1e6},
        {"units": 1e-6},
        {"units": np.array([1e-3, 1e3, 1, 1e2])},
    ],
    ids=str,
)
def test_scales_and_offsets(solver_type, dtype, changes):
    for shape in ("bowl", "likelihood", "cosh"):
        check_minimum(solver_type, dtype, shape, **changes)
    check_minimum(solver_type, dtype, "valley", np.array([-1.2, 1, 2, 2]), **changes)


def test_what_has_no_minimum_is_never_a_success(solver_type, dtype):
    for shape, status in [
        ("slope", Status.UNBOUNDED),
        ("dome", Status.UNBOUNDED),
        ("reversed", Status.GRADIENT_MISMATCH),
        ("shifted", Status.GRADIENT_MISMATCH),
    ]:
        result, _, first = solve(solver_type, dtype, shape, START)
        assert (shape, status_of(result)) == (shape, status)
        assert result.fun <= first and result.nfev < 5000
    result, z, _ = solve(solver_type, dtype, "logarithm", -START)
    assert (status_of(result), result.nfev) == (Status.NONFINITE_START, 1)
    assert_allclose(z, -START, rtol=1e-6)


def test_a_kink_ends_in_good_time_at_the_best_point(solver_type, dtype):
    for shape in ("abs", "relu"):
        result, z, _ = solve(solver_type, dtype, shape, START)
        assert status_of(result) == Status.NOT_SMOOTH and result.nfev < 3000
        assert_allclose(z, 1, atol=0.01)


def test_random_problems_end_no_worse_and_with_no_false_success(solver_type, dtype):
    rng, solved = np.random.default_rng(0), 0
    for _ in range(200):
        shape = rng.choice(SMOOTH)
        result, z, first = solve(
            solver_type,
            dtype,
            shape,
            rng.uniform(0.1, 1.25, N) if shape == "fenced" else 10 ** rng.uniform(-1, 0.4, N),
            hessian=random_hessian(rng, N, 10 ** rng.uniform(0, 3)),
            units=10 ** (rng.uniform(-6, 6) + rng.uniform(-1, 1, N)),
            scale=10 ** rng.uniform(-12, 12),
            offset=rng.choice([0, 1e3]),
        )
        assert result.fun <= first and result.nfev < 5000
        assert not result.success or np.max(abs(z - 1)) < np.finfo(dtype).eps ** 0.25
        solved += bool(result.success)
    assert solved >= 195


def test_the_default_rule_gets_many_digits(solver_type, dtype):
    eps = np.finfo(dtype).eps
    for shape in ("bowl", "likelihood", "cosh"):
        _, z, _ = solve(solver_type, dtype, shape, START, offset=10)
        assert_allclose(z, 1, rtol=8 * eps if solver_type is jaxvm.Davidon else 10 * eps**0.7)
