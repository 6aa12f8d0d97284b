"""SQP and the augmented Lagrangian, on problems with known answers and every kind of trouble."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvm
from jaxvm import Status
from tests.methods.constrained import cases
from tests.methods.constrained.cases import CASES, SOLVABLE, solve

exhaustive = pytest.mark.exhaustive
SOLVERS = {"SQP": jaxvm.SQP, "LBFGS": jaxvm.LBFGS, "BFGS": jaxvm.BFGS}


@pytest.fixture(
    params=[
        ("SQP", np.float64),
        ("SQP", np.float32),
        ("LBFGS", np.float64),
        pytest.param(("LBFGS", np.float32), marks=exhaustive),
        pytest.param(("BFGS", np.float64), marks=exhaustive),
    ],
    ids=lambda pair: f"{pair[0]}-{pair[1].__name__}",
)
def run(request):
    name, dtype = request.param

    def run(case, weights=1, **settings):
        return solve(SOLVERS[name](**settings), case, dtype, weights)

    run.name, run.tolerance = name, 1e-6 if dtype is np.float64 else 2e-3
    with jax.enable_x64(dtype is np.float64):
        yield run


def check_answer(result, name, tolerance):
    assert result.success, result.message
    wanted = CASES[name].x
    np.testing.assert_allclose(result.x[: len(wanted)], wanted, tolerance, tolerance)


@exhaustive(after=11)
@pytest.mark.parametrize("name", SOLVABLE)
def test_known_answers_in_any_units(run, name):
    check_answer(run(name), name, run.tolerance)
    for weights in ([1e-6, 1e8, 1e-8, 1, 1e-7, 1e7, 1], [1e5, 1e-7, 1, 1e6, 1e6, 1e-8, 1e3]):
        check_answer(run(name, weights), name, run.tolerance)


def test_the_multipliers_are_the_published_ones_in_the_users_units(run):
    result = run("HS71", [2, 10, 1, 1, 0.01, 1, 1])
    wanted = [-0.1614686 * 2 / 10, 0, 0], [0.5522937 * 2 / 0.01, 0, 0]
    np.testing.assert_allclose(result.multipliers.equalities, wanted[0], 10 * run.tolerance)
    np.testing.assert_allclose(result.multipliers.inequalities["c"], wanted[1], 10 * run.tolerance)
    values = result.constraint_values
    assert result.violation == max(*abs(values.equalities), *-values.inequalities["c"], 0)
    # An augmented Lagrangian promises 200 roundings of the equality's terms, which sum to 10 × 40.
    promised = 0 if run.name == "SQP" else 200 * np.finfo(result.x.dtype).eps * 400
    assert result.violation < max(run.tolerance, promised) and result.x[0] == 1
    x = np.asarray(result.x)
    np.testing.assert_allclose(result.jac[1], 2 * x[0] * x[3], 1e-5)


@pytest.mark.parametrize("name", ["a vanishing gradient", "tangents that never agree"])
def test_constraints_whose_gradients_vanish_where_they_hold(name):
    check_answer(solve(jaxvm.SQP(), name), name, 1e-4)


@pytest.mark.exhaustive
def test_restarts_seldom_lose_an_answer_at_which_no_multiplier_exists():
    case = CASES["a vanishing gradient"]

    def run(x0):
        result = jaxvm.minimize(case.fun, x0, equalities=case.h, solver=jaxvm.SQP())
        return result.success, result.x

    success, x = jax.lax.map(run, np.random.default_rng(1).normal(case.x0, 0.1, (4000, 2)))
    assert np.mean(success) >= 0.955
    assert np.mean(np.max(abs(np.asarray(x) - case.x), axis=1) < 1e-4) >= 0.999


def test_a_tiny_variable_is_not_judged_by_the_size_of_the_others(dtype):
    result = solve(jaxvm.SQP(), "ohms and farads", dtype)
    assert result.success
    np.testing.assert_allclose(result.x[:2], CASES["ohms and farads"].x, 1e-2)


def test_a_variable_that_runs_away_as_another_vanishes_is_no_success():
    result = solve(jaxvm.SQP(), "a hyperbola")
    assert not result.success and result.violation < 1e-6


@pytest.mark.parametrize(
    ("name", "least", "most", "worst"),
    [
        ("apart", 1.43, 2.5, "inequalities['c']"),
        ("no root", 1, 1.001, "equalities[0], whose value is 1."),
        ("outside the bounds", 1, 1, "inequalities['c'][1], whose value is -1."),
    ],
)
def test_constraints_that_cannot_be_met(run, name, least, most, worst):
    result = run(name)
    assert result.status == Status.INFEASIBLE and not result.success
    assert least <= result.violation <= most
    assert f"The worst constraint is {worst}" in result.message


def test_other_failures_are_named(run):
    assert run("unbounded").status == Status.UNBOUNDED
    result = run("bad start")
    assert result.status == Status.NONFINITE_START and result.nfev == 1
    assert "inequalities['c'][1], whose value is nan" in result.message


def test_a_limit_keeps_the_best_point(run):
    result = run("HS71", max_evals=4)
    assert result.status == Status.MAX_EVALS and result.nfev == 4 and result.violation < 12
    assert run("HS71", max_iter=2).nit == 2


@exhaustive
@pytest.mark.parametrize("name", ["SQP", "LBFGS"])
@pytest.mark.parametrize("batching", ["sequential", "vectorized"])
def test_a_batch_of_starts(name, batching):
    x0, *args = cases.arguments("HS71", np.float64)
    case = CASES["HS71"]
    runs = jaxvm.multistart(
        case.fun,
        x0 + np.random.default_rng(0).uniform(-0.3, 0.3, (8, 4)),
        solver=SOLVERS[name](),
        equalities=case.h,
        inequalities=case.c,
        bounds=tuple(args[-2:]),
        batching=batching,
    )
    assert runs.success.all() and len(runs.minima()) == 1
    check_answer(runs.best, "HS71", 1e-6)
    np.testing.assert_allclose(runs.multipliers.inequalities[0], 0.5522937, 1e-5)


@pytest.mark.parametrize(("radius", "least"), [(1.0, 16), (100.0, 0)])
def test_a_problem_far_from_the_origin(radius, least, dtype):
    centre = np.full(2, 1e9 if dtype is np.float64 else 1e4, dtype)
    result = jaxvm.minimize(
        lambda x, radius: ((x - centre - np.array([3, 4], dtype)) ** 2).sum(),
        centre,
        (radius,),
        inequalities=lambda x, radius: radius**2 - ((x - centre) ** 2).sum(),
    )
    assert result.success and result.fun == pytest.approx(least, abs=0.02)


@exhaustive
def test_the_default_solves_a_long_chain_of_equalities():
    """The least effort that moves a mass by 1 in a time of 1, from rest to rest."""
    steps = 200

    def motion(z):
        u, v, x = z
        dynamics = [x[1:] - x[:-1] - (v[1:] + v[:-1]) / (2 * steps), v[1:] - v[:-1] - u / steps]
        return [*dynamics, x[0], v[0], x[-1] - 1, v[-1]]

    start = np.zeros(steps), np.zeros(steps + 1), np.zeros(steps + 1)
    result = jaxvm.minimize(lambda z: (z[0] ** 2).mean(), start, equalities=motion)
    assert result.success and result.fun == pytest.approx(12 / (1 - steps**-2), rel=1e-9)


def test_the_augmented_lagrangians_pairs_are_stored_once():
    size, memory = 10_000, 100

    def solve(x0):
        options = {"solver": jaxvm.LBFGS(memory), "equalities": lambda x: x @ x - 1}
        return jaxvm.minimize(lambda x: jnp.sum(jnp.cosh(x - 1)), x0, **options).x

    workspace = jax.jit(solve).lower(np.ones(size)).compile().memory_analysis().temp_size_in_bytes
    assert 2 * memory < workspace / (8 * size) < 3 * memory
