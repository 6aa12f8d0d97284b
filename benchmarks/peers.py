"""L-BFGS from other libraries, each in its best configuration and all behind one signature.

Each function takes an objective `fun(x, *args)` of a flat array and returns `solve(x0, *args)`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
import scipy.optimize

MEMORY = 10


class Solution(NamedTuple):
    """All that a benchmark keeps of a solve, so that no library pays for unused outputs."""

    x: Any
    evaluations: Any


Objective = Callable[..., jax.Array]
Solve = Callable[..., Solution]


def optax_lbfgs(
    fun: Objective, *, gtol: float = 1e-6, max_evals: int = 10_000, lbfgs: Callable = optax.lbfgs
) -> Solve:
    """`optax.lbfgs`, or a drop-in, in a jitted loop that reuses the search's last evaluation."""
    optimizer = lbfgs(memory_size=MEMORY)

    def solve(x0: jax.Array, *args: Any) -> Solution:
        def objective(x: jax.Array) -> jax.Array:
            return fun(x, *args)

        def unfinished(carry: tuple) -> jax.Array:
            _, state, evaluations = carry
            steep = jnp.max(jnp.abs(optax.tree.get(state, "grad"))) > gtol
            return (evaluations == 0) | (steep & (evaluations < max_evals))

        def iterate(carry: tuple) -> tuple:
            x, state, evaluations = carry
            # optax evaluates afresh whenever it holds no finite value, as at the start.
            evaluations += jnp.where(jnp.isfinite(optax.tree.get(state, "value")), 0, 1)
            value, grad = optax.value_and_grad_from_state(objective)(x, state=state)
            step, state = optimizer.update(
                grad, state, x, value=value, grad=grad, value_fn=objective
            )
            evaluations += optax.tree.get(state, "num_linesearch_steps")
            return optax.apply_updates(x, step), state, evaluations

        x, _, evaluations = jax.lax.while_loop(unfinished, iterate, (x0, optimizer.init(x0), 0))
        return Solution(x, evaluations)

    return jax.jit(solve)


def optimistix_lbfgs(fun: Objective, *, tolerance: float = 1e-6, max_evals: int = 10_000) -> Solve:
    """`optimistix.LBFGS`, jitted. It has no gradient test: `tolerance` is its rtol and atol."""
    solver = optimistix.LBFGS(rtol=tolerance, atol=tolerance, history_length=MEMORY)

    def solve(x0: jax.Array, *args: Any) -> Solution:
        solution = optimistix.minimise(
            lambda x, args: fun(x, *args), solver, x0, args, max_steps=max_evals, throw=False
        )
        return Solution(solution.value, solution.stats["num_steps"])

    return jax.jit(solve)


def scipy_lbfgs(
    fun: Objective, *, gtol: float = 1e-6, max_evals: int = 10_000, bounds: tuple | None = None
) -> Solve:
    """SciPy's L-BFGS-B calling a jitted objective, stopped by the gradient alone (`ftol=0`)."""
    value_and_grad = jax.jit(jax.value_and_grad(fun))
    options = {"maxcor": MEMORY, "ftol": 0, "gtol": gtol, "maxfun": max_evals, "maxiter": max_evals}
    box = None if bounds is None else scipy.optimize.Bounds(*map(np.asarray, bounds))

    def solve(x0: jax.Array, *args: Any) -> Solution:
        def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
            value, grad = value_and_grad(x, *args)
            return float(value), np.asarray(grad)

        result = scipy.optimize.minimize(
            evaluate, np.asarray(x0), jac=True, method="L-BFGS-B", bounds=box, options=options
        )
        return Solution(result.x, result.nfev)

    return solve
