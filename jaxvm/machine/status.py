"""Why a solve stopped."""

import enum

import jax
import jax.numpy as jnp

from jaxvm.staging.control import first_of


class Status(enum.IntEnum):
    """How a solve ended. Codes 0 to 2 are successes; `message` gives the cause and the remedy."""

    RUNNING = -1
    CONVERGED = 0
    ROUNDING_LIMIT = 1
    ZERO_GRADIENT = 2

    MAX_ITER = 10
    MAX_EVALS = 11
    NONFINITE_START = 12
    NONFINITE_NEARBY = 13
    UNBOUNDED = 14
    GRADIENT_MISMATCH = 15
    NOT_SMOOTH = 16
    NO_PROGRESS = 17
    NO_FINITE_MINIMUM = 18
    INFEASIBLE = 19

    # VA35's failures of the line search: 20 plus its own number for the cause.
    SEARCH_UPHILL = 20
    SEARCH_BRACKET_TOO_NARROW = 22
    SEARCH_TOO_LONG = 23
    SEARCH_STEP_TOO_SMALL = 24
    SEARCH_STEP_TOO_LARGE = 25
    SEARCH_ROUNDING = 26

    # Bad input that was traced, and so could not raise.
    BAD_DIAGONAL = 30
    MISSING_DIAGONAL = 31
    BAD_BOUNDS = 32
    BAD_METRIC = 33
    BAD_CONSTRAINTS = 34
    BAD_PRECONDITIONER = 35
    BAD_PENALTY = 36

    # Ended from outside.
    STOPPED = 40
    TIME_LIMIT = 41

    @property
    def message(self) -> str:
        return _MESSAGES[self]


def code(status: Status) -> jax.Array:
    """A status as it is stored in a state."""
    return jnp.asarray(status.value, jnp.int32)


def first_status(*cases: tuple[jax.Array | bool, Status | jax.Array]) -> jax.Array:
    """The status of the first case whose condition holds, or `RUNNING`."""
    return first_of(*cases, otherwise=Status.RUNNING)


def has(status: jax.Array, wanted: Status) -> jax.Array:
    return status == wanted.value


def is_success(status: jax.Array) -> jax.Array:
    return (status >= Status.CONVERGED.value) & (status <= Status.ZERO_GRADIENT.value)


def for_dtype(message: str, dtype: jax.typing.DTypeLike) -> str:
    """A message, without the advice to use float64 if the solve did."""
    return message.replace(USE_FLOAT64, "") if dtype == jnp.float64 else message


USE_FLOAT64 = " It may help to use float64."
_CHECK = "Compare the gradient with finite differences, using jaxvm.check_gradient."
_TOO_TIGHT = "Usually eps is too small for the dtype, or the gradient is wrong. " + _CHECK

_MESSAGES = {
    Status.RUNNING: "The solve has not finished.",
    Status.CONVERGED: "Converged: the stopping test holds.",
    Status.ROUNDING_LIMIT: (
        "Converged as far as rounding allows. For more digits, rescale or centre the problem."
        + USE_FLOAT64
    ),
    Status.ZERO_GRADIENT: (
        "The gradient is exactly zero at the start. If that is not a minimum, start elsewhere, and "
        "look for round, integer casts, comparisons or stop_gradient in the objective."
    ),
    Status.MAX_ITER: (
        "Stopped at the limit on iterations. Raise max_iter, and resume from result.state."
    ),
    Status.MAX_EVALS: (
        "Stopped at the limit on evaluations. Raise max_evals, and resume from result.state."
    ),
    Status.STOPPED: "Stopped by the stop function or by Ctrl-C. Resume from result.state to go on.",
    Status.TIME_LIMIT: "Stopped at the time limit. Raise time_limit, or resume from result.state.",
    Status.NONFINITE_START: (
        "The start, or the objective or its gradient there, is NaN or infinite. Check x0 and the "
        "data, and look for log, sqrt, norm or division at zero."
    ),
    Status.NONFINITE_NEARBY: (
        "The objective or its gradient is NaN or infinite just downhill of the best point. If the "
        "minimum is on the edge of the objective's domain, give that edge as bounds; if there is "
        "none, the objective may be unbounded below there."
    ),
    Status.UNBOUNDED: (
        "The objective seems to be unbounded below: it went on falling as x ran away, or reached "
        "minus infinity. Check its sign, or add bounds or a penalty."
    ),
    Status.GRADIENT_MISMATCH: (
        "The gradient contradicts the objective's values. Look for a wrong custom derivative, "
        "stop_gradient, or randomness that changes between calls. " + _CHECK
    ),
    Status.NOT_SMOOTH: (
        "Stopped at a kink, where the gradient jumps (abs, max, ReLU). The point may be a minimum, "
        "but no gradient can show that. For a lasso or another L1 penalty, take abs(x) out of the "
        "objective and pass its weights to minimize as l1. Otherwise smooth the objective, or "
        "express the kink with bounds."
    ),
    Status.NO_PROGRESS: (
        "No step makes progress, though the gradient is not small. The objective may be noisy, not "
        "smooth, or too badly scaled for its dtype: rescale the variables. " + _CHECK + USE_FLOAT64
    ),
    Status.NO_FINITE_MINIMUM: (
        "The objective levels off with no finite minimum: it falls ever less as x runs away. Add "
        "a penalty or bounds, or remove a parameter. A classifier does this if some of its data "
        "are separable."
    ),
    Status.SEARCH_UPHILL: "The line search failed: its direction is not downhill. " + _CHECK,
    Status.SEARCH_BRACKET_TOO_NARROW: (
        "The line search failed: its bracket became too narrow. " + _TOO_TIGHT
    ),
    Status.SEARCH_TOO_LONG: (
        "The line search failed: it found no acceptable step in 20 evaluations. " + _TOO_TIGHT
    ),
    Status.SEARCH_STEP_TOO_SMALL: (
        "The line search failed: the step is at its lower limit. Rescale the problem. " + _CHECK
    ),
    Status.SEARCH_STEP_TOO_LARGE: (
        "The line search failed: the step is at its upper limit. The objective may be unbounded "
        "below, or need rescaling."
    ),
    Status.SEARCH_ROUNDING: "The line search failed: rounding prevents progress. " + _TOO_TIGHT,
    Status.BAD_DIAGONAL: (
        "An element of the diagonal is not positive and finite. It estimates the inverse Hessian's "
        "diagonal: take absolute values, and keep them away from zero."
    ),
    Status.MISSING_DIAGONAL: (
        "tell was called while state.needs_diagonal was true. Call tell_diagonal first."
    ),
    Status.BAD_BOUNDS: (
        "A lower bound exceeds its upper bound, a bound is NaN, a fixed variable is outside its "
        "bounds, or the bounds or fixed variables differ from those of the state being resumed. "
        "Check bounds."
    ),
    Status.BAD_METRIC: (
        "The first metric is not finite, symmetric and non-negative. Check metric and errors."
    ),
    Status.BAD_CONSTRAINTS: (
        "No point satisfies the constraints: they contradict each other, the bounds or the fixed "
        "variables, or are not finite and affine. Check constraints."
    ),
    Status.BAD_PRECONDITIONER: (
        "The preconditioner is not positive: for some v, v·preconditioner(v) was zero, negative or "
        "not finite. It estimates the inverse Hessian: check its sign, and give every direction "
        "some weight, the constant mode of an FFT too."
    ),
    Status.BAD_PENALTY: "A weight of the L1 penalty is negative, infinite or NaN. Check l1.",
    Status.INFEASIBLE: (
        "No point was found that meets the constraints, and x is the least violation. Check that "
        "they agree with each other and the bounds, and that inequalities are written as c >= 0. "
        "If they are not convex, another start may succeed."
    ),
}
