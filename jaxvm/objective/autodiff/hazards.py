"""What a function's operations say about its derivative, before anything is evaluated."""

import math
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
from jax.extend import core

from jaxvm.staging import walker
from jaxvm.staging.program import Program, equations

# These have a finite value and an infinite slope somewhere, which x may happen to meet.
_EDGES = frozenset("acos acosh asin atan2 cbrt eig eigh pow sqrt svd".split())  # noqa: SIM905
# These have a finite slope wherever their operand and their value are finite.
_TAME = frozenset("atanh cosh exp exp2 expm1 lgamma log log1p logistic sinh".split())  # noqa: SIM905
# These can hide a NaN from the value, or have a slope that overflows long before the value does.
_OTHERS = """
    digamma div erf_inv igamma igammac integer_pow regularized_incomplete_beta rsqrt select_n
"""
_HAZARDS = _EDGES | _TAME | frozenset(_OTHERS.split())
# These have a finite result only if their operands are finite.
_REVEALING = """
    abs add broadcast_in_dim concatenate convert_element_type copy dot_general log log1p mul neg
    reduce_sum reshape square squeeze sub transpose
"""
# These functions of JAX's hold such operations, but guard them.
_GUARDED = frozenset({"logaddexp", "_logaddexp", "log_softmax", "softplus", "log_sigmoid"})

# An equation, with names for its operands and results. A jaxpr may be called twice, so its own
# variables would not do.
_Step = tuple[core.JaxprEqn, list[Any], list[Any]]
_INFINITE = object()


def is_hazardous(objective: Program) -> bool:
    """Whether the gradient could be NaN where the value is finite.

    It cannot if a finite value proves each singular operation's result finite, and those that x
    reaches are tame and meet only finite data. So it is with Σ exp(Xb) − y·Xb.
    """
    if not has_singularity(objective):
        return False
    jaxpr, count = objective.code.jaxpr, len(objective.constants)
    inputs, steps = [*jaxpr.constvars, *jaxpr.invars], list[_Step]()
    finite = set(_inline(jaxpr, inputs, steps)[:1])
    for equation, operands, results in reversed(steps):
        if finite.intersection(results):
            finite.update(operands[: _revealed_operands(equation)])
    moving, exponential, doubtful = set(inputs[count:]), set[Any](), {_INFINITE}
    doubtful.update(v for v in inputs[:count] if is_inexact(v.aval) and v not in finite)
    for equation, operands, results in steps:
        name, moves = equation.primitive.name, not moving.isdisjoint(operands)
        singular = not _HAZARDS.isdisjoint(_operations_of(equation))
        by_data = name == "div" and operands[1] not in moving
        wild = singular and not (name in _TAME or by_data)
        in_doubt = not doubtful.isdisjoint(operands[:1] if by_data else operands)
        exponentials = sum(v in exponential for v in operands)
        if equation.effects or _may_be_simplified(equation, exponentials):
            return True
        if (singular and not finite.issuperset(results)) or (moves and (wild or in_doubt)):
            return True
        moving.update(results if moves else ())
        doubtful.update(set(results) - finite if in_doubt else ())
        if name.startswith("exp") or (exponentials and name not in ("add", "sub")):
            exponential.update(results)
    return False


def has_singularity(program: Program) -> bool:
    """Whether some derivative, of any order and in any input, could be NaN at a finite value."""
    return any(name in _HAZARDS for name in _operations(program.code.jaxpr))


def has_edge(program: Program) -> bool:
    """Whether it could be so at a single point, as that of a norm is at zero."""
    return any(name in _EDGES for name in _operations(program.code.jaxpr))


def has_while_loop(program: Program) -> bool:
    return "while" in _operations(program.code.jaxpr)


def has_custom_vjp(jaxpr: core.Jaxpr) -> bool:
    return any(equation.primitive.name == "custom_vjp_call" for equation in equations(jaxpr))


def has_effects(program: Program) -> bool:
    """Whether it has any, be they only on a mutable array of its own."""
    return any(equation.effects for equation in equations(program.code.jaxpr))


def is_inexact(array_or_type: Any) -> bool:
    return bool(jnp.issubdtype(getattr(array_or_type, "dtype", bool), jnp.inexact))


def _operations(jaxpr: core.Jaxpr) -> Iterator[str]:
    return (name for equation in jaxpr.eqns for name in _operations_of(equation))


def _operations_of(equation: core.JaxprEqn) -> Iterator[str]:
    if not _is_harmless(equation):
        yield equation.primitive.name
        for inner in core.jaxprs_in_params(equation.params):
            yield from _operations(inner)


def _inline(jaxpr: Any, operands: list[Any], steps: list[_Step]) -> list[Any]:
    """Add a jaxpr's equations to `steps`, with those of its calls, and name its outputs."""
    jaxpr, constants = walker.parts(jaxpr)
    own = [_INFINITE] * len(constants)  # Nothing is known of them.
    names = dict(zip([*jaxpr.constvars, *jaxpr.invars], own + operands, strict=True))

    def read(atom: Any) -> Any:
        if isinstance(atom, core.Literal):
            return object() if math.isfinite(abs(atom.val)) else _INFINITE
        return names[atom]

    for equation in jaxpr.eqns:
        inputs, results = list(map(read, equation.invars)), [object() for _ in equation.outvars]
        if equation.primitive.name == "jit" and not _is_harmless(equation):
            results = _inline(walker.callee(equation), inputs, steps)
        else:
            steps.append((equation, inputs, results))
        names.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _revealed_operands(equation: core.JaxprEqn) -> int | None:
    """How many of the first operands a finite result proves finite, or None for all."""
    name = equation.primitive.name
    if name == "div" or (name == "integer_pow" and equation.params["y"] > 0):
        return 1
    return None if name in _REVEALING.split() and is_inexact(equation.outvars[0].aval) else 0


def _may_be_simplified(equation: core.JaxprEqn, exponentials: int) -> bool:
    """XLA rewrites log eˣ, eˣ·eʸ and a product with a boolean, which then hide an infinity."""
    name = equation.primitive.name
    if name == "convert_element_type":
        return getattr(equation.invars[0].aval, "dtype", None) == jnp.bool
    return exponentials >= (1 if name == "log" else 2) and name not in ("add", "sub")


def _is_harmless(equation: core.JaxprEqn) -> bool:
    name = equation.primitive.name
    return (
        not any(is_inexact(output.aval) for output in equation.outvars)
        or (name == "jit" and equation.params["name"] in _GUARDED)
        or (name == "integer_pow" and equation.params["y"] >= 0)
        or (name == "div" and isinstance(equation.invars[1], core.Literal))
        or name == "jaxvm_call"  # The iteration of an inner solve is never differentiated.
    )
