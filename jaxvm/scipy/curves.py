"""SciPy's `curve_fit`: the search of `jaxvm.curve_fit`, for a model that Python calls."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from scipy.optimize import Bounds, OptimizeWarning

from jaxvm.drivers.loop import Problem
from jaxvm.drivers.stepping import Steps, drive
from jaxvm.fitting.curves.data import Data, read_data
from jaxvm.fitting.curves.losses import Loss, read_loss
from jaxvm.fitting.curves.search import Outline, Search
from jaxvm.fitting.curves.squares import Squares
from jaxvm.machine import step
from jaxvm.machine.evaluation import Evaluation
from jaxvm.machine.result import Result
from jaxvm.machine.state import State
from jaxvm.machine.status import Status, first_status, for_dtype, has
from jaxvm.methods.least_squares.gauss_newton import Descent, Step
from jaxvm.methods.least_squares.linearization import Linearization
from jaxvm.objective.differences import Array, Differences
from jaxvm.scipy.constraints import read_sides
from jaxvm.scipy.functions import EXACT, Arithmetic, Function, check_untraced
from jaxvm.space.checks import warn
from jaxvm.space.feasible.box import Box
from jaxvm.space.feasible.region import Region
from jaxvm.staging.debugging import suspends_debugging
from jaxvm.staging.executables import Executable, bounded_jit
from jaxvm.staging.packing import Packed
from jaxvm.staging.program import Program, trace
from jaxvm.staging.records import Record

# The default limits on evaluations: with an exact Jacobian, and otherwise for each parameter.
EXACT_EVALS, INEXACT_EVALS = 10_000, 200
# The default tolerances, unless the Jacobian is exact.
FTOL, XTOL = 1e-13, 1e-11
# An infinite sigma gives a point no weight, as this one does.
HUGE_SIGMA = 1e150
# After these there is no fit. After any other failure there is one, which is in doubt.
ERRORS = {
    Status.MAX_EVALS: "The number of evaluations has reached maxfev = {limit}.",
    Status.NONFINITE_START: "The model or its Jacobian is NaN or infinite at p0.",
}


@dataclasses.dataclass(frozen=True)
class _Limits:
    max_evals: int
    ftol: float
    xtol: float


@suspends_debugging
def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = (-np.inf, np.inf),
    method: str | None = None,
    jac: Any = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    **kwargs: Any,
) -> tuple[Any, ...]:
    """`scipy.optimize.curve_fit`, by the search of `jaxvm.curve_fit`, in float64.

    The arguments are SciPy's, and so is the result: `popt, pcov`, and with `full_output` also
    `infodict, mesg, ier`. `infodict["derivatives"]` says how the Jacobian was found: "exact" if JAX
    could trace `f`, "jac", or "finite differences".

    >>> from jaxvm.scipy import curve_fit
    >>> popt, pcov = curve_fit(lambda x, a, b: a * x + b, [0, 1, 2, 3], [1, 3, 4, 7])
    >>> print(popt.round(2), (pcov.diagonal() ** 0.5).round(2))
    [1.9 0.9] [0.26 0.49]
    """
    check_untraced("curve_fit")
    p0, lower, upper = _read_start(f, p0, bounds)
    method = _read_method(method, bool(np.isfinite([lower, upper]).any()))
    shape, scale = kwargs.pop("loss", "linear"), kwargs.pop("f_scale", 1.0)
    turned = np.transpose if kwargs.pop("col_deriv", False) else lambda matrix: matrix
    chosen, step = _read_options(kwargs)
    xdata, ydata, sigma = _read_data(xdata, ydata, sigma, check_finite, nan_policy)
    if method == "lm" and 1 < ydata.size < p0.size:
        raise TypeError(
            f"The number of func parameters={p0.size} must not exceed the number of data points, "
            f"which is {ydata.size}."
        )
    differences = Differences(lower, upper, relative_step=step)

    def predict(p: Any) -> Any:
        prediction = f(xdata, *p)
        if prediction is None or np.size(prediction) != 1:
            return prediction
        return prediction * np.ones(ydata.size)

    slopes = (lambda p: turned(jac(xdata, *p))) if callable(jac) else jac
    model = Function("f", predict, slopes, (), p0, differences)
    if ydata.size not in (1, model.first.size):
        raise ValueError(f"f returned {model.first.size} values, but ydata has {ydata.size}.")
    with Arithmetic.own().applied():
        y = np.broadcast_to(ydata.ravel(), model.first.shape)
        data, _ = read_data(_abscissas(xdata), y, sigma, np.dtype(float))
        loss = read_loss(shape, scale, data.correlated, np.dtype(float))
        regime = None
        while regime != (regime := model.regime):
            limits = dataclasses.replace(_usual_limits(model, p0.size), **chosen)
            point, status = _search(model, data, loss, p0, (lower, upper), limits)
        if status in ERRORS:
            reason = ERRORS[status].format(limit=limits.max_evals)
            raise RuntimeError(f"Optimal parameters not found: {reason}")
        message = for_dtype(status.message, np.float64)
        if status > Status.ZERO_GRADIENT:
            warn(f"The fit may not be optimal. {message}", OptimizeWarning)
        popt = np.array(point.x)
        root = point.factor if loss is None else _curvature_root(data, loss, *model(popt))
        pcov = _covariance(
            point.replace(factor=np.asarray(root)), lower < upper, absolute_sigma, method
        )
        if not full_output:
            return popt, pcov
        residuals = np.array(data.weigh(jax.device_put(model(popt)[0] - y)))
    info = {"fvec": residuals, "nfev": model.calls, "derivatives": model.source}
    if method == "lm":
        q, r, order = scipy.linalg.qr(point.factor, pivoting=True)
        padded = np.pad(r.T, ((0, 0), (0, max(y.size - popt.size, 0))))
        info |= {"fjac": padded, "ipvt": order, "qtf": point.projected @ q}
        info |= {"njev": model.jacobians} if callable(jac) else {}
    return popt, pcov, info, message, 1


def _usual_limits(model: Function, size: int) -> _Limits:
    exact, single = model.source == EXACT, model.dtype == np.float32
    tolerances = (0.0, 0.0) if exact and not single else (FTOL, model.eps if single else XTOL)
    return _Limits(EXACT_EVALS if exact else INEXACT_EVALS * (size + 1), *tolerances)


def _read_start(f: Callable[..., Any], p0: Any, bounds: Any) -> tuple[Array, Array, Array]:
    """The start, and the two sides of the bounds."""
    if p0 is not None:
        p0 = np.asarray(p0, float).ravel()
        size = p0.size
    else:
        kinds = [each.kind for each in inspect.signature(f).parameters.values()]
        size = sum(kind < inspect.Parameter.VAR_POSITIONAL for kind in kinds) - 1
    if size < 1:
        raise ValueError("Unable to determine number of fit parameters. Give a p0 with one each.")
    sides = (bounds.lb, bounds.ub) if isinstance(bounds, Bounds) else bounds
    if len(sides) != 2:
        raise ValueError(f"bounds must be two sides (lower, upper), but has {len(sides)} items.")
    lower, upper = read_sides(sides[0], sides[1], size)
    if p0 is None:
        p0 = np.array([*map(_inside, lower, upper)])
    if np.any((p0 < lower) | (p0 > upper)):
        raise ValueError(f"Initial guess is outside of provided bounds: p0 is {p0}.")
    return p0, lower, upper


def _inside(lower: float, upper: float) -> float:
    """SciPy's documented start: 1, or else a feasible value."""
    if lower == -np.inf:
        return 1.0 if upper == np.inf else upper - 1
    return lower + 1 if upper == np.inf else (lower + upper) / 2


def _read_method(method: str | None, bounded: bool) -> str:
    if method not in (None, "lm", "trf", "dogbox"):
        raise ValueError(f"method must be 'lm', 'trf', 'dogbox' or None, but is {method!r}.")
    if method == "lm" and bounded:
        raise ValueError("As in SciPy, method 'lm' takes no bounds. Leave method out.")
    return method or ("trf" if bounded else "lm")


def _read_options(given: dict[str, Any]) -> tuple[dict[str, Any], Any]:
    """The `_Limits` that were chosen, and the relative step of differences or `None`."""
    if "args" in given:
        raise ValueError("'args' is not a supported keyword argument. Let f close over them.")
    given = {name: value for name, value in given.items() if value is not None}
    for name in given.keys() & {"maxfev", "max_nfev", "ftol", "xtol", "epsfcn"}:
        if not given[name] >= 0:
            raise ValueError(f"{name} must be zero or more, but is {given[name]!r}.")
    chosen: dict[str, Any] = {k: float(given.pop(k)) for k in ("ftol", "xtol") if k in given}
    if limit := given.pop("max_nfev", given.pop("maxfev", 0)):
        chosen["max_evals"] = int(min(limit, 2**30))
    step = given.pop("diff_step", given.pop("epsfcn", 0) ** 0.5 or None)
    if given:
        warn(
            f"Unknown solver options: {', '.join(given)}. jaxvm's curve_fit takes maxfev, "
            "max_nfev, ftol, xtol, epsfcn, diff_step, col_deriv, loss and f_scale.",
            OptimizeWarning,
        )
    return chosen, step


def _read_data(
    x: Any, y: Any, sigma: Any, check_finite: bool | None, nan_policy: str | None
) -> tuple[Any, Array, Any]:
    """Any xdata but an array, list or tuple goes to the model as it is."""
    if nan_policy == "propagate":
        raise ValueError("`nan_policy='propagate'` is not supported by this function.")
    if nan_policy not in (None, "raise", "omit"):
        raise ValueError(f"nan_policy must be one of {{None, 'raise', 'omit'}}: {nan_policy!r}")
    if np.iscomplexobj(y):
        raise TypeError("ydata must be real. For complex data, use jaxvm.curve_fit.")
    y, is_array = np.asarray(y, float), isinstance(x, list | tuple | np.ndarray)
    x = np.asarray(x, float) if is_array else x
    if not y.size:
        raise ValueError("`ydata` must not be empty!")
    if sigma is not None:
        sigma = np.minimum(np.asarray(sigma, float), HUGE_SIGMA)
        sigma = abs(sigma) if sigma.ndim < 2 else sigma
    if check_finite or (check_finite is None and nan_policy is None):
        for name, values in ("xdata", x if is_array else 0), ("ydata", y):
            if not np.isfinite(values).all():
                raise ValueError(f"{name} must not contain infs or NaNs. See nan_policy='omit'.")
    if nan_policy is None:
        return x, y, sigma
    gaps = np.isnan(np.asarray(x, float) if x is not None else 0)
    if not (gaps.any() or np.isnan(y).any()):
        return x, y, sigma
    if nan_policy == "raise":
        raise ValueError("The input contains nan values. To leave them out, use nan_policy='omit'.")
    kept = ~(np.isnan(y) | np.any(gaps, axis=tuple(range(gaps.ndim - 1))))
    if sigma is not None and sigma.size > 1:
        sigma = sigma[np.ix_(*[kept] * sigma.ndim)]
    return None if x is None else np.asarray(x, float)[..., kept], y[kept], sigma


def _abscissas(xdata: Any) -> Array | None:
    """The numbers in xdata, from which further starts take places and widths."""
    if getattr(getattr(xdata, "dtype", None), "kind", None) not in ("i", "u", "f"):
        return None
    array = np.asarray(xdata, float)
    return array if np.isfinite(array).all() else None


def _covariance(point: Linearization, free: Any, absolute: bool, method: str) -> Array:
    """SciPy's: that of the linearized model, whatever bounds the parameters lie on."""
    factor, pcov = point.factor[:, free], np.zeros((free.size, free.size))
    lengths = np.linalg.norm(factor, axis=0)
    lengths[lengths == 0] = 1
    _, values, rows = np.linalg.svd(factor / lengths, full_matrices=False)
    flat = values <= np.finfo(float).eps * max(float(point.count), 10) * np.max(values, initial=0)
    root, dof = rows[~flat] / values[~flat, None] / lengths, point.count - free.sum()
    block = root.T @ root * (1 if absolute else point.f / max(dof, 1))
    lost = np.linalg.norm(rows[flat], axis=0) > 1e-8
    lost |= (method == "lm" and flat.any()) or (not absolute and dof <= 0)
    if lost.any():
        warn("Covariance of the parameters could not be estimated", OptimizeWarning)
    pcov[np.ix_(free, free)] = np.where(lost | lost[:, None], np.inf, block)
    return pcov


class _TolerantSearch(Search):
    """With MINPACK's two tests. A Jacobian that is not exact would never meet our own."""

    least_gain: jax.Array
    least_step: jax.Array

    def verdict(self, descent: Descent, point: Linearization, step: Step) -> jax.Array:
        own = super().verdict(descent, point, step)
        length, size = (jnp.linalg.norm(descent.scale * v) for v in (step.vector, point.x))
        short = length < self.least_step * size
        stuck = short & (descent.rejections > 0)
        return first_status(
            (~has(own, Status.RUNNING), own),
            (
                (step.promise**2 < self.least_gain * point.f) | (short & ~step.damped),
                Status.CONVERGED,
            ),
            (stuck & (step.promise <= point.scatter), Status.CONVERGED),  # within its errors
            (stuck, Status.NO_PROGRESS),
        )


def _search(
    model: Function,
    data: Data,
    loss: Loss | None,
    p0: Array,
    sides: tuple[Array, Array],
    limits: _Limits,
) -> tuple[Linearization, Status]:
    """The best end, and how it was reached. The step is compiled once for each size of p0."""
    box = Box(*map(jnp.asarray, sides)) if np.isfinite(sides).any() else None
    tests: dict[str, Any] = {
        "max_evals": limits.max_evals,
        "least_gain": limits.ftol,
        "least_step": limits.xtol,
    }
    method = _TolerantSearch(outline=_outline(data, p0, loss), **tests)
    problem = Problem(method, Region(box), None, p0, conclusion=_Answer(), glance=_glance)
    steps = _ModelSteps(problem, model, data, loss)
    point, status, running_away = jax.device_get(steps.end(drive(steps)).aux)
    return point, Status.NO_FINITE_MINIMUM if running_away else Status(int(status))


class _ModelSteps(Steps):
    def __init__(self, problem: Problem, model: Function, data: Data, loss: Loss | None) -> None:
        self.model, self.given, self.p0 = model, (data, loss), problem.x0
        self.leaves, self.regime = jax.tree.leaves(self.given), model.regime
        super().__init__(problem)

    def compile_objective(self, like: Packed) -> Evaluation:
        self.linearize = Executable(_linearize, *self.given, like, *self.model(self.p0))
        return self.linearize.output

    def evaluate(self, state: list[jax.Array]) -> list[Any]:
        tries, x = self.glance[0], self.glance[1:]
        found = _venture(self.model, x) if tries else self.model(x)
        return self.linearize.flat([*self.leaves, *state, *found])

    def verdict(self) -> Status:
        return Status.RUNNING if self.model.regime == self.regime else Status.STOPPED


@jax.jit
def _curvature_root(data: Data, loss: Loss, values: jax.Array, jacobian: jax.Array) -> jax.Array:
    """The Jacobian, with each row weakened by the loss's curvature there, as in `least_squares`."""
    stiffness = loss.at(data.weigh(values - data.y)).stiffness
    weights = jnp.sqrt(jnp.maximum(stiffness, np.finfo(float).eps))
    return jax.vmap(data.weigh)(jacobian.T).T * weights[:, None]


def _venture(model: Function, x: Array) -> tuple[Array, Array]:
    """A further start is our own guess, which the model's author did not have to foresee."""
    try:
        with np.errstate(all="ignore"):
            return model(x)
    except Exception:
        return np.full(model.first.size, np.nan), np.full((model.first.size, x.size), np.nan)


def _glance(state: State) -> tuple[jax.Array, jax.Array]:
    return state.method.tally.tries, state.trial


_outline = bounded_jit(Outline.of)


class _Answer(Record):
    def __call__(self, result: Result) -> Result:
        state: Any = result.state
        found = step.answer(state), state.status, jnp.any(state.method.tally.best.runaways)
        return result.replace(**dict.fromkeys(vars(result))).replace(aux=found)


def _linearize(
    data: Data, loss: Loss | None, packed: Packed, values: jax.Array, jacobian: jax.Array
) -> Linearization:
    state = packed.unpacked().state
    told: Program = trace(lambda *_: (values, jacobian.T), state.trial, data.x)
    return Squares(told, data, loss).evaluate(state).replace(x=None)
