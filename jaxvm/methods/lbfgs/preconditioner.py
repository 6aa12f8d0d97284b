"""The user's operator P as H0, in the place of a diagonal.

The recursion uses H0 once, between its two loops, so any symmetric positive operator serves. Its
scale is s·y / y·Py, from the newest pair. That is found anew at each use, so a state holds nothing
of P, and the next solve may bring another.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxvm.machine.state import ROUNDING_UNITS
from jaxvm.methods.lbfgs.memory import Memory
from jaxvm.space import vectors
from jaxvm.space.layout import Layout
from jaxvm.space.vectors import Vector
from jaxvm.staging.program import Program, explains_tracing, trace, without_custom_rules
from jaxvm.staging.records import PyTree, Record, static


class Image(Record):
    """What P makes of u = v / max|vᵢ|. At that size its own scale can cause no underflow."""

    size: jax.Array  # max|vᵢ|
    vector: Vector  # Pu
    form: jax.Array  # u·Pu
    peak: jax.Array  # max|Pu|
    positive: jax.Array  # u·Pu is, by more than rounding; or v tells nothing


class Preconditioner(Record):
    """P, as a program from a pytree like x to a vector."""

    program: Program
    layout: Layout = static()

    @classmethod
    def of(cls, function: Callable[[PyTree], PyTree], layout: Layout) -> "Preconditioner":
        def packed(v: PyTree) -> Vector:
            image = layout.check(function(v), "preconditioner(v)")
            for path, *leaves in zip(
                layout.paths(), *map(jax.tree.leaves, (v, image)), strict=True
            ):
                if jnp.iscomplexobj(leaves[1]) and not jnp.iscomplexobj(leaves[0]):
                    raise TypeError(
                        f"preconditioner(v){path} is complex, but the parameter is real. Take the "
                        "real part, or use jnp.fft.irfft."
                    )
            return layout.pack(image)

        with explains_tracing("preconditioner"):
            return cls(without_custom_rules(trace(packed, layout.example())), layout)

    def image(self, v: Vector) -> Image:
        size = vectors.max_norm(v)
        telling = vectors.is_positive(size)
        u = v / jnp.where(telling, size, 1)
        product = self.program(self.layout.unpack(u))
        form, terms, peak = vectors.measure([u * product, abs(u * product)], [product])
        positive = (form > ROUNDING_UNITS * jnp.finfo(form.dtype).eps * terms) | ~telling
        return Image(size, product, form, peak, positive)

    def scaled(self, memory: Memory, h0: Vector, g: Vector) -> "Scaled":
        """γP. With no pair to give γ, it takes g as far as the diagonal `h0` does."""
        y, sy = memory.newest()
        known = (memory.stored > 0) & (vectors.max_norm(y) > 0)
        image = self.image(vectors.where(known, y, g))
        by_pair, by_diagonal = sy / image.size / image.form, vectors.max_norm(h0 * g) / image.peak
        return Scaled(self, jnp.where(known, by_pair, by_diagonal), image.size, image.positive)


class Scaled(Record):
    """γP. The two parts of γ = length / size are kept apart, since their ratio may overflow."""

    operator: Preconditioner
    length: jax.Array
    size: jax.Array
    positive: jax.Array

    def apply(
        self, memory: Memory, g: Vector, alpha: jax.Array, held: Vector
    ) -> tuple[Vector, jax.Array]:
        """Hg, with this H0 on the variables that are not `held`; and whether P seemed positive."""
        image = self.operator.image(vectors.where(held, 0, memory.first_loop(g, alpha)))
        factor = jnp.where(image.size > 0, image.size / self.size * self.length, 0)
        r = vectors.where(held, 0, factor * image.vector)
        return memory.second_loop(r, alpha), self.positive & image.positive
