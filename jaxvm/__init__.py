"""Variable-metric minimization for JAX."""

from jaxvm.core.result import Result
from jaxvm.core.solver import Solver
from jaxvm.core.state import State
from jaxvm.core.status import Status
from jaxvm.core.storage import load_state, save_state
from jaxvm.drivers.gradient_check import GradientCheck, check_gradient
from jaxvm.drivers.history import History
from jaxvm.drivers.implicit.options import Implicit
from jaxvm.drivers.minimize import minimize
from jaxvm.drivers.monitor import Monitor
from jaxvm.lbfgs.solver import LBFGS

__all__ = [
    "LBFGS",
    "GradientCheck",
    "History",
    "Implicit",
    "Monitor",
    "Result",
    "Solver",
    "State",
    "Status",
    "check_gradient",
    "load_state",
    "minimize",
    "save_state",
]
