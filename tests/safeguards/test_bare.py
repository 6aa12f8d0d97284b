"""`safeguards=False`: what the bare method keeps, and what it does without."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvm
from jaxvm import Status
from tests.problems import SOLVERS, drive, rosenbrock, status_of
from tests.safeguards.test_trouble import HOPELESS, SOLVABLE, bowl

KINDS = [type(solver) for solver in SOLVERS]
EACH_KIND = pytest.mark.parametrize(
    "kind", [*KINDS[:2], *(pytest.param(each, marks=pytest.mark.exhaustive) for each in KINDS[2:])]
)


@EACH_KIND
@pytest.mark.parametrize(
    "name",
    ["logarithms", "raw variance", "infinite wall", "huge gradient", "exponential", "far start"],
)
def test_it_backs_off_and_finds_the_minimum(kind, dtype, name):
    fun, x0, minimum = SOLVABLE[name]
    result = drive(kind(safeguards=False), fun, np.array(x0, dtype))[0]
    assert status_of(result) == Status.CONVERGED
    np.testing.assert_allclose(result.x, minimum, rtol=1e-3 if dtype == np.float32 else 1e-7)


@EACH_KIND
@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("uphill gradient", Status.NO_PROGRESS),
        ("plane", Status.UNBOUNDED),
        ("exponential fall", Status.UNBOUNDED),
        ("edge of the domain", Status.NONFINITE_NEARBY),
        ("NaN value", Status.NONFINITE_START),
    ],
)
def test_a_failure_has_a_true_status_and_the_best_point(kind, dtype, name, expected):
    fun, x0, _ = HOPELESS[name]
    result, _, values = drive(kind(safeguards=False), fun, np.array(x0, dtype))
    assert status_of(result) == expected
    assert expected == Status.NONFINITE_START or result.fun == values[np.isfinite(values)].min()


@EACH_KIND
def test_it_starts_afresh_after_a_failed_search(kind, dtype):
    solver, evaluate = kind(safeguards=False), jax.jit(jax.value_and_grad(bowl))
    state = solver.init(np.array([-3, 5], dtype))
    while not state.done:
        broken = state.nfev > 0 and not state.progress.restarts
        state = solver.tell(state, *((np.nan, None) if broken else evaluate(solver.ask(state))))
    np.testing.assert_allclose(solver.result(state).x, [1, 2], rtol=1e-4)


def test_a_tolerance_that_is_not_met_is_no_success(dtype):
    solver = jaxvm.LBFGS(gtol=1e-30, safeguards=False)
    result = drive(solver, lambda x: jnp.sum(jnp.exp(x) - 3 * x), np.zeros(2, dtype))[0]
    assert result.success == (abs(result.jac).max() <= 1e-30)
    np.testing.assert_allclose(result.x, np.log(3), rtol=1e-3)


def test_it_takes_bounds_under_vmap_and_grad(dtype):
    def end(top):
        bare = jaxvm.LBFGS(safeguards=False)
        return jaxvm.minimize(rosenbrock, jnp.zeros(2), solver=bare, bounds=(None, top)).x[1]

    tops = np.array([0.5, 0.8], dtype)
    ends, slopes = jax.jit(jax.vmap(jax.value_and_grad(end)))(tops)
    np.testing.assert_allclose([ends, slopes], [tops**2, 2 * tops], rtol=1e-4)


@pytest.mark.exhaustive
@pytest.mark.parametrize("make", [jaxvm.LBFGS, jaxvm.LBFGS.va35, jaxvm.SQP])
def test_it_recovers_no_derivative(make):
    def fun(x):
        return jnp.sum((x - 1) ** 2) + jnp.linalg.norm(x) ** 2

    bare = jaxvm.minimize(fun, np.zeros(2), solver=make(safeguards=False))
    assert status_of(bare) == Status.NONFINITE_START
    np.testing.assert_allclose(jaxvm.minimize(fun, np.zeros(2), solver=make()).x, 0.5, rtol=1e-4)


@pytest.mark.exhaustive
@pytest.mark.parametrize("make", [jaxvm.LBFGS, jaxvm.SQP])
def test_nor_that_of_a_constraint(make):
    def solve(**settings):
        inside = lambda x: 1 - jnp.linalg.norm(x)  # noqa: E731
        return jaxvm.minimize(jnp.sum, np.zeros(2), solver=make(**settings), equalities=inside)

    assert status_of(solve(safeguards=False)) == Status.NONFINITE_START
    assert solve().success


def test_a_state_passes_between_the_two_forms():
    x0, bare = np.array([5.0, 5.0]), jaxvm.LBFGS(safeguards=False)
    stopped = jaxvm.minimize(bowl, x0, solver=jaxvm.LBFGS(max_iter=1))
    ended = jaxvm.minimize(bowl, x0, solver=bare, state=stopped.state)
    checked = jaxvm.minimize(bowl, x0, state=ended.state)
    assert ended.success and checked.success and checked.nfev > ended.nfev > stopped.nfev
    assert jaxvm.minimize(bowl, x0, solver=bare, state=checked.state).nfev == checked.nfev


def test_the_setting_is_a_switch_and_is_shown():
    assert "safeguards=False" in repr(jaxvm.Davidon(safeguards=False))
    assert "safeguards" not in repr(jaxvm.Davidon()) and jaxvm.Davidon().safeguards
    with pytest.raises(TypeError, match="safeguards must be True or False"):
        jaxvm.LBFGS(safeguards="no")


@pytest.mark.exhaustive(after=2)
@pytest.mark.parametrize("kind", [jaxvm.Davidon, jaxvm.LBFGS, jaxvm.BFGS])
def test_a_metric_that_a_steep_start_has_shrunk_is_not_believed(kind, dtype):
    def ridges(x):
        return jnp.cosh(x[0] + x[1] - 1) + jnp.cosh(x[0] - 2 * x[1])

    def likelihood(x):
        return (4 + (3 - x[0]) ** 2) / (2 * x[1] ** 2) + jnp.log(x[1])

    for fun, x0, minimum in (ridges, [30, 1], [2 / 3, 1 / 3]), (likelihood, [0, 1e-3], [3, 2]):
        result = drive(kind(safeguards=False), fun, np.array(x0, dtype))[0]
        assert result.success
        np.testing.assert_allclose(result.x, minimum, rtol=2e-3)


@pytest.mark.exhaustive
def test_a_gain_that_underflows_is_not_searched_for():
    with jax.enable_x64(False):
        rows = np.random.default_rng(1).normal(size=(50, 3)).astype(np.float32)
        solver = jaxvm.Davidon(safeguards=False)
        result = drive(solver, lambda x: jnp.sum((rows @ x) ** 2), rows[0])[0]
    assert result.success and result.nfev < 25
