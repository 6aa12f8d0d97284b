"""The solvers as optax transformations."""

from jaxvm.optax.checkpoints import migrate
from jaxvm.optax.drop_in import lbfgs
from jaxvm.optax.stepwise import best_params, from_solver, is_done, result

__all__ = ["best_params", "from_solver", "is_done", "lbfgs", "migrate", "result"]
