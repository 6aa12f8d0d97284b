"""`lbfgs`, with the interface of `optax.lbfgs`."""

import functools
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxvm.objective.autodiff.hazards import is_hazardous
from jaxvm.objective.tracing import with_gradient
from jaxvm.optax import search
from jaxvm.optax.containers import Arrays, Pattern, explaining, is_empty, require
from jaxvm.optax.estimate import Estimate
from jaxvm.optax.search import Course
from jaxvm.space import vectors
from jaxvm.space.arguments import with_keywords
from jaxvm.space.checks import as_size, check_number, check_objective_value
from jaxvm.space.layout import Layout, as_parameters
from jaxvm.space.models import warn_unless_filtered
from jaxvm.space.vectors import Vector
from jaxvm.staging.control import when
from jaxvm.staging.debugging import suspends_debugging
from jaxvm.staging.executables import bounded_jit, call_jitted
from jaxvm.staging.kernels.call import call_as_kernel
from jaxvm.staging.program import Program, trace
from jaxvm.staging.records import PyTree, Record, is_traced, static

_CALL = "update(grad, state, params, value=value, grad=grad, value_fn=fun)"


class LBFGSState(NamedTuple):
    """The state of `lbfgs`. Read it with `optax.tree.get`, as for `optax.lbfgs`."""

    count: Any
    learned: Any
    linesearch: Any


class _Settings(Record):
    rate: Any
    size: int = static()
    scaling: str = static()
    recovers: bool = static(default=False)  # a gradient that is given as NaN is taken again


def lbfgs(
    learning_rate: optax.ScalarOrSchedule | None = None,
    memory_size: int = 10,
    scale_init_precond: bool | Literal["scalar"] = True,
    linesearch: optax.GradientTransformation | Literal["more_thuente"] | None = "more_thuente",
) -> optax.GradientTransformationExtraArgs:
    """L-BFGS, as a replacement for `optax.lbfgs`.

    Args:
        learning_rate: A number or schedule that multiplies the direction, before any search.
        memory_size: How many correction pairs to keep.
        scale_init_precond: The first estimate of the inverse Hessian, which the pairs correct.
            `True` learns a diagonal, "scalar" learns a multiple of the identity (which is what
            `True` means to optax), and `False` is the identity.
        linesearch: Moré and Thuente's search, one of optax's, or `None` for none.

    >>> import jax, jax.numpy as jnp, jaxvm, optax
    >>> def loss(x):
    ...     return jnp.sum(jnp.cosh(x - 2))
    >>> optimizer, params = jaxvm.optax.lbfgs(), jnp.zeros(3)
    >>> state = optimizer.init(params)
    >>> for _ in range(10):
    ...     value, grad = jax.value_and_grad(loss)(params)
    ...     step, state = optimizer.update(
    ...         grad, state, params, value=value, grad=grad, value_fn=loss
    ...     )
    ...     params = optax.apply_updates(params, step)
    >>> print(params.round(3))
    [2. 2. 2.]
    """
    size, scaling = as_size("memory_size", memory_size), _as_scaling(scale_init_precond)
    if learning_rate is not None and not callable(learning_rate):
        check_number("learning_rate", learning_rate, lambda v: v >= 0, "zero or more")
    theirs = _as_transformation(linesearch)

    @suspends_debugging
    def init(params: PyTree) -> LBFGSState:
        if is_empty(params):
            return _empty_state(params, theirs)
        warn_unless_filtered(params, "params")
        params = as_parameters(params, "params")
        state = _init(params, size, theirs is None)
        return state if theirs is None else state._replace(linesearch=theirs.init(params))

    @suspends_debugging
    def update(
        updates: PyTree, state: LBFGSState, params: PyTree = None, **extra: Any
    ) -> tuple[PyTree, LBFGSState]:
        if is_empty(updates):
            return updates, state
        require("params", params, _CALL)
        params = as_parameters(params, "params")
        layout = Layout.of(params, flat=False)
        updates = layout.check(updates, "updates")
        rate = learning_rate(state.count) if callable(learning_rate) else learning_rate
        settings = _Settings(rate, size, scaling)
        if theirs is None:
            with explaining(params):
                value, grad, objective = _evaluation(layout, extra)
            settings = settings.replace(recovers=is_hazardous(objective))
            evaluation = value, grad, with_gradient(objective, layout)
            return _update_and_search(settings, updates, state, params, *evaluation)
        updates, state = _precondition(settings, updates, state, params)
        if linesearch is None:
            return updates, state
        with explaining(params):
            updates, searched = _run_theirs(theirs, (updates, state.linesearch, params), extra)
        return updates, state._replace(linesearch=searched)

    return optax.GradientTransformationExtraArgs(init, update)


def _as_scaling(choice: Any) -> str:
    if isinstance(choice, str) and choice == "scalar":
        return choice
    if isinstance(choice, str) or is_traced(choice) or choice not in (True, False):
        raise ValueError(f'scale_init_precond must be True, False or "scalar", but is {choice!r}.')
    return "diagonal" if choice else "identity"


def _as_transformation(linesearch: Any) -> optax.GradientTransformationExtraArgs | None:
    """What follows the direction, or `None` for our own search."""
    if linesearch == "more_thuente":
        return None
    if linesearch is not None and not isinstance(linesearch, optax.GradientTransformation):
        raise TypeError(
            'linesearch must be "more_thuente", None, or a transformation such as '
            f"optax.scale_by_zoom_linesearch(20), but is {linesearch!r}."
        )
    return optax.with_extra_args_support(optax.identity() if linesearch is None else linesearch)


def _empty_state(params: PyTree, theirs: Any) -> LBFGSState:
    info = optax.ZoomLinesearchInfo(jnp.int32(0), jnp.zeros(()), jnp.zeros(()))
    own = optax.ScaleByZoomLinesearchState(jnp.ones(()), jnp.zeros(()), params, info)
    return LBFGSState(jnp.int32(0), jnp.zeros(()), own if theirs is None else theirs.init(params))


@functools.partial(jax.jit, static_argnums=(1, 2))
def _init(params: PyTree, size: int, own_search: bool) -> LBFGSState:
    # Filling a score of small arrays one by one would take longer than a small solve.
    return call_as_kernel(jax.jit(lambda params: _first_state(params, size, own_search)), params)


def _first_state(params: PyTree, size: int, own_search: bool) -> LBFGSState:
    layout = Layout.of(params, flat=False)
    x = layout.pack(params)
    if not own_search:
        estimate = Estimate.empty(size, x)
        return LBFGSState(jnp.int32(0), Pattern.of(estimate).to_arrays(estimate), None)
    course = Course.empty(size, x, layout.dtype)
    # `value_and_grad_from_state` needs the objective's dtype here, and this is the likeliest.
    dtype = max((leaf.real_dtype for leaf in layout.leaves), key=lambda dtype: dtype.itemsize)
    unknown = jnp.asarray(jnp.inf, dtype)
    searched = optax.ScaleByZoomLinesearchState(
        learning_rate=jnp.ones((), dtype),
        value=unknown,
        grad=optax.tree.zeros_like(params),
        info=optax.ZoomLinesearchInfo(jnp.int32(0), unknown, unknown),
    )
    return LBFGSState(jnp.int32(0), Pattern.of(course).to_arrays(course), searched)


def _evaluation(layout: Layout, extra: dict[str, Any]) -> tuple[Any, PyTree, Program]:
    """The value and gradient given, and the objective with the other keywords bound to it."""
    for name in ("value", "grad", "value_fn"):
        require(name, extra.get(name), _CALL)
    value, grad, value_fn = (extra.pop(name) for name in ("value", "grad", "value_fn"))
    value = jnp.asarray(value, layout.dtype) if isinstance(value, int | float) else value
    check_objective_value("value", value)

    def objective(keywords: dict[str, Any], params: PyTree) -> tuple[jax.Array, None]:
        value = value_fn(params, **keywords)
        check_objective_value("The value of value_fn", value)
        return value, None

    program = with_keywords(
        lambda k: trace(functools.partial(objective, k), layout.example()), extra
    )
    return value, layout.check(grad, "grad"), program


def _restored(learned: Arrays, empty: Callable[[], Any]) -> tuple[Pattern, Any]:
    like = jax.eval_shape(empty)
    pattern = Pattern.of(like)
    record = pattern.to_record(learned)
    if [v.shape for v in jax.tree.leaves(record)] != [v.shape for v in jax.tree.leaves(like)]:
        raise ValueError(
            "state was made for parameters of other shapes, or with another memory_size. Make it "
            "with this optimizer's init(params)."
        )
    return pattern, record


def _scaled(direction: Vector, rate: Any, layout: Layout) -> Vector:
    return direction if rate is None else direction * jnp.asarray(rate).astype(layout.dtype)


@jax.jit
def _precondition(
    settings: _Settings, updates: PyTree, state: LBFGSState, params: PyTree
) -> tuple[PyTree, LBFGSState]:
    """The direction alone. As in optax, the pairs come from `params` and `updates`."""
    layout = Layout.of(params, flat=False)
    x, g, first = layout.pack(params), layout.pack(updates), state.count == 0
    pattern, estimate = _restored(state.learned, lambda: Estimate.empty(settings.size, x))
    estimate = estimate.learn(x, g, settings.scaling, ~first)
    direction, estimate = estimate.rescaled(first, g, settings.scaling).descend(g)
    learned = pattern.to_arrays(estimate.replace(x=x, g=g))
    step = layout.unpack(_scaled(direction, settings.rate, layout))
    return step, LBFGSState(optax.safe_increment(state.count), learned, state.linesearch)


def _run_theirs(linesearch: Any, arguments: tuple[PyTree, ...], extra: dict[str, Any]) -> Any:
    """Call one of optax's searches, whose loop would otherwise be compiled at every eager call."""
    if is_traced(arguments):
        return linesearch.update(*arguments, **extra)
    given = {name: extra.pop(name) for name in ("value", "grad") if name in extra}

    def traced(keywords: dict[str, Any]) -> Program:
        return trace(lambda a, g: linesearch.update(*a, **g, **keywords), arguments, given)

    return call_jitted(with_keywords(traced, extra), arguments, given)


@bounded_jit
def _update_and_search(*arguments: PyTree) -> tuple[PyTree, LBFGSState]:
    return call_as_kernel(_iterate, *arguments)


@bounded_jit
def _iterate(
    settings: _Settings,
    updates: PyTree,
    state: LBFGSState,
    params: PyTree,
    value: jax.Array,
    grad: PyTree,
    value_and_grad: Program,
) -> tuple[PyTree, LBFGSState]:
    layout, last, first = Layout.of(params, flat=False), state.linesearch, state.count == 0
    x, wanted = layout.pack(params), layout.pack(updates)
    pattern, course = _restored(state.learned, lambda: Course.empty(settings.size, x, layout.dtype))

    def evaluate(x: Vector) -> tuple[jax.Array, Vector]:
        value, grad = value_and_grad(layout.unpack(x))
        return value.astype(layout.dtype), layout.pack_gradient(grad)

    def renew(old: tuple[jax.Array, Vector, Vector]) -> tuple[jax.Array, Vector, Vector]:
        f, g = evaluate(x)
        added = old[2] - old[1]
        if settings.recovers:
            added = vectors.where(abs(old[1]) < jnp.inf, added, 0)
        return f, g, g + added

    # `value_and_grad_from_state` gives the values at the landing, even if x is elsewhere.
    moved = search.was_moved(layout, course, x)
    stale = moved & (value.astype(last.value.dtype) == last.value)
    given = value.astype(layout.dtype), _ascent(layout, grad, wanted), wanted
    if settings.recovers:
        stale |= jnp.isfinite(value) & ~vectors.every(abs(given[1]) < jnp.inf)
    f, g, wanted = when(stale, renew, given)

    estimate = search.absorb(course, x, f, g, moved, first, settings.scaling)
    direction, estimate = estimate.descend(wanted)
    direction = _scaled(direction, settings.rate, layout)
    slope = vectors.dot(g, direction)
    eps = max(float(jnp.finfo(dtype).eps) for dtype in (value.dtype, layout.dtype))
    noise = jnp.maximum(eps**0.75 * abs(f), course.scatter)
    trial = search.search_along(evaluate, layout, x, f, direction, slope, noise)

    step = search.displacement(layout, trial.sample.step, direction)
    course = search.carry_on(course, trial).replace(estimate=estimate, landing=x + step, f=f)
    searched = optax.tree.cast_like(_report(layout, trial, slope, stale), last)
    state = LBFGSState(optax.safe_increment(state.count), pattern.to_arrays(course), searched)
    return layout.unpack(step), state


def _ascent(layout: Layout, grad: PyTree, updates: Vector) -> Vector:
    """`grad` as a vector. A complex one may have been conjugated, as `updates` must be, or not."""
    g = layout.pack_gradient(grad)
    if not any(leaf.is_complex for leaf in layout.leaves):
        return g
    other = layout.pack(grad)
    return vectors.where(vectors.dot(other - g, updates) > 0, other, g)


def _report(
    layout: Layout, trial: search.Trial, slope: jax.Array, renewed: jax.Array
) -> optax.ScaleByZoomLinesearchState:
    """The search's outcome under optax's names."""
    step, rules = trial.sample.step, search.RULES
    info = optax.ZoomLinesearchInfo(
        num_linesearch_steps=trial.evals + renewed.astype(jnp.int32),
        decrease_error=jnp.maximum(trial.sample.rise - rules.decrease * step * slope, 0),
        curvature_error=jnp.maximum(abs(trial.sample.slope) - rules.curvature * abs(slope), 0),
    )
    return optax.ScaleByZoomLinesearchState(step, trial.f, layout.unpack_gradient(trial.g), info)
