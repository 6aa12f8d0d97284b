"""Derivatives that do not exist, and how they are kept from spoiling those that do.

Reverse mode multiplies the zero cotangent of an unused lane by that lane's partial derivatives, and
0 · NaN would spoil the sum for an argument that the lanes share. So `shield` keeps NaN out of the
partial derivatives, and `undefined` puts it back only where a cotangent asks for it.
"""

import functools
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxvm.objective.autodiff.custom_rules import for_custom_rule, is_moving
from jaxvm.staging.kernels.call import uses_primitives
from jaxvm.staging.records import PyTree
from jaxvm.staging.sharding import varying_axes


def link(tangents: PyTree) -> jax.Array:
    """A scalar that depends linearly on every tangent. Its value means nothing."""
    moving = filter(is_moving, jax.tree.leaves(tangents))
    return sum((jnp.sum(jnp.real(t)).astype(jnp.float32) for t in moving), jnp.float32(0))


def shield(usable: jax.Array, inputs: PyTree) -> PyTree:
    """`inputs`, through which a zero cotangent passes as zero even where they are not `usable`.

    Under `vmap` such a lane borrows the inputs of a usable one. Masking each lane's cotangent would
    do as well, but would make a copy for each lane of every shared argument's gradient.
    """
    leaves, structure = jax.tree.flatten(for_custom_rule(inputs))
    return jax.tree.unflatten(structure, _shield(usable, leaves))


def shield_tangents(usable: jax.Array, tangents: PyTree) -> PyTree:
    """The tangents of what `shield` returns. They are cut off if no lane is usable."""
    any_usable, _ = _borrow(usable, [])
    return jax.tree.map(lambda t: jnp.where(any_usable, t, 0) if is_moving(t) else t, tangents)


@jax.custom_jvp
def _shield(usable: jax.Array, leaves: list[Any]) -> list[Any]:
    return _borrow(usable, leaves)[1]


def _shield_rule(primals: Any, tangents: Any) -> Any:
    return _shield(*primals), shield_tangents(primals[0], tangents[1])


_shield.defjvp(_shield_rule, symbolic_zeros=True)


@custom_vmap
def _borrow_across_lanes(usable: jax.Array, leaves: list[Any]) -> tuple[jax.Array, list[Any]]:
    """Whether any lane is usable, and the leaves with a usable lane's in place of the others'."""
    return usable, leaves


@_borrow_across_lanes.def_vmap
def _borrow_rule(size: int, batched: Any, usable: jax.Array, leaves: list[Any]) -> Any:
    if batched[0]:
        lanes = jnp.arange(size)
        lender = lanes == jnp.max(jnp.where(usable, lanes, 0))
        pairs = zip(leaves, batched[1], strict=True)
        leaves = [_lend(leaf, lender, usable) if own else leaf for leaf, own in pairs]
        usable = jnp.any(usable)
    return _borrow_across_lanes(usable, leaves), (False, batched[1])


def _borrow_across_devices(usable: jax.Array, leaves: list[Any]) -> tuple[jax.Array, list[Any]]:
    """The same for the devices of a `shard_map`, over which the objective itself sums gradients."""
    axes = tuple(sorted(varying_axes(usable)))
    device = jax.lax.axis_index(axes)
    last = jax.lax.pmax(jnp.where(usable, device, -1), axes)

    def lend(leaf: jax.Array) -> jax.Array:
        if not (varying_axes(leaf) >= set(axes) and jnp.issubdtype(leaf.dtype, jnp.number)):
            return leaf
        return jnp.where(usable, leaf, jax.lax.psum(jnp.where(device == last, leaf, 0), axes))

    return last >= 0, list(map(lend, leaves))


@jax.jit  # So that a solve inside an objective is traced to the same code each time.
def _borrow(usable: jax.Array, leaves: list[Any]) -> tuple[jax.Array, list[Any]]:
    if varying_axes(usable):
        usable, leaves = _borrow_across_devices(usable, leaves)
    return _borrow_across_lanes(usable, leaves)


def _lend(leaf: jax.Array, lender: jax.Array, usable: jax.Array) -> jax.Array:
    if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        data = _lend(jax.random.key_data(leaf), lender, usable)
        return jax.random.wrap_key_data(data, impl=jax.random.key_impl(leaf))
    # A sum, unlike an index, is allowed along a sharded axis.
    lender, usable = (jnp.expand_dims(mask, range(1, leaf.ndim)) for mask in (lender, usable))
    return jnp.where(usable, leaf, jnp.sum(leaf, axis=0, dtype=leaf.dtype, where=lender))


def undefined(where: jax.Array, inputs: PyTree, tangents: PyTree, like: list[Any]) -> list[Any]:
    """Tangents for the arrays `like`: NaN if `where` holds, and otherwise zero.

    Their transpose is NaN for every input, except that a zero cotangent gives zero.
    """
    if not like:
        return []
    return _undefined(where, link(tangents) * _one(where, jax.tree.leaves(inputs)), like)


@jax.jit
def _undefined(where: jax.Array, source: jax.Array, like: list[Any]) -> list[Any]:
    return [_undefined_array(where, jnp.zeros_like(v) + source.astype(v.dtype)) for v in like]


@jax.jit
def _undefined_array(where: jax.Array, tangent: jax.Array) -> jax.Array:
    nan = complex(jnp.nan, jnp.nan) if jnp.iscomplexobj(tangent) else jnp.nan
    # A linear solve is JAX's way to give an operation a transpose of one's own choosing.
    return jax.lax.custom_linear_solve(
        lambda v: v,
        tangent,
        solve=lambda _, v: jnp.where(where, nan, jnp.zeros_like(v)),
        transpose_solve=lambda _, v: jnp.where(where & (v != 0), nan, jnp.zeros_like(v)),
        symmetric=True,
    )


@jax.custom_jvp
def _one(where: jax.Array, inputs: list[Any]) -> jax.Array:
    """A factor that seems to vary with the inputs, so that higher derivatives are NaN as well."""
    return jnp.where(where, jnp.float32(1), 1)


def _one_rule(primals: Any, tangents: Any) -> Any:
    one = _one(*primals)
    return one, one * jnp.where(primals[0], link(tangents[1]), 0)


_one.defjvp(_one_rule, symbolic_zeros=True)


def refused(message: str, tangents: PyTree) -> jax.Array:
    """A scalar tangent that raises a `TypeError`, but only if it is used."""
    if uses_primitives():
        return _refusal().bind(link(tangents), message=message)
    # Forward mode then raises JAX's own error about a `custom_vjp`.
    same = jax.custom_vjp(lambda v: v)
    same.defvjp(lambda v: (v, None), functools.partial(_refuse, message=message))
    return jax.jvp(same, (jnp.zeros_like(source := link(tangents)),), (source,))[1]


def _refuse(*_: Any, message: str) -> NoReturn:
    raise TypeError(message)


@functools.cache
def _refusal() -> Primitive:
    primitive = Primitive("jaxvm_refusal")
    primitive.def_abstract_eval(lambda tangent, message: tangent)
    primitive.def_impl(_refuse)
    mlir.register_lowering(primitive, _refuse)
    ad.deflinear2(primitive, _refuse)
    batching.defvectorized(primitive)
    return primitive
