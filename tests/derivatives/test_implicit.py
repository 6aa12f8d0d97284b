"""Derivatives through the minimum, against closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from jax.test_util import check_grads
from numpy.testing import assert_allclose, assert_array_equal

import jaxvm
from jaxvm.derivatives import linear
from jaxvm.derivatives.hessian import dense_hessian
from jaxvm.objective.tracing import trace_objective
from jaxvm.space.layout import Layout
from jaxvm.staging.program import equations
from tests.problems import quadratic, random_hessian

METHODS = pytest.mark.parametrize("method", ["dense", "cg"])

HESSIAN = random_hessian(np.random.default_rng(0), 4, 30)
CENTRE = np.array([1.0, -2.0, 3.0, 0.5])


def operations(function, *arguments):
    return {e.primitive.name for e in equations(jax.make_jaxpr(function)(*arguments).jaxpr)}


def test_ridge_regression(dtype):
    rng = np.random.default_rng(1)
    data, target = rng.normal(size=(12, 4)).astype(dtype), rng.normal(size=12).astype(dtype)

    def solve(penalty, target, method):
        def loss(w, penalty):  # The target is closed over, and the penalty is an argument.
            residual = data @ w - target
            return residual @ residual + penalty * (w @ w), {"residual": residual, "count": 12}

        options = {"has_aux": True, "derivative": jaxvm.Implicit(method)}
        result = jaxvm.minimize(loss, np.zeros(4, dtype), penalty, **options)
        return result.x, result.fun, result.aux["residual"]

    def exact(penalty, target):
        w = jnp.linalg.solve(data.T @ data + penalty * jnp.eye(4), data.T @ target)
        residual = data @ w - target
        return w, residual @ residual + penalty * (w @ w), residual

    at = (dtype(0.7), target)
    wanted = jax.jit(jax.jacfwd(exact, (0, 1)))(*at)
    for mode, method in [(jax.jacrev, "dense"), (jax.jacfwd, "cg")]:
        found = mode(lambda *a, method=method: solve(*a, method), (0, 1))(*at)
        for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(wanted), strict=True):
            assert a.dtype == dtype
            assert_allclose(a, b, atol=2e-3 if dtype is np.float32 else 1e-7)


@pytest.mark.exhaustive
@METHODS
def test_held_variables_follow_what_holds_them(method):
    """Variable 0 is on its upper bound, 1 on its lower bound, 2 is free and 3 is fixed."""
    solver = jaxvm.LBFGS(fixed=np.array([False, False, False, True]))

    def solve(x0, lower, upper):
        options = {"bounds": (lower, upper), "derivative": jaxvm.Implicit(method)}
        result = jaxvm.minimize(quadratic, x0, (HESSIAN, CENTRE), solver=solver, **options)
        return jnp.append(result.x, result.fun)

    def exact(x0, lower, upper):
        x = jnp.array([upper[0], lower[1], CENTRE[2], x0[3]])
        x = x.at[2].add(-HESSIAN[2] @ (x - CENTRE) / HESSIAN[2, 2])
        return jnp.append(x, quadratic(x, HESSIAN, CENTRE))

    at = (jnp.zeros(4), jnp.array([-9.0, 1, -np.inf, -9]), jnp.array([-2.0, 9, 9, np.inf]))
    assert_allclose(solve(*at), jax.jit(exact)(*at), atol=1e-7)
    found = jax.jacrev(solve, (0, 1, 2))(*at)
    assert_allclose(found, jax.jit(jax.jacfwd(exact, (0, 1, 2)))(*at), atol=1e-6)


@pytest.mark.exhaustive
def test_a_resumed_solve_keeps_the_derivatives_of_its_bounds():
    def solve(upper, centre, pause):
        problem = (quadratic, jnp.zeros(4), (HESSIAN, centre))
        first = jaxvm.minimize(*problem, bounds=(None, upper), solver=jaxvm.LBFGS(max_iter=pause))
        return first.x if pause is None else jaxvm.minimize(*problem, state=first.state).x

    whole, resumed = (jax.jacfwd(solve, (0, 1))(0.8, CENTRE, pause) for pause in (None, 1))
    assert np.any(whole[0] == 1)
    assert_allclose(resumed[0], whole[0], atol=1e-9)
    assert_allclose(resumed[1], whole[1], atol=1e-9)


@pytest.mark.exhaustive
def test_constrained_quadratic():
    """The second constraint is given twice, and the last variable is fixed."""

    def solve(centre, matrix, target, x0):
        twice = np.array([0, 1, 1])
        constraints, fixed = (matrix[twice], target[twice]), np.arange(4) == 3
        result = jaxvm.minimize(
            quadratic,
            x0,
            (HESSIAN, centre),
            solver=jaxvm.Davidon(constraints=constraints, fixed=fixed),
        )
        return result.fun + result.x @ CENTRE

    def exact(centre, matrix, target, x0):
        rows = jnp.vstack([matrix, jnp.eye(4)[3]])
        system = jnp.block([[HESSIAN, rows.T], [rows, jnp.zeros((3, 3))]])
        x = jnp.linalg.solve(system, jnp.hstack([HESSIAN @ centre, target, x0[3]]))[:4]
        return quadratic(x, HESSIAN, centre) + x @ CENTRE

    rng = np.random.default_rng(3)
    at, along = (tuple(rng.normal(size=s) for s in (4, (2, 4), 2, 4)) for _ in range(2))

    def derivatives(function):
        def gradient_and_more(at, along):
            first, second = jax.jvp(jax.grad(lambda a: function(*a)), (at,), (along,))
            return ravel_pytree((first, second))[0]

        return jax.jit(gradient_and_more)(at, along)

    assert_allclose(derivatives(solve), derivatives(exact), rtol=1e-6, atol=1e-6)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("solver", "method"), [(jaxvm.DavidonRankOne, "dense"), (jaxvm.SelfScaledBroyden, "cg")]
)
def test_constraints_that_stand_still(solver, method):
    """The projection onto a plane, with a variable that the objective does not mention."""

    def last(centre):
        plane = solver(constraints=lambda x: jnp.sum(x) - 1)
        options = {"solver": plane, "derivative": jaxvm.Implicit(method)}
        return jaxvm.minimize(lambda x: jnp.sum((x[:3] - centre) ** 2), CENTRE, **options).x[3]

    assert_allclose(jax.jit(jax.grad(last))(np.ones(3)), -np.ones(3), rtol=1e-9)


def curved(x, theta):
    value = jnp.sum(jnp.cosh(x - theta[0] * CENTRE)) + theta[1] * (x @ HESSIAN @ x) / 50
    return value, jnp.sin(x[0] * theta[1])


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("solver", "method"), [(jaxvm.BFGS(), "dense"), (jaxvm.LBFGS.va35(eps=1e-7), "cg")]
)
def test_second_order_against_finite_differences(solver, method):
    @jax.jit
    def solve(theta):
        options = {"solver": solver, "has_aux": True, "derivative": jaxvm.Implicit(method)}
        result = jaxvm.minimize(curved, jnp.zeros(4), theta, bounds=(-theta[1], None), **options)
        return result.x, result.fun, result.aux

    theta = jnp.array([0.9, 0.6])
    assert solve(theta)[0][1] == -0.6
    modes = ["fwd"] if method == "dense" else ["rev"]
    check_grads(solve, (theta,), 2, modes=modes, eps=1e-3, atol=1e-3, rtol=1e-3)


@pytest.mark.exhaustive
def test_the_value_needs_no_linear_solve_and_still_has_its_second_derivative():
    def conjugate(slope):  # of exp: s log s − s
        return -jaxvm.minimize(lambda x: jnp.exp(x) - slope * x, 0.0).fun

    first = jax.grad(jax.jit(conjugate))
    assert "cholesky" not in operations(first, 3.0)
    assert "cholesky" in operations(jax.grad(first), 3.0)
    found = jax.jit(lambda s: jax.jvp(jax.value_and_grad(first), (s,), (1.0,)))(3.0)
    assert_allclose(found, [[np.log(3), 1 / 3], [1 / 3, -1 / 9]], rtol=1e-7)


@pytest.mark.exhaustive
def test_scan_around_vmap_with_warm_starts():
    def logarithm(x0, y):
        return jaxvm.minimize(lambda x: jnp.exp(x) - y * x, x0).x

    def total(scale):
        def step(x, ys):
            x = jax.vmap(logarithm)(x, ys**scale)
            return x, x

        return jnp.sum(jax.lax.scan(step, jnp.zeros(3), ys)[1])

    ys = jnp.arange(1.5, 7).reshape(2, 3)
    assert_allclose(jax.jit(jax.grad(total))(1.3), np.sum(np.log(ys)), rtol=1e-7)


@pytest.mark.exhaustive
def test_a_solve_inside_an_objective():
    def outer(y, target):  # The inner minimum is at log y, so the outer one is at exp(target).
        return (jaxvm.minimize(lambda x: jnp.exp(x) - y * x, 0.0).x - target) ** 2

    def solve(target):
        return jaxvm.minimize(outer, 1.0, target, bounds=(0.1, None), solver=solver).x

    solver = jaxvm.LBFGS(gtol=1e-7)
    assert_allclose(jax.jit(jax.value_and_grad(solve))(0.5), np.exp(0.5), rtol=1e-5)


@pytest.mark.exhaustive
def test_large_complex_and_mixed_precision_leaves():
    weights = np.geomspace(1, 1e4, 1100)
    x0 = {"big": jnp.zeros(1100), "single": jnp.zeros(2, "float32"), "z": jnp.zeros(2, complex)}

    def objective(x, a, c):
        offset, single = x["z"] - c**2, x["single"].astype(float)
        big = jnp.sum(weights * x["big"] ** 2 / 2 - a * x["big"])
        return big + jnp.sum((single - a**2) ** 2) + jnp.sum(offset.real**2 + 3 * offset.imag**2)

    def loss(x):
        return jnp.sum(x["big"]) + jnp.sum(x["single"]).astype(float) + jnp.sum(abs(x["z"] - 1j))

    def exact(a, c):
        return loss({"big": a / weights, "single": jnp.full(2, a**2), "z": jnp.full(2, c**2)})

    found = jax.jit(jax.grad(lambda *a: loss(jaxvm.minimize(objective, x0, a).x), (0, 1)))
    at = (1.5, 0.5 - 2j)
    assert_allclose(found(*at), jax.jit(jax.grad(exact, (0, 1)))(*at), rtol=1e-3)


@jax.custom_vjp
def exponential(x):
    return jnp.exp(x)


exponential.defvjp(lambda x: (exponential(x),) * 2, lambda y, cotangent: (y * cotangent,))


@pytest.mark.exhaustive
def test_custom_vjp_in_reverse_mode():
    def objective(x, y):
        return exponential(x) - y * x

    def logarithm(y):
        return jaxvm.minimize(objective, 0.0, y).x

    assert_allclose(jax.value_and_grad(jax.grad(logarithm))(3.0), (1 / 3, -1 / 9), rtol=1e-7)
    program = trace_objective(objective, Layout.of(jnp.zeros(()), flat=True), 3.0, False)
    assert_allclose(dense_hessian(program, jnp.ones(())), [[np.e]])


@pytest.mark.exhaustive
def test_a_callback_has_only_the_derivative_of_its_value():
    def outside(x):
        return jax.pure_callback(np.exp, jax.ShapeDtypeStruct((), x.dtype), x)

    opaque = jax.custom_jvp(outside)
    opaque.defjvps(lambda tangent, _, x: outside(x) * tangent)

    def solve(y):
        return jaxvm.minimize(lambda x: opaque(x) - y * x, 0.0)

    assert_allclose(jax.grad(lambda y: solve(y).fun)(3.0), -np.log(3), rtol=1e-7)
    for mode in (jax.grad, jax.jacfwd, lambda f: jax.jit(jax.jacfwd(f))):
        with pytest.raises(TypeError, match="needs the second derivatives of fun"):
            mode(lambda y: solve(y).x)(3.0)


def test_second_derivatives_that_exist_are_not_blamed(monkeypatch):
    def broken(*_):
        raise ValueError("a fault in the linear solve")

    monkeypatch.setattr(linear, "solve", broken)
    with pytest.raises(TypeError, match="a fault in the linear solve") as caught:
        jax.make_jaxpr(jax.grad(lambda y: jaxvm.minimize(lambda x: (x - y) ** 2, 0.0).x))(3.0)
    assert "second derivatives" not in str(caught.value)


@pytest.mark.exhaustive
@pytest.mark.parametrize("spoiled_by", ["units", "a restart"])
def test_conjugate_gradients_mend_a_useless_metric(spoiled_by):
    rng, n = np.random.default_rng(3), 300
    data = rng.normal(size=(2 * n, n)) + 1
    units = 10 ** rng.uniform(-4, 4, n) if spoiled_by == "units" else np.ones(n)
    hessian, centre = data.T @ data * units * units[:, None], jnp.asarray(1 / units)
    # The solve starts at its minimum, and so learns nothing.
    state = jaxvm.minimize(quadratic, centre, (hessian, centre)).state
    if spoiled_by == "a restart":
        method = state.method.replace(h0=jnp.asarray(10 ** rng.uniform(-2, 2, n)))
        state = state.replace(method=method, progress=state.progress.replace(restarts=jnp.int32(1)))

    def total(centre):
        # With the exact diagonal they need about 60 iterations.
        options = {"state": state, "derivative": jaxvm.Implicit(max_iter=150)}
        return jaxvm.minimize(quadratic, 1 / units, (hessian, centre), **options).x @ units

    assert_allclose(jax.grad(total)(centre), units, rtol=1e-6)


def test_dense_hessian_in_several_batches():
    hessian = random_hessian(np.random.default_rng(2), 67, 10)
    x = {"a": jnp.ones(60), "b": jnp.ones(7)}

    def objective(x):
        return quadratic(jnp.append(x["a"], x["b"]), hessian, 0)

    program = trace_objective(objective, Layout.of(x, flat=False), (), False)
    assert_allclose(jax.jit(lambda x: dense_hessian(program, x))(x), hessian, atol=1e-12)


def test_a_plain_solve_traces_no_derivative():
    rules = []
    square = jax.custom_jvp(lambda x: x * x)

    @square.defjvp
    def rule(primals, tangents):
        rules.append(None)
        return square(*primals), 2 * primals[0] * tangents[0]

    found = operations(lambda centre: jaxvm.minimize(lambda x: square(x - centre), 0.0), 1.0)
    assert len(rules) == 1
    assert not found & {"cholesky", "custom_linear_solve", "custom_vmap_call"}


@pytest.mark.exhaustive
def test_new_numbers_compile_nothing(compilations):
    def first(centre, rtol):
        options = jaxvm.Implicit("cg", rtol=rtol)
        return jaxvm.minimize(quadratic, jnp.zeros(4), (HESSIAN, centre), derivative=options).x[0]

    jax.grad(first)(jnp.asarray(CENTRE), 1e-9)
    centre = jnp.asarray(CENTRE + 1)
    with compilations() as compiled:
        gradient = jax.grad(first)(centre, 1e-10)
    assert not compiled
    assert_array_equal(np.round(gradient, 7), [1, 0, 0, 0])


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"method": "lu"}, ValueError, "method must be"),
        ({"rtol": 0}, ValueError, "rtol must be between 0 and 1"),
        ({"rtol": "tight"}, TypeError, "rtol must be one number"),
        ({"max_iter": 0}, ValueError, "max_iter must be"),
        ({"best_effort": "yes"}, TypeError, "best_effort must be True or False"),
        ({"method": "dense", "rtol": 1e-3}, ValueError, "belong to conjugate gradients"),
    ],
)
def test_bad_options(options, error, words):
    with pytest.raises(error, match=words):
        jaxvm.Implicit(**options)


def test_derivative_must_be_options():
    with pytest.raises(TypeError, match=r"derivative must be a jaxvm\.Implicit"):
        jaxvm.minimize(jnp.cosh, 1.0, derivative="cg")


@pytest.mark.exhaustive
def test_grad_of_a_batch_whose_solves_take_different_branches(dtype):
    def objective(x, y):
        # The root is NaN where it is not taken.
        return (jax.lax.cond(x > 0, lambda: jnp.sqrt(x), lambda: 3 * x) - y) ** 2

    def total(ys):
        return jnp.sum(jax.vmap(lambda y: jaxvm.minimize(objective, y, (y,)).x)(ys))

    # The answers are y² and y / 3.
    assert_allclose(jax.jit(jax.grad(total))(np.array([2, -1], dtype)), [4, 1 / 3], rtol=1e-4)
