"""What to say of a keyword that belongs elsewhere, or to another library."""

import difflib
import functools
import inspect
from collections.abc import Callable, Collection
from typing import Any, ParamSpec, TypeVar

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
    "bounds": "Pass bounds to jaxvm.minimize, or to the solver's init.",
    "callback disp verbose": "Pass monitor=jaxvm.Monitor() or history=True to jaxvm.minimize.",
}

# Where a function's own way differs from that.
_OWN_ADVICE = {
    "curve_fit": {
        "f": "The function is model(params, xdata), with the parameters first.",
        "method solver": "It always takes Gauss–Newton steps in a trust region: leave that out.",
        "jac Dfun": "JAX differentiates the model. For your own derivative, use jax.custom_jvp.",
        "options maxiter max_iter maxfev max_nfev maxfun": "The limit is max_evals.",
        "tol gtol eps ftol xtol rtol atol epsfcn x_scale diff_step": (
            "It finds the scales, and goes on until its steps are lost in rounding: leave that out."
        ),
        "full_output": "The Fit that it returns holds everything: leave that out.",
        "check_finite": "The data are always checked: leave that out.",
        "args": "Let the model close over them, or put them in a dict as xdata.",
        "errors yerr yerror weights": "The errors of ydata are sigma.",
        "callback disp verbose": "Pass monitor=jaxvm.Monitor() or history=True.",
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
