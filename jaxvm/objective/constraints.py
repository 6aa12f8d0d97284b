"""The user's general constraints, traced once, and their derivatives."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxvm.objective.autodiff.hazards import has_singularity, has_while_loop
from jaxvm.objective.autodiff.recovery import recovered
from jaxvm.objective.autodiff.robust import robust
from jaxvm.objective.tracing import with_gradient, with_slopes
from jaxvm.space.arguments import with_arguments
from jaxvm.space.feasible.general import KINDS, PerConstraint, Rows, as_values
from jaxvm.space.layout import Layout
from jaxvm.staging.executables import bounded_jit
from jaxvm.staging.linalg import matmul
from jaxvm.staging.program import Program, equations, trace
from jaxvm.staging.records import PyTree, Record, static
from jaxvm.staging.sharding import varied, varying_axes, within_mesh_of

Function = Callable[..., PyTree]


class General(Record):
    """Equalities and inequalities together, as one function of the flat vector of parameters."""

    # x ↦ (their sum, their values). In this form, all that serves an objective serves them.
    program: Program
    rows: Rows = static()
    recovers: bool = static(default=True)  # derivatives that JAX gives as NaN

    def __call__(self, x: jax.Array) -> jax.Array:
        return self.program(x)[1]

    def robust(self) -> "General":
        """The same, for differentiating at a minimum."""
        return self.replace(program=robust(self.program))


def trace_constraints(
    equalities: Function | None, inequalities: Function | None, layout: Layout, args: Any
) -> General:
    """Both functions, with `args` and all that they close over as constants."""
    functions = dict(zip(KINDS, (equalities, inequalities), strict=True))
    for kind, function in functions.items():
        if function is not None and not callable(function):
            relation = "zero" if kind == "equalities" else "zero or more"
            raise TypeError(
                f"{kind} must be one function, whose values are to be {relation}, but is "
                f"{type(function).__name__}. It may return any pytree, so join several as in "
                "lambda x: [first(x), second(x)]."
            )
    return with_arguments(functools.partial(_trace_constraints, functions, layout), args)


def _trace_constraints(functions: dict[str, Any], layout: Layout, args: tuple[Any, ...]) -> General:
    found: list[Rows] = []

    def call(kind: str, x: PyTree) -> PyTree:
        if functions[kind] is None:
            return None
        try:
            values = functions[kind](x, *args)
        except TypeError as error:
            error.add_note(f"jaxvm traces {kind}, and calls it as it calls fun: {kind}(x, *args).")
            raise
        if values is None:
            raise TypeError(f"{kind} returned None. It must return the constraints' values.")
        return as_values(f"The values of {kind}", values)

    def flat(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        values = PerConstraint(*(call(kind, layout.unpack(x)) for kind in KINDS))
        found.append(Rows.of(values))
        vector = found[-1].pack(values, layout.dtype)
        return jnp.sum(vector), vector

    with within_mesh_of(args):
        return General(trace(flat, flat_example(layout)), found[-1])


def flat_example(layout: Layout) -> jax.ShapeDtypeStruct:
    return jax.eval_shape(layout.flattened.pack, layout.example())


def _traced(derivative: Function, general: General, *examples: PyTree) -> Program:
    """A derivative as a program. As for an objective, it is remembered where that is safe."""
    if not general.program.code.has_custom_derivatives:
        derivative = _remembered(derivative)
    with within_mesh_of(general):
        return trace(functools.partial(derivative, general), *examples)


_remembered = functools.cache(bounded_jit)


def with_jacobian(general: General, layout: Layout) -> Program:
    """`x ↦ (values, Jacobian)`."""
    return _traced(value_and_jacobian, general, flat_example(layout))


def value_and_jacobian(general: General, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """By whichever mode takes fewer passes."""
    program = trace(general, x)
    if general.rows.count >= x.size or has_while_loop(program):
        values, slopes = with_slopes(program, x, recover=general.recovers)(x)
        return values, slopes.T

    def by_rows(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        values, pullback = jax.vjp(program, x)
        units = varied(jnp.eye(values.size, dtype=values.dtype), varying_axes(values))
        return values, jax.vmap(pullback)(units)[0].T

    recovers = general.recovers and has_singularity(program)
    values, slopes = recovered(trace(by_rows, x), x) if recovers else by_rows(x)
    return values, slopes.T


def with_products(general: General, layout: Layout) -> tuple[Program, Program]:
    """`(x, w) ↦ Aᵀw` and `(x, v) ↦ Av`, where A is the Jacobian at x."""
    x = flat_example(layout)
    weights = jax.eval_shape(general, x)
    return _traced(_pull, general, x, weights), _traced(_push, general, x, x)


def _pull(general: General, x: jax.Array, weights: jax.Array) -> jax.Array:
    def weighted(x: jax.Array) -> tuple[jax.Array, None]:
        return jnp.sum(weights * jnp.where(weights == 0, 0, general(x))), None

    layout = Layout.of(x, flat=True)
    return with_gradient(trace(weighted, x), layout, recover=general.recovers)(x)[1]


def _push(general: General, x: jax.Array, step: jax.Array) -> jax.Array:
    names = {equation.primitive.name for equation in equations(general.program.code.jaxpr)}
    if "custom_vjp_call" not in names:
        return jax.jvp(general, (x,), (step,))[1]
    values, pullback = jax.vjp(general, x)
    return jax.grad(lambda weights: matmul(pullback(weights)[0], step))(values)
