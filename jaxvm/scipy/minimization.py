"""SciPy's `minimize`, as a loop of ask and tell."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy.optimize import OptimizeResult
from scipy.sparse.linalg import LinearOperator

from jaxvm.machine.result import Result
from jaxvm.machine.status import Status
from jaxvm.methods.solver import Solver
from jaxvm.scipy.constraints import Constraint, as_list, evaluate, read_bounds, read_constraint
from jaxvm.scipy.differences import Array, Differences
from jaxvm.scipy.functions import DIFFERENCED, Function, check_untraced
from jaxvm.scipy.options import Settings, choose_method
from jaxvm.scipy.stepper import Glance, Stepper
from jaxvm.space.cautions import warn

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
    method = choose_method(method, bounds is not None, bool(constraints))
    settings = Settings.read(method, {**(options or {}), **more_options}, tol)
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
        run = _Run(solver, settings, objective, general, _as_listener(callback))
        result = run.report(*run.solve(x0, box))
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


class _Run:
    def __init__(
        self,
        solver: Solver,
        settings: Settings,
        objective: Function,
        constraints: list[Constraint],
        listener: Callable[[OptimizeResult], Any],
    ) -> None:
        self.solver, self.settings, self.listener = solver, settings, listener
        self.objective, self.constraints = objective, constraints
        self.path: list[Array] = []

    def solve(self, x0: Array, box: tuple[Array, Array] | None) -> tuple[Result, Status]:
        """The solver's result, and the status if it was this loop that ended it."""
        examples = {kind: pair[0] for kind, pair in self._general(x0).items()}
        stepper = Stepper(self.solver, self.solver.init(x0, bounds=box, **examples))
        verdict, slight, lowest, idle = Status.RUNNING, 0, np.inf, 0
        patient = self.objective.source != DIFFERENCED or bool(self.constraints)
        self.path.append(x0)
        while stepper.now.status == verdict == Status.RUNNING:
            before = stepper.now
            pairs = self.objective(before.trial), *self._general(before.trial).values()
            values, jacobian = map(np.concatenate, zip(*pairs, strict=True))
            stepper.tell(values, jacobian)
            lowest, idle = (values[0], 0) if values[0] < lowest else (lowest, idle + 1)
            if idle >= PATIENCE and not patient:
                verdict = Status.NO_PROGRESS
            if self.objective.calls >= self.settings.options.get("maxfun", np.inf):
                verdict = Status.MAX_EVALS
            if stepper.now.nit > before.nit:
                slight = slight + 1 if self.settings.is_slight(before, stepper.now) else 0
                verdict = Status.CONVERGED if slight >= SLIGHT_ITERATIONS else verdict
                verdict = verdict if self._announce(stepper.now) else Status.STOPPED
        if verdict in (Status.CONVERGED, Status.STOPPED):  # The answer is then the iterate.
            stopped = stepper.state.replace(status=np.int32(Status.STOPPED))
            return self.solver.result(stopped), verdict
        ended = stepper.now.status != Status.RUNNING
        return self.solver.result(stepper.state), Status.RUNNING if ended else verdict

    def _general(self, x: Array) -> dict[str, Any]:
        return evaluate(self.constraints, x) if self.settings.method == "SLSQP" else {}

    def _announce(self, now: Glance) -> bool:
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

    def report(self, result: Result, verdict: Status) -> OptimizeResult:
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
