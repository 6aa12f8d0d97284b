"""Variable-metric minimization for JAX."""

from jaxvm.core.result import Result
from jaxvm.core.solver import Solver
from jaxvm.core.state import State
from jaxvm.core.status import Status
from jaxvm.drivers.implicit.options import Implicit
from jaxvm.drivers.minimize import minimize
from jaxvm.lbfgs.solver import LBFGS

__all__ = [
    "LBFGS",
    "Implicit",
    "Result",
    "Solver",
    "State",
    "Status",
    "minimize",
]
