"""The L1 penalty Σ wᵢ|xᵢ|."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxvm.space import vectors
from jaxvm.space.layout import Layout
from jaxvm.space.vectors import Vector
from jaxvm.staging.records import PyTree, Record, at_trace_time, is_traced, snapshot


class Penalty(Record):
    weights: Vector  # or a scalar that holds for every variable

    @classmethod
    def read(cls, l1: PyTree, layout: Layout) -> "Penalty":
        """Known weights stay known under `jit`, so that bad ones can raise."""
        if any(leaf.is_complex for leaf in layout.leaves):
            raise TypeError(
                "l1 needs real parameters, but x0 is complex. To penalize real and imaginary "
                "parts, make them parameters of their own."
            )
        for leaf in jax.tree.leaves(l1):
            dtype = np.dtype(leaf.dtype) if hasattr(leaf, "dtype") else np.asarray(leaf).dtype
            # A mask may serve as weights, but a lone True would be taken for a switch.
            if dtype.kind in "OSUc" or isinstance(l1, bool):
                raise TypeError(
                    f"l1 must be a real weight, or a pytree or prefix of them like x0, but holds "
                    f"{leaf!r}."
                )
        with at_trace_time():
            if isinstance(l1, int | float) or getattr(l1, "shape", None) == ():
                penalty = cls(jnp.asarray(snapshot(l1), layout.dtype))
            else:
                penalty = cls(layout.spread(l1, "l1", missing=0))
            if not is_traced(penalty):
                penalty._check(layout)
        return penalty

    def _check(self, layout: Layout) -> None:
        blocks = map(np.asarray, jax.tree.leaves(self.weights))
        if all(np.all((block >= 0) & (block < np.inf)) for block in blocks):
            return
        weights = np.asarray(layout.to_flat(self.weights + layout.spread(0.0, "l1")))
        index = int(np.argmin((weights >= 0) & (weights < np.inf)))
        raise ValueError(
            f"l1 must be finite and zero or more, but is {weights[index]} for "
            f"x0{layout.locate(index)}. To hold a variable at zero, use the solver's fixed."
        )

    @property
    def valid(self) -> jax.Array:
        return vectors.every((self.weights >= 0) & (self.weights < jnp.inf))

    def __call__(self, x: Vector) -> jax.Array:
        return vectors.dot(self.weights, abs(x))

    def shrunk(self, g: Vector) -> Vector:
        """At zero, the least subgradient of f + penalty, given the gradient of f."""
        return g - vectors.blockwise(jnp.clip, g, -self.weights, self.weights)

    def holds(self, x: Vector) -> Vector:
        """Which variables are on a kink."""
        return (self.weights > 0) & vectors.equal(x, 0)
