"""The derivative rule of a minimum.

A variable that is fixed, or on a bound, follows what holds it. The others, with the multipliers,
keep the Lagrangian L = f − λ·c stationary. So, with K for L's Hessian in x and λ, and a dot for the
change that the inputs and the held variables make by themselves,

    K (u, μ) = −(∇L)˙

gives the tangents u and μ of x and λ. The minimum's value changes by L̇, with no system to solve.

The rule is attached to a finished result, so the iteration is never differentiated. It uses the
answer with the rule attached again, which makes derivatives of every order right.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxvm.derivatives import hessian, linear
from jaxvm.derivatives.conditions import Conditions, Minimum, linked_box
from jaxvm.derivatives.linear import System
from jaxvm.derivatives.options import DEFAULT_DERIVATIVE, Implicit
from jaxvm.derivatives.preconditioner import Preconditioner
from jaxvm.derivatives.undefined import refused, shield, shield_tangents, undefined
from jaxvm.machine.result import Result
from jaxvm.objective.autodiff.custom_rules import for_custom_rule, is_moving, tangent_of
from jaxvm.space.feasible.projector import Projector
from jaxvm.space.feasible.region import Region
from jaxvm.space.layout import Layout
from jaxvm.space.vectors import Vector
from jaxvm.staging.records import PyTree, is_traced


def with_derivatives(
    result: Result, conditions: Conditions, options: Implicit = DEFAULT_DERIVATIVE
) -> Result:
    """Make the answer differentiable, in a result found under `stop_gradient`.

    Any iteration may have found it, and its `state` may be `None`.
    """
    if not is_traced(conditions):
        return result
    return _with_floats(result, _attach(*for_custom_rule((conditions, options)), result))


@jax.custom_jvp
def _attach(conditions: Conditions, options: Implicit, result: Result) -> list[jax.Array]:
    """The result's floating-point leaves, unchanged."""
    # Under vmap, JAX needs an output to be batched if its tangent will be.
    aux = jax.tree.map(
        lambda v: jnp.where(result.success, v, v) if _is_inexact(v) else v, result.aux
    )
    return _floats(result.replace(aux=aux))


def _rule(primals: Any, tangents: Any) -> tuple[list[jax.Array], list[jax.Array]]:
    (conditions, options, result), (change, _, still) = primals, tangents
    answer = _with_floats(result, _attach(*primals))
    usable = jnp.isfinite(result.fun) if options.best_effort else result.success

    def with_nan(where: jax.Array, like: PyTree, known: PyTree) -> PyTree:
        nans = iter(undefined(where, conditions, change, _floats(like)))

        def combine(leaf: Any, tangent: Any) -> Any:
            if not _is_inexact(leaf):
                return None
            return next(nans) + jnp.where(where, 0, tangent) if is_moving(tangent) else next(nans)

        return jax.tree.map(combine, like, known)

    moving = _tangents(conditions, change, options, result, answer, usable)
    moving = with_nan(~usable, {name: getattr(answer, name) for name in moving}, moving)
    # The rest tells of the path to the minimum, which has no derivative to offer.
    path = dict.fromkeys(moving)
    tangent = with_nan(usable | True, result.replace(**path), still.replace(**path))
    if result.state is not None and result.state.box is not None:
        # A solve that resumes from this state takes its bounds from it.
        box = tangent_of(lambda c: linked_box(c, result.state.box), conditions, change)
        tangent = tangent.replace(state=tangent.state.replace(box=box))
    return _floats(answer), _floats(tangent.replace(**moving))


_attach.defjvp(_rule, symbolic_zeros=True)


def _tangents(
    conditions: Conditions,
    change: Conditions,
    options: Implicit,
    result: Result,
    answer: Result,
    usable: jax.Array,
) -> dict[str, PyTree]:
    """Those of the fields that have any, where the result is usable."""
    layout, general = conditions.layout, conditions.general
    box = jax.lax.stop_gradient(conditions.region.box if result.state is None else result.state.box)
    multipliers = None
    if general is not None and answer.multipliers is not None:
        multipliers = general.rows.pack(answer.multipliers, layout.dtype)
    x, multipliers, box, own = shield(usable, (layout.pack(answer.x), multipliers, box, conditions))
    here, moved = own.robust(), shield_tangents(usable, change)
    minimum = Minimum.of(here, x, layout.pack_gradient(result.jac), box, multipliers)

    fun = tangent_of(minimum.value, here, moved).astype(result.fun.dtype)
    try:
        # An unusable lane must not keep the others waiting, in either mode.
        rhs = jax.tree.map(
            lambda v: jnp.where(usable, -v, 0), tangent_of(minimum.residuals, here, moved)
        )
        step, mu, redundant = _solve(minimum, here, rhs, options, result)
    except hessian.NOT_DIFFERENTIABLE as error:
        message = hessian.explain_failure(
            error, lambda x: own.lagrangian(x, minimum.multipliers), x
        )
        refusal, redundant = refused(message, moved).astype(layout.dtype), None
        step, mu = jax.tree.map(lambda v: jnp.zeros_like(v) + refusal, (x, minimum.multipliers))
    step += tangent_of(minimum.placed, here, moved)

    def through(function: Callable[[Vector, Conditions], PyTree]) -> PyTree:
        return tangent_of(lambda inputs: function(*inputs), (x, here), (step, moved))

    fields = {"x": layout.unpack(step), "fun": fun, "aux": result.aux}
    if jax.tree.leaves(result.aux):
        fields["aux"] = through(lambda x, inputs: inputs.objective(layout.unpack(x))[1])
    if general is None or multipliers is None:
        return fields
    if redundant is not None and not options.best_effort:
        (nans,) = undefined(redundant, conditions, change, [mu])
        mu = nans + jnp.where(redundant, 0, mu)
    values = through(lambda x, inputs: inputs.general and inputs.general(x))
    return fields | {
        "multipliers": here.lagrangian.rows.unpack(mu),
        "constraint_values": general.rows.unpack(values),
    }


def _solve(
    minimum: Minimum, here: Conditions, rhs: linear.Pair, options: Implicit, result: Result
) -> tuple[Vector, Any, jax.Array | None]:
    """u and μ. Where the Jacobian is formed, also the constraints whose μ is not determined."""
    layout, lagrangian, general = here.layout, here.lagrangian, here.general
    x, multipliers = minimum.x, minimum.multipliers
    eps, factored = hessian.rounding(here.objective, layout), options._factors(layout.size)
    metric = None if factored else Preconditioner.of(result, layout)
    face = Region(None, minimum.held, here.region.constraints)

    if general is not None and multipliers is not None:
        active, n = lagrangian.rows.active(multipliers), layout.size
        if not factored:
            z, held = (
                jnp.concatenate([x, multipliers]),
                jnp.concatenate([face.is_fixed(x), ~active]),
            )
            hessian_at = hessian.trace_hessian(lambda z: lagrangian(z[:n], z[n:]), z)
            face, layout = Region(fixed=held), Layout.of(z, flat=True)
            system = System(linear.Minres, hessian_at, z, None, face, metric, options, layout, eps)
            solution, _ = linear.solve(system, (jnp.concatenate(rhs), None))
            return solution[:n], solution[n:], None
        active = active[lagrangian.rows.linear :]
        jacobian = jax.jacrev(lambda x: jnp.where(active, general(x), 0))(x)
        face = face.requiring(jacobian, jnp.zeros_like(jacobian[:, 0]))

    solver = linear.Cholesky if factored else linear.ConjugateGradients
    hessian_at = hessian.trace_hessian(lambda x: lagrangian(x, multipliers), x)
    system = System(solver, hessian_at, x, minimum.g, face, metric, options, layout, eps)
    redundant = None if general is None else _is_redundant(jax.lax.stop_gradient(face), eps)
    return *linear.solve(system, rhs), redundant


def _is_redundant(face: Region, eps: float) -> jax.Array:
    """Which rows are in the span of the others and the held variables, and not all zero."""
    assert face.constraints is not None
    projector = Projector.onto(face)
    assert projector.inverse is not None
    leverages = jnp.sum(projector.matrix * projector.inverse.T, axis=1)
    return (leverages < 1 - eps ** (1 / 3)) & jnp.any(face.constraints[0] != 0, axis=1)


def _floats(tree: PyTree) -> list[jax.Array]:
    return [leaf for leaf in jax.tree.leaves(tree) if _is_inexact(leaf)]


def _with_floats(result: Result, floats: list[jax.Array]) -> Result:
    remaining = iter(floats)
    return jax.tree.map(lambda leaf: next(remaining) if _is_inexact(leaf) else leaf, result)


def _is_inexact(leaf: Any) -> bool:
    return bool(jnp.issubdtype(jax.typeof(leaf).dtype, jnp.inexact))
