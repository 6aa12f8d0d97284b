"""Derivatives that JAX gives as NaN where the value is finite, and loops with no reverse mode."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln

import jaxvm
from jaxvm.derivatives.hessian import dense_hessian
from jaxvm.objective.autodiff.forward import FORWARD_LIMIT
from jaxvm.objective.autodiff.recovery import can_recover
from jaxvm.objective.autodiff.robust import robust
from jaxvm.objective.tracing import trace_objective, value_and_slopes, with_gradient
from jaxvm.space.layout import Layout
from jaxvm.staging.program import equations, trace

norm = jnp.linalg.norm
TIMES, DOSES = np.arange(8.0), np.array([0, 0.1, 0.3, 1, 3, 10, 30, 100])


def stretched(p, t, xp=jnp):
    return p[0] * xp.exp(-((t / p[1]) ** p[2]))


def logistic(p, t, xp=jnp):
    return p[1] / (1 + xp.exp(-p[2] * (t - p[0])))


def softmax_share(p, t, xp=jnp):
    return 1 / (1 + xp.exp(p[0] * t) + xp.exp(p[1] * t))


# Each with its data and parameters. They are evaluated by NumPy too, for reference.
MODELS = {
    "stretched": (stretched, TIMES, [3, 2, 0.7]),
    "root": (lambda p, t, xp=jnp: xp.sqrt(p[0] * t), TIMES, [2.5]),
    "logistic": (logistic, np.r_[-400:60:10, 60:120:0.5], [90, 100, 1.5]),
    "hill": (lambda p, t, xp=jnp: p[0] / (1 + (p[1] / t) ** p[2]), DOSES, [5, 2, 1.4]),
    "guarded log": (lambda p, t, xp=jnp: xp.where(t > 0, t * xp.log(p[0] * t), 0), TIMES, [1.5]),
    "onset": (lambda p, t, xp=jnp: xp.where(t > p[0], xp.sqrt(t - p[0]), 0), TIMES, [2.5]),
    "softmax": (softmax_share, np.array([-1, 0, 1, 2, 2000.0]), [0.5, 0.7]),
}


def central(function, x, step=1e-5):
    """Derivatives along a first axis, from values in float64."""
    x = np.array(x, float)
    with np.errstate(all="ignore"):
        changes = [function(x + h) - function(x - h) for h in step * np.eye(x.size)]
    return np.array(changes) / (2 * step)


def assert_close(found, expected, dtype, digits=(4, 6)):
    tolerance = 10.0 ** -digits[dtype is np.float64] * np.max(np.abs(expected))
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance, equal_nan=False)


def gradient_program(fun, x):
    layout = Layout.of(x, flat=True)
    return with_gradient(trace_objective(fun, layout, (), False), layout)


@pytest.mark.exhaustive(after=3)
@pytest.mark.parametrize("name", MODELS)
def test_jacobians_gradients_and_hessians(name, dtype):
    model, t, p = MODELS[name]

    def fun(p, xp=jnp):
        return xp.sum((model(p, t if xp is np else jnp.asarray(t, dtype), xp) - 1) ** 2)

    @jax.jit
    def derivatives(p):
        slopes = value_and_slopes(trace(lambda p: model(p, jnp.asarray(t, dtype)), p), p)[1]
        hessian = dense_hessian(trace(lambda p: (fun(p), None), p), p)
        return jax.grad(fun)(p), slopes, gradient_program(fun, p)(p)[1], hessian

    plain, slopes, gradient, hessian = derivatives(dtype(p))
    assert np.isnan(plain).any()
    assert_close(slopes, central(lambda p: model(p, t, np), p), dtype)
    assert_close(gradient, central(lambda p: fun(p, np), p), dtype)
    second = central(lambda p: central(lambda p: fun(p, np), p, 1e-4), p, 1e-4)
    assert_close(hessian, second, dtype, digits=(4, 5))


@pytest.mark.exhaustive
def test_a_batch_of_curve_fits_with_their_errors_and_bands(dtype):
    truths = np.array([[3, 2, 0.7], [1, 3, 1.6]])

    def fit(y):
        found = jaxvm.curve_fit(stretched, TIMES, y, np.ones(3, dtype), absolute_sigma=True)
        return found, found.propagate(lambda p: stretched(p, dtype(TIMES)))[1]

    fits, bands = jax.jit(jax.vmap(fit))(dtype([stretched(p, TIMES, np) for p in truths]))
    assert fits.valid.all()
    for k, truth in enumerate(truths):
        slopes = central(lambda p: stretched(p, TIMES, np), truth)
        covariance = np.linalg.inv(slopes @ slopes.T)
        assert_close(fits.x[k], truth, dtype)
        assert_close(fits.covariance[k], covariance, dtype)
        assert_close(bands[k], slopes.T @ covariance @ slopes, dtype)


@pytest.mark.exhaustive
def test_cones_at_the_start():
    def fun(x, ring, cone, bowl):
        return ring * (norm(x) - 1) ** 2 + cone * norm(x) + bowl * jnp.sum((x - 1) ** 2)

    def solve(weights):
        return jaxvm.minimize(fun, np.zeros(4), tuple(weights), batching="vectorized")

    found = jax.vmap(solve)(np.array([[1.0, 0, 0], [0, 3.5, 1], [0, 1, 0]]))
    assert found.success[:2].all() and not np.any(found.status == jaxvm.Status.ZERO_GRADIENT)
    np.testing.assert_allclose(norm(found.x, axis=1), [1, 0.25, 0], atol=1e-7)


def test_a_zero_gradient_is_claimed_only_where_it_is_true():
    def slope(fun):
        return norm(gradient_program(fun, np.zeros(2))(np.zeros(2))[1])

    assert slope(lambda x: norm(x) ** 2) == 0
    assert slope(lambda x: jnp.sqrt(x[0]) ** 2) == pytest.approx(1)
    assert slope(lambda x: -norm(x + 100 - 100)) == pytest.approx(1)
    # No point along the diagonal lies in this domain.
    assert slope(lambda x: -(jnp.sqrt(x[0]) ** 2) + 0 * jnp.sqrt(-x[1])) == pytest.approx(1)


def test_a_nan_in_an_imaginary_part_alone_is_recovered():
    z = np.zeros(2, complex)
    assert norm(gradient_program(lambda z: -norm(z.imag), z)(z)[1]) == pytest.approx(1)


def test_an_entropy_leads_down_from_zero():
    def fun(x):
        return jnp.sum(jnp.where(x > 0, x * jnp.log(x), 0) + np.array([1.0, 2.0]) * x)

    slope = gradient_program(fun, np.zeros(2))(np.array([0.0, 1.0]))[1]
    assert slope[0] < -30 and slope[1] == 3


def entropy(v):
    return jnp.where(v > 0, v * jnp.log(v), 0)


def angle(v):
    """|v|, which rounding flattens near zero."""
    return jnp.arccos(jnp.cos(v))


def kink(v):
    return jnp.sqrt(v**2)


# Each has a start where JAX's derivative is NaN, and the distance from there to a minimum.
WAYS_DOWN = [
    (lambda v: entropy(v - 1), 1, 1 / np.e),
    (lambda v: entropy(-v), 0, 1 / np.e),
    (lambda v: entropy(v + 3) + 100 * kink(jnp.minimum(v + 3, 0)), -3, 1 / np.e),
    (lambda v: (angle(v) - 1) ** 2, 0, 1),
    (lambda v: (angle(jnp.minimum(v, 0)) - 1) ** 2, 0, 1),
    (lambda v: v**2 - angle(v), 0, 0.5),
    (lambda v: v**2 - kink(v + 1e3 - 1e3), 0, 0.5),
    (lambda v: (jnp.sqrt(jnp.maximum(v - 2, 0)) - 1) ** 2, 2, 1),
    (lambda v: (angle(v / 30) - 1) ** 2, 0, 30),
    (lambda v: (kink(1e9 * v) - 1) ** 2, 0, 1e-9),
]


def test_the_gradient_shows_a_way_down_on_either_side(dtype):
    def fun(x):
        terms = sum(way[0](v) for way, v in zip(WAYS_DOWN, x["odd"], strict=True))
        return terms + jnp.sum((x["plain"] - 1) ** 2) + kink(x["settled"]) ** 2

    starts = dtype([start for _, start, _ in WAYS_DOWN])
    x = {"odd": starts, "plain": np.zeros(1200, dtype), "settled": dtype(0)}
    x["plain"][1:] = 1
    layout = Layout.of(x, flat=False)
    gradient = with_gradient(trace_objective(fun, layout, (), False), layout)(x)[1]
    assert gradient["settled"] == 0 and np.array_equal(gradient["plain"], 2 * (x["plain"] - 1))
    for (term, start, distance), slope in zip(WAYS_DOWN, gradient["odd"], strict=True):
        assert abs(slope) * distance > 0.4
        assert term(dtype(start - np.sign(slope) * distance / 2)) < term(dtype(start))


@pytest.mark.exhaustive(after=1)
@pytest.mark.parametrize("compiled", [False, True])
def test_a_solve_takes_the_way_down(compiled, dtype):
    def solve(x0):
        def fun(x):
            return entropy(x[0] - 1) + (angle(x[1]) - 1) ** 2 + (x[2] - 2) ** 2

        return jaxvm.minimize(fun, x0, batching="vectorized")

    starts = dtype([[1, 1, 2], [1 + 1 / np.e, 0, 2], [1, 0, 1]])
    results = [jax.jit(jax.vmap(solve))(starts)] if compiled else map(solve, starts)
    for found in results:
        assert np.all(found.success)
        np.testing.assert_allclose(np.abs(found.x) - dtype([1 + 1 / np.e, 1, 2]), 0, atol=2e-3)


def test_the_slopes_of_residuals_that_rounding_flattens(dtype):
    def residuals(p):
        return jnp.stack([angle(p[0]), kink(p[1] + 1e3 - 1e3) * 2, kink(p[2]) ** 2])

    p = np.zeros(3, dtype)
    slopes = value_and_slopes(trace(residuals, p), p)[1]
    np.testing.assert_allclose(abs(slopes), np.diag([1, 2, 0]), rtol=1e-2, atol=1e-5)


def pairwise(x):
    return norm(x[:, None] - x[None], axis=-1)


def pairwise_by_products(x):
    gram = x @ x.T
    return jnp.sqrt(jnp.maximum(jnp.diag(gram)[:, None] + jnp.diag(gram)[None] - 2 * gram, 0))


@pytest.mark.parametrize("distances", [pairwise, pairwise_by_products])
def test_distances_of_points_from_themselves(distances):
    x = np.random.default_rng(0).normal(size=(5, 2))
    gradient = gradient_program(lambda x: jnp.sum(distances(x)), x)(x)[1]
    gaps = x[:, None] - x
    units = gaps / (np.linalg.norm(gaps, axis=-1) + np.eye(5))[..., None]
    np.testing.assert_allclose(gradient, 2 * units.sum(1), atol=1e-6)


def test_a_squared_norm_keeps_its_curvature_at_zero():
    x = np.array([0.0, 2.0])
    objective = trace(lambda v: (norm(v - x) ** 2, None), x)
    np.testing.assert_allclose(dense_hessian(objective, x), 2 * np.eye(2), atol=1e-9)
    for outer in (jax.jacfwd, jax.jacrev):
        hessian = jax.jit(outer(jax.grad(lambda v: robust(objective)(v)[0])))(x)
        np.testing.assert_allclose(hessian, 2 * np.eye(2), atol=1e-9)


@pytest.mark.exhaustive
def test_derivatives_of_an_answer_and_its_error(dtype):
    def answer(k):  # √(pt) = k√t at p = k², with an error of 2k / √Σt.
        y = k * np.sqrt(dtype(TIMES))
        fit = jaxvm.curve_fit(lambda p, t: jnp.sqrt(p * t), TIMES, y, dtype(1), absolute_sigma=True)
        return jnp.stack([fit.x, fit.errors])

    assert_close(jax.jit(jax.jacrev(answer))(dtype(1.5)), [3, 2 / np.sqrt(28)], dtype)


def test_rows_of_missing_data_in_a_matrix():
    rows = np.array([[1, 0], [1, 1], [np.nan, 2], [1, 3], [0, 0]])
    b = np.array([1.0, 2.0])
    objective = trace(lambda b: (jnp.nansum(jnp.sqrt(rows @ b)), None), b)
    kept = rows[[0, 1, 3]]
    expected = kept.T @ (0.5 / np.sqrt(kept @ b))
    np.testing.assert_allclose(gradient_program(lambda b: objective(b)[0], b)(b)[1], expected)
    np.testing.assert_allclose(jax.jit(jax.grad(lambda b: robust(objective)(b)[0]))(b), expected)


def test_the_drop_in_takes_a_nan_gradient_again():
    def loss(p):
        return jnp.sum((jnp.sqrt(p * TIMES) - np.sqrt(2.5 * TIMES)) ** 2)

    optimizer, p = jaxvm.optax.lbfgs(), jnp.asarray(np.float64(1))
    state = optimizer.init(p)
    for _ in range(10):
        value, grad = jax.value_and_grad(loss)(p)
        step, state = optimizer.update(grad, state, p, value=value, grad=grad, value_fn=loss)
        p += step
    assert p == pytest.approx(2.5)


def test_a_polynomial_carries_no_recovery():
    program = gradient_program(lambda x: jnp.mean((x - 1) ** 4), np.ones(3))
    assert "while" not in {each.primitive.name for each in equations(program.code.jaxpr)}


ROWS = np.arange(6.0).reshape(3, 2)


@pytest.mark.parametrize(
    ("fun", "hazardous"),
    [
        (lambda b: jnp.mean(jnp.exp(ROWS @ b) - TIMES[:3] * (ROWS @ b)), False),
        (lambda b: jnp.mean(jnp.exp(z := ROWS @ b) - TIMES[:3] * z + gammaln(DOSES[1:4])), False),
        (lambda b: jnp.sum(jnp.log1p(jnp.exp(z := ROWS @ b)) - TIMES[:3] * z), False),
        (lambda b: jnp.sum(jnp.exp(b) / DOSES[1:3] - jnp.log(b)), False),
        # Each of these can hide an infinity from the value.
        (lambda b: jnp.sum(jnp.exp(-b[0] * TIMES)), True),
        (lambda b: jnp.sum(jnp.exp(b[0] * -np.inf)), True),
        (lambda b: jnp.sum(jnp.exp(b[0] * jnp.log(b[1]))), True),
        (lambda b: jnp.sum(jnp.tanh(jnp.exp(b))), True),
        (lambda b: jnp.exp(b)[0], True),
        (lambda b: jnp.sum(jnp.minimum(jnp.exp(b), 1)), True),
        # So can these, once XLA has simplified them.
        (lambda b: jnp.sum(jnp.exp(b) - 3 * jnp.log(jnp.exp(b))), True),
        (lambda b: jnp.sum(jnp.exp(b) * jnp.exp(-2 * b)), True),
        (lambda b: jnp.sum((b > 0).astype(float) * jnp.log(b)), True),
        # The square of this divisor may underflow.
        (lambda b: jnp.sum(jnp.exp(b) / jnp.sum(jnp.exp(b))), True),
    ],
)
def test_no_recovery_is_carried_where_a_finite_value_proves_the_gradient_finite(fun, hazardous):
    assert can_recover(gradient_program(fun, np.ones(2))) == hazardous


def isolated(v):
    """Zero where v is, and NaN elsewhere."""
    return jnp.sqrt(-(v**2))


def test_where_nothing_helps_the_message_names_the_variable():
    x0 = {"a": 1.0, "b": np.ones(2)}
    result = jaxvm.minimize(lambda x: x["a"] ** 2 + isolated(x["b"][1] - 1), x0)
    assert result.status == jaxvm.Status.NONFINITE_START
    assert "only its derivative is NaN" in result.message and "x['b'][1]" in result.message


def test_where_nothing_helps_a_curve_fit_names_the_point():
    @jax.custom_jvp
    def broken(v, t):
        return v * t

    broken.defjvps(lambda dv, _, v, t: dv * jnp.where(t == 5, jnp.nan, t), None)
    fit = jaxvm.curve_fit(lambda p, t: broken(p["rate"], t), TIMES, TIMES, {"rate": 2.0})
    assert fit.status == jaxvm.Status.NONFINITE_START
    assert "only its derivative is NaN" in fit.message
    assert "for rate at the data point ydata[5]" in fit.message


def newton_root(v):
    return jax.lax.while_loop(
        lambda r: jnp.any(abs(r * r - v) > 8 * jnp.finfo(v.dtype).eps * v),
        lambda r: (r + v / r) / 2,
        v,
    )


@pytest.mark.parametrize("size", [3, 70])
def test_the_gradient_through_a_while_loop(size, dtype):
    x = {"v": np.linspace(2, 9, size, dtype=dtype), "z": jnp.asarray(1 + 2j)}

    def fun(x, root=newton_root):
        return jnp.sum(root(x["v"])) + jnp.real(x["z"] ** 3).astype(dtype)

    found, expected = jax.jit(gradient_program(fun, x).__call__)(x)[1], jax.grad(fun)(x, jnp.sqrt)
    for name in x:
        assert_close(found[name], expected[name], dtype)


@pytest.mark.exhaustive
def test_a_fit_through_a_while_loop_has_errors_and_derivatives():
    def answer(k):  # The minimum is at 9 / k, with an error of 6 / k.
        fit = jaxvm.fit(lambda p: (newton_root(p * k) - 3) ** 2, np.float64(3), errordef=1)
        return (jnp.stack([fit.x, fit.errors]),) * 2

    slopes, values = jax.jit(jax.jacrev(answer, has_aux=True))(np.float64(2))
    np.testing.assert_allclose([values, slopes], [[4.5, 3], [-2.25, -1.5]], rtol=1e-6)


def test_too_many_variables_for_forward_mode():
    with pytest.raises(ValueError, match=f"forward mode for up to {FORWARD_LIMIT} variables"):
        jaxvm.minimize(lambda x: jnp.sum(newton_root(x)), np.ones(FORWARD_LIMIT + 1))
