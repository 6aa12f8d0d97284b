"""`jax.vmap(minimize)`: its answers, its strategies, and what it lowers to elsewhere."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvm
from jaxvm import Status
from tests.counts import is_resolved
from tests.problems import rosenbrock, rosenbrock_start

SOLVERS = {
    "lbfgs": lambda tolerance: jaxvm.LBFGS(gtol=tolerance),
    "va35": lambda tolerance: jaxvm.LBFGS.va35(eps=tolerance),
    "bfgs": lambda tolerance: jaxvm.BFGS(gtol=tolerance),
    "broyden": lambda tolerance: jaxvm.SelfScaledBroyden(gtol=tolerance),
    "davidon": lambda tolerance: jaxvm.Davidon(eps=tolerance**2),
    "rank one": lambda tolerance: jaxvm.DavidonRankOne(eps=tolerance**2),
}
VA35 = jaxvm.LBFGS.va35()
on_cpu = pytest.mark.skipif(jax.default_backend() != "cpu", reason="a strategy for CPUs")


def bowl(x, centre):
    return jnp.sum(jnp.cosh(x - centre))


def bounded_solve(name, batching="auto"):
    def solve(x0, centre, upper, tolerance):
        solver, bounds = SOLVERS[name](tolerance), (-5, upper)
        result = jaxvm.minimize(bowl, x0, centre, solver=solver, bounds=bounds, batching=batching)
        return result.replace(state=None)

    return solve


def lanes(dtype=np.float64):
    """Two good lanes, one with a loose tolerance, one with NaN data, one with crossed bounds."""
    x0 = [[0, 0], [-2, 1], [3, -1], [0, 0], [0, 0]]
    centre = [[1, 2], [0.5, 3], [1, 1], [np.nan, 0], [1, 1]]
    upper, tolerance = [9, 2, 9, 9, -6], [1e-5, 1e-5, 0.3, 1e-5, 1e-5]
    return [np.array(column, dtype) for column in (x0, centre, upper, tolerance)]


def check_lanes(result):
    np.testing.assert_allclose(result.x[:2], [[1, 2], [0.5, 2]], atol=2e-3)
    assert result.success.tolist() == [True, True, True, False, False]
    assert result.status[3:].tolist() == [Status.NONFINITE_START, Status.BAD_BOUNDS]
    assert np.abs(result.x[2] - 1).max() > 1e-5


@pytest.mark.exhaustive(after=1)
@pytest.mark.parametrize("name", SOLVERS)
def test_lanes_with_their_own_starts_data_bounds_and_tolerances(name):
    check_lanes(jax.jit(jax.vmap(bounded_solve(name)))(*lanes()))


@pytest.mark.exhaustive
def test_each_lane_gives_what_it_gives_alone(dtype):
    batching = "vectorized" if dtype is np.float64 else "sequential"
    together = jax.jit(jax.vmap(bounded_solve("lbfgs", batching)))(*lanes(dtype))
    check_lanes(together)
    alone = jax.jit(bounded_solve("lbfgs"))
    for index, lane in enumerate(zip(*lanes(dtype), strict=True)):
        result = alone(*lane)
        assert (result.status, result.nfev) == (together.status[index], together.nfev[index])
        np.testing.assert_allclose(together.x[index], result.x, rtol=100 * np.finfo(dtype).eps)


def regression(x, penalty, features):
    return jnp.sum(jnp.tanh(features @ x) ** 2) + penalty * jnp.sum((x - 1) ** 2)


@on_cpu
@pytest.mark.parametrize(
    ("rows", "count", "batching", "together"),
    [
        (3000, 17, "auto", True),
        (3000, 3, "auto", False),
        (50, 17, "auto", False),
        (3000, 17, "sequential", False),
    ],
)
def test_lanes_run_together_when_they_share_a_large_matrix(rows, count, batching, together):
    def solve(penalty, features):
        options = {"solver": VA35, "batching": batching}
        return jaxvm.minimize(regression, np.zeros(20), (penalty, features), **options).x

    text = jax.jit(jax.vmap(solve, (0, None))).lower(np.ones(count), np.ones((rows, 20))).as_text()
    assert (f"tensor<{count}x{rows}x" in text) == together


def test_a_wrong_strategy_is_named():
    with pytest.raises(ValueError, match=r"batching must be .*'fast'"):
        jaxvm.minimize(rosenbrock, rosenbrock_start(2), batching="fast")


def test_a_solve_that_ties_its_lanes_together():
    def solve(centre):
        def objective(x):
            return bowl(x, jax.lax.pmean(centre, "lanes") + centre)

        return jaxvm.minimize(objective, 0.0, solver=VA35).x

    found = jax.jit(jax.vmap(solve, axis_name="lanes"))(np.array([1.0, 3.0]))
    np.testing.assert_allclose(found, [3, 5], rtol=1e-4)


@pytest.mark.exhaustive
def test_nested_solves():
    def outer(target):
        def miss(centre):
            return jaxvm.minimize(lambda x: bowl(x, centre) + bowl(x, target), 0.0, solver=VA35).fun

        return jaxvm.minimize(miss, 0.0, solver=VA35).x

    targets = np.array([1.0, -0.5])
    np.testing.assert_allclose(jax.jit(jax.vmap(outer))(targets), targets, atol=1e-3)


def test_derivatives_through_checkpoint_and_vmap():
    solve = jax.vmap(lambda centre: jaxvm.minimize(bowl, 0.0, centre**2, solver=VA35).x)
    slopes = jax.jit(jax.grad(lambda c: jax.checkpoint(solve)(c).sum()))(np.array([1.0, -0.5]))
    np.testing.assert_allclose(slopes, [2, -1], atol=1e-6)


@pytest.mark.exhaustive
def test_without_jit_the_loop_runs_in_python():
    with jax.disable_jit():
        result = jaxvm.minimize(lambda x: (x - 1) ** 2, 0.0, solver=VA35)
    assert (result.x, result.nfev) == (1, 2)


def check_portable(text):
    assert "xla_cpu" not in text
    assert "callback" not in text
    assert all("HIGHEST" in product for product in re.findall(r"stablehlo.dot_general.*", text))


@pytest.mark.parametrize("name", SOLVERS)
def test_every_solver_lowers_for_accelerators(name):
    export = jax.export.export(jax.jit(bounded_solve(name)), platforms=["cuda", "tpu"])
    check_portable(export(*(column[0] for column in lanes())).mlir_module())


def test_on_an_accelerator_the_lanes_run_together():
    many = functools.partial(jaxvm.multistart, rosenbrock)
    export = jax.export.export(jax.jit(lambda starts: many(starts).x), platforms=["cuda"])
    text = export(np.zeros((17, 2))).mlir_module()
    check_portable(text)
    assert "tensor<17x10x2xf64>" in text  # the whole batch's history


def test_on_an_accelerator_an_ordinary_evaluation_has_one_test():
    def marked(x):
        return rosenbrock(x) + jnp.sum(jnp.sin(x))

    def innermost_loop(operation):
        """Around the sine. Every loop or branch in it would be a round trip to the host."""
        for inner in parts(operation):
            if "stablehlo.sine" in text_of(inner):
                own = inner if inner.name == "stablehlo.while" else None
                return innermost_loop(inner) or own
        return None

    def parts(operation):
        if operation.name == "func.call":
            return [functions[operation.attributes["callee"].value]]
        blocks = (block for region in operation.regions for block in region)
        return [each.operation for block in blocks for each in block]

    def text_of(operation):
        name = "" if is_resolved(operation) else operation.name
        return " ".join([name, *map(text_of, parts(operation))])

    solve = jax.jit(jax.vmap(lambda x0: jaxvm.minimize(marked, x0).x))
    module = solve.trace(np.zeros((17, 10))).lower(lowering_platforms=("cuda",)).compiler_ir()
    functions = {each.name.value: each.operation for each in module.body}
    text = text_of(innermost_loop(functions["main"]))
    assert re.findall(r"stablehlo\.(while|case|if)\b", text) == ["while"]


def test_outside_jit_the_lanes_are_compiled_once(compilations):
    solve = jax.vmap(lambda centre: jaxvm.minimize(bowl, 0.0, centre, solver=VA35).x)
    centres = np.linspace(1, 2, 19)
    np.testing.assert_allclose(solve(centres), centres, rtol=1e-4)
    with compilations() as compiled:
        np.testing.assert_allclose(solve(-centres), -centres, rtol=1e-4)
    assert not compiled


def test_an_export_for_any_number_of_lanes():
    solve = jax.jit(jax.vmap(lambda centre: jaxvm.minimize(bowl, 0.0, centre, solver=VA35).x))
    exported = jax.export.export(solve)(jax.ShapeDtypeStruct(jax.export.symbolic_shape("n"), float))
    check_portable(exported.mlir_module())
    np.testing.assert_allclose(exported.call(np.arange(1.0, 4)), [1, 2, 3], rtol=1e-4)
