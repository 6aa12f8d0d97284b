"""Whatever JAX can differentiate runs, through every entry point alone and under vmap and grad.

An ordinary run takes a sample. `pytest tests/sweep --sweep` takes it all, and `--sweep-seed` draws
other data, precisions and wrappers.
"""

import itertools
import zlib

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxvm
import jaxvm.optax
from jaxvm.staging.program import trace
from tests.sweep import problems
from tests.sweep.operations import CENTRE, FAMILIES, OPERATIONS, Data

# Each entry point returns its answer, and its covariance if it has one.


def squares(model):
    return lambda x, y: jnp.sum((model(x) - y) ** 2)


def by_minimize(model, start, y):
    return jaxvm.minimize(squares(model), start, (y,)).x, None


def by_multistart(model, start, y):
    return jaxvm.multistart(squares(model), np.stack([start, start + 0.01]), (y,)).best.x, None


def by_fit(model, start, y):
    fit = jaxvm.fit(squares(model), start, (y,), errordef=1)
    return fit.x, fit.covariance


def by_curve_fit(model, start, y):
    fit = jaxvm.curve_fit(lambda x, _: model(x), np.arange(3), y, start, absolute_sigma=True)
    return fit.x, fit.covariance


def by_drop_in(model, start, y):
    optimizer, x = jaxvm.optax.lbfgs(), jnp.asarray(start)
    state, fun = optimizer.init(x), squares(model)
    # As a program, the caller's own gradient adds nothing to the count of compilations.
    gradient = trace(jax.value_and_grad(fun), x, y)
    for _ in range(6):
        value, grad = _call(gradient, x, y)
        step, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=fun, y=y)
        x = optax.apply_updates(x, step)
    return x, None


_call = jax.jit(lambda program, *arguments: program(*arguments))

ENTRIES = {
    "minimize": by_minimize,
    "multistart": by_multistart,
    "fit": by_fit,
    "curve_fit": by_curve_fit,
    "drop-in": by_drop_in,
}
RUNS = list(itertools.product(FAMILIES, ENTRIES, ["alone", "transformed"]))
SAMPLED_RUNS = {
    ("searching", "minimize", "alone"),
    ("implicit", "curve_fit", "alone"),
    ("effects", "multistart", "transformed"),
    ("signals", "minimize", "transformed"),
}
SAMPLED_OPERATIONS = {"expm", "ldexp", "normal", "checkpoint policy", "custom_vjp over jit"}


def pytest_generate_tests(metafunc):
    whole = metafunc.config.getoption("--sweep")
    if "run" in metafunc.fixturenames:
        metafunc.parametrize("run", [r for r in RUNS if whole or r in SAMPLED_RUNS], ids="-".join)
    if "name" in metafunc.fixturenames:
        metafunc.parametrize("name", [n for n in OPERATIONS if whole or n in SAMPLED_OPERATIONS])


@pytest.fixture
def rng(request):
    """A generator of this test's own, under the promotion rules that users have."""
    seed = request.config.getoption("--sweep-seed"), zlib.crc32(request.node.name.encode())
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield np.random.default_rng(seed)


def test_an_operation_on_new_data_is_old_code(name, rng):
    def with_gradient(d):
        function = jax.jit(lambda x: problems.as_number(OPERATIONS[name], x, d))
        return jax.value_and_grad(function), trace(function, CENTRE)

    (_, old), (direct, new) = (with_gradient(Data.draw(rng)) for _ in range(2))
    assert old.code == new.code
    old, new = (trace(jax.value_and_grad(program), CENTRE) for program in (old, new))
    assert old.code == new.code
    found = _call(old.replace(constants=new.constants), CENTRE)
    for ours, theirs in zip(found, jax.jit(direct)(CENTRE), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-12, equal_nan=False)


@pytest.mark.exhaustive(after=1)
def test_the_answer_is_right(run, rng, compilations):
    family, entry, transformation = run
    second_order = entry == "fit" or (transformation == "transformed" and entry != "drop-in")
    if family == "references" and second_order and jax.__version__.startswith("0.10."):
        pytest.skip("This JAX has no second derivatives through a mutable array.")
    if family == "references" and transformation == "transformed" and entry.endswith("fit"):
        pytest.skip("JAX cannot transpose a custom rule that holds a mutable array.")
    if run == ("reverse only", "multistart", "transformed"):
        pytest.skip("JAX cannot batch the second derivative of odeint within a custom rule.")
    dtype, tolerance = [(np.float32, 1e-4), (np.float64, 1e-6)][rng.integers(2)]
    wrapper = rng.choice(list(problems.WRAPPERS))
    # Within a scan, JAX itself fails on the Hessian of odeint and the gradient of a jitted ref.
    if wrapper == "scan" and family in ("reverse only", "references"):
        wrapper = "bare"
    print(f"{dtype.__name__}, {wrapper}")

    def check(found, expected):
        np.testing.assert_allclose(found, expected, atol=tolerance, rtol=0, equal_nan=False)

    def check_fit(problem, lanes, x, covariance):
        check(x, problem.answers[lanes])
        if covariance is not None:
            check(covariance, problem.inverses[lanes] @ problem.inverses[lanes].mT)

    def solve(problem, y):
        return ENTRIES[entry](problem.model, problem.start, y)

    def total(y):
        x, covariance = solve(first, y)
        return x.sum(), (x, covariance)

    with jax.enable_x64(dtype is np.float64):
        first, second = (problems.draw(family, wrapper, rng, dtype) for _ in range(2))
        if transformation == "alone":
            check_fit(first, 0, *solve(first, first.targets[0]))
            with compilations() as compiled:
                check_fit(second, 0, *solve(second, second.targets[0]))
            assert not compiled
        elif entry == "drop-in":  # As in optax, its search is a loop with no reverse derivative.
            check_fit(first, ..., *jax.vmap(total)(first.targets)[1])
        else:
            slopes, fitted = jax.jit(jax.vmap(jax.grad(total, has_aux=True)))(first.targets)
            check_fit(first, ..., *fitted)
            check(slopes, first.inverses.sum(1))
