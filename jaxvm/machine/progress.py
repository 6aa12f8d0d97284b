"""The stopping tests: when a run has come to rest, idles, or has met `ftol` or `xtol`."""

import jax
import jax.numpy as jnp

from jaxvm.machine.evaluation import Evaluation
from jaxvm.machine.state import Outlook, Progress, State
from jaxvm.space import vectors
from jaxvm.space.feasible.box import Box
from jaxvm.space.vectors import Vector

# Iterations without a record before a run counts as stuck. A long run is given a share more,
# since on an ill-conditioned problem the gradient's records come far apart.
PATIENCE, PATIENCE_SHARE = 20, 1 / 4
# Once the step is only some roundings of x, a run gets so many evaluations, and that share.
SHORT_PATIENCE = 3
# A step is cut short by the edge of the domain if one of so many last trials was not finite.
NEAR_EDGE = 3
# So many such steps in a row are a crawl, which gains something each time and never arrives.
CRAWLING_PATIENCE = 8
# A kink can reward every restart with a crumb of progress, for ever.
MAX_RESTARTS = 20
# `ftol` and `xtol` must hold in so many iterations in a row.
SUCCESSIVE = 3
# A variable that is nearly zero is given this share of the size that the others suggest.
FLOOR = 1e-3


def fresh(dtype: jax.typing.DTypeLike, box: Box | None) -> Progress:
    """Before the first evaluation. No x has run away that a bound will stop."""
    progress = Progress.zeros(dtype)
    if box is None:
        return progress
    sides = (vectors.where(vectors.isfinite(side), side, 0) for side in (box.lower, box.upper))
    return progress.replace(horizon=jnp.maximum(*map(vectors.max_norm, sides)))


def after(
    before: State, state: State, point: Evaluation, moved: jax.Array, iterated: jax.Array
) -> dict[str, jax.Array]:
    """The fields of `Progress` that an evaluation changes.

    The gradient's records count too, because it goes on falling after f is lost in rounding.
    """
    old, eps, first = state.progress, state.layout.eps, state.nfev == 1
    lower = moved & (first | (point.f < old.record_f - state.noise))
    # Down a slope that levels off, the gradient would go on setting records for ever.
    vanished = point.g_max * point.x_max < eps**2 * abs(point.f)
    # Once the step is faint, rounding scatters the gradient, and a narrow record is chance.
    faint = is_faint(before)
    smaller = point.g_max < jnp.where(faint, 0.5 * old.record_g, 0.7 * old.record_g)
    record = lower | (moved & smaller & ~vanished)
    streak = jnp.where(point.finite, jnp.where(first, jnp.inf, old.finite_streak + 1), 0)
    crawling = streak < NEAR_EDGE
    patience = jnp.where(faint, SHORT_PATIENCE, PATIENCE) + PATIENCE_SHARE * old.age
    patience = jnp.where(crawling, CRAWLING_PATIENCE, patience)
    # Davidon's method can crawl by moves that never complete an iteration.
    idle = jnp.where(iterated | faint | (moved & crawling), old.idle + 1 / patience, old.idle)
    limit = float(jnp.finfo(state.layout.dtype).max) * 1e-3
    horizon = jnp.minimum(jnp.maximum(1, point.x_max) * eps**-2.5, limit)
    return {
        "record_f": jnp.where(lower, point.f, old.record_f),
        "record_g": jnp.where(record, point.g_max, old.record_g),
        "idle": jnp.where(record & ~crawling, 0, idle),
        "fruitless": jnp.where(record, 0, old.fruitless),
        "settled": old.settled & ~lower,
        # Noise may shrink with f. If it has not, it will be measured again.
        "scatter": old.scatter * jnp.where(lower, jnp.fmin(abs(point.f / old.record_f), 1), 1),
        "finite_streak": streak,
        "bottomless": old.bottomless | (point.f == -jnp.inf),
        "size": jnp.where(moved, jnp.maximum(old.size, point.x_max), old.size),
        "first_f": jnp.where(first, point.f, old.first_f),
        "horizon": jnp.where(first, jnp.maximum(old.horizon, horizon), old.horizon),
        "age": jnp.where(iterated, old.age + 1, old.age),
    }


def restarted(progress: Progress, restarting: jax.Array) -> Progress:
    return progress.replace(
        idle=jnp.where(restarting, 0, progress.idle),
        age=jnp.where(restarting, 0, progress.age),
        restarts=jnp.where(restarting, progress.restarts + 1, progress.restarts),
        fruitless=jnp.where(restarting, progress.fruitless + 1, progress.fruitless),
    )


def outlook(state: State, g: Vector, step: Vector, floor: float = FLOOR) -> Outlook:
    """Measure a step from the iterate, in one pass."""
    shares = step / sizes(state, floor=floor)
    slope, energy, relative = vectors.measure([g * step, _energies(state)], [shares])
    return Outlook(gain=-slope, relative=relative, scale=scale(state, energy))


def scale(state: State, energy: jax.Array | None = None) -> jax.Array:
    """How much f would change if every variable changed by its own size, from Σ xᵢ²/Hᵢᵢ.

    If all of x tends to zero it has no size of its own, and keeps the one that it had.
    """
    energy = vectors.measure([_energies(state)])[0] if energy is None else energy
    shrinkage = jnp.minimum(state.current.x_max / _unit(state), 1)
    return jnp.where(energy > 0, energy / shrinkage**2, 0) + abs(state.current.f)


def sizes(state: State, scale: jax.Array | None = None, floor: float = FLOOR) -> Vector:
    """Each variable's magnitude or, if that is nearly zero, a size that its curvature suggests.

    That is a small share of the distance over which it alone would change f by `scale`.
    """
    unit = _unit(state)
    if (latest := state.method.latest_outlook()) is not None:
        reach = vectors.sqrt(
            state.method.inverse_curvatures() * (latest.scale if scale is None else scale)
        )
        unit = vectors.where((reach > 0) & (reach < unit), reach, unit)
    return vectors.maximum(abs(state.current.x), floor * unit)


def coarse_sizes(state: State) -> Vector:
    """The same with all of that distance, which suits the terms that a variable is added to."""
    return sizes(state, scale(state), floor=1)


def relative_size(state: State, step: Vector) -> jax.Array:
    """The largest change that a step makes to a variable, as a share of that variable's size."""
    return vectors.max_norm(step / sizes(state))


def is_negligible(state: State, outlook: Outlook) -> jax.Array:
    """The default test for rest.

    The step must be small beside each variable, and its gain lost in the rounding of f. Where f
    tends to zero no gain is ever lost, and the step must be nearly lost in x instead.
    """
    eps = state.layout.eps
    lost = abs(outlook.gain) <= state.precision.rounding * abs(state.current.f)
    return (outlook.relative <= eps**0.85) | ((outlook.relative <= eps**0.7) & lost)


def is_faint(state: State) -> jax.Array | bool:
    """Whether the step, taken as a whole and in the metric, is only some roundings of x."""
    if (outlook := state.method.latest_outlook()) is None:
        return False
    eps = state.layout.eps
    small = (abs(outlook.gain) < eps**1.7 * outlook.scale) & (outlook.scale < jnp.inf)
    return small & (outlook.relative < eps**0.25)


def is_sloping(state: State) -> jax.Array:
    """Whether the relative gradient |g||x|/|f|, which owes nothing to H, denies a minimum.

    At a minimum it is tiny, or huge if f is zero there.
    """
    here, small = state.current, state.layout.eps ** (1 / 3)
    slope, f = here.g_max * here.x_max, abs(here.f)
    return (slope > small * f) & (small * slope < f)


def _unit(state: State) -> jax.Array:
    """The size that x has had. A distant start must not inflate it, hence the cap."""
    size = jnp.maximum(state.progress.size, state.current.x_max)
    return jnp.where((size > 0) & (size < 1), size, 1)


def _energies(state: State) -> Vector:
    x, h = state.current.x, state.method.inverse_curvatures()
    return vectors.where(h > 0, x / h * x, 0)
