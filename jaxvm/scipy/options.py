"""SciPy's methods and their options, as our solvers and tests beside them."""

import dataclasses
from typing import Any

import numpy as np
from scipy.optimize import OptimizeWarning

from jaxvm.machine.status import Status
from jaxvm.methods.constrained.solver import SQP
from jaxvm.methods.dense.broyden import BFGS
from jaxvm.methods.lbfgs.solver import LBFGS
from jaxvm.methods.solver import Solver
from jaxvm.space.cautions import warn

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


@dataclasses.dataclass(frozen=True)
class Settings:
    """A method with all its options."""

    method: str
    options: dict[str, Any]

    @classmethod
    def read(cls, method: str, given: dict[str, Any], tol: float | None) -> "Settings":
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


def choose_method(method: Any, bounded: bool, constrained: bool) -> str:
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
