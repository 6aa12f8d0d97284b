"""A derivative that cannot be trusted is NaN, and spoils nothing else."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxvm
from jaxvm.derivatives.undefined import shield
from tests.problems import quadratic, random_hessian

METHODS = pytest.mark.parametrize("method", ["dense", "cg"])

DATA = np.array([2.0, np.nan, 3.0])
HESSIAN = random_hessian(np.random.default_rng(0), 4, 30)
CENTRE = np.array([1.0, -2.0, 3.0, 0.5])


def solve(shared, datum):
    """x = log(shared · datum)."""

    def objective(x):
        return jnp.exp(x) - shared * datum * x, shared * datum * x

    return jaxvm.minimize(objective, 0.0, has_aux=True)


def outputs(result):
    return result.x + result.fun + 2 * result.aux


def exact(shared, datum):
    return (1 + shared * datum) * jnp.log(shared * datum) + shared * datum


def lanes(shared, data):
    return jax.vmap(solve, (None, 0))(shared, data)


@pytest.mark.exhaustive(after=1)
@pytest.mark.parametrize("order", ["vmap", "map", "vmap twice in shard_map"])
def test_a_masked_lane_adds_exactly_zero(order):
    mesh = jax.make_mesh((1,), ("i",), (jax.sharding.AxisType.Auto,))

    @jax.shard_map(mesh=mesh, in_specs=(jax.P(), jax.P("i")), out_specs=jax.P("i"))
    def on_devices(shared, data):
        return jax.vmap(lanes, (None, 0))(shared, data)

    def loss(shared, data):
        result = {
            "vmap": lambda: lanes(shared, data),
            "map": lambda: jax.lax.map(lambda datum: solve(shared, datum), data),
            "vmap twice in shard_map": lambda: on_devices(shared, data[:, None]),
        }[order]()
        return jnp.sum(jnp.where(result.success, outputs(result), 0))

    def wanted(shared):
        return jnp.sum(exact(shared, DATA[::2]))

    if order == "vmap":  # The second derivative too.
        loss, wanted = jax.grad(jax.jit(loss)), jax.grad(wanted)
    found = jax.jit(jax.value_and_grad(loss))
    assert_allclose(found(1.5, DATA), jax.jit(jax.value_and_grad(wanted))(1.5), rtol=1e-7)
    assert_array_equal(found(1.5, DATA * np.nan), [0, 0])


@pytest.mark.exhaustive
def test_a_failed_lane_that_is_used_is_nan_alone():
    def x(shared):
        return lanes(shared, DATA).x

    @jax.jit
    def derivatives(shared):
        return jax.jacfwd(x)(shared), jax.jacrev(x)(shared), jax.jacfwd(jax.jacrev(x))(shared)

    pattern = np.array([1, np.nan, 1])
    assert_allclose(derivatives(2.0), [pattern / 2, pattern / 2, -pattern / 4], rtol=1e-7)


@pytest.mark.exhaustive
def test_the_start_matters_only_to_a_solve_that_failed():
    def minimum(x0, max_iter):
        solver = jaxvm.LBFGS(max_iter=max_iter)
        return jaxvm.minimize(quadratic, x0, (HESSIAN, CENTRE), solver=solver).x[0]

    gradient = jax.jit(jax.grad(minimum))
    assert_array_equal(gradient(np.zeros(4), 100), 0)
    assert np.all(np.isnan(gradient(np.zeros(4), 1)))


def test_a_shared_gradient_is_not_copied_for_each_lane():
    def loss(weights, inputs):
        def layer(u):
            return jaxvm.minimize(lambda x: jnp.cosh(x - jnp.sum(jnp.tanh(weights @ u))), 0.0).x

        return jnp.sum(jax.vmap(layer)(inputs))

    text = str(jax.make_jaxpr(jax.grad(loss))(jnp.ones((11, 13)), jnp.ones((17, 13))))
    assert "[11,13]" in text
    assert not any(shape in text for shape in ("17,11,13", "11,17,13", "11,13,17"))


def test_lanes_borrow_every_kind_of_array():
    inputs = (
        jnp.arange(3),
        jnp.array([False, True, False]),
        jax.random.split(jax.random.key(0), 3),
    )
    borrowed = jax.vmap(shield)(jnp.array([False, True, True]), inputs)
    for found, given in zip(borrowed, inputs, strict=True):
        assert jnp.all(found == given[np.array([2, 1, 2])])


def centre_jacobian(mode, hessian=HESSIAN, scale=1.0, start=0.0, solver=None, **options):
    """In the variables x / scale, the minimum is the centre, and so this is the identity."""

    def objective(x, centre, hessian, scale):
        return quadratic(x / scale, hessian, centre)

    def minimum(centre):
        result = jaxvm.minimize(
            objective,
            start * scales,
            (centre, hessian, scales),
            solver=solver or jaxvm.LBFGS(),
            derivative=jaxvm.Implicit(**options),
        )
        return result.x / scales, result.success

    scales = scale * np.ones(4)
    return mode(minimum, has_aux=True)(CENTRE)


@pytest.mark.exhaustive
@METHODS
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_singular_is_nan_whatever_the_scales(method, mode):
    factor = np.random.default_rng(1).normal(size=(3, 4))
    for scale in (1.0, 1e-12, np.array([1e-8, 1, 1e8, 1e4])):
        for start in (0.0, CENTRE):
            settings = {"scale": scale, "start": start, "method": method}
            jacobian, success = centre_jacobian(mode, **settings)
            assert success
            assert_allclose(jacobian, np.eye(4), atol=1e-6)
            jacobian, success = centre_jacobian(mode, factor.T @ factor, **settings)
            assert success
            assert np.all(np.isnan(jacobian))


@pytest.mark.exhaustive
@METHODS
def test_a_minimum_that_is_singular_only_in_the_limit(method):
    def minimum(target, tie, flat):
        def objective(x):
            square = (x[0] * x[1] - target) ** 2
            return jnp.where(flat, square**2, square) + tie * (x[0] - x[1]) ** 2

        options = {"solver": jaxvm.LBFGS(gtol=1e-7), "derivative": jaxvm.Implicit(method)}
        result = jaxvm.minimize(objective, jnp.array([3.0, 0.4]), **options)
        return result.x[0], result.success

    gradient = jax.jit(jax.grad(minimum, has_aux=True))
    assert_allclose(gradient(4.0, 1.0, False)[0], 1 / 4, rtol=1e-6)
    valleys = [(target, 0.0, False) for target in (1.0, 2.0, 4.0, 7.0)]
    for case in [*valleys, (4.0, 1.0, True)] if method == "dense" else valleys:
        derivative, success = gradient(*case)
        assert success
        assert np.isnan(derivative)


def distances(atoms):
    i, j = np.triu_indices(len(atoms), 1)
    return jnp.linalg.norm(atoms[i] - atoms[j], axis=1)


def test_a_bond_has_a_derivative_and_its_ends_have_none():
    def quantities(rest):
        def energy(x):
            return (x[1] - x[0] - rest) ** 2 + (x[1] - x[0] - rest) ** 4

        x = jaxvm.minimize(energy, jnp.zeros(2)).x
        return jnp.stack([x[1] - x[0], x[0], x[1] - 0.999 * x[0]])

    assert_allclose(jax.jit(jax.jacrev(quantities))(1.5), [1, np.nan, np.nan], rtol=1e-7)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("method", "dtype", "on_sphere"), [("dense", np.float32, True), ("cg", np.float64, False)]
)
def test_a_molecule_that_is_free_to_turn(method, dtype, on_sphere):
    """Every length is proportional to `size`, so at 1 it is its own derivative."""

    def energy(x, size):
        r = distances(x) / size
        return jnp.sum(r**-3 if on_sphere else (1 - jnp.exp(3 - 3 * r)) ** 2)

    def sphere(x, size):
        return jnp.sum(x * x, axis=1) - size**2

    def quantities(size, x0):
        options = {
            "derivative": jaxvm.Implicit(method),
            "equalities": sphere if on_sphere else None,
        }
        x = jaxvm.minimize(energy, x0, (size,), **options).x
        return jnp.stack([distances(x)[0], x[0, 0] - x[1, 0]]), distances(x)[0]

    starts = 0.6 * np.random.default_rng(0).normal(size=(6, 8, 3)).astype(dtype)
    slopes = jax.jit(jax.vmap(jax.jacrev(quantities, has_aux=True), (None, 0)))
    found, lengths = slopes(dtype(1), starts)
    assert_allclose(found[:, 0], lengths, rtol=np.finfo(dtype).eps ** (1 / 3))
    assert np.isnan(found[:, 1]).all()


@METHODS
def test_best_effort(method):
    settings = {"solver": jaxvm.LBFGS(max_iter=1), "method": method}
    jacobian, success = centre_jacobian(jax.jacrev, **settings)
    assert not success
    assert np.all(np.isnan(jacobian))
    jacobian, _ = centre_jacobian(jax.jacrev, best_effort=True, **settings)
    assert_allclose(jacobian, np.eye(4), atol=1e-8)
    jacobian, _ = centre_jacobian(jax.jacrev, np.diag([1.0, 2, 3, 0]), best_effort=True, **settings)
    assert_allclose(jacobian, np.diag([1.0, 1, 1, 0]), atol=1e-8)


def test_the_limit_and_tolerance_of_conjugate_gradients():
    def error(**options):
        jacobian, _ = centre_jacobian(jax.jacrev, method="cg", **options)
        return np.max(abs(jacobian - np.eye(4)))

    assert np.isnan(error(rtol=1e-10, max_iter=2))
    assert error(rtol=1e-10, max_iter=9) < 1e-8 < error(rtol=0.5, max_iter=9) < 10


@pytest.mark.exhaustive
def test_other_fields_are_nan_and_not_zero():
    def fields(shared):
        result = solve(shared, 2.0)
        return jnp.stack([result.x, result.jac, result.hess_inv.todense()[0, 0]])

    found = jax.jit(lambda shared: (jax.jacfwd(fields)(shared), jax.jacrev(fields)(shared)))(2.0)
    assert_allclose(found, [[0.5, np.nan, np.nan]] * 2, rtol=1e-7)


@pytest.mark.exhaustive
def test_a_flat_molecule_whose_curvature_out_of_its_plane_is_only_rounding():
    def energy(x, bond):
        arms = x[1:] - x[:1]
        lengths = jnp.linalg.norm(arms, axis=1)
        angle = jnp.arccos(arms[0] @ arms[1] / jnp.prod(lengths))
        return 2300 * jnp.sum((lengths / bond - 1) ** 2) + 230 * (angle - 1.824) ** 2

    def span(bond):
        x = jaxvm.minimize(energy, bond * jnp.eye(3, k=-1), (bond,)).x
        return jnp.linalg.norm(x[1] - x[2])

    slopes = jax.jit(jax.vmap(jax.grad(span)))(np.linspace(0.09, 0.11, 40))
    assert_allclose(slopes, 2 * np.sin(1.824 / 2), 1e-6)
