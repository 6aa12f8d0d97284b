"""The search of `jaxvm.curve_fit`, for a model that is called from Python."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvm.fitting.curves.data import Data
from jaxvm.fitting.curves.losses import Loss
from jaxvm.fitting.curves.search import Outline, Search
from jaxvm.fitting.curves.squares import Squares
from jaxvm.machine import step
from jaxvm.machine.evaluation import Evaluation
from jaxvm.machine.state import State
from jaxvm.machine.status import Status, first_status, has
from jaxvm.methods.least_squares.gauss_newton import Descent
from jaxvm.methods.least_squares.linearization import Linearization
from jaxvm.methods.least_squares.trust_region import Step
from jaxvm.scipy.differences import Array
from jaxvm.scipy.functions import Function
from jaxvm.scipy.stepper import advanced
from jaxvm.space.feasible.box import Box
from jaxvm.space.feasible.region import Region
from jaxvm.space.layout import Layout
from jaxvm.staging.packing import Packed
from jaxvm.staging.program import Program, trace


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
    method = jax.device_put(_TolerantSearch(outline=_outline(data, p0, loss), **tests))
    packed, glance = _begin(method, Region(box), p0)
    while True:
        status, tries, *_ = vector = np.asarray(glance)
        if status != Status.RUNNING:
            point, running_away = jax.device_get(_answer(packed))
            return point, Status.NO_FINITE_MINIMUM if running_away else Status(int(status))
        x = vector[2:]
        found = _linearize(data, loss, packed, *(_venture(model, x) if tries else model(x)))
        packed, glance = _advance(method, packed, found)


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


def _shown(state: State) -> tuple[Packed, jax.Array]:
    numbers = jnp.stack([state.status, state.method.tally.tries]).astype(float)
    return Packed.of(state), jnp.append(numbers, state.trial)


_outline = jax.jit(Outline.of)


@jax.jit
def _answer(packed: Packed) -> tuple[Evaluation, jax.Array]:
    state = packed.unpacked()
    return step.answer(state), jnp.any(state.method.tally.best.runaways)


@jax.jit
def _begin(method: Search, region: Region, p0: jax.Array) -> tuple[Packed, jax.Array]:
    return _shown(step.start(method, Layout.of(p0, flat=True), p0, region))


@jax.jit
def _linearize(
    data: Data, loss: Loss | None, packed: Packed, values: jax.Array, jacobian: jax.Array
) -> Linearization:
    state = packed.unpacked()
    told: Program = trace(lambda *_: (values, jacobian.T), state.trial, data.x)
    return Squares(told, data, loss).evaluate(state)


@jax.jit
def _advance(method: Search, packed: Packed, found: Linearization) -> tuple[Packed, jax.Array]:
    return _shown(advanced(method, packed.unpacked(), found))
