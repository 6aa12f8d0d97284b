"""The preset against VA35's specification and the run of Nocedal's Fortran."""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvm
from jaxvm import LBFGS, Status
from tests.problems import drive, rosenbrock, rosenbrock_start, status_of, with_gradient

TRACE = json.loads((Path(__file__).parents[2] / "data/lbfgs_reference_trace.json").read_text())
WEIGHTS = np.array([1.0, 10, 100, 1000])


def bowl(x):
    return jnp.sum(WEIGHTS * (jnp.cosh(x) - 1))


def inverse_diagonal(x):
    return 1 / (WEIGHTS * jnp.cosh(x))


def test_follows_the_fortran_at_every_evaluation():
    # The Fortran rounds the 50 equal pairs alike. Vector code may not, and the method amplifies the
    # difference to 1e-9 in x, so one pair is evaluated for all.
    alike = with_gradient(lambda x: 50 * rosenbrock(x[:2]), lambda g: jnp.tile(g[:2] / 50, 50))
    result, points, values = drive(LBFGS.va35(), alike, rosenbrock_start(100))
    np.testing.assert_allclose(points, np.tile(points[:, :2], 50), rtol=0, atol=1e-13)
    assert (result.nit, result.nfev) == (TRACE["iterations"], 46)
    np.testing.assert_allclose(values, TRACE["f_at_each_evaluation"], rtol=1e-6)


def test_worked_example_under_jit(dtype):
    solver = LBFGS.va35(eps=1e-5 if dtype == np.float64 else 1e-4)
    result = jax.jit(lambda x: jaxvm.minimize(rosenbrock, x, solver=solver))(
        rosenbrock_start(100, dtype)
    )
    assert status_of(result) == Status.CONVERGED and result.x.dtype == dtype
    assert np.linalg.norm(result.jac) < solver.eps * np.linalg.norm(result.x)
    if dtype == np.float64:
        assert (result.nit, result.nfev) == (35, 46)


def test_a_diagonal_is_asked_for_once_an_iteration_and_matches_a_function():
    solver, evaluate = LBFGS.va35(diagonal="ask"), jax.jit(jax.value_and_grad(bowl))
    state, asked_at, accepted = solver.init(np.ones(4)), [], []
    while not state.done:
        x = solver.ask(state)
        if state.needs_diagonal:
            with pytest.raises(ValueError, match="tell_diagonal"):
                solver.tell(state, *evaluate(x))
            asked_at.append(x)
            state = solver.tell_diagonal(state, inverse_diagonal(x))
        else:
            before, state = state.nit, solver.tell(state, *evaluate(x))
            accepted += [x] * int(state.nit > before or state.nfev == 1)
    result = solver.result(state)
    assert result.success and len(asked_at) == result.nit
    np.testing.assert_array_equal(asked_at, accepted[:-1])

    direct = jaxvm.minimize(bowl, np.ones(4), solver=LBFGS.va35(diagonal=inverse_diagonal))
    assert (direct.nit, direct.nfev) == (result.nit, result.nfev)
    np.testing.assert_allclose(direct.x, result.x, atol=1e-12)


def test_a_traced_tell_without_the_diagonal_ends_with_a_status():
    solver = LBFGS.va35(diagonal="ask")
    state = solver.tell(solver.init(np.ones(4)), 1.0, np.ones(4))
    state = jax.jit(solver.tell)(state, 0.5, np.ones(4))
    assert status_of(state) == Status.MISSING_DIAGONAL


def test_minimize_cannot_answer_for_the_diagonal():
    with pytest.raises(ValueError, match="ask"):
        jaxvm.minimize(bowl, np.ones(4), solver=LBFGS(diagonal="ask"))


def test_a_constant_diagonal_and_the_index_of_a_bad_element():
    def solve(diagonal):
        solver = LBFGS.va35(diagonal={"a": 1.0, "b": diagonal})
        return jaxvm.minimize(lambda p: p["a"] ** 2 + bowl(p["b"]), start, solver=solver)

    start = {"a": 1.0, "b": np.ones(4)}
    diagonals = np.array([1 / WEIGHTS, [1, 1, 0, -1], [1, np.nan, 1, 1]])
    results = jax.vmap(solve)(diagonals)
    assert results.status.tolist() == [Status.CONVERGED, Status.BAD_DIAGONAL, Status.BAD_DIAGONAL]
    assert results.bad_index.tolist() == [-1, 3, 2]
    assert "element 3, for x['b'][2]" in results.message[1]
    np.testing.assert_array_equal(results.x["b"][1], start["b"])


def test_a_diagonal_function_sees_the_current_values_of_its_closure():
    scale = [1.0]
    solver = LBFGS.va35(diagonal=lambda x: jnp.asarray(scale) * inverse_diagonal(x))
    assert jaxvm.minimize(bowl, np.ones(4), solver=solver).success
    scale[0] = -1.0
    assert status_of(jaxvm.minimize(bowl, np.ones(4), solver=solver)) == Status.BAD_DIAGONAL


def test_too_small_a_curvature_constant_is_reset():
    with pytest.warns(UserWarning, match="reset to 0.01"):
        assert LBFGS.va35(curvature=1e-5).curvature == 0.01
    assert jax.jit(lambda c: LBFGS.va35(curvature=c).curvature)(1e-5) == 0.01


@pytest.mark.parametrize(
    ("value", "slope", "x0", "expected"),
    [
        (lambda x: -x, lambda x: -1, 0, Status.SEARCH_TOO_LONG),
        (lambda x: -1e-15 * x, lambda x: -1e-15, 0, Status.SEARCH_STEP_TOO_LARGE),
        (lambda x: 1e15 * x, lambda x: -1e15, 0, Status.SEARCH_STEP_TOO_SMALL),
        (lambda x: -1e200 * x, lambda x: -1e200, 0, Status.SEARCH_UPHILL),
    ],
)
def test_a_failed_search_ends_at_the_best_point_with_its_cause(value, slope, x0, expected):
    solver, values = LBFGS.va35(eps=0.0), []
    state = solver.init(float(x0))
    while not state.done:
        x = float(solver.ask(state))
        values.append(value(x))
        state = solver.tell(state, values[-1], float(slope(x)))
    result = solver.result(state)
    assert status_of(result) == expected and not result.success
    assert result.fun == min(values) == value(float(result.x))
    assert len(values) <= 21
