"""Bounds and fixed variables. The dense solvers' active sets have tests of their own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxvm
from jaxvm import Status
from jaxvm.space.feasible.box import Box
from jaxvm.space.feasible.polytope import enter, project
from jaxvm.space.feasible.region import Region
from tests.problems import drive, quadratic, random_hessian, rosenbrock, status_of


def test_random_boxes_agree_with_bounded_least_squares(dtype):
    rng, count, n = np.random.default_rng(0), 40, 12
    hessians = np.stack([random_hessian(rng, n, 100) for _ in range(count)]).astype(dtype)
    centres, starts, lower = (2 * rng.normal(size=(3, count, n))).astype(dtype)
    upper = lower + rng.exponential(2, size=lower.shape).astype(dtype)
    lower[:, :2], upper[:, 1:3] = -np.inf, np.inf

    def solve(x0, hessian, centre, *bounds):
        return jaxvm.minimize(quadratic, x0, (hessian, centre), bounds=bounds)

    results = jax.jit(jax.vmap(solve))(starts, hessians, centres, lower, upper)
    assert results.success.all()
    for x, hessian, centre, *box in zip(results.x, hessians, centres, lower, upper, strict=True):
        root = np.linalg.cholesky(hessian.astype(float)).T
        truth = scipy.optimize.lsq_linear(root, root @ centre, np.array(box, float), "bvls", 1e-14)
        np.testing.assert_allclose(x, truth.x, atol=2e-3 if dtype == np.float32 else 1e-8)
        for side, bound in zip((-1, 1), box, strict=True):
            np.testing.assert_array_equal(
                x[truth.active_mask == side], bound[truth.active_mask == side]
            )


@pytest.mark.parametrize(
    ("fun", "x0", "lower", "upper", "minimum"),
    [
        (rosenbrock, [-5, 9], [-2, -2], [0.5, 2], [0.5, 0.25]),
        (rosenbrock, [0, 0], [0.3, -np.inf], [0.3, np.inf], [0.3, 0.09]),
        (lambda x: x[0] - x[1], [0, 0], [-1e6, -1], [1, 7], [-1e6, 7]),
        (lambda x: x[0] - x[1], [0, 0], [-1e20, -1], [1, 1e30], [-1e20, 1e30]),
        (lambda x: x[0] - x[1], [-1, 7], [-1, -1], [1, 7], [-1, 7]),
        (lambda x: -(x @ x), [0.1, -0.2], [-1, -2], [3, 4], [3, -2]),
        # The gradient is infinite on the bound: at the minimum, and then on the way to it.
        (lambda x: jnp.sqrt(x[0]) + (x[1] - 1) ** 2, [2, 3], [0, 0], [9, 9], [0, 1]),
        (lambda x: jnp.sum(x * jnp.log(x) + 3 * x), [0.9, 0.5], [0, 0], [1, 1], [np.exp(-4)] * 2),
    ],
)
def test_never_evaluates_outside_and_lands_on_bounds_exactly(dtype, fun, x0, lower, upper, minimum):
    x0, lower, upper, minimum = np.array([x0, lower, upper, minimum], dtype)
    result, points, _ = drive(jaxvm.LBFGS(), fun, x0, (lower, upper))
    assert result.success and status_of(result) != Status.ZERO_GRADIENT
    assert np.all((lower <= points) & (points <= upper))
    np.testing.assert_allclose(result.x, minimum, rtol=1e-4)
    on_bound = (minimum == lower) | (minimum == upper)
    np.testing.assert_array_equal(result.x[on_bound], minimum[on_bound])


@pytest.mark.exhaustive
@pytest.mark.parametrize("make", [jaxvm.LBFGS, jaxvm.LBFGS.va35])
def test_bounds_by_prefix_with_fixed_variables(make):
    def fun(p):
        return jnp.sum((p["w"] - p["c"]) ** 2) + (p["b"][0] - 5) ** 2 + (p["b"][1] + 5) ** 2

    x0 = {"w": np.array([0.1, 0.2, 0.3]), "b": [0.0, 0.0], "c": np.pi}
    solver = make(fixed={"w": np.array([False, True, False]), "b": False, "c": True})
    bounds = {"w": None, "b": -1, "c": None}, {"w": [9, 9, 2], "b": [None, 1], "c": None}
    result = jaxvm.minimize(fun, x0, solver=solver, bounds=bounds)
    assert result.success and result.x["c"] == np.pi and result.x["b"][1] == -1
    assert result.x["w"][1:].tolist() == [0.2, 2]
    np.testing.assert_allclose([result.x["w"][0], result.x["b"][0]], [np.pi, 5], rtol=1e-4)
    assert not result.hess_inv.todense()[np.array([2, 4])].any()


@pytest.mark.exhaustive
def test_a_wrong_gradient_cannot_hide_in_a_corner(dtype):
    def flipped(x):
        return 2 * jax.lax.stop_gradient(jnp.sum((x - 3) ** 2)) - jnp.sum((x - 3) ** 2)

    result, *_ = drive(jaxvm.LBFGS(), flipped, np.zeros(2, dtype), (0, 5))
    assert status_of(result) == Status.GRADIENT_MISMATCH


def test_a_fixed_variable_outside_its_bounds_is_never_evaluated():
    state = jaxvm.LBFGS(fixed=[True, False]).init([9.0, 1.0], bounds=(0, 5))
    assert status_of(state) == Status.BAD_BOUNDS


def test_a_tiny_bound_survives_float16():
    solver = jaxvm.LBFGS()
    state = solver.init(np.zeros(2, np.float16), bounds=(1e-5, 2))
    np.testing.assert_array_equal(solver.ask(state), np.float16(1e-5))


@pytest.mark.exhaustive
def test_crossed_bounds_raise_or_spoil_only_their_lane():
    def solve(lower):
        return jaxvm.minimize(rosenbrock, jnp.zeros(2), bounds=(lower, np.array([2, 0.5])))

    with pytest.raises(ValueError, match=r"no room for x0\[1\]"):
        jax.jit(lambda: solve(1.0))()
    results = jax.vmap(solve)(np.array([0, 1, np.nan]))
    assert results.status[1:].tolist() == [Status.BAD_BOUNDS] * 2
    assert results.success.tolist() == [True, False, False] and not results.nfev[1:].any()


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ([(0, 1)] * 3, "pair"),
        ([(0, 1), (2, None)], r"bounds\[0\] has shape \(2,\)"),
        ({"a": (0, 1)}, "one dict of lower bounds"),
        ((np.zeros(2), None), r"bounds\[0\] has shape \(2,\)"),
        ((None, {"a": 1}), r"bounds\[1\] must be a scalar"),
        ((np.inf, None), "no room"),
    ],
)
def test_bad_bounds_are_explained(bounds, message):
    with pytest.raises(ValueError, match=message):
        jaxvm.minimize(jnp.sum, np.ones(3), bounds=bounds)


@pytest.mark.parametrize("pairs", [[[0, 1], [2, 3]], ((0, 1), (2, None)), [(0, 0), (2, 3)]])
def test_scipys_pairs_for_two_variables_are_not_taken_for_sides(pairs):
    solver = jaxvm.LBFGS()
    with pytest.raises(ValueError, match="SciPy"):
        solver.init(np.zeros(2), bounds=pairs)
    state = solver.init(np.zeros(2), bounds=tuple(map(list, zip(*pairs, strict=True))))
    assert solver.ask(state).tolist() == [0, 2]


@pytest.mark.parametrize("sides", [([1, 2], [3, 4]), ((1, 2), (4, 3))])
def test_two_sides_of_two_numbers(sides):
    solver = jaxvm.LBFGS()
    assert solver.ask(solver.init(np.zeros(2), bounds=sides)).tolist() == [1, 2]


def test_equal_bounds_empty_a_row_of_the_inverse_hessian():
    solver = jaxvm.LBFGS()

    def start(upper):
        return solver.result(solver.init(np.ones(3), bounds=(0.0, upper)))

    uppers = np.array([[0.0, 5, 5], [5, 5, 0]])
    for found, upper in zip(jax.vmap(start)(uppers).hess_inv.todense(), uppers, strict=True):
        np.testing.assert_array_equal(found, np.diag(upper > 0))


@pytest.mark.parametrize("way", ["enter", "project"])
def test_a_feasible_point_is_found_where_every_term_of_the_constraints_is_zero(way, dtype):
    matrix = np.array([[0, -1, 1, 1, 1], [1, -1, 1, 1, 0]], dtype)
    box = Box(np.array([0, -1, -2, 0, -1], dtype), np.array([0, 0, 0, np.inf, 1], dtype))
    region = Region(box, None, (matrix, np.zeros(2, dtype)))
    starts = np.random.default_rng(0).normal(0, 100, (200, 5)).astype(dtype)

    def found(x):
        x = enter(region, x) if way == "enter" else project(region.plane(x), box, x)
        return region.satisfies(x) & jnp.all(box.clip(x) == x)

    assert jax.jit(jax.vmap(found))(starts).all()
