"""The Lagrangian, and the conditions of a minimum, as functions of the problem's inputs."""

import jax
import jax.numpy as jnp

from jaxvm.machine.state import State
from jaxvm.objective.autodiff.robust import robust
from jaxvm.objective.constraints import General
from jaxvm.objective.penalty import Penalty
from jaxvm.space import vectors
from jaxvm.space.feasible.box import Box
from jaxvm.space.feasible.general import PerConstraint, Rows
from jaxvm.space.feasible.plane import Constraints
from jaxvm.space.feasible.projector import Projector
from jaxvm.space.feasible.region import Region
from jaxvm.space.layout import Layout
from jaxvm.space.vectors import Vector
from jaxvm.staging.linalg import matmul
from jaxvm.staging.program import Program, trace
from jaxvm.staging.records import PyTree, Record, static


class Lagrangian(Record):
    """L(x, λ) = f − λ·c, where c has any linear equalities Ax − b, and then the general ones."""

    objective: Program  # parameters ↦ (f, aux)
    layout: Layout = static()
    general: General | None
    linear: Constraints | None = None
    penalty: Penalty | None = None  # a part of f

    @property
    def rows(self) -> Rows:
        rows = Rows.of(PerConstraint(None, None)) if self.general is None else self.general.rows
        return rows.with_linear(0 if self.linear is None else self.linear[1].size)

    def __call__(self, x: Vector, multipliers: jax.Array | None) -> jax.Array:
        f = self.objective(self.layout.unpack(x))[0]
        if self.penalty is not None:
            f += self.penalty(x).astype(f.dtype)
        if multipliers is None:
            return f
        values = [] if self.linear is None else [matmul(self.linear[0], x) - self.linear[1]]
        values += [] if self.general is None else [self.general(x)]
        return self.rows.lagrangian(f, jnp.concatenate(values), multipliers)

    def as_objective(self, multipliers: jax.Array) -> Program:
        """Parameters ↦ (L, None)."""
        return trace(
            lambda x: (self(self.layout.pack(x), multipliers), None), self.layout.example()
        )


class Conditions(Record):
    """All that a minimum depends on. Vectors follow `layout`, which is flat with constraints."""

    objective: Program  # x ↦ (value, aux); it must not have passed through jit
    x0: PyTree
    layout: Layout = static()
    region: Region
    resumed: Region | None = None  # the bounds of the state from which the solve went on
    general: General | None = None
    penalty: Penalty | None = None

    @property
    def lagrangian(self) -> Lagrangian:
        return Lagrangian(
            self.objective, self.layout, self.general, self.region.constraints, self.penalty
        )

    def robust(self) -> "Conditions":
        """The same, for differentiating at a minimum."""
        general = self.general and self.general.robust()
        return self.replace(objective=robust(self.objective), general=general)

    def resuming(self, state: State) -> "Conditions":
        """With the bounds and constraints of a state, which the user need not have repeated."""
        region = self.region
        if region.constraints is None:
            region = region.replace(constraints=jax.lax.stop_gradient(state.region.constraints))
        return self.replace(region=region, resumed=Region(state.box))


class Minimum(Record):
    """A solution, whose free variables and multipliers stand still while the conditions vary."""

    x: Vector
    g: Vector  # less what any general constraints balance
    box: Box | None  # the one that the solver used
    held: Vector | None  # the variables that are fixed, on a bound, or held at zero by a penalty
    multipliers: jax.Array | None  # of the linear constraints, and then of the general ones

    @classmethod
    def of(
        cls,
        conditions: Conditions,
        x: Vector,
        g: Vector,
        box: Box | None,
        multipliers: jax.Array | None,
    ) -> "Minimum":
        """`multipliers` are those of the general constraints. The solver reports no others."""
        region = conditions.region if box is None else conditions.region.holding(box.touches(x))
        if conditions.penalty is not None:
            region = region.holding(conditions.penalty.holds(x))
        if multipliers is None and region.constraints is None:
            return cls(x, g, box, region.fixed, None)
        # `g` would do for the first derivative, but it has no derivative of its own.
        slope = jax.grad(conditions.lagrangian.replace(linear=None))(x, multipliers)
        if multipliers is not None:
            g = jax.lax.stop_gradient(slope)
        if region.constraints is not None:
            linear = Projector.onto(region).multipliers(slope)
            multipliers = linear if multipliers is None else jnp.concatenate([linear, multipliers])
        return cls(x, g, box, region.fixed, multipliers)

    def placed(self, conditions: Conditions) -> Vector:
        """x, with each held variable taken from what holds it."""
        x, box = self.x, self.box
        if box is not None:
            # Between equal bounds, a variable follows the one that it presses against.
            on_upper = (x >= box.upper) & ((x > box.lower) | (self.g < 0))
            box = linked_box(conditions, box)
            x = _linked(_linked(x, box.lower, ~on_upper), box.upper, on_upper)
        if conditions.region.fixed is not None:
            x = _linked(x, conditions.layout.pack(conditions.x0), conditions.region.fixed)
        return x

    def value(self, conditions: Conditions) -> jax.Array:
        """L."""
        return conditions.lagrangian(self.placed(conditions), self.multipliers)

    def residuals(self, conditions: Conditions) -> tuple[Vector, jax.Array | None]:
        """L's gradient in x and in λ. On the free variables, both are zero at the minimum."""
        return jax.grad(conditions.lagrangian, (0, 1))(self.placed(conditions), self.multipliers)


def linked_box(conditions: Conditions, box: Box) -> Box:
    """The box that the solver used, with each bound taken from where it came from."""
    for region in (conditions.resumed, conditions.region):
        if region is not None and (source := region.box) is not None:
            box = Box(_linked(box.lower, source.lower), _linked(box.upper, source.upper))
    if conditions.region.fixed is not None:
        x0 = conditions.layout.pack(conditions.x0)
        pinned = conditions.region.fixed & (box.lower >= box.upper)
        box = Box(_linked(box.lower, x0, pinned), _linked(box.upper, x0, pinned))
    return box


def _linked(value: Vector, source: Vector, where: Vector = True) -> Vector:
    """`value`, with the derivative of `source` where that is the same number."""
    if jax.tree.leaves(source)[0].ndim and not jax.tree.leaves(value)[0].ndim:
        return value
    return vectors.where(vectors.equal(value, source) & where, source, value)
