"""The user's model, traced once."""

import contextlib
import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvm.fitting.curves.data import Data
from jaxvm.fitting.curves.reading import Inputs, explain_floats
from jaxvm.space.arguments import MISUSE, as_matrices, first_that_works
from jaxvm.space.checks import warn
from jaxvm.space.layout import Layout
from jaxvm.staging.executables import bounded_jit
from jaxvm.staging.program import Program, trace
from jaxvm.staging.records import PyTree, is_traced

Model = Callable[[PyTree, Any], Any]

# What people call the independent variable.
ABSCISSAS = frozenset({"t", "time", "times", "ts", "x", "x_data", "xdata", "xs"})
FROM_SCIPY = "For SciPy's f(x, a, b), pass lambda p, x: f(x, *p), with a list as p0."


def trace_model(model: Model, layout: Layout, p0: PyTree, data: Data, inputs: Inputs) -> Program:
    """`(flat parameters, xdata) ↦` a prediction with the shape and dtype of the data."""
    if not callable(model):
        raise TypeError(f"model must be a function model(params, xdata), but is {model!r}.")

    def checked(form: Callable[[PyTree], Any], x: jax.Array, xdata: PyTree) -> jax.Array:
        prediction = jnp.asarray(model(layout.unpack(x), form(xdata)))
        if prediction.shape not in ((), data.y.shape):
            raise ValueError(
                f"The model's value has shape {prediction.shape}, but ydata has shape "
                f"{data.y.shape}, and xdata {jax.tree.map(jnp.shape, data.x)}. Give xdata and "
                "ydata the same length, and predict one value for each point, in ydata's shape. "
                "The order of the arguments is model(params, xdata)."
            )
        if jnp.iscomplexobj(prediction) and not jnp.iscomplexobj(data.y):
            raise TypeError("The model is complex, but ydata is real. Return its real part or abs.")
        return jnp.broadcast_to(prediction.astype(data.y.dtype), data.y.shape)

    def traced(form: Callable[[PyTree], Any]) -> Program:
        return trace(functools.partial(checked, form), layout.pack(p0), data.x)

    try:
        return first_that_works(traced, inputs.forms, (AttributeError,))
    except MISUSE as error:
        if type(inputs.given) is dict:
            with contextlib.suppress(*MISUSE):
                return traced(lambda x: as_matrices(inputs.named(x)))
        if takes_parameters_singly(model):
            raise TypeError(
                f"jaxvm calls model(params, xdata), with all the parameters in the first argument, "
                f"but the model takes {inspect.signature(model)}. {FROM_SCIPY}"
            ) from error
        explain_floats(error)
        if inputs.given is None:
            error.add_note("xdata is None, so the model gets None as its second argument.")
        if isinstance(error, TypeError) or is_named_as_in_scipy(model):
            error.add_note(
                "jaxvm calls model(params, xdata), with all the parameters in the first argument, "
                "and traces it. So it must be written with jax.numpy, and with jnp.where in place "
                "of an if."
            )
        raise


def warn_if_swapped(model: Model, p0: PyTree, data: Data, chi2: jax.Array) -> None:
    """Warn of a model in SciPy's order, which runs either way if it has one parameter.

    The signs are its arguments' names, or a poor fit that the other order betters by far.
    """
    named = is_named_as_in_scipy(model)
    known = not is_traced((p0, data, chi2))
    single = getattr(p0, "size", None) == 1 and getattr(data.x, "shape", None) == data.y.shape
    doubted = known and single and not _is_named_as_here(model)
    if not (named or (doubted and chi2 > 0.02 * _variation(data))):
        return
    try:
        swapped = trace(lambda p, x: jnp.asarray(model(x, p)), p0, data.x)
    except Exception:  # Whatever the user's function raises, it cannot have been meant that way.
        return
    if jax.eval_shape(swapped, p0, data.x).shape != data.y.shape or not _uses_all(swapped):
        return
    if named or _least_chi2(swapped, p0, data) < chi2 / 4:
        warn(
            "The model seems to take xdata first, as in SciPy, but jaxvm calls model(params, "
            "xdata). Swap its arguments or, if their order is right, name the first one params."
        )


def _uses_all(program: Program) -> bool:
    """A model that ignores xdata, read the other way, would ignore the parameters."""
    jaxpr = program.code.jaxpr
    used = {id(atom) for equation in jaxpr.eqns for atom in equation.invars}
    return all(id(argument) in used for argument in jaxpr.invars)


_variation = bounded_jit(Data.variation)


@bounded_jit
def _least_chi2(model: Program, p0: jax.Array, data: Data) -> jax.Array:
    """Over p0 times factors of either sign, from 1e-4 to 1e4."""
    factors = np.outer([1, -1], np.logspace(-4, 4, 401)).ravel().astype(p0.dtype)

    def chi2(factor: jax.Array) -> jax.Array:
        prediction = model(jnp.where(p0 == 0, 1, p0) * factor, data.x).astype(data.y.dtype)
        return jnp.sum(data.weigh(prediction - data.y) ** 2)

    return jnp.nanmin(jax.lax.map(chi2, factors))


def _positional(model: Model) -> list[inspect.Parameter]:
    try:
        parameters = inspect.signature(model).parameters.values()
    except (TypeError, ValueError):
        return []
    return [each for each in parameters if each.kind < each.KEYWORD_ONLY]


def takes_parameters_singly(model: Model) -> bool:
    """Whether it is like f(x, *p) or f(x, a, b)."""
    parameters = _positional(model)
    if len(parameters) == 2:
        return parameters[1].kind == inspect.Parameter.VAR_POSITIONAL
    return any(p.default is p.empty and p.kind != p.VAR_POSITIONAL for p in parameters[2:])


def _first_names(model: Model) -> list[str]:
    return [*(each.name.lower() for each in _positional(model)), "", ""][:2]


def is_named_as_in_scipy(model: Model) -> bool:
    first, second = _first_names(model)
    return first in ABSCISSAS and second not in ABSCISSAS | {"data", ""}


def _is_named_as_here(model: Model) -> bool:
    first, second = _first_names(model)
    return first in ("p", "params") or (second in ABSCISSAS and first not in ABSCISSAS)
