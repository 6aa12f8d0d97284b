"""The search of `jaxvm.curve_fit`, for a model that is called from Python."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvm.drivers.loop import Problem
from jaxvm.drivers.stepping import Steps, drive
from jaxvm.fitting.curves.data import Data
from jaxvm.fitting.curves.losses import Loss
from jaxvm.fitting.curves.search import Outline, Search
from jaxvm.fitting.curves.squares import Squares
from jaxvm.machine import step
from jaxvm.machine.evaluation import Evaluation
from jaxvm.machine.result import Result
from jaxvm.machine.state import State
from jaxvm.machine.status import Status, first_status, has
from jaxvm.methods.least_squares.gauss_newton import Descent, Step
from jaxvm.methods.least_squares.linearization import Linearization
from jaxvm.objective.differences import Array
from jaxvm.scipy.functions import Function
from jaxvm.space.feasible.box import Box
from jaxvm.space.feasible.region import Region
from jaxvm.staging.executables import Executable
from jaxvm.staging.packing import Packed
from jaxvm.staging.program import Program, trace
from jaxvm.staging.records import Record


@dataclasses.dataclass(frozen=True)
class Limits:
    max_evals: int
    ftol: float
    xtol: float


class _TolerantSearch(Search):
    """With MINPACK's two tests. A Jacobian that is not exact would never meet our own."""

    least_gain: jax.Array
    least_step: jax.Array

    def verdict(self, descent: Descent, point: Linearization, step: Step) -> jax.Array:
        own = super().verdict(descent, point, step)
        length, size = (jnp.linalg.norm(descent.scale * v) for v in (step.vector, point.x))
        short = length < self.least_step * size
        stuck = short & (descent.rejections > 0)
        return first_status(
            (~has(own, Status.RUNNING), own),
            (
                (step.promise**2 < self.least_gain * point.f) | (short & ~step.damped),
                Status.CONVERGED,
            ),
            (stuck & (step.promise <= point.scatter), Status.CONVERGED),  # within its errors
            (stuck, Status.NO_PROGRESS),
        )


def search(
    model: Function,
    data: Data,
    loss: Loss | None,
    p0: Array,
    sides: tuple[Array, Array],
    limits: Limits,
) -> tuple[Linearization, Status]:
    """The best end, and how it was reached. The step is compiled once for each size of p0."""
    box = Box(*map(jnp.asarray, sides)) if np.isfinite(sides).any() else None
    tests: dict[str, Any] = {
        "max_evals": limits.max_evals,
        "least_gain": limits.ftol,
        "least_step": limits.xtol,
    }
    method = _TolerantSearch(outline=_outline(data, p0, loss), **tests)
    problem = Problem(method, Region(box), None, p0, conclusion=_Answer(), glance=_glance)
    steps = _ModelSteps(problem, model, data, loss)
    point, status, running_away = jax.device_get(steps.end(drive(steps)).aux)
    return point, Status.NO_FINITE_MINIMUM if running_away else Status(int(status))


class _ModelSteps(Steps):
    def __init__(self, problem: Problem, model: Function, data: Data, loss: Loss | None) -> None:
        self.model, self.given, self.p0 = model, (data, loss), problem.x0
        self.leaves = jax.tree.leaves(self.given)
        super().__init__(problem)

    def compile_objective(self, like: Packed) -> Evaluation:
        self.linearize = Executable(_linearize, *self.given, like, *self.model(self.p0))
        return self.linearize.output

    def evaluate(self, state: list[jax.Array]) -> list[Any]:
        tries, x = self.glance[0], self.glance[1:]
        found = _venture(self.model, x) if tries else self.model(x)
        return self.linearize.flat([*self.leaves, *state, *found])


@jax.jit
def curvature_root(data: Data, loss: Loss, values: jax.Array, jacobian: jax.Array) -> jax.Array:
    """The Jacobian, with each row weakened by the loss's curvature there, as in `least_squares`."""
    stiffness = loss.at(data.weigh(values - data.y)).stiffness
    weights = jnp.sqrt(jnp.maximum(stiffness, np.finfo(float).eps))
    return (jax.vmap(data.weigh)(jacobian.T) * weights).T


def _venture(model: Function, x: Array) -> tuple[Array, Array]:
    """A further start is our own guess, which the model's author did not have to foresee."""
    try:
        with np.errstate(all="ignore"):
            return model(x)
    except Exception:
        return np.full(model.first.size, np.nan), np.full((model.first.size, x.size), np.nan)


def _glance(state: State) -> tuple[jax.Array, jax.Array]:
    return state.method.tally.tries, state.trial


_outline = jax.jit(Outline.of)


class _Answer(Record):
    def __call__(self, result: Result) -> Result:
        state: Any = result.state
        found = step.answer(state), state.status, jnp.any(state.method.tally.best.runaways)
        return Result(**dict.fromkeys(vars(result)) | {"aux": found})


def _linearize(
    data: Data, loss: Loss | None, packed: Packed, values: jax.Array, jacobian: jax.Array
) -> Linearization:
    state = packed.unpacked().state
    told: Program = trace(lambda *_: (values, jacobian.T), state.trial, data.x)
    return Squares(told, data, loss).evaluate(state).replace(x=None)
