"""A call sees NumPy arrays as they are now, and a result keeps them as they were."""

import functools
import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvm

X0 = np.zeros(2)


def shared(values, dtype=np.float64):
    """An array so aligned that JAX can use its memory without a copy."""
    values = np.asarray(values, dtype)
    room = np.empty(values.nbytes + 64, np.uint8)
    array = np.ndarray(values.shape, dtype, room, -room.ctypes.data % 64)
    array[...] = values
    return array


@pytest.fixture(autouse=True)
def without_collecting_garbage(dtype):
    gc.disable()
    yield
    gc.enable()


def squares(x, d):
    return jnp.sum((x - d) ** 2)


def with_own_slope(d):
    function = jax.custom_jvp(lambda x: squares(x, d))
    function.defjvp(lambda x, t: (function(*x), 2 * (x[0] - d) @ t[0]))
    return function


def with_own_gradient(d):
    function = jax.custom_vjp(lambda x: squares(x, d))
    function.defvjp(lambda x: (function(x), x), lambda x, weight: (2 * weight * (x - d),))
    return function


def read_only(d):
    view = d.view()
    view.flags.writeable = False
    return view


# Each makes an objective and its `args`, whose minimum is at d.
OBJECTIVES = {
    "closure": lambda d: (lambda x: squares(x, d), ()),
    "args": lambda d: (squares, (d,)),
    "read-only view": lambda d: (functools.partial(squares, d=read_only(d)), ()),
    "no axes": lambda d: (functools.partial(squares, d=d[0, ...]), ()),
    "branch": lambda d: (lambda x: jax.lax.cond(True, lambda: squares(x, d), lambda: x @ x), ()),
    "custom_jvp": lambda d: (with_own_slope(d), ()),
    "custom_vjp": lambda d: (with_own_gradient(d), ()),
}


@pytest.mark.exhaustive(after=1)
@pytest.mark.parametrize("name", OBJECTIVES)
def test_each_fit_has_the_data_of_its_own_call(name):
    d, fits = shared(X0), []
    fun, args = OBJECTIVES[name](d)
    for k in 1, 2:
        d[:] = k
        fits.append(jaxvm.fit(fun, X0, args, errordef=1))
    d[:] = 3
    np.testing.assert_allclose(jaxvm.minimize(fun, X0, args).x, 3, rtol=1e-4)
    for k, fit in enumerate(fits, 1):
        np.testing.assert_allclose(fit.x, k, rtol=1e-4)
        np.testing.assert_allclose(fit.profile(0, values=[k + 1.0, k + 2])[1], [1, 4], rtol=1e-3)


@pytest.mark.parametrize("name", ["closure", "no axes", "custom_jvp"])
@pytest.mark.parametrize("wrap", [lambda f: f, jax.vmap], ids=["python", "vmap"])
@pytest.mark.exhaustive
def test_no_compiled_code_keeps_old_data(name, wrap):
    d = shared(X0)
    fun, args = OBJECTIVES[name](d)
    for k in 1, 2:
        d[:] = k
        solve = wrap(lambda x0: jaxvm.minimize(lambda *a: (fun(*a),) * 2, x0, args, has_aux=True))
        result = solve(X0[None] if wrap is jax.vmap else X0)
        np.testing.assert_allclose(result.x, k, rtol=1e-4)
        np.testing.assert_allclose(result.aux, 0, atol=1e-6)


def test_args_are_read_again_though_the_user_has_compiled_them():
    d = shared([1, 1])
    compiled = jax.jit(lambda x: squares(x, d))
    assert compiled(X0) == 2
    d[:] = 2
    np.testing.assert_allclose(jaxvm.minimize(squares, X0, (d,)).x, 2, rtol=1e-4)


def assert_unchanged_by_overwriting(arrays, result):
    before = [np.array(leaf) for leaf in jax.tree.leaves(result)]
    for array in arrays:
        array[...] = ~array if array.dtype == bool else array + 1
    for old, new in zip(before, jax.tree.leaves(result), strict=True):
        np.testing.assert_array_equal(new, old)


def line(p, t):
    return p[0] + p[1] * t


@pytest.mark.parametrize("entry", ["curve_fit", "cost", "init"])
@pytest.mark.exhaustive
def test_no_result_shares_memory_with_an_input(entry, dtype):
    given = [0, 1, 2], [1, 3, 4], [1, 1, 2], [0, 0], [-9, -9], 9, [[1, 1]], [3], 1
    arrays = [*(shared(each, dtype) for each in given), shared([False, False], bool)]
    t, y, sigma, x0, lower, upper, a, b, one, fixed = arrays
    bounds, settings = (lower, upper), {"fixed": fixed, "constraints": (a, b)}
    if entry == "curve_fit":
        result = jaxvm.curve_fit(line, t, y, x0, sigma=sigma, bounds=bounds, **settings)
    elif entry == "cost":
        cost = jaxvm.costs.least_squares(line, t, y, sigma)
        result = jaxvm.fit(cost, x0, errordef=one, bounds=bounds, **settings)
    else:
        result = jaxvm.BFGS(errors=sigma[:2], **settings).init(x0, bounds=bounds)
    assert_unchanged_by_overwriting(arrays, result)
