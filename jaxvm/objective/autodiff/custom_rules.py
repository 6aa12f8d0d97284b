"""Custom derivative rules: the tangents that JAX passes to them, and their residuals."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend import core
from jax.interpreters import ad

from jaxvm.objective.autodiff.hazards import has_custom_vjp, is_inexact
from jaxvm.staging import walker
from jaxvm.staging.program import Program, equations, rewritten, trace
from jaxvm.staging.records import PyTree, is_traced

Function = Callable[[PyTree], PyTree]

# Just before exp(z) overflows, its tangent exp(z)·ż does, which no zero can mend. So tangents start
# this much smaller, which takes an eighth of the exponents that float32 has on each side.
HEADROOM = 2**16


def is_moving(tangent: Any) -> bool:
    """Whether a tangent that JAX passed to a rule may be other than zero."""
    return not isinstance(tangent, SymbolicZero) and jax.typeof(tangent).dtype != jax.dtypes.float0


def for_custom_rule(tree: PyTree) -> PyTree:
    """The same arrays, safe to pass to a `custom_jvp`.

    Under `jit`, JAX fails to pass one a NumPy array that has come straight through `vmap`. A copy
    makes the array JAX's own, and compiles to nothing.
    """
    return jax.tree.map(
        lambda v: jnp.copy(v) if isinstance(v, jax.Array) and is_traced(v) else v, tree
    )


def restricted(function: Function, inputs: PyTree, tangents: PyTree) -> tuple[Function, Any, Any]:
    """A function of only the inputs that move, then those inputs, and their tangents."""
    inputs = jax.tree.map(_without_branches, inputs, is_leaf=lambda node: isinstance(node, Program))
    leaves, structure = jax.tree.flatten(inputs)
    moving = {i: t for i, t in enumerate(jax.tree.leaves(tangents)) if is_moving(t)}

    def of_moving(moved: dict[int, Any]) -> PyTree:
        return function(
            jax.tree.unflatten(structure, [moved.get(i, v) for i, v in enumerate(leaves)])
        )

    return of_moving, {i: leaves[i] for i in moving}, moving


def _without_branches(node: Any) -> Any:
    """A program with the same leaves, whose conditionals compute every branch and keep one.

    `vmap` does the same to a conditional, with a `stop_gradient` that JAX cannot transpose. That
    is harmless before differentiation, but a custom rule is batched after it.
    """
    if isinstance(node, Program) and any(map(_holds_branches, node.code.jaxpr.eqns)):
        return rewritten(node, _select_branch)
    return node


def _holds_branches(equation: core.JaxprEqn) -> bool:
    bodies = list(core.jaxprs_in_params(equation.params))
    if equation.primitive.name in walker.CALLS | {"scan"}:
        return any(_holds_branches(each) for body in bodies for each in body.eqns)
    if equation.primitive.name != "cond" or equation.params.get("branches_platforms"):
        return False
    # A branch that is not taken must have no effect, and must end.
    loops = any(each.primitive.name == "while" for body in bodies for each in equations(body))
    return not (equation.effects or loops)


def _select_branch(equation: core.JaxprEqn, *operands: Any) -> walker.Arrays:
    run = functools.partial(walker.walk, _select_branch)
    if not _holds_branches(equation):
        return walker.bind(equation, *operands)
    if equation.primitive.name != "cond":
        return walker.bind_with_bodies(equation, run, *operands)
    index, *arguments = operands

    def branch(number: int, body: Any) -> walker.Arrays:
        # The NaNs of one that is not taken must not come back in reverse mode.
        own = (
            jnp.where(index == number, v, jax.lax.stop_gradient(v)) if is_inexact(v) else v
            for v in arguments
        )
        return run(body, *own)

    outputs = [branch(*each) for each in enumerate(equation.params["branches"])]
    return [jax.lax.select_n(index, *each) for each in zip(*outputs, strict=True)]


def tangent_of(function: Function, inputs: PyTree, tangents: PyTree) -> PyTree:
    """The tangent of a function, which is not differentiated in the inputs that stand still."""
    of_moving, moving, steps = restricted(function, inputs, tangents)
    return jax.jvp(of_moving, (moving,), (steps,))[1]


def with_headroom(linear: Function) -> Function:
    """The same linear map, computed from a smaller tangent."""

    def scaled(tangents: PyTree) -> PyTree:
        # A power of two changes no digit. Half precision has no range to spare.
        narrow = any(jnp.finfo(t.dtype).bits < 32 for t in jax.tree.leaves(tangents))
        factor = 1 if narrow else HEADROOM
        images = linear(jax.tree.map(lambda t: t / factor, tangents))
        return jax.tree.map(lambda v: v * factor, images)

    return scaled


def with_own_residuals(program: Program) -> Program:
    """The same function with the same leaves, in which no `custom_vjp` keeps an argument itself.

    JAX remembers a residual that is also an argument by its position. Differentiating a loop can
    put constants before the arguments, and JAX then leaves the position as it was. So the next
    derivative takes another array, and the Hessian is wrong. Copies have no position to lose.
    """
    if not has_custom_vjp(program.code.jaxpr):
        return program
    return rewritten(Program(program.constants, program.code), _apply)


def _evaluate(jaxpr: Any, *operands: Any) -> walker.Arrays:
    return walker.walk(_apply, jaxpr, *operands)


def _apply(equation: core.JaxprEqn, *operands: Any) -> walker.Arrays:
    name, bodies = equation.primitive.name, core.jaxprs_in_params(equation.params)
    if name == "custom_vjp_call" and not equation.effects:
        return _copying(equation)(*operands)
    if name in walker.CALLS | walker.CONTROL_FLOW and any(map(has_custom_vjp, bodies)):
        return walker.bind_with_bodies(equation, _evaluate, *operands)
    return walker.bind(equation, *operands)


def _copying(equation: core.JaxprEqn) -> Callable[..., walker.Arrays]:
    """A `custom_vjp` with the same rules. Those that the rules call are mended in their turn."""

    def linearize(moving: dict[int, Any], still: dict[int, Any]) -> PyTree:
        def original(moving: dict[int, Any]) -> walker.Arrays:
            return list(walker.bind(equation, *jax.tree.leaves(moving | still)))

        return jax.vjp(original, moving)

    def forward(*primals: Any) -> PyTree:
        moving = {i: each.value for i, each in enumerate(primals) if each.perturbed}
        still = {i: each.value for i, each in enumerate(primals) if not each.perturbed}
        outputs, pullback = _mended(linearize, moving, still)
        return outputs, jax.tree.map(jnp.copy, pullback)

    def backward(pullback: Any, cotangents: walker.Arrays) -> tuple[Any, ...]:
        cotangents = [
            ad.zeros_like_aval(v.aval) if isinstance(v, SymbolicZero) else v for v in cotangents
        ]
        (moving,) = _mended(pullback, cotangents)
        return tuple(map(moving.get, range(len(equation.invars))))

    function = jax.custom_vjp(lambda *a: walker.walk(walker.bind, walker.callee(equation), *a))
    function.defvjp(forward, backward, symbolic_zeros=True)
    return function


def _mended(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    return with_own_residuals(trace(function, *arguments))(*arguments)
