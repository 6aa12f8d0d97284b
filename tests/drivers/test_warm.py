"""Warm starts, and a `state` whose objective has changed."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxvm
from tests.problems import SOLVERS, quadratic, random_hessian, rosenbrock, status_of

N, STEPS = 8, 10
RNG = np.random.default_rng(0)
HESSIAN, OTHER = (random_hessian(RNG, N, 1e4) for _ in range(2))
CENTRES = RNG.normal(size=N) + np.sin(np.outer(np.arange(STEPS) / 20, RNG.normal(size=N)))
X0 = np.zeros(N)


def bowl(x, hessian, centre):
    return quadratic(x, hessian, centre) + jnp.sum(jnp.cosh((x - centre) / 4))


@functools.partial(jax.jit, static_argnums=0)
def solve(kind, x0, hessian, centre, earlier):
    return jaxvm.minimize(bowl, x0, (hessian, centre), solver=kind(), warm_start=earlier)


def track(kind, dtype, warm):
    x = X0.astype(dtype)
    state, counts = kind().init(x), []
    for k, centre in enumerate(CENTRES.astype(dtype)):
        result = solve(kind, x, (HESSIAN * (1 + k / 100)).astype(dtype), centre, state)
        assert result.success
        assert_allclose(result.x, centre, atol=np.finfo(dtype).eps ** 0.5)
        x, state = result.x, result.state if warm else state
        counts.append(int(result.nfev))
    return result, np.mean(counts[1:])


CASES = pytest.mark.parametrize(
    ("kind", "precision"),
    [
        (jaxvm.LBFGS, np.float32),
        *(pytest.param(type(s), np.float64, marks=pytest.mark.exhaustive) for s in SOLVERS[1::2]),
    ],
)


@CASES
def test_a_moving_minimum_takes_under_half_the_evaluations(kind, precision):
    (_, cold), (last, warm) = (track(kind, precision, each) for each in (False, True))
    assert warm < cold / 2
    if last.log_det is not None:
        assert last.log_det == pytest.approx(np.linalg.slogdet(last.hess_inv)[1], abs=1e-6)


@CASES
def test_a_useless_metric_costs_a_few_evaluations(kind, precision):
    x0, centre = X0.astype(precision), CENTRES[0].astype(precision)
    start = functools.partial(solve, kind, x0)
    fresh, easy = kind().init(x0), np.eye(N, dtype=precision)
    cold = start(easy, centre, fresh)
    for hessian in (OTHER, 1e8 * OTHER, 1e8 * np.eye(N), -np.eye(N) * 1e9, np.nan * OTHER):
        earlier = start(hessian.astype(precision), -centre, fresh).state
        warm = start(easy, centre, earlier)
        assert warm.success and warm.nfev <= cold.nfev + 10
        assert_allclose(warm.x, centre, atol=1e-4)


@CASES
def test_what_was_learned_outlasts_a_standstill_and_a_failed_step(kind, precision):
    result, usual = track(kind, precision, warm=True)
    x, hessian = result.x, (1.1 * HESSIAN).astype(precision)
    for centre in (x, x, np.nan * x):
        result = solve(kind, x, hessian, centre, result.state)
    assert status_of(result) == jaxvm.Status.NONFINITE_START
    result = solve(kind, x, hessian, CENTRES[-2].astype(precision), result.state)
    assert int(result.nfev) < 1.5 * usual


@pytest.mark.exhaustive
@pytest.mark.parametrize("solver", [jaxvm.LBFGS(), jaxvm.BFGS()], ids=["LBFGS", "BFGS"])
def test_a_scan_with_moving_bounds_has_the_derivatives_of_its_answers(solver):
    weights, times = np.geomspace(1, 1e3, 3), np.arange(1.0, 6)

    def fun(p, target):
        return jnp.sum(weights * (p["u"] - target) ** 2) + (p["v"] - p["u"][0]) ** 2

    def total(rate):
        def step(carry, t):
            bounds = None, {"u": jnp.array([5, 1.1 + t / 10, 5])}
            found = jaxvm.minimize(
                fun, carry[0], (rate * t,), solver=solver, bounds=bounds, warm_start=carry[1]
            )
            return (found.x, found.state), found.x["u"][1] + found.x["v"]

        x0 = {"u": jnp.zeros(3), "v": jnp.zeros(())}
        (_, state), sums = jax.lax.scan(step, (x0, solver.init(x0)), times)
        return sums.sum(), state.status

    rates = np.array([0.5, 0.1])
    (values, status), slopes = jax.jit(jax.vmap(jax.value_and_grad(total, has_aux=True)))(rates)
    targets, limits = np.outer(rates, times), 1.1 + times / 10
    assert_allclose(values, (targets + np.minimum(targets, limits)).sum(1), 1e-8)
    assert_allclose(slopes, (times * (1 + (targets < limits))).sum(1), 1e-6)
    # The carry has no room for the bounds, and so refuses to be resumed.
    assert_array_equal(status, jaxvm.Status.BAD_BOUNDS)


@pytest.mark.exhaustive
def test_a_metric_is_carried_to_another_region():
    @jax.jit
    def within(fixed, row, upper, earlier):
        solver = jaxvm.BFGS(fixed=fixed, constraints=(row[None], np.ones(1)))
        args, bounds = (HESSIAN, CENTRES[0]), (None, upper)
        earlier = solver.init(X0, bounds=bounds) if earlier is None else earlier
        return jaxvm.minimize(quadratic, X0, args, solver=solver, bounds=bounds, warm_start=earlier)

    rng = np.random.default_rng(1)
    regions = [(np.arange(N) == k, rng.normal(size=N), rng.uniform(0.3, 1, N)) for k in range(6)]
    solver = jaxvm.BFGS(fixed=regions[0][0], constraints=(regions[0][1][None], np.ones(1)))
    state = fresh = solver.init(X0, bounds=(None, regions[0][2]))
    for region in regions:
        cold, warm = within(*region, fresh), within(*region, state)
        assert warm.success and warm.nfev <= cold.nfev + 10
        assert_allclose(warm.x, cold.x, atol=1e-7)
        state = warm.state


@pytest.mark.exhaustive
def test_a_tolerance_in_the_metric_waits_until_that_is_tried():
    solver = jaxvm.DavidonRankOne(eps=1e-6)
    run = jax.jit(functools.partial(jaxvm.minimize, quadratic, X0, solver=solver))
    stiff = run((1e12 * np.eye(N), CENTRES[0]), warm_start=solver.init(X0))
    soft = run((np.eye(N), -CENTRES[0]), warm_start=stiff.state)
    assert soft.success and soft.fun < 1e-5


@pytest.mark.exhaustive
def test_a_fit_starts_warm():
    def run(x0, centre, earlier):
        return jaxvm.fit(quadratic, x0, (HESSIAN, centre), errordef=0.5, warm_start=earlier)

    first = run(X0, CENTRES[0], jaxvm.BFGS().init(X0))
    later = [run(first.x, centre, first.state) for centre in CENTRES[1:]]
    # Where f tends to zero, rounding decides the last ten evaluations of any one fit.
    assert 2 * np.mean([fit.nfev for fit in later]) < int(first.nfev)
    for fit, centre in zip(later, CENTRES[1:], strict=True):
        assert fit.valid
        assert_allclose(fit.x, centre, atol=1e-9)
        assert_allclose(fit.covariance, np.linalg.inv(HESSIAN), atol=1e-10)


def test_a_state_of_another_objective_is_a_warm_start():
    def fun(x, centre, offset):
        return jnp.sum(np.array([1, 1e6]) * jnp.cosh(x - centre)) + offset

    def again(earlier, centre, offset=0.0):
        return jaxvm.minimize(fun, earlier.x, (np.array(centre), offset), state=earlier.state)

    solver = jaxvm.LBFGS()
    first = again(solver.result(solver.init(np.zeros(2))), [1.0, 1.0])
    same = again(first, [1.0, 1.0])
    jax.tree.map(assert_array_equal, same, first)
    for centre, offset in [([3.0, 3.0], 0.0), ([1 + 1e-8, 1.0], 0.0), ([1.0, 1.0], 0.01)]:
        moved = again(first, centre, offset)
        assert moved.success and moved.fun == pytest.approx(1e6 + 1 + offset, abs=1e-8)
        assert_allclose(moved.x, centre, atol=1e-10)
    failed = again(first, [np.nan, 1.0])
    assert not failed.success and again(failed, [2.0, 1.0]).success


def test_the_rounding_of_another_program_is_no_change_of_the_objective():
    hessian, centre = random_hessian(np.random.default_rng(2), 2, 1e6), np.array([0.0, 3.0])

    def fun(x):
        return x @ hessian @ x / 2 - x @ (hessian @ centre)

    solver = jaxvm.LBFGS()
    state = solver.init(np.ones(2))
    while not state.done:
        x = np.asarray(solver.ask(state))
        value = (x - centre) @ hessian @ (x - centre) / 2 - centre @ hessian @ centre / 2
        state = solver.tell(state, value, hessian @ (x - centre))
        resumed = jaxvm.minimize(fun, np.ones(2), solver=jaxvm.LBFGS(max_evals=1), state=state)
        assert resumed.nfev == state.nfev and resumed.fun == solver.result(state).fun


def test_a_warm_start_of_the_wrong_kind_is_refused():
    x0, state = np.zeros(2), jaxvm.LBFGS().init(np.zeros(2))
    for error, words, options in [
        (
            TypeError,
            r"warm_start must be .* Pass result\.state",
            {"warm_start": jaxvm.LBFGS().result(state)},
        ),
        (ValueError, "warm_start belongs to LBFGS", {"solver": jaxvm.BFGS()}),
        (ValueError, "warm_start has a memory of 10", {"solver": jaxvm.LBFGS(3)}),
        (ValueError, r"warm_start is for parameters like float64\[2\]", {"x0": np.zeros(4)}),
        (ValueError, "both given", {"state": state}),
    ]:
        with pytest.raises(error, match=words):
            jaxvm.minimize(rosenbrock, **{"x0": x0, "warm_start": state} | options)


def on_a_sphere(x, hessian, centre, radius):
    return x @ x - radius**2


@pytest.mark.exhaustive
@pytest.mark.parametrize(("solver", "share"), [(jaxvm.SQP(), 0.5), (jaxvm.LBFGS(), 1)])
def test_general_constraints(solver, share):
    def run(x0, centre, radius=1.0, **start):
        return jaxvm.minimize(
            lambda x, hessian, centre, _: quadratic(x, hessian, centre),
            x0,
            (HESSIAN, centre, radius),
            solver=solver,
            equalities=on_a_sphere,
            **start,
        )

    # A state of zeros has learned nothing, and lets the cold solves share the warm ones' programs.
    shapes = jax.eval_shape(lambda: run(X0, X0).state)
    blank = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
    result = run(X0 + 1, CENTRES[0], warm_start=blank)
    for centre in CENTRES[1:6]:
        cold, result = (run(result.x, centre, warm_start=each) for each in (blank, result.state))
        assert result.success
        assert_allclose(result.x, cold.x, atol=1e-6)
    assert int(result.nfev) < share * int(cold.nfev)

    # Only the constraint changes.
    assert run(X0, centre, state=result.state).nfev == result.nfev
    wider = run(result.x, centre, 1.001, state=result.state)
    assert wider.success and np.linalg.norm(wider.x) == pytest.approx(1.001, abs=1e-9)
    with pytest.raises(ValueError, match="begin a loop with the state of a first solve"):
        run(X0, centre, warm_start=solver.init(X0))
