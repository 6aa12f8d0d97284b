"""The user's objective, traced once."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxvm.core.checks import check_objective_value
from jaxvm.core.layout import Layout
from jaxvm.core.program import Program, trace
from jaxvm.core.pytrees import PyTree
from jaxvm.core.sharding import unset_mesh_of, within_mesh_of


def trace_objective(fun: Callable[..., Any], layout: Layout, args: Any, has_aux: bool) -> Program:
    """`x ↦ (value, aux)`, with `args` and all that `fun` closes over as its constants."""
    if not callable(fun):
        raise TypeError(f"fun must be a function fun(x, *args), but is {type(fun).__name__}.")
    args = as_arguments(args)

    def checked(x: PyTree) -> tuple[jax.Array, PyTree]:
        output = fun(x, *args)
        if has_aux and not (isinstance(output, tuple | list) and len(output) == 2):
            raise TypeError(
                f"With has_aux=True, fun must return a pair (value, aux), but it returned "
                f"{type(output).__name__}."
            )
        value, aux = output if has_aux else (output, None)
        value = np.asarray(value) if isinstance(value, int | float) else value
        check_objective_value("The value of fun", value)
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
            "of an if on x or args. For an objective outside JAX, use solver.ask and solver.tell."
        )
        raise


def as_arguments(args: Any) -> tuple[Any, ...]:
    """A tuple of arguments, in which floats and arrays are JAX's, so that new ones compile nothing.

    Integers, booleans, strings and the like stay as they are, for use in shapes and branches.
    As in SciPy, anything but a tuple is a single argument.
    """

    def convert(leaf: Any) -> Any:
        numeric = isinstance(leaf, np.ndarray | np.inexact) and leaf.dtype.kind in "biufc"
        return jax.numpy.asarray(leaf) if numeric or isinstance(leaf, float | complex) else leaf

    return jax.tree.map(convert, args if isinstance(args, tuple) else (args,))


def with_gradient(objective: Program, layout: Layout) -> Program:
    """`x ↦ (value, gradient)`."""
    with within_mesh_of(objective):
        return trace(jax.value_and_grad(lambda x: objective(x)[0]), layout.example())
