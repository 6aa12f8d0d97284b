"""The inverse Hessian of L-BFGS as a linear operator."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvm.methods.lbfgs.memory import Memory
from jaxvm.methods.lbfgs.preconditioner import Preconditioner
from jaxvm.space import vectors
from jaxvm.space.feasible.box import Box
from jaxvm.space.layout import Layout
from jaxvm.space.vectors import Vector
from jaxvm.staging.records import Record, static


class InverseHessian(Record):
    """H, applied in O(mn) without being formed. Fixed variables have zero rows and columns.

    `H @ v` takes a flat vector or a matrix in the order of `ravel_pytree`, or a pytree like x.
    """

    memory: Memory
    h0: Vector
    box: Box | None
    layout: Layout = static()
    operator: Preconditioner | None = None  # H0, in the place of the diagonal

    # Makes NumPy leave `array @ H` to `__rmatmul__`.
    __array_ufunc__ = None

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.memory.stored.shape, self.layout.size, self.layout.size)

    def apply(self, vector: Vector) -> Vector:
        """H times one of the solver's own vectors."""
        fixed = self.box is not None and self.box.lower >= self.box.upper
        memory, vector = self.memory, vectors.where(fixed, 0, vector)
        if self.operator is None:
            return vectors.where(fixed, 0, memory.apply(self.h0, vector))
        ones = vectors.full_like(vector, 1)
        first = self.operator.scaled(memory, self.h0, ones)
        return vectors.where(
            fixed, 0, first.apply(memory, vector, memory.weights(vector), fixed)[0]
        )

    def __matmul__(self, other: Any) -> Any:
        layout = self.layout
        if self.memory.stored.ndim:
            return jax.vmap(lambda operator: operator @ other)(self)
        is_array = isinstance(other, jax.Array | np.ndarray) and not jnp.iscomplexobj(other)
        if not (is_array and other.ndim in (1, 2) and len(other) == layout.size):
            name = f"Unless it is an array with {layout.size} rows, v in hess_inv @ v"
            return layout.unpack(self.apply(layout.pack(layout.check(other, name))))
        if other.ndim == 2:
            return jax.vmap(self.__matmul__, in_axes=1, out_axes=1)(other)
        return layout.to_flat(self.apply(layout.from_flat(jnp.asarray(other, layout.dtype))))

    def __rmatmul__(self, other: Any) -> jax.Array:
        other = jnp.asarray(other)
        product = self @ other.T
        return product.mT if other.ndim == 2 else product

    def todense(self) -> jax.Array:
        """H as an n × n matrix."""
        return self @ jnp.eye(self.layout.size, dtype=self.layout.dtype)

    def __repr__(self) -> str:
        return f"<L-BFGS inverse Hessian of {self.layout.size} variables>"
