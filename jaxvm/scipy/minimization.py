"""SciPy's `minimize`, with the objective called from Python."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import OptimizeResult, OptimizeWarning
from scipy.sparse.linalg import LinearOperator

from jaxvm.drivers.loop import Problem
from jaxvm.drivers.stepping import Steps, drive
from jaxvm.machine import step
from jaxvm.machine.evaluation import Evaluation
from jaxvm.machine.state import SEARCHING, State
from jaxvm.machine.status import Status, for_dtype
from jaxvm.methods.constrained.method import LinearizedPoint
from jaxvm.methods.constrained.solver import SQP
from jaxvm.methods.dense.broyden import BFGS
from jaxvm.methods.lbfgs.solver import LBFGS
from jaxvm.methods.linesearch import Search
from jaxvm.methods.solver import Solver, method_of, with_settings
from jaxvm.objective.differences import Array, Differences, slope
from jaxvm.safeguards.checks import WATCH
from jaxvm.scipy.constraints import Constraint, as_list, evaluate, read_bounds, read_constraint
from jaxvm.scipy.functions import DIFFERENCED, Arithmetic, Function, check_untraced
from jaxvm.space.checks import warn
from jaxvm.space.feasible import reading
from jaxvm.space.feasible.general import PerConstraint, Rows
from jaxvm.space.layout import Layout
from jaxvm.staging.debugging import suspends_debugging
from jaxvm.staging.packing import Packed

# With differences a line search is cheap beside a gradient, and so is made this exact.
CURVATURE, CLOSE_CURVATURE = 0.9, 0.1
STOPPED_BY_CALLBACK = 99
# Where our own words would name what SciPy's interface lacks.
MESSAGES = {
    Status.MAX_ITER: "Stopped at the limit on iterations. Raise the option maxiter.",
    Status.MAX_EVALS: "Stopped at the limit on evaluations. For L-BFGS-B, raise the option maxfun.",
    Status.STOPPED: "`callback` raised `StopIteration`.",
}
STALLS = Status.GRADIENT_MISMATCH, Status.NO_PROGRESS
ROUGHNESS = (
    "Finite differences show no way down, nor that this is a minimum. The function may be noisy, "
    "or have a kink here. Give jac, a longer step as the option eps, or a tol that you can accept."
)

_SHARED = {"disp": False, "eps": None, "finite_diff_rel_step": None, "maxiter": None}
# The options of each method, with their defaults. SciPy's tolerances are absolute, and so are off.
OPTIONS: dict[str, dict[str, Any]] = {
    "BFGS": _SHARED
    | {"gtol": None, "xrtol": 0, "c2": None, "hess_inv0": None, "return_all": False},
    "L-BFGS-B": _SHARED
    | {"gtol": None, "ftol": 0, "maxcor": 10, "maxfun": np.inf, "maxiter": 15_000},
    "SLSQP": _SHARED | {"ftol": 0, "iprint": 1, "maxiter": 1000},
}
# These cannot be changed, but libraries often pass SciPy's defaults, which describe us too.
SETTLED = {"norm": np.inf, "c1": 1e-4, "maxls": 20, "iprint": -1, "workers": None}
# SciPy's code for each failure that it tells apart, and under `None` for any other.
CODES: dict[str, dict[Status | None, int]] = {
    "BFGS": {Status.MAX_ITER: 1, Status.NONFINITE_START: 3, None: 2},
    "L-BFGS-B": {Status.MAX_ITER: 1, Status.MAX_EVALS: 1, None: 2},
    "SLSQP": {Status.MAX_ITER: 9, Status.MAX_EVALS: 9, Status.INFEASIBLE: 4, None: 8},
}


@suspends_debugging
def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    method: str | None = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: dict[str, Any] | None = None,
    **more_options: Any,
) -> OptimizeResult:
    """`scipy.optimize.minimize` for BFGS, L-BFGS-B and SLSQP, in float64.

    The arguments are SciPy's. Options may also be keywords, so this function can itself be a
    `method` there. The result has one more field, `derivatives`, which says how the gradient of
    `fun` was found: "exact" if JAX could trace it, "jac", or "finite differences".

    >>> from jaxvm.scipy import minimize
    >>> line = {"type": "eq", "fun": lambda x: x[0] + x[1] - 1}
    >>> result = minimize(lambda x: x[0] ** 2 + 3 * x[1] ** 2, [1, 1], constraints=line)
    >>> print(result.x.round(4), result.derivatives)
    [0.75 0.25] exact
    """
    check_untraced("minimize")
    x0, constraints = _read_start(x0), as_list(constraints)
    lower, upper = read_bounds(bounds, x0.size)
    method = _choose_method(method, bounds is not None, bool(constraints))
    settings = _Settings.read(method, {**(options or {}), **more_options}, tol)
    if hess is not None or hessp is not None:
        warn(f"Method {method} does not use Hessian information (hess, hessp).", RuntimeWarning)
    steps = settings.options["eps"], settings.options["finite_diff_rel_step"]
    scheme = jac if isinstance(jac, str) else None
    differences, x0 = Differences(lower, upper, scheme, *steps), np.clip(x0, lower, upper)

    objective = Function(
        "fun", fun, jac, args if isinstance(args, tuple) else (args,), x0, differences
    )
    if objective.first.size != 1:
        raise ValueError(
            f"fun must return a scalar value, but returned {objective.first.size} numbers."
        )
    general = [
        read_constraint(f"constraints[{index}]", each, x0, differences)
        for index, each in enumerate(constraints)
    ]
    run = _Run(settings, objective, general, _as_listener(callback), x0, (lower, upper))
    with Arithmetic.own().applied():
        result = run.solve()
    if settings.options["disp"] and settings.options.get("iprint", 1) > 0:
        print(result.message)
        for name in "fun", "nit", "nfev", "njev":
            print(f"{name:>8}: {result[name]}")
    return result


def _read_start(x0: Any) -> Array:
    x0 = np.atleast_1d(np.asarray(x0))
    if x0.ndim != 1 or not x0.size:
        raise ValueError(f"'x0' must only have one dimension, and some entries: it is {x0.shape}.")
    if np.iscomplexobj(x0):
        raise TypeError("x0 must be real. For complex variables, use jaxvm.minimize.")
    return x0.astype(float)


def _as_listener(callback: Any) -> Callable[[OptimizeResult], Any]:
    """As in SciPy, the name of its argument says what a callback wants."""
    if callback is None:
        return lambda _: None
    try:
        names = set(inspect.signature(callback).parameters)
    except ValueError:  # Some built-in functions have no signature.
        names = set()
    if names == {"intermediate_result"}:
        return lambda found: callback(intermediate_result=found)
    return lambda found: callback(found.x)


@dataclasses.dataclass(frozen=True)
class _Settings:
    """A method with all its options."""

    method: str
    options: dict[str, Any]

    @classmethod
    def read(cls, method: str, given: dict[str, Any], tol: float | None) -> "_Settings":
        defaults = OPTIONS[method]
        unknown = [
            name
            for name, value in given.items()
            if name not in defaults and not (name in SETTLED and value == SETTLED[name])
        ]
        if unknown:
            warn(
                f"Unknown solver options: {', '.join(unknown)}. jaxvm's {method} takes "
                f"{', '.join(sorted(defaults))}.",
                OptimizeWarning,
            )
        given = {"gtol": tol, "ftol": tol} | {k: v for k, v in given.items() if v is not None}
        chosen = {k: v for k, v in given.items() if k in defaults and v is not None}
        for name in chosen.keys() & {"ftol", "xrtol", "maxiter", "maxfun"}:
            if not chosen[name] >= 0:
                raise ValueError(f"{name} must be zero or more, but is {chosen[name]!r}.")
        return cls(method, defaults | chosen)

    def solver(self, size: int, curvature: float, spent: int) -> Solver:
        options = self.options
        limit = 200 * size if options["maxiter"] is None else options["maxiter"]
        shared: dict[str, Any] = {"max_iter": int(min(limit, 2**30)) - spent}
        if self.method == "SLSQP":
            return SQP(max_size=size, **shared)
        shared |= {"gtol": options["gtol"], "max_evals": None, "curvature": curvature}
        if self.method == "L-BFGS-B":
            return LBFGS(options["maxcor"], **shared)
        return BFGS(metric=options["hess_inv0"], max_size=size, **shared)

    def slight_change(self, old: Any, new: Any) -> float:
        """What an iteration changed, if that meets SciPy's `ftol` or `xrtol`. Else infinity."""
        if self.method == "BFGS":
            change, share = np.linalg.norm(new.x - old.x), self.options["xrtol"]
            allowed = share * (share + np.linalg.norm(new.x))
        else:
            change, allowed = abs(new.fun - old.fun), self.options["ftol"]
        if self.method == "L-BFGS-B":
            allowed *= max(abs(old.fun), abs(new.fun), 1)
        return float(change) if change < allowed and new.violation < allowed else np.inf

    def code(self, status: Status) -> int:
        return CODES[self.method].get(status, CODES[self.method][None])


def _choose_method(method: Any, bounded: bool, constrained: bool) -> str:
    if method is None:
        return "SLSQP" if constrained else "L-BFGS-B" if bounded else "BFGS"
    if not isinstance(method, str) or method.upper() not in OPTIONS:
        raise ValueError(
            f"Unknown solver {method}. jaxvm.scipy.minimize has {', '.join(OPTIONS)}, all for "
            "smooth functions. Leave method out, and it takes the one that suits the problem."
        )
    if constrained and method.upper() != "SLSQP":
        warn(f"Method {method} cannot handle constraints, so SLSQP is used.", RuntimeWarning)
        return "SLSQP"
    return method.upper()


class _Glance(NamedTuple):
    """Where a solve stands."""

    nit: float
    fun: float
    violation: float
    tries: float  # of the line search, if the trial is its own and none has met a wall; else −1
    x: Array
    trial: Array
    gradient: Array


def _glance(state: State) -> tuple[Any, ...]:
    point, tries = step.iterate(state), jnp.int32(-1)
    violation = state.method.result_fields(point).get("violation", 0)
    if isinstance(search := state.method.search, Search):
        inquiry = state.checks.inquiry
        own = (state.phase == SEARCHING) & (inquiry.task == WATCH) & ~inquiry.passing
        tries = jnp.where(own & search.high.finite, search.evals.astype(tries.dtype), tries)
    vectors = map(state.layout.unpack, (point.x, state.trial, point.g))
    return state.nit, point.f, violation, tries, *vectors


class _Run(Steps):
    """A solve, with SciPy's own tests and callback after each evaluation."""

    def __init__(
        self,
        settings: _Settings,
        objective: Function,
        constraints: list[Constraint],
        listener: Callable[[OptimizeResult], Any],
        x0: Array,
        sides: tuple[Array, Array],
    ) -> None:
        self.settings, self.listener, self.sides = settings, listener, sides
        self.objective, self.constraints = objective, constraints
        functions = objective, *(each.function for each in constraints)
        self.functions = [each for each in functions if isinstance(each, Function)]
        self.callers, self.path = Arithmetic.current(), [x0]
        self.nit = self.fits = self.spared = 0
        self.skimmed: set[float] = set()  # the values at which the gradient was a stand-in

    def solve(self) -> OptimizeResult:
        """It begins again at its iterate whenever a function turns out other than it seemed."""
        self._begin(self.path[0])
        while (verdict := drive(self)) == Status.NO_PROGRESS and self._is_outdated():
            self.end(verdict)
            self._begin(self.now.x)
        return self._answer(verdict)

    def _begin(self, x: Array) -> None:
        rows = {kind: values for kind, (values, _) in self._general(x).items()}
        self.regimes = [each.regime for each in self.functions]
        self.change, self.settled = np.inf, False
        self.skims = self.objective.source == DIFFERENCED and x.size > 2
        usual = CLOSE_CURVATURE if self.skims else CURVATURE
        self.curvature = self.settings.options.get("c2") or usual
        solver = self.settings.solver(x.size, self.curvature, self.nit)
        if rows:
            solver = with_settings(solver, rows=Rows.of(PerConstraint(**rows)))
        # A solver can judge a point only in the precision of the values.
        self.dtype = max(self.functions, key=lambda each: each.eps).dtype
        self.start, box = x, tuple(side.astype(self.dtype) for side in self.sides)
        layout = Layout.of(x := x.astype(self.dtype), flat=method_of(solver).flat)
        bounded = reading.read_bounds(layout, box if np.isfinite(box).any() else None)
        method, region = method_of(solver).prepare(layout, x, bounded)
        super().__init__(Problem(method, region, None, x, glance=_glance))
        self.now = self._look()

    def _is_outdated(self) -> bool:
        return self.regimes != [each.regime for each in self.functions]

    def _look(self) -> _Glance:
        *points, gradient = self.glance[4:].reshape(3, -1)
        return _Glance._make([*self.glance[:4].tolist(), *np.clip(points, *self.sides), gradient])

    def compile_objective(self, like: Packed) -> Evaluation:
        kind = LinearizedPoint if self.settings.method == "SLSQP" else Evaluation
        return kind(None, *self._leaves(0, self.start, self.start))

    def evaluate(self, state: list[jax.Array]) -> list[Any]:
        x = self.now.trial
        (self.value,) = self.objective.values(x)
        searching = self.now.tries >= 0
        if (gradient := self._skim() if self.skims and searching else None) is None:
            (gradient,), fits = self.objective(x)[1], self.objective.differences.fits
            # A step across a change of the differences would teach a false curvature. But a method
            # that was spared every step would never learn.
            if searching and fits > self.fits and self.value <= self.now.fun:
                if self.nit > self.spared:
                    self.resume()
                self.fits, self.spared = fits, self.nit
        return self._leaves(self.value, gradient, x)

    def _skim(self) -> Array | None:
        """A stand-in for the gradient, if the line search is sure to refuse the trial.

        It then needs only the slope along its line, which takes one call and not one per variable.
        """
        now = self.now
        line, rise = now.trial - now.x, self.value - now.fun
        descent, eps = -now.gradient @ line, self.objective.eps
        resolved, higher = descent > eps**0.75 * abs(now.fun), rise > eps**0.5 * abs(now.fun)
        bent = np.any(np.equal(np.array(self.sides, self.dtype), now.trial) & (line != 0))

        def is_refused(steepness: float) -> bool:
            return bool(higher or (now.tries < 3 and abs(steepness) > self.curvature * descent))

        # The slope is first guessed, from the parabola that has the iterate's.
        if bent or not (resolved and np.isfinite(rise) and is_refused(2 * rise + descent)):
            return None
        (before,) = self.objective.aside(now.trial - 0.1 * line)
        found = slope([-0.1, -1], [before - self.value, -rise])
        if not (np.isfinite(found) and is_refused(0.9 * found)):
            return None
        self.skimmed.add(self.value)
        return now.gradient * (found / -descent)

    def _leaves(self, value: Any, gradient: Array, x: Array) -> list[Any]:
        """Any constraints follow: the values of both kinds, and then their Jacobian."""
        general = map(np.concatenate, zip(*self._general(x).values(), strict=True))
        with np.errstate(over="ignore"):
            return [np.asarray(each, self.dtype) for each in (value, gradient, *general)]

    def verdict(self) -> Status:
        if self._is_outdated():
            return Status.NO_PROGRESS
        before, self.now = self.now, self._look()
        if self.now.nit > before.nit:
            self.nit += 1
            # One short step is often an accident of the line search, and steps that grow have been
            # cut short by the method's own caution.
            last, self.change = self.change, self.settings.slight_change(before, self.now)
            self.settled = self.change <= last < np.inf
            if not self._announce(self.now):
                return Status.STOPPED
        if self.settled or self._is_level(before.trial):
            return Status.CONVERGED
        spent = self.objective.calls >= self.settings.options.get("maxfun", np.inf)
        return Status.MAX_EVALS if spent and not self.done else Status.RUNNING

    def _is_level(self, x: Array) -> bool:
        """Whether every slope at x is within the error of its differences, and x is no lower."""
        if self.objective.source != DIFFERENCED or self.constraints or self.value in self.skimmed:
            return False
        (gradient,), errors = self.objective(x)[1], self.objective.differences.errors()
        held = np.where(gradient > 0, x <= self.sides[0], x >= self.sides[1]) & ~np.isnan(gradient)
        return bool(np.all(held | (abs(gradient) < errors)) and self.now.fun <= self.value < np.inf)

    def _is_random(self, x: Array, value: float) -> bool:
        """Random values show no minimum to differences, unless the user has allowed for them."""
        objective = self.objective
        if objective.source != DIFFERENCED or objective.differences.given or self.settled:
            return False
        rounding = objective.eps**0.5 * max(abs(value), *abs(objective.first))
        return bool(abs(objective.aside(x)[0] - value) > rounding)

    def _general(self, x: Array) -> dict[str, Any]:
        return evaluate(self.constraints, x) if self.settings.method == "SLSQP" else {}

    def _announce(self, now: _Glance) -> bool:
        """Tell of an iteration, and say whether to go on."""
        options = self.settings.options
        if options.get("return_all"):
            self.path.append(now.x.copy())
        if options["disp"] and options.get("iprint", 1) > 1:
            print(f"{self.nit:5d} {self.objective.calls:6d} {now.fun:16.6e}")
        try:
            with self.callers.applied():
                self.listener(OptimizeResult(x=now.x.copy(), fun=now.fun))
        except StopIteration:
            return False
        return True

    def _answer(self, verdict: Status) -> OptimizeResult:
        # The answer of a solve that is stopped is its iterate, which is what `ftol` has judged.
        result = self.end(Status.STOPPED if verdict == Status.CONVERGED else verdict)
        x, value = np.clip(np.array(result.x, float), *self.sides), np.float64(result.fun)
        own = verdict == Status.RUNNING
        status = Status(int(result.status)) if own else verdict
        if status <= Status.ZERO_GRADIENT and self._is_random(x, value):
            status = Status.NO_PROGRESS
        success, stalled = status <= Status.ZERO_GRADIENT, status in STALLS
        failure = STOPPED_BY_CALLBACK if status == Status.STOPPED else self.settings.code(status)
        message = MESSAGES.get(status) or (
            result.message if own else for_dtype(status.message, np.float64)
        )
        gradient = self.objective(x)[1][0] if value in self.skimmed else np.array(result.jac, float)
        fields = OptimizeResult(
            message=ROUGHNESS if stalled and self.objective.source == DIFFERENCED else message,
            success=success,
            status=0 if success else failure,
            fun=value if self.dtype == self.objective.dtype else self.objective.values(x)[0],
            x=x,
            nit=self.nit,
            jac=gradient,
            nfev=self.objective.calls,
            njev=self.objective.jacobians,
            derivatives=self.objective.source,
        )
        if result.multipliers is not None:
            fields["multipliers"] = np.concatenate(jax.tree.leaves(result.multipliers), dtype=float)
        elif self.settings.method == "BFGS":
            fields["hess_inv"] = np.array(_inverse_hessian(result), float)
        else:
            fields["hess_inv"] = InverseHessian(jax.device_get(_inverse_hessian(result)))
        if self.settings.options.get("return_all"):
            fields["allvecs"] = self.path
        return fields


_inverse_hessian = jax.jit(lambda result: result.hess_inv)
_product = jax.jit(lambda operator, other: operator @ other)


class InverseHessian(LinearOperator):
    """That of L-BFGS, as SciPy's kind of operator."""

    def __init__(self, operator: Any) -> None:
        super().__init__(np.float64, operator.shape)
        self.operator = operator

    def _matmat(self, other: Array) -> Array:
        with Arithmetic.own().applied():
            return np.array(_product(self.operator, np.asarray(other, float)), float)

    def _adjoint(self) -> "InverseHessian":
        return self

    def todense(self) -> Array:
        return self._matmat(np.eye(self.shape[0]))
