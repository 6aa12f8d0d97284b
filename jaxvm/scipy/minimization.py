"""SciPy's `minimize`, with the objective called from Python."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.optimize import OptimizeResult, OptimizeWarning
from scipy.sparse.linalg import LinearOperator

from jaxvm.drivers.loop import Problem
from jaxvm.drivers.stepping import Steps, drive
from jaxvm.machine import step
from jaxvm.machine.evaluation import Evaluation
from jaxvm.machine.state import State
from jaxvm.machine.status import Status
from jaxvm.methods.constrained.method import LinearizedPoint
from jaxvm.methods.constrained.solver import SQP
from jaxvm.methods.dense.broyden import BFGS
from jaxvm.methods.lbfgs.solver import LBFGS
from jaxvm.methods.solver import Solver, method_of, with_settings
from jaxvm.objective.differences import Array, Differences
from jaxvm.scipy.constraints import Constraint, as_list, evaluate, read_bounds, read_constraint
from jaxvm.scipy.functions import DIFFERENCED, Function, check_untraced
from jaxvm.space.checks import warn
from jaxvm.space.feasible import reading
from jaxvm.space.feasible.general import PerConstraint, Rows
from jaxvm.space.layout import Layout
from jaxvm.staging.debugging import suspends_debugging
from jaxvm.staging.packing import Packed

# One short step is often an accident of the line search, so `ftol` must hold so often in a row.
SLIGHT_ITERATIONS = 2
# Differences of a noisy function never come to rest, so they get this many points to find a lower.
PATIENCE = 60
STOPPED_BY_CALLBACK = 99
# Where our own words would name what SciPy's interface lacks.
MESSAGES = {
    Status.MAX_ITER: "Stopped at the limit on iterations. Raise the option maxiter.",
    Status.MAX_EVALS: "Stopped at the limit on evaluations. For L-BFGS-B, raise the option maxfun.",
    Status.STOPPED: "`callback` raised `StopIteration`.",
}

_SHARED = {"disp": False, "eps": None, "finite_diff_rel_step": None, "maxiter": None}
# The options of each method, with their defaults.
OPTIONS: dict[str, dict[str, Any]] = {
    "BFGS": _SHARED | {"gtol": 1e-5, "xrtol": 0, "c2": 0.9, "hess_inv0": None, "return_all": False},
    "L-BFGS-B": _SHARED
    | {"gtol": 1e-5, "ftol": 1e7 * 2.0**-52, "maxcor": 10, "maxfun": 15_000, "maxiter": 15_000},
    "SLSQP": _SHARED | {"ftol": 1e-6, "iprint": 1, "maxiter": 1000},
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
    differences, x0 = Differences(lower, upper, 1.0, scheme, *steps), np.clip(x0, lower, upper)

    with jax.enable_x64(True):
        solver = settings.solver(x0.size)
        args = args if isinstance(args, tuple) else (args,)
        objective = Function("fun", fun, jac, args, x0, differences)
        if objective.first.size != 1:
            raise ValueError(
                f"fun must return a scalar value, but returned {objective.first.size} numbers."
            )
        general = [
            read_constraint(f"constraints[{index}]", each, x0, differences)
            for index, each in enumerate(constraints)
        ]
        box = (lower, upper) if np.isfinite([lower, upper]).any() else None
        run = _Run(solver, settings, objective, general, _as_listener(callback), x0, box)
        result = run.report(drive(run))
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

    def solver(self, size: int) -> Solver:
        options = self.options
        limit = 200 * size if options["maxiter"] is None else options["maxiter"]
        shared: dict[str, Any] = {"max_iter": int(min(limit, 2**30))}
        if self.method == "SLSQP":
            return SQP(max_size=size, **shared)
        shared |= {"gtol": options["gtol"], "max_evals": None}
        if self.method == "L-BFGS-B":
            return LBFGS(options["maxcor"], **shared)
        return BFGS(curvature=options["c2"], metric=options["hess_inv0"], max_size=size, **shared)

    def is_slight(self, old: Any, new: Any) -> bool:
        """Whether an iteration meets `ftol` or `xrtol`, as SciPy defines them for the method."""
        if self.method == "BFGS":
            share = self.options["xrtol"]
            return bool(np.linalg.norm(new.x - old.x) < share * (share + np.linalg.norm(new.x)))
        change, ftol = abs(new.fun - old.fun), self.options["ftol"]
        if self.method == "SLSQP":
            return bool(change < ftol and new.violation < ftol)
        return bool(change < ftol * max(abs(old.fun), abs(new.fun), 1))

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

    nit: int
    fun: float
    violation: float
    x: Array
    trial: Array

    @classmethod
    def read(cls, numbers: Array) -> "_Glance":
        nit, fun, violation = numbers[:3].tolist()
        return cls(int(nit), fun, violation, *numbers[3:].reshape(2, -1))


def _glance(state: State) -> tuple[Any, ...]:
    point = step.iterate(state)
    violation = state.method.result_fields(point).get("violation", 0)
    return state.nit, point.f, violation, *map(state.layout.unpack, (point.x, state.trial))


class _Run(Steps):
    """A solve, with SciPy's own tests and callback after each evaluation."""

    def __init__(
        self,
        solver: Solver,
        settings: _Settings,
        objective: Function,
        constraints: list[Constraint],
        listener: Callable[[OptimizeResult], Any],
        x0: Array,
        box: tuple[Array, Array] | None,
    ) -> None:
        self.settings, self.listener, self.path = settings, listener, [x0]
        self.objective, self.constraints = objective, constraints
        self.patient = objective.source != DIFFERENCED or bool(constraints)
        self.slight, self.lowest, self.idle = 0, np.inf, 0
        if rows := {kind: values for kind, (values, _) in self._general(x0).items()}:
            solver = with_settings(solver, rows=Rows.of(PerConstraint(**rows)))
        layout = Layout.of(x0, flat=method_of(solver).flat)
        method, region = method_of(solver).prepare(layout, x0, reading.read_bounds(layout, box))
        super().__init__(Problem(method, region, None, x0, glance=_glance))
        self.now = _Glance.read(self.glance)

    def compile_objective(self, like: Packed) -> Evaluation:
        x = self.path[0]
        kind = LinearizedPoint if self.settings.method == "SLSQP" else Evaluation
        return kind(None, *self._leaves(np.float64(0), x, x))

    def evaluate(self, state: list[jax.Array]) -> list[Any]:
        (value,), (gradient,) = self.objective(self.now.trial)
        self.lowest, self.idle = (value, 0) if value < self.lowest else (self.lowest, self.idle + 1)
        return self._leaves(value, gradient, self.now.trial)

    def _leaves(self, value: Any, gradient: Array, x: Array) -> list[Any]:
        """Any constraints follow: the values of both kinds, and then their Jacobian."""
        return [value, gradient, *map(np.concatenate, zip(*self._general(x).values(), strict=True))]

    def verdict(self) -> Status:
        before, self.now = self.now, _Glance.read(self.glance)
        if self.now.nit > before.nit:
            self.slight = self.slight + 1 if self.settings.is_slight(before, self.now) else 0
            if not self._announce(self.now):
                return Status.STOPPED
            if self.slight >= SLIGHT_ITERATIONS:
                return Status.CONVERGED
        if self.done:
            return Status.RUNNING
        if self.objective.calls >= self.settings.options.get("maxfun", np.inf):
            return Status.MAX_EVALS
        return Status.NO_PROGRESS if self.idle >= PATIENCE and not self.patient else Status.RUNNING

    def _general(self, x: Array) -> dict[str, Any]:
        return evaluate(self.constraints, x) if self.settings.method == "SLSQP" else {}

    def _announce(self, now: _Glance) -> bool:
        """Tell of an iteration, and say whether to go on."""
        options = self.settings.options
        if options.get("return_all"):
            self.path.append(now.x.copy())
        if options["disp"] and options.get("iprint", 1) > 1:
            print(f"{now.nit:5d} {self.objective.calls:6d} {now.fun:16.6e}")
        try:
            self.listener(OptimizeResult(x=now.x.copy(), fun=now.fun))
        except StopIteration:
            return False
        return True

    def report(self, verdict: Status) -> OptimizeResult:
        # The answer of a solve that is stopped is its iterate, which is what `ftol` has judged.
        result = self.end(Status.STOPPED if verdict == Status.CONVERGED else verdict)
        own = verdict == Status.RUNNING
        status = Status(int(result.status)) if own else verdict
        success = bool(result.success) if own else verdict == Status.CONVERGED
        failure = STOPPED_BY_CALLBACK if status == Status.STOPPED else self.settings.code(status)
        fields = OptimizeResult(
            message=MESSAGES.get(status) or (result.message if own else status.message),
            success=success,
            status=0 if success else failure,
            fun=np.float64(result.fun),
            x=np.array(result.x),
            nit=int(result.nit),
            jac=np.array(result.jac),
            nfev=self.objective.calls,
            njev=self.objective.jacobians,
            derivatives=self.objective.source,
        )
        if result.multipliers is not None:
            fields["multipliers"] = np.concatenate(jax.tree.leaves(result.multipliers))
        elif self.settings.method == "BFGS":
            fields["hess_inv"] = np.array(_inverse_hessian(result))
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
        with jax.enable_x64(True):
            return np.array(_product(self.operator, np.asarray(other, float)))

    def _adjoint(self) -> "InverseHessian":
        return self

    def todense(self) -> Array:
        return self._matmat(np.eye(self.shape[0]))
