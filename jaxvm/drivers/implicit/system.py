"""What the linear solvers are given."""

import jax

from jaxvm.core.layout import Layout
from jaxvm.core.program import Program
from jaxvm.core.pytrees import Record, static
from jaxvm.core.vectors import Vector
from jaxvm.drivers.implicit.options import Implicit
from jaxvm.drivers.implicit.preconditioner import Preconditioner


class System(Record):
    """The matrix of the system, and what is known that helps to solve with it."""

    hessian_at: Program  # x ↦ (v ↦ Hv)
    x: Vector
    g: Vector
    free: Vector
    matrix: jax.Array | None  # A
    metric: Preconditioner | None  # for conjugate gradients
    options: Implicit
    layout: Layout = static()
    eps: float = static()  # the relative rounding error in Hv
