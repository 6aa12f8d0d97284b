"""Evaluating a derivative with a strong zero: 0·∞ = 0·NaN = 0/0 = 0.

At t = 0, √(pt) does not depend on p, but the chain rule multiplies the root's infinite slope by t.
An `exp` that overflows does the like, and so does the branch that a `where` discards. In each case
the zero is exact, and it is right that it should win (Knuth, Amer. Math. Monthly 99, 1992).

It is wrong where the zero holds at one point only, as in (√x)² at 0. `recovery.py` sees to that.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from jaxvm.objective.autodiff.hazards import is_inexact
from jaxvm.staging import walker
from jaxvm.staging.control import when
from jaxvm.staging.kernels.call import uses_primitives
from jaxvm.staging.program import Program, trace
from jaxvm.staging.records import PyTree

_TESTS = frozenset({"eq", "ne", "lt", "le", "gt", "ge", "is_finite"})
_PRODUCTS = frozenset({"mul", "div", "dot_general"})


def strongly(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """`function(*arguments)`, with a strong zero in its products and quotients.

    What was linear in a tangent remains so, and reverse mode can transpose it. That takes a
    primitive: without one, the products stay ordinary.
    """
    program = function if isinstance(function, Program) else trace(function, *arguments)
    if not uses_primitives():
        return Program.__call__(program, *arguments)
    return _run(program, arguments, linear=True)


def strong_derivative(derivative: Program, *arguments: PyTree) -> PyTree:
    """A value as it is, NaN outside its domain included, and its derivative with a strong zero."""
    return _run(derivative, arguments, linear=False)


def _run(program: Program, arguments: PyTree, *, linear: bool) -> PyTree:
    jaxpr, operands = program.code.jaxpr, [*program.constants, *jax.tree.leaves(arguments)]
    exact = [k == 0 and not linear for k in range(len(jaxpr.outvars))]
    outputs = _evaluate(exact, linear, jaxpr, *operands)
    return program.code.output_structure.unflatten(outputs)


def _evaluate(
    tested_outputs: Sequence[bool], linear: bool, jaxpr: Any, *operands: Any
) -> walker.Arrays:
    code, _ = walker.parts(jaxpr)
    if len(code.outvars) != len(tested_outputs):  # The condition of a loop is a test itself.
        return walker.walk(walker.bind, jaxpr, *operands)
    rule = functools.partial(_apply, _tested(code, tested_outputs), linear)
    return walker.walk(rule, jaxpr, *operands)


def _apply(
    tested: set[Any], linear: bool, equation: core.JaxprEqn, *operands: Any
) -> walker.Arrays:
    primitive, marks = equation.primitive, [v in tested for v in equation.outvars]
    evaluate = functools.partial(_evaluate, marks, linear)
    if primitive.name in walker.CALLS:
        return evaluate(walker.callee(equation), *operands)
    if primitive.name in walker.CONTROL_FLOW:
        return walker.bind_with_bodies(equation, evaluate, *operands)
    if primitive.name in _PRODUCTS and not marks[0] and _may_be_undefined(equation):
        product = _strong_product().bind if linear else _multiply
        return [product(*operands, operation=primitive, options=tuple(equation.params.items()))]
    return walker.bind(equation, *operands)


def _may_be_undefined(product: core.JaxprEqn) -> bool:
    numbers = [abs(atom.val) for atom in product.invars if isinstance(atom, core.Literal)]
    return is_inexact(product.outvars[0].aval) and not any(0 < v < float("inf") for v in numbers)


def _tested(jaxpr: core.Jaxpr, outputs: Sequence[bool]) -> set[Any]:
    """The variables that lead to a comparison. Their NaNs must stay, for `isnan` to find."""
    tested = set(_variables(jaxpr.outvars, outputs))
    for equation in reversed(jaxpr.eqns):
        name, marks = equation.primitive.name, [v in tested for v in equation.outvars]
        if name not in walker.CALLS | walker.CONTROL_FLOW:
            if name in _TESTS or any(marks):
                tested.update(_variables(equation.invars, [True] * len(equation.invars)))
            continue
        for inner in core.jaxprs_in_params(equation.params):
            if len(inner.outvars) == len(marks):
                # A body takes the last of the equation's operands.
                within = _tested(inner, marks)
                marked = [v in within for v in reversed(inner.invars)]
                tested.update(_variables(equation.invars[::-1], marked))
    return tested


def _variables(atoms: Sequence[Any], marks: Sequence[bool]) -> Iterator[Any]:
    pairs = zip(atoms, marks, strict=False)
    return (atom for atom, marked in pairs if marked and not isinstance(atom, core.Literal))


def _ordinary(a: jax.Array, b: jax.Array, *, operation: core.Primitive, options: Any) -> jax.Array:
    return operation.bind(a, b, **dict(options))


def _multiply(a: jax.Array, b: jax.Array, *, operation: core.Primitive, options: Any) -> jax.Array:
    product = functools.partial(_ordinary, operation=operation, options=options)
    result = product(a, b)
    if operation.name == "dot_general":
        dimensions = dict(options)["dimension_numbers"]
        # Cleaning a matrix takes longer than multiplying by it.
        spoiled = jnp.isnan(jnp.sum(result))
        return when(spoiled, lambda _: product(*_without_idle_terms(a, b, dimensions)), result)
    vanishes = (a == 0) | (b == 0 if operation.name == "mul" else jnp.isinf(b))
    return jnp.where(jnp.isnan(result) & vanishes, 0, result)


def _without_idle_terms(a: jax.Array, b: jax.Array, dimensions: Any) -> list[jax.Array]:
    """The factors of a contraction, less the NaNs in one that meet only zeros in the other."""

    def cleaned(own: jax.Array, other: jax.Array, side: int) -> jax.Array:
        axes, others = ([*dimensions[0][k], *dimensions[1][k]] for k in (side, 1 - side))
        other = jnp.moveaxis(other, others, range(len(others)))
        idle = jnp.all(other == 0, axis=range(len(others), other.ndim))
        idle = jnp.expand_dims(idle, range(len(axes), jnp.ndim(own)))
        return jnp.where(jnp.moveaxis(idle, range(len(axes)), axes) & ~jnp.isfinite(own), 0, own)

    return [cleaned(a, b, 0), cleaned(b, a, 1)]


def _by_ordinary_rule(rule: Callable[..., jax.Array], *arrays: Any, **params: Any) -> jax.Array:
    """What JAX makes of the ordinary product under a transformation, made strong again."""
    product = functools.partial(_ordinary, **params)
    return strongly(functools.partial(rule, product), *arrays)


def _tangent_in_first(product: Any, t: jax.Array, a: jax.Array, b: jax.Array) -> jax.Array:
    return product(t, b)


def _tangent_in_second(product: Any, t: jax.Array, a: jax.Array, b: jax.Array) -> jax.Array:
    return jax.jvp(lambda b: product(a, b), (b,), (t,))[1]


def _transpose(cotangent: Any, a: Any, b: Any, **params: Any) -> list[jax.Array | None]:
    first = ad.is_undefined_primal(a)
    unknown, known = (a, b) if first else (b, a)

    def pull_back(product: Any, cotangent: jax.Array, known: jax.Array) -> jax.Array:
        def linear(v: jax.Array) -> jax.Array:
            return product(v, known) if first else product(known, v)

        return jax.linear_transpose(linear, unknown.aval)(cotangent)[0]

    pulled = _by_ordinary_rule(pull_back, ad.instantiate_zeros(cotangent), known, **params)
    return [pulled, None] if first else [None, pulled]


def _batch(operands: Sequence[jax.Array], axes: Sequence[Any], **params: Any) -> tuple[Any, int]:
    def batched(product: Any, a: jax.Array, b: jax.Array) -> jax.Array:
        return jax.vmap(product, tuple(axes))(a, b)

    return _by_ordinary_rule(batched, *operands, **params), 0


@functools.cache
def _strong_product() -> core.Primitive:
    """JAX cannot transpose a test of a tangent, so there the product must be one operation."""
    primitive = core.Primitive("jaxvm_strong_product")
    primitive.def_impl(jax.jit(_multiply, static_argnames=("operation", "options")))
    primitive.def_abstract_eval(
        lambda a, b, operation, options: operation.abstract_eval(a, b, **dict(options))[0]
    )
    mlir.register_lowering(primitive, mlir.lower_fun(_multiply, multiple_results=False))
    ad.defjvp(
        primitive,
        functools.partial(_by_ordinary_rule, _tangent_in_first),
        functools.partial(_by_ordinary_rule, _tangent_in_second),
    )
    ad.primitive_transposes[primitive] = _transpose
    batching.primitive_batchers[primitive] = _batch
    return primitive
