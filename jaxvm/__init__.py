"""Variable-metric minimization for JAX."""

from jaxvm import costs as costs
from jaxvm import optax as optax  # Not in __all__, where it would shadow the real one.
from jaxvm.derivatives.options import Implicit
from jaxvm.diagnostics.gradient_check import GradientCheck, check_gradient
from jaxvm.diagnostics.history import History
from jaxvm.diagnostics.monitor import Monitor
from jaxvm.drivers.minimize import minimize
from jaxvm.drivers.minimum_check import Stuffing, stuff
from jaxvm.drivers.multistart.driver import multistart
from jaxvm.drivers.multistart.result import Minima, MultistartResult
from jaxvm.drivers.multistart.starts import spread_starts
from jaxvm.fitting.curve_fit import curve_fit
from jaxvm.fitting.fit import fit
from jaxvm.fitting.fit_file import load_fit, save_fit
from jaxvm.fitting.least_squares import least_squares
from jaxvm.fitting.result import Fit
from jaxvm.machine.result import Result
from jaxvm.machine.state import State
from jaxvm.machine.status import Status
from jaxvm.machine.storage import load_state, save_state
from jaxvm.methods.constrained.solver import SQP
from jaxvm.methods.dense.broyden import BFGS, SelfScaledBroyden
from jaxvm.methods.dense.davidon.solver import Davidon
from jaxvm.methods.dense.rank_one import DavidonRankOne
from jaxvm.methods.lbfgs.solver import LBFGS
from jaxvm.methods.solver import Solver

__version__ = "0.1.0"

__all__ = [
    "BFGS",
    "LBFGS",
    "SQP",
    "Davidon",
    "DavidonRankOne",
    "Fit",
    "GradientCheck",
    "History",
    "Implicit",
    "Minima",
    "Monitor",
    "MultistartResult",
    "Result",
    "SelfScaledBroyden",
    "Solver",
    "State",
    "Status",
    "Stuffing",
    "check_gradient",
    "curve_fit",
    "fit",
    "least_squares",
    "load_fit",
    "load_state",
    "minimize",
    "multistart",
    "save_fit",
    "save_state",
    "spread_starts",
    "stuff",
]
