"""Solves that pass through `call_as_kernel`. As a script, it prints the answers."""

import json

import jax
import jax.numpy as jnp
import numpy as np
from jax.interpreters import ad

import jaxvm

T = np.linspace(0, 2, 9)
Y = 3 * np.exp(-T) + 0.05 * np.cos(7 * T)
STARTS = np.array([[1.0, 0.5], [4.0, 2.0]])


def model(p, t):
    return jnp.interp(t, T, p[0] * jnp.exp(-p[1] * T))


def squares(p):
    return jnp.sum((model(p, T) - Y) ** 2)


def one_update(x):
    optimizer = jaxvm.optax.lbfgs()
    value, grad = jax.value_and_grad(squares)(x)
    return optimizer.update(grad, optimizer.init(x), x, value=value, grad=grad, value_fn=squares)[0]


def without_hessian(y):
    def outside(x):
        return jax.pure_callback(np.exp, jax.ShapeDtypeStruct((), x.dtype), x)

    opaque = jax.custom_jvp(outside)
    opaque.defjvps(lambda tangent, _, x: outside(x) * tangent)
    return jaxvm.minimize(lambda x: opaque(x) - y * x, 0.0)


def own_primitives():
    """The names of those that have been defined."""
    return sorted(each.name for each in ad.primitive_jvps if each.name.startswith("jaxvm"))


def answers():
    fit = jaxvm.curve_fit(model, T, Y, STARTS[0])
    found = [
        jax.jit(jax.vmap(lambda x0: jaxvm.minimize(squares, x0).x))(STARTS),
        jaxvm.multistart(squares, STARTS, batching="sequential").best.x,
        (fit.x, fit.covariance),
        jax.jit(jax.vmap(one_update))(STARTS),
        jax.grad(lambda y: jaxvm.minimize(lambda x: y * x - jnp.log(x), 1.0).x)(2.0),
        jax.grad(lambda y: without_hessian(y).fun)(3.0),
    ]
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(found)])


if __name__ == "__main__":
    print(json.dumps([answers().tolist(), own_primitives()]))
