"""Tests that need four devices. `test_devices.py` runs them."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType

import jaxvm

SOLVER, VA35 = jaxvm.LBFGS(gtol=1e-7), jaxvm.LBFGS.va35()
EXPLICIT, AUTO = (
    jax.make_mesh((4,), ("i",), (kind,)) for kind in (AxisType.Explicit, AxisType.Auto)
)
both_kinds = pytest.mark.parametrize("mesh", [EXPLICIT, AUTO], ids=["explicit", "auto"])


def sharded(array, mesh):
    return jax.device_put(array, jax.NamedSharding(mesh, jax.P("i")))


def bowl(x, centre):
    return jnp.sum(jnp.cosh(x - centre))


def wells(x, tilts):
    return (x**2 - 1) ** 2 + jnp.sum(tilts) * x


def collectives(compiled):
    """The kind of each collective in the HLO, and how many numbers it yields."""
    kinds = "all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter"
    found = re.findall(rf"= (.*?) ({kinds})(?:-start)?\(", compiled.as_text())
    return [
        (kind, sum(math.prod(map(int, filter(None, s.split(",")))) for s in shapes))
        for text, kind in found
        for shapes in [re.findall(r"\[([\d,]*)\]", text)]
    ]


@both_kinds
def test_a_sharded_solve_stays_sharded_and_gathers_nothing(mesh):
    # A long leaf and a short one take different routes through the history.
    centre = {"long": np.linspace(-1, 1, 120_000), "wide": np.ones((64, 32)), "small": np.ones(2)}

    def place(tree):
        return {k: v if k == "small" else sharded(v, mesh) for k, v in tree.items()}

    def solve(x0, centre, solver):
        def objective(x):
            return sum(bowl(x[name], centre[name]) for name in x)

        return jaxvm.minimize(objective, x0, solver=solver, bounds=(-5, 5))

    x0, counts = place(jax.tree.map(np.zeros_like, centre)), []
    for memory in (8, 3) if mesh is AUTO else (3,):
        solver = jaxvm.LBFGS(memory, gtol=1e-3)
        compiled = jax.jit(solve).lower(x0, place(centre), solver).compile()
        exchanges = collectives(compiled)
        assert {kind for kind, _ in exchanges} == {"all-reduce"}
        assert max(size for _, size in exchanges) <= 4 * memory + 12
        counts.append(len(exchanges))
    # In the whole program, not one iteration. The method has 7, and the safeguards add the rest.
    assert len(set(counts)) == 1 and counts[0] <= 19
    if mesh is EXPLICIT:
        bare = jaxvm.LBFGS(3, gtol=1e-3, safeguards=False)
        assert len(collectives(jax.jit(solve).lower(x0, place(centre), bare).compile())) <= 7

    result = compiled(x0, place(centre), solver)
    assert result.success
    for name in centre:
        np.testing.assert_allclose(result.x[name], centre[name], atol=1e-3)
    large = [leaf for leaf in jax.tree.leaves(result) if leaf.size > 1000]
    assert any(leaf.shape == (3, 120_000) for leaf in large)
    assert all(leaf.addressable_shards[0].data.size == leaf.size // 4 for leaf in large)


@both_kinds
def test_sharded_data(mesh):
    result = jaxvm.minimize(bowl, 0.0, sharded(np.linspace(1, 3, 16), mesh), solver=VA35)
    np.testing.assert_allclose(result.x, 2, rtol=1e-5)


def test_vmap_over_an_explicit_axis():
    centres = np.linspace(1, 2, 8)
    solve = jax.vmap(lambda centre: jaxvm.minimize(lambda x: bowl(x, centre), 0.0, solver=VA35).x)
    found = jax.jit(solve)(sharded(centres, EXPLICIT))
    np.testing.assert_allclose(found, centres, rtol=1e-4)
    assert found.sharding.spec == jax.P("i")


def test_curve_fits_try_again_over_an_explicit_axis():
    def recovery(p, t):
        return p[0] - p[1] * jnp.exp(-p[2] * t)

    t, truths = np.linspace(0, 5, 60), np.outer([1, 1.1, 1.2, 1.3], [20, 7, 3])
    data = np.array([recovery(truth, t) for truth in truths])
    fit = jax.vmap(lambda y: jaxvm.curve_fit(recovery, t, y, np.ones(3)).x)
    with jax.set_mesh(EXPLICIT):
        found = jax.jit(fit)(sharded(data, EXPLICIT))
    np.testing.assert_allclose(found, truths, rtol=1e-4)


def test_shard_map_gives_each_device_its_own_solve():
    @jax.shard_map(mesh=EXPLICIT, in_specs=jax.P("i"), out_specs=jax.P("i"))
    def solve(data):
        return jaxvm.minimize(bowl, 0.0, data, solver=SOLVER).x[None]

    data = np.linspace(0, 3, 8)
    found = jax.jit(solve)(sharded(data, EXPLICIT))
    np.testing.assert_allclose(found, data.reshape(4, 2).mean(1), rtol=1e-6)


STARTS, TILTS = np.linspace(-1.1, 1.1, 10), np.full(4, 0.025)
LEFT, RIGHT = np.sort(np.roots([4, 0, -4, 0.1]))[[0, 2]]


def test_multistart_divides_an_uneven_number_of_starts():
    result = jaxvm.multistart(wells, STARTS, TILTS, solver=SOLVER, mesh=EXPLICIT)
    assert result.x.shape == (10,)
    np.testing.assert_allclose(result.minima().x, [LEFT, RIGHT], rtol=1e-6)
    with pytest.raises(ValueError, match="workers=2 cannot"):
        jaxvm.multistart(wells, STARTS, TILTS, mesh=EXPLICIT, workers=2)


def test_multistart_with_data_on_explicit_axes():
    with jax.set_mesh(EXPLICIT):
        starts, tilts = sharded(STARTS[1:-1], EXPLICIT), sharded(TILTS, EXPLICIT)
        result = jaxvm.multistart(wells, starts, tilts, solver=VA35)
        np.testing.assert_allclose(result.best.x, LEFT, rtol=1e-4)
        assert result.minima().count.sum() == 8


def test_multistart_over_a_mesh_under_jit_and_grad():
    def best(tilts):
        return jaxvm.multistart(wells, STARTS, tilts, solver=SOLVER, mesh=AUTO).best.x

    x, slopes = jax.jit(jax.value_and_grad(best))(sharded(TILTS, AUTO))
    np.testing.assert_allclose(x, LEFT, rtol=1e-6)
    np.testing.assert_allclose(slopes, -1 / (12 * LEFT**2 - 4), rtol=1e-5)
