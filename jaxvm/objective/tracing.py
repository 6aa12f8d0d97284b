"""The user's objective or model, traced once, and its gradient or Jacobian."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvm.objective.autodiff.custom_rules import HEADROOM, with_own_residuals
from jaxvm.objective.autodiff.forward import value_and_gradient
from jaxvm.objective.autodiff.hazards import has_singularity, has_while_loop, is_hazardous
from jaxvm.objective.autodiff.recovery import Recovering, recovered
from jaxvm.objective.autodiff.robust import differentiably_recovered, reversible
from jaxvm.objective.autodiff.strong_zero import strongly
from jaxvm.space.arguments import with_arguments
from jaxvm.space.checks import check_objective_value
from jaxvm.space.layout import Layout
from jaxvm.staging.debugging import is_debugging, replay
from jaxvm.staging.program import Program, derive, equations, trace, without_custom_rules
from jaxvm.staging.records import PyTree
from jaxvm.staging.sharding import unset_mesh_of, varied, varying_axes, within_mesh_of


def trace_objective(fun: Callable[..., Any], layout: Layout, args: Any, has_aux: bool) -> Program:
    """`x ↦ (value, aux)`, with `args` and all that `fun` closes over as its constants."""
    if not callable(fun):
        raise TypeError(f"fun must be a function fun(x, *args), but is {type(fun).__name__}.")
    return with_arguments(functools.partial(_trace_objective, fun, layout, has_aux), args)


def _trace_objective(
    fun: Callable[..., Any], layout: Layout, has_aux: bool, args: tuple[Any, ...]
) -> Program:
    def checked(x: PyTree) -> tuple[Any, PyTree]:
        output = fun(x, *args)
        if has_aux and not (isinstance(output, tuple | list) and len(output) == 2):
            raise TypeError(
                f"With has_aux=True, fun must return a pair (value, aux), but it returned "
                f"{type(output).__name__}."
            )
        value, aux = output if has_aux else (output, None)
        value = np.asarray(value) if isinstance(value, int | float) else value
        check_objective_value("The value of fun", value)
        for leaf in jax.tree.leaves(aux):
            if not (hasattr(leaf, "dtype") or isinstance(leaf, int | float | complex)):
                raise TypeError(f"aux must hold only arrays and numbers, but holds {leaf!r}.")
        return value, aux

    try:
        with within_mesh_of(args):
            program = trace(checked, layout.example())
            if unset_mesh_of(program) is None:
                return program
        with within_mesh_of(program):  # A mesh that only a closure brings in shows too late.
            return trace(checked, layout.example())
    except jax.errors.JAXTypeError as error:
        error.add_note(
            "jaxvm traces fun, so it must be written with jax.numpy, and with jnp.where in place "
            "of an if on x. For an objective outside JAX, use solver.ask and solver.tell."
        )
        raise
    except TypeError as error:
        if "positional argument" in str(error):
            error.add_note(
                "jaxvm calls fun(x, *args), with all the variables in x. Whatever follows x0 is "
                "args, so name a solver, as in solver=jaxvm.BFGS()."
            )
        if "NoneType" in str(error) and None in jax.tree.leaves(
            layout.example(), lambda v: v is None
        ):
            error.add_note("x0 holds None, which is not varied, and reaches fun as None.")
        if isinstance(layout.example(), list | tuple) and not any(v.shape for v in layout.leaves):
            error.add_note("x0 is a list of numbers, so fun gets one. For an array, pass an array.")
        raise


def trace_for_each_device(
    trace_at: Callable[[PyTree, Layout], Program], x0: PyTree, settings: PyTree, *, flat: bool
) -> tuple[Program, PyTree, Layout]:
    """Trace a function of the parameters, and return it with the x0 and layout that it suits.

    Under `shard_map`, a device whose problem is its own needs an x of its own too.
    """
    layout = Layout.of(x0, flat=flat)
    program = trace_at(x0, layout)
    if axes := (program.varying_axes() | varying_axes(settings)) - varying_axes(x0):
        x0 = varied(x0, axes)
        layout = Layout.of(x0, flat=flat)
        program = trace_at(x0, layout)
    return program, x0, layout


def with_gradient(objective: Program, layout: Layout, *, recover: bool = True) -> Program:
    """`x ↦ (value, gradient)`. Without `recover`, a NaN in JAX's gradient stays."""
    gradient = without_custom_rules(derive(_value_and_gradient, objective, layout.example()))
    return Recovering.of(gradient, recovered) if recover and is_hazardous(objective) else gradient


def replay_objective(objective: Program, layout: Layout, x: PyTree) -> None:
    """Show the objective at the answer to JAX's debugging aids. `debug_nans` sees the gradient."""
    replay(with_gradient(objective, layout) if is_debugging() else objective, x)


def _value_and_gradient(objective: Program, x: PyTree) -> tuple[jax.Array, PyTree]:
    return value_and_gradient(lambda x: objective(x)[0], x)


Function = Callable[[jax.Array], jax.Array]


def _holds(program: Program, *primitives: str) -> bool:
    return any(each.primitive.name in primitives for each in equations(program.code.jaxpr))


def with_slopes(program: Program, x: jax.Array, *rest: PyTree, recover: bool = True) -> Program:
    """`value_and_slopes` as a program, for arguments like these."""
    derivative = derive(_value_and_slopes, with_own_residuals(program), x, *rest)
    if recover and has_singularity(program):
        return Recovering.of(derivative, differentiably_recovered)
    return reversible(derivative) if has_while_loop(program) else derivative


def value_and_slopes(program: Program, x: jax.Array, *rest: PyTree) -> tuple[jax.Array, jax.Array]:
    """`program(x, *rest)`, and its derivative in each entry of the vector x along a first axis."""
    return with_slopes(program, x, *rest)(x, *rest)


def _value_and_slopes(program: Program, x: jax.Array, *rest: PyTree) -> tuple[jax.Array, jax.Array]:
    def function(x: jax.Array) -> jax.Array:
        return program(x, *rest)

    # There are few parameters, which suits forward mode; but a custom_vjp has none.
    if _holds(program, "custom_vjp_call"):
        return function(x), _by_reverse_mode(function, x)
    steps = varied(jnp.eye(x.size, dtype=x.dtype), varying_axes(x))
    if not has_singularity(program):
        return _along(program, function, x, steps)
    value, slopes = _along(program, function, x, steps / HEADROOM)
    return value, slopes * HEADROOM


def with_changes(program: Program, x: jax.Array, *rest: PyTree) -> Program:
    """`(x, *rest) ↦` the value, and the linear program from a step in x to the value's change."""
    return derive(_value_and_change, with_own_residuals(program), x, *rest)


def _value_and_change(program: Program, x: jax.Array, *rest: PyTree) -> tuple[jax.Array, Program]:
    def function(x: jax.Array) -> jax.Array:
        return program(x, *rest)

    if _holds(program, "custom_vjp_call"):  # Its forward mode is the transpose of its reverse.
        value, pullback = jax.vjp(function, x)
        change = trace(lambda step: jax.linear_transpose(pullback, value)((step,))[0], x)
    else:
        value, linear = jax.linearize(function, x)
        change = trace(linear, x)
    if not is_hazardous(program):
        return value, change
    # A strong zero doubles the cost of a product, so it is used only where a slope is not finite.
    ones = jnp.ones_like(x), jnp.ones_like(value)
    forward, (backward,) = change(ones[0]), jax.linear_transpose(change, x)(ones[1])
    finite = jnp.isfinite(jnp.sum(forward)) & jnp.isfinite(jnp.sum(backward))
    either = functools.partial(jax.lax.cond, finite, change, functools.partial(strongly, change))
    return value, trace(either, x)


def _along(
    program: Program, function: Function, x: jax.Array, steps: jax.Array
) -> tuple[jax.Array, jax.Array]:
    along = functools.partial(jax.vmap, lambda step: jax.jvp(function, (x,), (step,)))
    if _holds(program, "new_ref"):  # vmap batches every mutable array, and with them the value.
        values, slopes = along()(steps)
        return values[0], slopes
    return along(out_axes=(None, 0))(steps)


def _by_reverse_mode(function: Function, x: jax.Array) -> jax.Array:
    if jnp.iscomplexobj(jax.eval_shape(function, x)):
        real = _by_reverse_mode(lambda x: function(x).real, x)
        return jax.lax.complex(real, _by_reverse_mode(lambda x: function(x).imag, x))
    return jnp.moveaxis(jax.jacrev(function)(x), -1, 0)
