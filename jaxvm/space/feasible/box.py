"""Lower and upper bounds on the variables."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvm.space import vectors
from jaxvm.space.feasible.sides import as_sides
from jaxvm.space.layout import Layout
from jaxvm.space.vectors import Vector
from jaxvm.staging.records import PyTree, Record, is_traced, snapshot

Bounds = tuple[PyTree, PyTree] | Any  # or a scipy.optimize.Bounds


class Box(Record):
    """The bounds. Each side is a vector, or a scalar that holds for every variable."""

    lower: Vector
    upper: Vector

    @property
    def valid(self) -> jax.Array:
        return vectors.every(self._ordered)

    @property
    def _ordered(self) -> Vector:
        return (self.lower <= self.upper) & (self.lower < jnp.inf) & (self.upper > -jnp.inf)

    def clip(self, x: Vector) -> Vector:
        """The nearest feasible point. A clipped variable has its bound's very bits."""
        return vectors.where(
            x <= self.lower, self.lower, vectors.where(x >= self.upper, self.upper, x)
        )

    def touches(self, x: Vector) -> Vector:
        """Which variables are on a bound."""
        return (x <= self.lower) | (x >= self.upper)

    def blocks(self, x: Vector, direction: Vector) -> Vector:
        """Which variables cannot move along `direction`."""
        at_lower, at_upper = x <= self.lower, x >= self.upper
        return (at_lower & ((direction < 0) | at_upper)) | (at_upper & (direction > 0))

    def free_gradient(self, x: Vector, g: Vector) -> Vector:
        """The gradient, less the components that press a variable against its bound."""
        return vectors.where(self.blocks(x, -g), 0, g)

    def room(self, x: jax.Array, step: jax.Array) -> jax.Array:
        """For each entry of a flat vector, the multiple of its step that brings it to a bound."""
        room = (jnp.where(step > 0, self.upper, self.lower) - x) / step
        return jnp.where(abs(step) > 0, jnp.maximum(room, 0), jnp.inf)


def make_box(layout: Layout, bounds: Bounds | None) -> Box | None:
    """Check the user's bounds, and round them to the parameters' dtypes."""
    if bounds is None:
        return None
    bounds = as_sides(layout, bounds)
    # Known bounds stay known under jit, so that crossed ones can raise.
    with jax.ensure_compile_time_eval():
        box = Box(
            _side(layout, bounds[0], "bounds[0]", -np.inf),
            _side(layout, bounds[1], "bounds[1]", np.inf),
        )
        if not is_traced(box) and not box.valid:
            _raise_crossed(layout, box)
    return box


def _side(layout: Layout, side: Any, name: str, missing: float) -> Vector:
    side = jax.tree.map(lambda v: missing if v is None else v, side, is_leaf=lambda v: v is None)
    scalar = isinstance(side, int | float) or getattr(side, "shape", None) == ()
    if scalar and not layout.rounds and not jnp.iscomplexobj(side):
        return jnp.asarray(snapshot(side), layout.dtype)
    return layout.round(layout.spread(side, name, missing))


def _raise_crossed(layout: Layout, box: Box) -> None:
    zero = layout.spread(0.0, "bounds")
    lower, upper = (layout.to_flat(side + zero) for side in (box.lower, box.upper))
    index = int(jnp.argmin(Box(lower, upper)._ordered))
    raise ValueError(
        f"bounds leave no room for x0{layout.locate(index)}: its lower bound is {lower[index]} and "
        f"its upper bound is {upper[index]}. Give bounds=(lower, upper) with lower <= upper."
    )
