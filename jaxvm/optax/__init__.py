"""The solvers as optax transformations."""

from jaxvm.optax.drop_in import LBFGSState, lbfgs
from jaxvm.optax.stepwise import SolverState, best_params, from_solver, is_done, result

__all__ = [
    "LBFGSState",
    "SolverState",
    "best_params",
    "from_solver",
    "is_done",
    "lbfgs",
    "result",
]
