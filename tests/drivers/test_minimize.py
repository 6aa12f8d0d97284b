"""What users bring to `minimize`, and what they get back."""

import concurrent.futures

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxvm
from jaxvm import LBFGS, Status
from jaxvm.machine.state import STARTING
from tests.problems import drive, rosenbrock, rosenbrock_start, status_of


def test_any_pytree_keeps_its_structure_and_dtypes():
    target = 2 - 3j

    def fun(p):
        leaves = [p["int"], p["float"], p["single"], p["wide"], p["empty"]]
        real = sum(jnp.sum((leaf.astype(float) - 1.5) ** 2) for leaf in leaves)
        return real + jnp.sum(abs(p["complex"] - target) ** 2)

    x0 = {
        "int": np.arange(3),
        "float": 0.25,
        "single": jnp.zeros((2, 2), "float32"),
        "complex": np.zeros(2, complex),
        "wide": np.zeros((50, 30)),
        "empty": np.zeros(0),
        "nothing": None,
    }
    result = jaxvm.minimize(fun, x0)
    assert result.success and jax.tree.structure(result.x) == jax.tree.structure(x0)
    dtypes = {name: str(leaf.dtype) for name, leaf in result.x.items() if leaf is not None}
    assert dtypes == dict.fromkeys(dtypes, "float64") | {
        "single": "float32",
        "complex": "complex128",
    }
    for name in dtypes:
        np.testing.assert_allclose(result.x[name], target if name == "complex" else 1.5, rtol=1e-5)
    assert result.hess_inv.shape == (1512, 1512)


def test_a_complex_gradient_follows_jax():
    def fun(z):
        return abs(z - 1j) ** 4

    result = jaxvm.minimize(fun, 2 + 3j, solver=LBFGS(max_iter=1))
    np.testing.assert_allclose(result.jac, jax.grad(fun)(result.x))


@pytest.mark.exhaustive
def test_bfloat16_parameters_reach_their_nearest_values():
    def fun(x):
        return jnp.sum(jnp.float32([1, 30]) * (x.astype("float32") - 0.3) ** 2)

    result = jaxvm.minimize(fun, jnp.full(2, 5, "bfloat16"))
    assert result.success and result.x.dtype == jnp.bfloat16 and result.fun == fun(result.x)
    np.testing.assert_allclose(result.x.astype(float), 0.3, rtol=0.02)


@pytest.mark.exhaustive
def test_fun_jac_and_aux_belong_to_x_wherever_the_solve_stops():
    def fun(x):
        return rosenbrock(x), {"twice": 2 * x}

    def solve(limit):
        return jaxvm.minimize(fun, rosenbrock_start(2), solver=LBFGS(max_evals=limit), has_aux=True)

    limits = np.arange(1, 30)
    results = jax.jit(jax.vmap(solve))(limits)
    values, gradients = jax.vmap(jax.value_and_grad(rosenbrock))(results.x)
    np.testing.assert_array_equal(results.nfev, limits)
    assert np.all(results.status == Status.MAX_EVALS) and np.all(np.diff(results.fun) <= 0)
    np.testing.assert_allclose(results.fun, values, rtol=1e-12)
    np.testing.assert_allclose(results.jac, gradients, rtol=1e-10)
    np.testing.assert_array_equal(results.aux["twice"], 2 * results.x)


@pytest.mark.exhaustive
def test_closures_are_never_stale_and_new_numbers_compile_nothing(compilations):
    held, traces = {"centre": jnp.zeros(2), "power": 2}, []

    def fun(x, shift, name, count):
        traces.append(name)
        aux = jax.lax.fori_loop(0, 3, lambda _, total: total + x, x)
        return jnp.sum((x[:count] - held["centre"] - shift) ** held["power"]), aux

    def solve(shift, **settings):
        return jaxvm.minimize(
            fun, np.ones(2), (shift, "text", 2), solver=LBFGS(**settings), has_aux=True
        )

    np.testing.assert_allclose(solve(0.5, gtol=1e-9).x, 0.5)
    held["centre"] = jnp.array([3.0, 4.0])
    with compilations() as compiled:
        result = solve(1.0, gtol=1e-7, max_iter=50, curvature=0.5)
    assert not compiled and traces == ["text"] * 2
    np.testing.assert_allclose(result.x, [4, 5])
    held["power"] = 3
    assert not solve(9.0, gtol=1e-7).success


def test_an_objective_outside_jax_in_several_threads():
    solver = LBFGS()

    def solve(centre):
        state = solver.init(np.zeros(2))
        while not state.done:
            offset = np.asarray(solver.ask(state)) - centre
            state = solver.tell(state, float(np.sum(np.cosh(offset))), list(np.sinh(offset)))
        return solver.result(state).x

    centres = np.arange(8.0).reshape(4, 2) + 1
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        np.testing.assert_allclose(list(pool.map(solve, centres)), centres, atol=1e-9)


def test_failed_evaluations_at_any_point_are_survived():
    solver, evaluate = LBFGS(), jax.jit(jax.value_and_grad(lambda x: jnp.sum(abs(x - 0.3))))
    state = solver.init(np.zeros(2))
    while not state.done:
        restarting = state.nfev > 0 and state.phase == STARTING
        told = (np.nan, None) if restarting or state.nfev == 3 else evaluate(solver.ask(state))
        state = solver.tell(state, *told)
    assert status_of(state) == Status.NOT_SMOOTH and solver.result(state).fun < 1e-9


def test_pandas_columns_serve_as_start_and_argument():
    x0, centre = pd.Series([0, 0], dtype="Float64"), pd.Series([1.0, 2.0])
    np.testing.assert_allclose(
        jaxvm.minimize(lambda x, c: jnp.sum((x - c) ** 2), x0, centre).x, centre
    )


@pytest.mark.exhaustive
def test_a_state_keeps_its_constraints_and_refuses_others():
    def solve(centre, state, **settings):
        solver = jaxvm.BFGS(**settings)
        return jaxvm.minimize(lambda x: jnp.sum((x - centre) ** 2), x0, solver=solver, state=state)

    x0, row = np.zeros(2), np.ones((1, 2))
    state = jaxvm.BFGS(constraints=(row, [1.0])).init(x0)
    np.testing.assert_allclose(jax.jacfwd(lambda c: solve(c, state).x)(x0), np.eye(2) - 0.5)
    assert solve(x0 + 1, state, constraints=(2 * row, [2.0])).success
    for other in [(row, [2.0]), (np.array([[2.0, 0]]), [1.0])]:
        with pytest.raises(ValueError, match="constraints differ"):
            solve(x0, state, constraints=other)


def test_the_state_never_changes_form_and_rests_when_done():
    solver = LBFGS()
    result, points, _ = drive(solver, rosenbrock, rosenbrock_start(2))
    first, last = solver.init(rosenbrock_start(2)), result.state
    assert jax.tree.map(jax.typeof, jax.tree.leaves(first)) == jax.tree.map(
        jax.typeof, jax.tree.leaves(last)
    )
    assert status_of(solver.result(first)) == Status.RUNNING and result.nfev == len(points)
    jax.tree.map(np.testing.assert_array_equal, solver.tell(last, -1.0, np.ones(2)), last)
    np.testing.assert_array_equal(solver.ask(last), result.x)


def test_tell_uses_the_point_that_was_really_evaluated():
    solver, evaluate = LBFGS(gtol=1e-3), jax.jit(jax.value_and_grad(rosenbrock))
    state = solver.init(rosenbrock_start(2))
    while not state.done:
        x = np.round(solver.ask(state), 7)
        state = solver.tell(state, *evaluate(x), x=x)
    result = solver.result(state)
    assert result.success and np.all(result.x == np.round(np.asarray(result.x), 7))


@pytest.mark.exhaustive
def test_a_tolerance_that_rounding_forbids_has_its_own_status():
    result = jaxvm.minimize(lambda x: (x * x - 2) ** 2, 3.0, solver=LBFGS(gtol=0))
    assert result.success and status_of(result) == Status.ROUNDING_LIMIT
    assert result.x == pytest.approx(np.sqrt(2), rel=1e-15)
    assert "ROUNDING_LIMIT" in repr(result) and "rounding" in result.message


def test_every_status_has_a_message():
    assert len({status.message for status in Status}) == len(Status)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: jaxvm.minimize(lambda x: x, np.ones(3)), ValueError, r"scalar.*shape \(3,\)"),
        (lambda: jaxvm.minimize(lambda x: (x, x), 1.0), TypeError, "has_aux=True"),
        (lambda: jaxvm.minimize(lambda x: None, 1.0), TypeError, "NoneType"),
        (lambda: jaxvm.minimize(jnp.sum, 1j), TypeError, "complex"),
        (lambda: jaxvm.minimize(jnp.sum, 1.0, has_aux=True), TypeError, "pair"),
        (lambda: jaxvm.minimize(lambda x: x**2, [1, 2]), TypeError, "pass an array"),
        (lambda: jaxvm.minimize(np.cos, 1.0), TypeError, "solver.ask"),
        (lambda: jaxvm.minimize(np.ones(2), jnp.sum), TypeError, "function comes first"),
        (lambda: jaxvm.minimize(lambda x: x, 1.0, LBFGS()), TypeError, "solver=jaxvm"),
        (lambda: jaxvm.minimize(jnp.sum, 1.0, method="BFGS"), TypeError, "solver=jaxvm.BFGS"),
        (lambda: jaxvm.minimize(jnp.sum, 1.0, bonds=(0, 1)), TypeError, "Did you mean bounds"),
        (lambda: jaxvm.multistart(jnp.sum, np.ones(2), tol=1), TypeError, r"LBFGS\(gtol"),
        (lambda: LBFGS(constraints=jnp.sum), TypeError, "LBFGS has no .* dense solver"),
        (lambda: jaxvm.Davidon(gtol=1), TypeError, r"Davidon\(eps"),
        (lambda: jaxvm.BFGS(xyz=1), TypeError, "It takes constraints, curvature"),
        (lambda: LBFGS(memory=jnp.zeros(2)), TypeError, "memory must be a positive"),
        (lambda: jaxvm.minimize(jnp.sum, {"a": "one"}), TypeError, r"x0\['a'\]"),
        (lambda: jaxvm.minimize(jnp.sum, np.zeros(0)), ValueError, "no numbers"),
        (lambda: jaxvm.minimize(jnp.sum, 1.0, solver=jaxvm.BFGS), TypeError, r"jaxvm.BFGS\(\)"),
        (lambda: jaxvm.minimize(jnp.sum, 1.0, solver="L-BFGS-B"), TypeError, r"jaxvm.LBFGS\(\)"),
        (lambda: LBFGS(memory=0), ValueError, "memory must be a positive"),
        (lambda: LBFGS(memory=2.5), TypeError, "memory must be a positive"),
        (lambda: LBFGS(gtol=-1), ValueError, "gtol"),
        (lambda: LBFGS(gtol="tight"), TypeError, "gtol"),
        (lambda: LBFGS(curvature=1), ValueError, "curvature"),
        (lambda: LBFGS(max_evals=0), ValueError, "max_evals"),
        (lambda: LBFGS(fixed=[0, 2]), TypeError, "booleans"),
        (lambda: LBFGS(diagonal="auto"), ValueError, "diagonal"),
        (lambda: LBFGS(diagonal=np.ones(2)).init(np.ones(3)), ValueError, "diagonal has shape"),
        (lambda: LBFGS().tell(LBFGS().init(np.ones(2)), 1.0, np.ones(3)), ValueError, "grad must"),
        (lambda: LBFGS(3).ask(LBFGS().init(np.ones(2))), ValueError, "memory=3"),
        (lambda: LBFGS.va35().ask(LBFGS(5).init(np.ones(2))), ValueError, "is LBFGS.va35"),
        (lambda: LBFGS(fixed={"a"}), TypeError, "booleans"),
        (lambda: jaxvm.minimize(lambda x: (x, "note"), 1.0, has_aux=True), TypeError, "aux must"),
        (lambda: jaxvm.multistart(jnp.sum, [np.ones(2)] * 3), ValueError, "np.stack"),
        (lambda: setattr(LBFGS(), "gtol", 1), AttributeError, "immutable"),
    ],
)
def test_bad_input_is_explained(call, error, message):
    with pytest.raises(error, match=message):
        call()
