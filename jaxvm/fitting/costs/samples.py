"""The likelihood of single samples."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxvm.fitting.costs.calling import EXACT, call, call_total, check_order, read_table, real
from jaxvm.fitting.costs.cost import Cost, Function, Term, as_function, as_program, precision_of
from jaxvm.fitting.curves.reading import as_floats, cast, read_numbers
from jaxvm.staging.records import PyTree, is_traced


def unbinned(
    log_density: Callable[[PyTree, Any], Any],
    samples: Any,
    *,
    total: Callable[[PyTree], Any] | None = None,
    weights: Any = None,
) -> Cost:
    """−2 Σ log_density(params, samples), for samples that were drawn independently.

    Args:
        log_density: It returns a vector: the logarithm of the density at each sample. The density
            must integrate to one over the range in which samples were taken.
        samples: An array, list or pandas column, or a tuple, dict or data frame of them.
        total: For an extended likelihood, `total(params)` is the expected number of samples.
        weights: One for each sample, of either sign. `fit` then gives the sandwich covariance. A
            sample of weight zero is left out, so data sets of unequal length can share a batch.

    >>> import jaxvm
    >>> from jax.scipy.stats import expon
    >>> cost = jaxvm.costs.unbinned(lambda tau, t: expon.logpdf(t, scale=tau), [0.5, 1.5, 2, 4])
    >>> fit = jaxvm.fit(cost, 1.0)
    >>> print(f"{fit.x:.2f} ± {fit.errors:.2f}")
    2.00 ± 1.00
    """
    function = as_function(log_density, "log_density", "params, samples")
    check_order(log_density, "log_density", "samples")
    length = (len(samples),) if type(samples) in (list, tuple) else ()
    samples = read_table(samples, length, "samples")
    if total is None and not any(leaf.size for leaf in jax.tree.leaves(samples)):
        raise ValueError("samples holds no numbers, so there is nothing to fit.")
    expected = None if total is None else as_function(total, "total", "params")
    weights = None if weights is None else _read_weights(weights, total is not None)
    return Unbinned(function, samples, expected, weights)


def _read_weights(weights: Any, may_be_empty: bool) -> Any:
    weights = as_floats(read_numbers(weights, "weights", EXACT))
    if weights.ndim != 1 or jnp.iscomplexobj(weights):
        raise ValueError(
            "weights must be a real vector, with one for each sample, but is "
            f"{weights.dtype}{list(weights.shape)}."
        )
    if not is_traced(weights) and weights.sum() <= 0 and (weights.any() or not may_be_empty):
        raise ValueError(f"The sum of weights must be positive, but is {weights.sum()}.")
    return weights


class Unbinned(Term):
    log_density: Function
    samples: PyTree
    total: Function | None
    weights: Any

    def __call__(self, params: PyTree) -> jax.Array:
        logs = self.logs(params)
        if self.weights is None:
            value, count = -2 * jnp.sum(logs), jnp.asarray(logs.size, logs.dtype)
        else:
            weights = cast(self.weights, logs.dtype)
            value, count = -2 * jnp.sum(weights * logs), jnp.sum(weights)
        if self.total is None:
            return value
        total = call_total(self.total, params)
        return value + 2 * (total - jax.scipy.special.xlogy(count, total))

    def logs(self, params: PyTree) -> jax.Array:
        """The logarithm of the density at each sample."""
        logs = real(call(self.log_density, "log_density", params, self._counted()), "log_density")
        shapes = [leaf.shape for leaf in jax.tree.leaves(self.samples)]
        if logs.ndim != 1 or not any(logs.size in shape for shape in shapes):
            raise ValueError(
                f"log_density must return a vector, with one number for each sample, but its value "
                f"has shape {logs.shape}, and samples {', '.join(map(str, shapes))}. Do not sum "
                "over the samples, but do sum over the coordinates of each."
            )
        if self.weights is not None and self.weights.shape != logs.shape:
            raise ValueError(f"There are {self.weights.size} weights for {logs.size} samples.")
        return logs

    def _counted(self) -> PyTree:
        """The samples, with the heaviest for each of weight zero, where the density may be zero."""
        if self.weights is None or not self.weights.size:
            return self.samples
        weights = jnp.asarray(self.weights)

        def replace(leaf: Any) -> Any:
            if weights.size not in leaf.shape:
                return leaf
            rows = jnp.moveaxis(leaf, axis := leaf.shape.index(weights.size), -1)
            rows = jnp.where(weights == 0, rows[..., jnp.argmax(weights), None], rows)
            return jnp.moveaxis(rows, -1, axis)

        return jax.tree.map(replace, self.samples)

    @property
    def measurements(self) -> None:
        return None

    @property
    def is_weighted(self) -> bool:
        return self.weights is not None

    def standardized(self, params: PyTree) -> jax.Array:
        logs = self.logs(params)
        if self.total is not None:
            logs += jnp.log(call_total(self.total, params))
        return logs if self.weights is None else cast(self.weights, logs.dtype) * logs

    def traced(self, params: PyTree) -> Self:
        samples, weights = cast((self.samples, self.weights), precision_of(params))
        programs = as_program(self.log_density, params, samples), as_program(self.total, params)
        return self.replace(
            log_density=programs[0], samples=samples, total=programs[1], weights=weights
        )

    def __repr__(self) -> str:
        kinds = ["extended "] * (self.total is not None) + ["weighted "] * self.is_weighted
        shapes = ", ".join(str(np.shape(leaf)) for leaf in jax.tree.leaves(self.samples))
        return f"<{''.join(kinds)}unbinned cost of samples {shapes}>"
