"""Functions of a 3 × 4 matrix that between them use every plain operation."""

import jax
import jax.numpy as jnp
from jax import lax


def _of(names, arity=1):
    def case(name):
        return lambda a: getattr(lax, name)(*(a, a[::-1])[:arity])

    return {name: case(name) for name in names.split()}


@jax.custom_vjp
def _doubled(a):
    return a + a


_doubled.defvjp(lambda a: (a + a, None), lambda _, g: (g + g,))


def _index(a):
    """0 or 1, unknown to the compiler."""
    return (a[0, 0] == a[1, 1]).astype(jnp.int32)


def _joint_reduction(a):
    zero = jnp.zeros((), a.dtype)
    return lax.reduce((a, a * a), (zero, zero), lambda p, q: (p[0] + q[0], p[1] + q[1]), (1,))


def _bits(a):
    return lax.bitcast_convert_type(a, {1: "uint8", 4: "uint32", 8: "int64"}[a.dtype.itemsize])


EVERY_DTYPE = {
    **_of("eq ne", 2),
    "shapes": lambda a: (a.T, a.reshape(2, 6), a[None].squeeze(0), jnp.tile(a, (2, 1)), a.copy()),
    "joins": lambda a: (jnp.concatenate([a, a], 1), jnp.stack([a, a], 1), jnp.unstack(a)),
    "parts": lambda a: (jnp.split(a, 2, 1), lax.slice(a, (0, 1), (3, 4), (2, 2))),
    "diagonal": jnp.diagonal,
    "platform": lambda a: lax.platform_dependent(a, cpu=lambda a: a[::-1], default=lambda a: a),
    "pad": lambda a: lax.pad(a, a[0, 0], [(1, 2, 1), (-1, 0, 0)]),
    "dynamic": lambda a: lax.dynamic_update_slice_in_dim(
        a, lax.dynamic_slice_in_dim(a, _index(a), 1), 1 - _index(a), 0
    ),
    "gather": lambda a: (
        a[jnp.int32([2, 0, 2]) - _index(a)],
        a[:, jnp.array([[3], [1]])],
        a.at[jnp.int32([1, 7]) + _index(a)].get(mode="fill", fill_value=0),
        jnp.take_along_axis(a, (a == a[0]).astype(jnp.int32), 1),
    ),
    "select": lambda a: (jnp.where(a == a[0], a, a[1]), lax.select_n(_index(a), a, a[::-1], a)),
    "casts": lambda a: [a.real.astype(t) for t in (bool, "int32", "float32", "complex128")],
    "control": lambda a: (
        lax.switch(_index(a), [lambda: a, lambda: a[::-1], lambda: a[:, ::-1]]),
        lax.scan(lambda last, row: (row, last), a[0], a, reverse=True),
        lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, c[1][::-1]), (_index(a), a)),
        lax.stop_gradient(a),
        lax.optimization_barrier(a),
    ),
    "empty": lambda a: (a[:0], jnp.concatenate([a[:0], a]), a[:, :0] @ a.T[:0]),
    "products": lambda a: (
        (a[0] @ a[1], a @ a[0], a[:, 0] @ a, a @ a.T, a.T @ a, jnp.tensordot(a[0], a[1], 0)),
        jnp.einsum("bi,bi->b", a, a),
        jnp.einsum("ibj,kjb->kbi", a.reshape(3, 2, 2), a.reshape(3, 2, 2)),
        jnp.einsum("bij,bj->bi", a.reshape(3, 2, 2), a[:, :2], precision="highest"),
    ),
}
NUMBERS = {
    **_of("neg sign square cumsum cumprod"),
    **_of("add sub mul div", 2),
    "powers": lambda a: (a**3, abs(a), lax.iota(a.dtype, 5)),
    "sums": lambda a: (a.sum(), a.sum(0), a.prod(1), lax.cumsum(a, 1, reverse=True)),
    "reduce": _joint_reduction,
    "custom_vjp": _doubled,
}
ORDERED = {
    **_of("cummax cummin"),
    **_of("lt le gt ge max min rem", 2),
    "extremes": lambda a: (a.max(), a.min(1), a.argmax(), a.argmin(0), lax.clamp(a[0, 0], a, a)),
    "bits": _bits,
}
INEXACT = {
    **_of("acos acosh asin asinh atan atanh cos cosh exp exp2 expm1 log log1p logistic rsqrt"),
    **_of("sin sinh sqrt tan tanh"),
    **_of("pow atan2", 2),
    "polynomial": lambda a: jnp.polyval(a[0], a),
    "reciprocal": lambda a: a**-2,
    "add_any": jax.grad(lambda a: (a * jnp.sin(a)).sum().real),
}
REAL = {
    **_of("bessel_i0e bessel_i1e cbrt ceil digamma erf erf_inv erfc floor is_finite lgamma round"),
    **_of("cumlogsumexp"),
    **_of("complex nextafter", 2),
    "custom_jvp": jax.nn.relu,
    "rounding": lambda a: (lax.reduce_precision(a, 5, 10), jnp.rint(a)),
}
COMPLEX = _of("real imag conj")
BITS = {**_of("bitwise_not"), **_of("bitwise_and bitwise_or bitwise_xor", 2)}
INTEGERS = {**BITS, **_of("shift_left shift_right_arithmetic", 2)}
BOOLEANS = {**BITS, **_of("lt max min", 2), "any": lambda a: (a.any(), a.all(1), a.argmax())}


def cases_for(dtype):
    kinds = {
        "b": BOOLEANS,
        "i": NUMBERS | ORDERED | INTEGERS,
        "u": NUMBERS | ORDERED | INTEGERS,
        "f": NUMBERS | ORDERED | INEXACT | REAL,
        "c": NUMBERS | INEXACT | COMPLEX,
    }
    return EVERY_DTYPE | kinds[dtype.kind]
