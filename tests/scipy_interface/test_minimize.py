"""Programs written for `scipy.optimize.minimize`, with SciPy run beside."""

import math
import pickle
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.signal
import scipy.sparse
from scipy.integrate import odeint
from scipy.optimize import (
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    OptimizeResult,
    OptimizeWarning,
    rosen,
    rosen_der,
)

from jaxvm.scipy import minimize

METHODS = ["BFGS", "L-BFGS-B", "SLSQP"]
START = [-1.2, 1.0]
TIMES = np.linspace(0, 5, 20)


@pytest.fixture(autouse=True)
def default_configuration():
    with jax.enable_x64(False), jax.numpy_dtype_promotion("standard"):
        yield


def valley(x, steepness=100.0):
    return steepness * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def branching(x):
    return np.inf if x[1] <= 0 else x[1] - math.log(x[1]) + (x[0] - 1) ** 2


def simulated(x):
    path = odeint(lambda y, t: -x[1] * y, x[0], TIMES)[:, 0]
    return np.sum((path - np.exp(-TIMES)) ** 2)


def stepped(x):
    y = x
    for _ in range(1000):
        y = y + 1e-3 * (1 - y)
    return ((y - 1) ** 2).sum()


def guarded(x):
    try:
        return float(valley(x))
    except TypeError:
        return 1e10


PROGRAMS = {
    "arithmetic": (valley, {}, "exact"),
    "args": (valley, {"args": 10.0}, "exact"),
    "numpy": (rosen, {}, "finite differences"),
    "branches": (branching, {}, "finite differences"),
    "simulator": (simulated, {}, "finite differences"),
    "long loop": (stepped, {}, "finite differences"),
    "catches the tracer": (guarded, {}, "finite differences"),
    "array of one": (lambda x: np.array([[rosen(x)]]), {}, "finite differences"),
    "jac": (rosen, {"jac": rosen_der}, "jac"),
    "pair": (lambda x: (rosen(x), list(rosen_der(x))), {"jac": True}, "jac"),
    "triple": (lambda x: (rosen(x), rosen_der(x), "more"), {"jac": True}, "jac"),
    "3-point": (valley, {"jac": "3-point"}, "finite differences"),
    "complex step": (valley, {"jac": "cs"}, "finite differences"),
    "eps": (valley, {"options": {"eps": 1e-7}}, "finite differences"),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", PROGRAMS)
def test_the_answer_and_its_types_are_scipys(name, method):
    fun, keywords, source = PROGRAMS[name]
    ours, theirs = (
        solve(fun, [0.5, 2], method=method, **keywords)
        for solve in (minimize, scipy.optimize.minimize)
    )
    assert type(ours) is OptimizeResult and ours.keys() == theirs.keys() | {"derivatives"}
    assert (ours.success, ours.status, ours.derivatives) == (True, 0, source)
    assert type(ours.x) is np.ndarray and ours.x.dtype == np.float64 and ours.x.flags.writeable
    assert isinstance(ours.fun, float) and ours.fun <= theirs.fun + 1e-7
    np.testing.assert_allclose(ours.x, 1, atol=1e-3)
    assert jnp.ones(1).dtype == np.float32


def test_a_function_that_only_jax_can_run():
    with jax.enable_x64(True):
        result = minimize(lambda x: jnp.sum(jnp.cosh(x.at[0].add(-1e6) - 0.1)), [1e6, 0], tol=1e-9)
    assert result.derivatives == "exact"
    np.testing.assert_allclose(result.x, [1e6 + 0.1, 0.1], rtol=0, atol=1e-8)


def normalize(w):
    w /= w.sum()


def variance(x):
    w = x.copy()
    normalize(w)
    return w @ np.diag([1.0, 2]) @ w


def ordered(x):
    y = x.copy()
    y.sort()
    return (y[0] - 2) ** 2 + (y[1] + 1) ** 2 + (x[0] - x[1] - 4) ** 2


def through_a_view(x):
    y = x.copy()
    tail = y[1:]
    tail *= 2
    return (y[0] - 1) ** 2 + (y[1] - 3) ** 2


def penalized(x):
    try:
        penalty = 10 * max(0, float(x[0]) - 1) ** 2
    except Exception:
        penalty = 0
    return ((x - 2) ** 2).sum() + penalty


def tilted(x):
    """Its trace has the right value at zero, and a minimum there."""
    return x @ x + (x[0] if isinstance(x, np.ndarray) else 0)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("fun", "x0", "least"),
    [
        (variance, [0.5, 0.5], 2 / 3),
        (ordered, [0, 0], 49 / 3),
        (through_a_view, [1, 0], 0),
        (penalized, [0, 0], 10 / 11),
        (tilted, [0, 0], -0.25),
    ],
)
def test_a_trace_that_is_another_function_is_dropped(fun, x0, least, method):
    points = []
    result = minimize(fun, x0, method=method, callback=points.append)
    assert result.derivatives == "finite differences" and result.nit == len(points)
    assert result.fun == fun(result.x) == pytest.approx(least, abs=1e-9)
    assert result.success or fun is ordered  # Its minimum is a kink.


def test_rounding_does_not_drop_a_trace():
    centre = np.array([110.1, 22.2])
    result = minimize(lambda x: x @ x - 2 * centre @ x + centre @ centre, [0, 0])
    assert result.success and result.derivatives == "exact"


def single_precision_programs():
    centre, key = np.array([1.1, 2.2]), jax.random.key(0)

    def fun(x):
        return jnp.sum(jnp.cosh(x - centre))

    def scanned(x):
        return jax.lax.scan(lambda s, r: (s + r * r, None), jnp.float32(1), x - centre)[0]

    def drawn(x):
        return jnp.sum((x - jax.random.normal(key, (2,))) ** 2)

    pair, jitted = jax.jit(jax.value_and_grad(fun)), jax.jit(fun)
    yield pair, True, centre, "jac"
    yield (lambda x: (float(pair(x)[0]), np.array(pair(x)[1], float))), True, centre, "jac"
    yield (lambda x: float(jitted(x))), None, centre, "finite differences"
    yield fun, None, centre, "exact"
    yield scanned, None, centre, "exact"
    yield drawn, None, jax.random.normal(key, (2,)), "exact"


def test_jax_code_runs_in_the_callers_precision():
    seen = set()
    for fun, jac, answer, source in single_precision_programs():
        result = minimize(fun, [0, 0], jac=jac, callback=lambda x: seen.add(jnp.array(x).dtype))
        assert result.success and result.derivatives == source and result.x.dtype == np.float64
        assert result.fun == (fun(result.x)[0] if jac else fun(result.x))
        np.testing.assert_allclose(result.x, answer, atol=1e-3)
    assert seen == {np.dtype(np.float32)}


def test_tracing_in_float64_leaves_the_users_arrays_fit_for_float32():
    centre = np.array([1.1, 2.2])
    assert minimize(lambda x: ((x - centre) ** 2).sum(), [0, 0]).derivatives == "exact"
    assert minimize(lambda x: math.fsum((x - centre) ** 2), [0, 0]).success
    assert jax.jit(lambda x: x - centre)(jnp.ones(2)).dtype == np.float32


LOG, SETTINGS = [], None


def logging_globally(x):
    LOG.append(valley(x))
    return LOG[-1]


class Counter:
    count = 0

    def cost(self, x):
        self.count += 1
        return valley(x)


def test_side_effects_happen_at_every_call_and_on_numbers(capsys):
    points, counter, count, tally = [], Counter(), 0, np.zeros(1, int)

    def counting(x):
        nonlocal count
        count += 1
        return valley(x)

    def recording(x, into):
        into.append(x.copy())
        return valley(x)

    def tallying(x):
        tally[0] += 1
        return valley(x)

    def printing(x):
        print(x)
        return valley(x)

    LOG.clear()
    assert minimize(counting, START).nfev == count
    assert minimize(recording, START, (points,)).nfev == len(np.array(points))
    assert minimize(logging_globally, START).nfev == len(np.array(LOG))
    assert minimize(counter.cost, START).nfev == counter.count
    assert minimize(tallying, START).nfev == tally[0]
    assert minimize(printing, START).nfev == len(capsys.readouterr().out.splitlines())


def test_effects_are_seen_beside_large_data_and_in_other_modules(monkeypatch):
    settings = types.ModuleType("settings")
    settings.seen = []
    monkeypatch.setitem(globals(), "SETTINGS", settings)
    held = {"data": [*range(10**5)], "logs": {"points": []}}
    generator = np.random.default_rng(0)
    for effect in (
        lambda x: held["logs"]["points"].append(x),
        lambda x: SETTINGS.seen.append(x),
        lambda x: np.random.normal(),
        lambda x: generator.normal(),
    ):
        result = minimize(lambda x, effect: (effect(x), valley(x))[1], START, (effect,))
        assert result.derivatives == "finite differences"


def test_no_tracer_is_left_behind_scipys_wrappers_or_in_a_table():
    points, table = [], pd.DataFrame(columns=["x"])

    def tabulating(x):
        table.loc[len(table)] = [x[0]]
        return valley(x)

    def recording(x):
        points.append(x.copy())
        return valley(x), np.zeros(2)

    minimize(tabulating, START)
    minimize(scipy.optimize._optimize.MemoizeJac(recording), START)
    assert table.x.dtype == float and {type(each) for each in points} == {np.ndarray}


def test_noise_is_not_frozen_and_the_solve_ends():
    draw = np.random.default_rng(0).normal
    result = minimize(lambda x: ((x - 1) ** 2).sum() + 1e-6 * draw(), START)
    assert result.derivatives == "finite differences" and not result.success
    result = minimize(lambda x: ((x - 1) ** 2).sum() + 1e-6 * draw(), START, options={"eps": 1e-2})
    assert result.nfev < 2000
    np.testing.assert_allclose(result.x, 1, atol=1e-2)


def test_a_function_may_overwrite_x_or_raise_and_a_debugger_is_left_in_place():
    def overwriting(x):
        x -= 1
        return x @ x

    def failing(x):
        return valley(x) if x[0] < 0 else {}["gone"]

    before = sys.gettrace()
    np.testing.assert_allclose(minimize(overwriting, START, jac="2-point").x, 1, atol=1e-5)
    with pytest.raises(KeyError, match="gone"):
        minimize(failing, START)
    assert sys.gettrace() is before


@pytest.mark.parametrize("scale", [1e-9, 1, 1e3])
def test_differences_suit_the_size_of_the_variables(scale):
    result = minimize(lambda x: np.hypot(1, x / scale - 2).sum(), [scale, 1e-12 * scale], tol=1e-9)
    np.testing.assert_allclose(result.x, 2 * scale, rtol=1e-5)


def bowl(x):
    return np.hypot(1, x - [2, 3]).sum() + 0.1 * (x[0] - x[1] + 1) ** 2


@pytest.mark.parametrize("method", METHODS[:2])
@pytest.mark.parametrize(
    ("unit", "units", "start"),
    [
        (1e-20, [1, 1], 0),
        (1, [1e-12, 1e-12], 0),
        (1, [1e9, 1e9], 0),
        (1e9, [1e-8, 1e6], 0),
        (1, [1, 1], 1e-20),
    ],
)
def test_a_success_with_no_tolerance_is_true_in_any_units(unit, units, start, method):
    result = minimize(lambda x: unit * bowl(x / units), [start] * 2, method=method)
    assert result.success
    np.testing.assert_allclose(result.x / units, [2, 3], atol=1e-5)


@pytest.mark.parametrize(
    ("fun", "least", "error"),
    [
        (lambda x: 1e8 + rosen(x), 1e8, 1e-5),
        (lambda x: round(rosen(x) + 1, 10), 1, 1e-8),
        (lambda x: np.sum(np.exp(x) - 1 - x) / 3, 0, 1e-14),
        (lambda x: np.hypot(1, x[0]), 1, 1e-14),
    ],
)
def test_differences_allow_for_the_noise_that_they_find(fun, least, error):
    result = minimize(fun, START)
    assert result.success and result.fun - least < error


@pytest.mark.exhaustive
def test_differences_take_no_more_calls_than_scipys():
    rng, ratios = np.random.default_rng(1), []
    matrix, centre = rng.normal(size=(30, 10)), rng.normal(size=10)
    for fun in (
        rosen,
        lambda x: np.sum((matrix @ (x - centre)) ** 2),
        lambda x: np.sum(np.hypot(1, matrix @ x - 1)),
        lambda x: np.logaddexp(0, matrix @ x).sum() - centre @ x,
    ):
        values = []
        theirs = scipy.optimize.minimize(fun, np.zeros(10), method="L-BFGS-B")
        ours = minimize(
            lambda x, fun, into: (into.append(fun(x)), into[-1])[1],
            np.zeros(10),
            (fun, values),
            "L-BFGS-B",
        )
        assert ours.success and ours.nfev == len(values)
        ratios.append((np.flatnonzero(np.array(values) <= theirs.fun)[0] + 11) / theirs.nfev)
    assert np.prod(ratios) < 1


@pytest.mark.exhaustive
def test_a_solve_that_ends_within_a_line_search_has_the_true_gradient():
    for limit in range(20, 200, 7):
        result = minimize(rosen, np.zeros(10), method="L-BFGS-B", options={"maxfun": limit})
        np.testing.assert_allclose(result.jac, rosen_der(result.x), atol=1e-4)


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", [None, "BFGS"])
@pytest.mark.parametrize(
    "bounds", [[(None, 0.5), (0, None)], Bounds([-np.inf, 0], [0.5, 9]), [(0.5, 0.5), (0, 1)]]
)
def test_bounds_hold_at_every_call(bounds, method):
    def fun(x):
        assert x[0] <= 0.5 and x[1] >= 0
        return rosen(x)

    result = minimize(fun, [3, -1], method=method, bounds=bounds)
    assert result.success
    np.testing.assert_allclose(result.x, [0.5, 0.25], atol=1e-6)


@pytest.mark.parametrize(
    "constraints",
    [
        [
            {"type": "ineq", "fun": lambda x, r: r - np.dot(x, x), "args": (1,)},
            {"type": "eq", "fun": lambda x: x[0] - 2 * x[1], "jac": lambda x: [1, -2]},
        ],
        (NonlinearConstraint(lambda x: x @ x, -np.inf, 1), LinearConstraint([1, -2], 0, 0)),
        NonlinearConstraint(lambda x: [x[0] - 2 * x[1], x @ x], [0, -np.inf], [0, 1]),
        LinearConstraint(scipy.sparse.csr_array([[1, -2], [1, 1]]), [0, -np.inf], [0, 1]),
    ],
)
@pytest.mark.filterwarnings("ignore:Equality and inequality constraints")
def test_constraints_and_their_multipliers(constraints):
    ours, theirs = (
        solve(
            lambda x: (x[0] - 2) ** 2 + (x[1] - 3) ** 2, START, constraints=constraints, tol=1e-12
        )
        for solve in (minimize, scipy.optimize.minimize)
    )
    assert ours.success
    np.testing.assert_allclose(ours.x, theirs.x, atol=1e-6)
    np.testing.assert_allclose(ours.multipliers, theirs.multipliers, rtol=1e-4)


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:Equality and inequality constraints")
def test_the_inequalities_of_a_mixed_constraint_have_the_last_multipliers():
    mixed = LinearConstraint(np.eye(3)[:2], [1, 2], [1, np.inf])
    constraints = [mixed, {"type": "ineq", "fun": lambda x: x[2] - 3}]
    for solve in minimize, scipy.optimize.minimize:
        result = solve(lambda x: x @ x, np.ones(3), constraints=constraints)
        np.testing.assert_allclose(result.multipliers, [2, 6, 4], rtol=1e-4)


@pytest.mark.parametrize("tol", [None, 1e-6])
@pytest.mark.parametrize("jac", [None, "2-point"])
@pytest.mark.exhaustive
def test_a_start_near_zero_is_no_success(jac, tol):
    result = minimize(
        lambda x: ((x - 1) ** 2).sum(), [0, 0], (), "SLSQP", jac, bounds=[(1e-9, None)] * 2, tol=tol
    )
    assert result.success and result.fun < 1e-10


@pytest.mark.parametrize(
    ("method", "jac", "start"),
    [("SLSQP", None, 2e-14), ("SLSQP", "2-point", 2e-14), ("L-BFGS-B", "2-point", 1)],
)
def test_a_faint_line_is_found(method, jac, start):
    def line(height, place):
        return height / (1 + ((np.linspace(640, 670, 200) - place) / 1.8) ** 2)

    data = line(3e-14, 656.3)
    result = minimize(lambda p: ((line(*p) - data) ** 2).sum(), [start, 654], (), method, jac)
    assert result.success
    np.testing.assert_allclose(result.x, [3e-14, 656.3], rtol=1e-6)


@pytest.mark.exhaustive
def test_a_chemical_equilibrium_with_traces():
    energies = np.array([-2.2, -35.9, -29.8, -67.9, 0, 0, 7.8, -17.9])
    atoms = [[1, 0, 1, 1, 0, 0, 2, 1], [4, 2, 0, 0, 2, 0, 6, 4], [0, 1, 1, 2, 0, 2, 0, 1]]
    result = minimize(
        lambda n: np.sum(n * (energies + np.log(n / n.sum()))),
        [0.5] * 8,
        bounds=[(1e-20, None)] * 8,
        constraints=LinearConstraint(atoms, [1, 10, 3], [1, 10, 3]),
    )
    assert result.success and result.fun == pytest.approx(-113.426, abs=5e-4)


@pytest.mark.exhaustive
def test_a_garch_model_with_a_tiny_variance():
    def cost(p):
        shocks = np.append(returns.var(), p[0] + p[1] * returns[:-1] ** 2)
        variances = scipy.signal.lfilter([1], [1, -p[2]], shocks)
        with np.errstate(all="ignore"):
            return np.sum(np.log(variances) + returns**2 / variances) / 2

    returns, variance = np.random.default_rng(0).normal(size=1500), 2e-8
    for t in range(returns.size):
        returns[t] *= variance**0.5
        variance = 4e-10 + 0.06 * returns[t] ** 2 + 0.92 * variance
    stable = {"type": "ineq", "fun": lambda p: 1 - p[1] - p[2]}
    result = minimize(cost, [1e-4, 0.05, 0.9], bounds=[(0, 1)] * 3, constraints=stable)
    scaled = scipy.optimize.minimize(
        lambda p: cost(p * [1e-9, 1, 1]), [0.4, 0.06, 0.92], method="Nelder-Mead", tol=1e-9
    )
    assert result.success and result.fun == pytest.approx(scaled.fun, abs=1e-6)


def test_failures_have_scipys_codes():
    for method in METHODS:
        keywords = {"method": method, "options": {"maxiter": 3.0 if method == "BFGS" else 3}}
        ours, theirs = (f(rosen, START, **keywords) for f in (minimize, scipy.optimize.minimize))
        assert (ours.success, ours.status, ours.nit) == (False, theirs.status, 3)
    short = minimize(rosen, START, method="L-BFGS-B", options={"maxfun": 20})
    assert short.status == 1 and 20 <= short.nfev < 25 and short.fun == rosen(short.x)
    assert minimize(lambda x: np.nan, START).status == 3
    apart = [{"type": "eq", "fun": lambda x: x[0]}, {"type": "ineq", "fun": lambda x: x[0] - 1}]
    assert minimize(rosen, START, constraints=apart).status == 4


@pytest.mark.parametrize("method", METHODS)
def test_both_callbacks(method):
    points, values = [], []

    def stopping(intermediate_result):
        values.append(intermediate_result.fun)
        if len(values) == 3:
            raise StopIteration

    whole = minimize(rosen, START, method=method, callback=points.append)
    part = minimize(rosen, START, method=method, callback=stopping)
    assert len(points) == whole.nit and values == [*map(rosen, points[:3])]
    assert (part.success, part.status, part.nit) == (False, 99, 3)
    np.testing.assert_array_equal(part.x, points[2])


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("BFGS", {"gtol": 1.0}),
        ("BFGS", {"xrtol": 0.1}),
        ("L-BFGS-B", {"ftol": 0.1}),
        ("L-BFGS-B", {"gtol": 1.0, "maxls": 20}),
        ("SLSQP", {"ftol": 0.1}),
    ],
)
@pytest.mark.filterwarnings("error")
def test_a_loose_tolerance_stops_sooner(method, options):
    loose = minimize(rosen, START, method=method, options=options)
    assert loose.success and loose.nit < minimize(rosen, START, method=method).nit


def test_other_options(capsys):
    options = {"return_all": True, "disp": True, "hess_inv0": np.diag([0.5, 0.05]), "c2": 0.5}
    result = minimize(lambda x: x[0] ** 2 + 10 * x[1] ** 2, START, tol=1e-5, options=options)
    np.testing.assert_allclose(result.allvecs, [START, [0, 0]], atol=1e-12)
    np.testing.assert_allclose(result.hess_inv, options["hess_inv0"], atol=1e-12)
    assert result.message in capsys.readouterr().out


def test_the_inverse_hessian_of_lbfgs_is_an_operator_that_can_be_pickled():
    result = pickle.loads(pickle.dumps(minimize(rosen, START, method="l-bfgs-b")))
    matrix, exact = result.hess_inv.todense(), np.linalg.inv(scipy.optimize.rosen_hess(result.x))
    np.testing.assert_allclose(matrix, exact, rtol=0.2)
    np.testing.assert_allclose(result.hess_inv.T @ [1, 2], matrix @ [1, 2], rtol=1e-12)


def test_as_a_method_of_scipy_and_in_basinhopping(compilations):
    def bumpy(x):
        slope = [-14.5 * np.sin(14.5 * x[0] - 0.3) + 2 * x[0] + 0.2, 2 * x[1]]
        return np.cos(14.5 * x[0] - 0.3) + (x[0] + 0.2) * x[0] + x[1] ** 2, np.array(slope)

    inner = scipy.optimize.minimize(
        rosen, START, method=minimize, tol=1e-3, options={"method": "L-BFGS-B", "maxiter": 2}
    )
    assert inner.nit == 2 and hasattr(inner.hess_inv, "todense")
    minimize(rosen, START)
    with compilations() as found:
        ours, theirs = (
            scipy.optimize.basinhopping(
                bumpy, [1, 1], 30, minimizer_kwargs={"method": method, "jac": True}, rng=0
            )
            for method in (minimize, "BFGS")
        )
    assert not found and ours.success
    np.testing.assert_allclose(ours.x, theirs.x, atol=1e-5)


def test_new_arguments_compile_nothing(compilations):
    minimize(valley, START, (3.0,))
    with compilations() as found:
        assert minimize(valley, [0, 0], (5.0,)).derivatives == "exact"
    assert not found


@pytest.mark.parametrize(
    ("keywords", "kind", "words"),
    [
        ({"options": {"xatol": 1, "c1": 0.1}}, OptimizeWarning, "options: xatol, c1"),
        ({"hess": scipy.optimize.rosen_hess}, RuntimeWarning, "Hessian"),
        (
            {"method": "BFGS", "constraints": LinearConstraint(np.eye(2), [0, 1], [0, np.inf])},
            RuntimeWarning,
            "SLSQP",
        ),
        (
            {"constraints": LinearConstraint(np.eye(2), [0, 1], [0, np.inf], True)},
            OptimizeWarning,
            "keep_feasible",
        ),
    ],
)
def test_nothing_is_ignored_in_silence(keywords, kind, words):
    with pytest.warns(kind, match=words) as caught:
        assert minimize(rosen, START, **keywords).success
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"method": "Nelder-Mead"}, "has BFGS, L-BFGS-B, SLSQP"),
        ({"x0": [[1, 2]]}, "one dimension"),
        ({"fun": lambda x: x}, "scalar"),
        ({"fun": lambda x: None}, "real numbers"),
        ({"jac": lambda x: np.ones(3)}, r"shape \(2,\)"),
        ({"jac": True}, "value, gradient"),
        ({"jac": "exact"}, "2-point"),
        ({"bounds": (0, 1)}, "pair"),
        ({"bounds": [(0, 1)] * 3}, "1 or 2 numbers"),
        ({"bounds": [(0, 1), (2, 1)]}, "entry 1"),
        ({"constraints": {"type": "<=", "fun": sum}}, "'eq' or 'ineq'"),
        ({"constraints": sum}, "must be a dict"),
        ({"options": {"maxiter": -1}}, "maxiter"),
    ],
)
def test_bad_input(keywords, words):
    with pytest.raises((TypeError, ValueError), match=words):
        minimize(**{"fun": rosen, "x0": START} | keywords)


def test_it_refuses_to_be_traced():
    with pytest.raises(TypeError, match=r"Use jaxvm\.minimize"):
        jax.jit(lambda x: minimize(valley, x).x)(jnp.ones(2))
