"""Checks of arguments, which raise at once where the value is known, and warnings."""

import difflib
import functools
import inspect
import operator
import warnings
from collections.abc import Callable, Collection
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxvm.staging.records import is_traced

Number = float | jax.Array

NO_LIMIT = int(np.iinfo(np.int32).max)


def check_number(name: str, value: Any, valid: Callable[[Any], Any], wanted: str) -> None:
    """Require a real scalar and, unless it is traced, one that is `valid`."""
    dtype = value.dtype if hasattr(value, "dtype") else np.asarray(value).dtype
    real = jnp.issubdtype(dtype, jnp.floating) or jnp.issubdtype(dtype, jnp.integer)
    if not real or np.ndim(value):
        raise TypeError(f"{name} must be one number, {wanted}, but is {value!r}.")
    if not is_traced(value) and not valid(np.asarray(value)):
        raise ValueError(f"{name} must be {wanted}, but is {value}.")


def as_tolerance(name: str, value: Number | None) -> Number | None:
    """A tolerance as a float, so that 0 and 1e-6 share their compiled code."""
    if value is None:
        return None
    check_number(name, value, lambda v: v >= 0, "zero or more (or None, for the default rule)")
    return value if is_traced(value) else float(value)


def as_limit(name: str, value: Number | None, least: int) -> int | jax.Array:
    """A limit on a count as an integer. `None` and infinity are the largest that fits."""
    if value is None:
        return NO_LIMIT
    wanted = f"a whole number, {least} or more (or None, for no limit)"
    check_number(name, value, lambda v: v >= least and v == np.floor(v), wanted)
    if is_traced(value):
        return jnp.asarray(value).astype(jnp.int32)
    return int(min(float(value), NO_LIMIT))


def as_size(name: str, value: Any) -> int:
    """A positive integer that sets an array's shape, and so cannot be traced."""
    if is_traced(value):
        raise TypeError(f"{name} sets an array's shape, so it cannot be traced: make it static.")
    if isinstance(value, bool) or not _is_integer(value):
        raise TypeError(f"{name} must be a positive integer, but is {value!r}.")
    if value < 1:
        raise ValueError(f"{name} must be a positive integer, but is {value}.")
    return operator.index(value)


def _is_integer(value: Any) -> bool:
    try:
        operator.index(value)
    except TypeError:
        return False
    return True


def as_switch(name: str, value: Any) -> bool:
    """A choice between two forms of a computation, which therefore cannot be traced."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, and cannot be traced, but is {value!r}.")
    return bool(value)


def check_fixed(fixed: Any) -> None:
    for leaf in jax.tree.leaves(fixed):
        if not isinstance(leaf, bool) and getattr(leaf, "dtype", None) != np.bool_:
            raise TypeError(
                f"fixed must be a pytree of booleans like x0, True where a variable is to keep "
                f"its starting value, but holds {leaf!r}."
            )


def check_objective_value(name: str, value: Any) -> None:
    """Require a real floating scalar. `value` is an array or a description of one."""
    if not hasattr(value, "dtype"):
        pair = isinstance(value, tuple | list) and len(value) == 2
        raise TypeError(
            f"{name} must be a real scalar, but is {type(value).__name__}. "
            + (
                "If it is (value, aux), pass has_aux=True. A gradient is not needed: JAX finds it."
                if pair
                else "Return one number."
            )
        )
    if value.shape != ():
        raise ValueError(
            f"{name} must be a real scalar, but has shape {value.shape}. Reduce it, with jnp.sum."
        )
    if not jnp.issubdtype(value.dtype, jnp.floating):
        raise TypeError(
            f"{name} must be a real floating-point scalar, but has dtype {value.dtype}. Take the "
            "real part or modulus of a complex value; an integer has no gradient."
        )


def warn(text: str, category: type[Warning] = UserWarning) -> None:
    """Warn from the innermost caller outside this package, however deep the check lies."""
    frame, level = inspect.currentframe(), 1
    within = "jaxvm.", "contextlib."  # The second has the frames of some decorators.
    while frame is not None and f"{frame.f_globals.get('__name__')}.".startswith(within):
        frame, level = frame.f_back, level + 1
    warnings.warn(text, category, stacklevel=level)


_Arguments = ParamSpec("_Arguments")
_Value = TypeVar("_Value")

_ADVICE = {
    "method": "Pass a solver, such as solver=jaxvm.BFGS().",
    "jac grad hess hessp": "JAX differentiates fun. For your own gradient, use jax.custom_vjp.",
    "options": "Settings belong to the solver, as in solver=jaxvm.LBFGS(gtol=1e-6, max_iter=99).",
    "tol gtol eps ftol xtol rtol atol": (
        "The default needs no tolerance. For one, use jaxvm.LBFGS(gtol=...), jaxvm.BFGS(gtol=...) "
        "or jaxvm.Davidon(eps=...) as the solver. Every solver also takes ftol and xtol."
    ),
    "maxiter max_iter max_steps maxfun maxfev max_evals": (
        "The limits are the solver's max_iter and max_evals, as in jaxvm.LBFGS(max_iter=99)."
    ),
    "memory maxcor history_size history_length": "Use jaxvm.LBFGS(memory=...) as the solver.",
    "safeguards": "Use a solver such as jaxvm.LBFGS(safeguards=False).",
    "fixed": "Use a solver such as jaxvm.LBFGS(fixed=...).",
    "constraints errors metric": "Give it to a dense solver, such as jaxvm.BFGS or jaxvm.Davidon.",
    "l1": "Only jaxvm.minimize takes an L1 penalty. For several starts, use it under jax.vmap.",
    "bounds": "Pass bounds to jaxvm.minimize, or to the solver's init.",
    "callback disp verbose": "Pass monitor=jaxvm.Monitor() or history=True to jaxvm.minimize.",
}

_GAUSS_NEWTON_ADVICE = {
    "method solver": "It always takes Gauss–Newton steps in a trust region: leave that out.",
    "jac Dfun": "JAX differentiates your function. For your own derivative, use jax.custom_jvp.",
    "options maxiter max_iter maxfev max_nfev maxfun": "The limit is max_evals.",
    "tol gtol eps ftol xtol rtol atol epsfcn x_scale diff_step": (
        "It finds the scales, and goes on until its steps are lost in rounding: leave that out."
    ),
    "full_output": "The Fit that it returns holds everything: leave that out.",
    "callback disp verbose": "Pass monitor=jaxvm.Monitor() or history=True.",
}

# Where a function's own way differs from that.
_OWN_ADVICE = {
    "curve_fit": {
        **_GAUSS_NEWTON_ADVICE,
        "f": "The function is model(params, xdata), with the parameters first.",
        "check_finite": "The data are always checked: leave that out.",
        "args": "Let the model close over them, or put them in a dict as xdata.",
        "errors yerr yerror weights sy y_sigma sigma_y": "The errors of ydata are sigma.",
        "xerr xerror sx sigma_x": "The errors of xdata are x_sigma.",
    },
    "least_squares": {
        **_GAUSS_NEWTON_ADVICE,
        "fun": "The function is residuals(x, *args).",
        "jac_sparsity tr_solver": "Large problems need no pattern: see matrix_free.",
        "f_scale": "It is called loss_scale.",
        "errors weights": "The errors of the residuals are sigma.",
    },
    "minimize": {
        "constraints": (
            "Pass equalities=h and inequalities=c, for h(x, *args) == 0 and c(x, *args) >= 0. Or "
            "give linear ones to a dense solver, as in jaxvm.BFGS(constraints=...)."
        ),
    },
    "fit": {
        "limits": "Pass bounds=(lower, upper).",
        "callback disp verbose": "Pass monitor=jaxvm.Monitor() or history=True.",
    },
}


def explains_keywords(function: Callable[_Arguments, _Value]) -> Callable[_Arguments, _Value]:
    """Make the error for an unknown keyword say what to write instead."""
    known = inspect.signature(function).parameters.keys() - {"self"}
    name = function.__qualname__.removesuffix(".__init__")

    @functools.wraps(function)
    def checked(*arguments: Any, **keywords: Any) -> _Value:
        for keyword in keywords:
            if keyword not in known:
                advice = _advice(name, keyword, known)
                raise TypeError(f"{name} has no argument {keyword}. {advice}")
        return function(*arguments, **keywords)

    return checked


def _advice(name: str, keyword: str, known: Collection[str]) -> str:
    for keywords, advice in [*_OWN_ADVICE.get(name, {}).items(), *_ADVICE.items()]:
        if keyword in keywords.split():
            return advice
    if similar := difflib.get_close_matches(keyword, known, 1):
        return f"Did you mean {similar[0]}?"
    return f"It takes {', '.join(sorted(known))}."
