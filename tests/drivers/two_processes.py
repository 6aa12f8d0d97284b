"""One of two processes that share a mesh. `test_devices.py` runs both."""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxvm


def main(address, rank):
    jax.config.update("jax_enable_x64", True)
    jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
    mesh, solver = jax.make_mesh((4,), ("i",)), jaxvm.LBFGS(gtol=1e-8)

    def sharded(array):
        sharding = jax.NamedSharding(mesh, jax.P("i"))
        return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)

    def wells(x):
        return (x**2 - 1) ** 2

    result = jaxvm.multistart(wells, np.linspace(-1.1, 1.1, 6), solver=solver, mesh=mesh)
    np.testing.assert_allclose(abs(result.x), 1, rtol=1e-7)
    assert result.minima().count.tolist() == [3, 3]
    result = jaxvm.multistart(wells, sharded(np.linspace(-1.1, 1.1, 8)), solver=solver)
    assert result.minima().count.tolist() == [4, 4]

    centre = np.linspace(-1, 1, 4096)
    result = jaxvm.minimize(
        lambda x, c: jnp.sum(jnp.cosh(x - c)), sharded(0 * centre), sharded(centre), solver=solver
    )
    assert result.success and not result.x.is_fully_addressable
    for shard in result.x.addressable_shards:
        np.testing.assert_allclose(shard.data, centre[shard.index], atol=1e-7)
    jax.distributed.shutdown()


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
