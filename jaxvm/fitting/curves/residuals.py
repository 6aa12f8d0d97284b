"""Residuals that the user computes: a model with no xdata, whose data are all zero."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvm.fitting.curves.data import Data
from jaxvm.fitting.curves.reading import read_numbers
from jaxvm.space.arguments import with_arguments
from jaxvm.space.layout import Layout, for_each_leaf
from jaxvm.staging.linalg import matmul
from jaxvm.staging.program import Program, trace
from jaxvm.staging.records import PyTree, is_traced
from jaxvm.staging.sharding import within_mesh_of

Residuals = Callable[..., PyTree]


class Zeros(Data):
    """What residuals are compared with."""

    def roughness(self, residuals: jax.Array) -> jax.Array:
        """They come in no order, so they show no pattern."""
        return matmul(residuals, residuals)


def trace_residuals(
    residuals: Residuals, layout: Layout, x0: PyTree, args: Any
) -> tuple[Program, Layout]:
    """`(flat parameters, None) ↦` one real vector, and the layout of the residuals in it."""
    if not callable(residuals):
        raise TypeError(
            f"residuals must be a function residuals(x, *args), but is {type(residuals).__name__}."
        )
    found: list[Layout] = []

    def flat(args: tuple[Any, ...], x: jax.Array, _: None) -> jax.Array:
        values = jax.tree.map(_as_array, residuals(layout.unpack(x), *args))
        if not any(leaf.size for leaf in jax.tree.leaves(values)):
            raise ValueError("residuals returned no numbers, so there is nothing to fit.")
        found.append(Layout.of(values, flat=True))
        return found[-1].pack(values).astype(layout.dtype)

    def traced(args: tuple[Any, ...]) -> Program:
        with within_mesh_of(args):
            return trace(functools.partial(flat, args), layout.pack(x0), None)

    try:
        return with_arguments(traced, args), found[-1]
    except TypeError as error:
        error.add_note(
            "jaxvm calls residuals(x, *args), with all the parameters in x, and traces it. So it "
            "must be written with jax.numpy, and with jnp.where in place of an if."
        )
        raise


def _as_array(leaf: Any) -> jax.Array:
    dtype = getattr(leaf, "dtype", type(leaf))
    if not (hasattr(leaf, "dtype") or dtype in (int, float, complex)) or dtype == np.bool_:
        raise TypeError(
            f"residuals must return numbers or arrays of them, in any pytree, but returned "
            f"{getattr(dtype, '__name__', dtype)}. Write a - b in place of a == b."
        )
    array = jnp.asarray(leaf)
    return array if jnp.issubdtype(array.dtype, jnp.inexact) else array.astype(float)


def read_zeros(shapes: Layout, sigma: PyTree, dtype: np.dtype) -> Zeros:
    """`sigma` is a pytree or prefix like the residuals."""
    errors = None if sigma is None else _read_errors(shapes, sigma, dtype)
    return Zeros.of(None, np.zeros(shapes.size), errors, False, dtype)


def _read_errors(shapes: Layout, sigma: PyTree, dtype: np.dtype) -> Any:
    xp, pieces = jnp if is_traced(sigma) else np, []
    try:
        settings = for_each_leaf(sigma, shapes.example(), "sigma", partial=True)
    except ValueError as error:
        raise ValueError(
            f"sigma must be one number, or a pytree or prefix like the residuals, "
            f"{shapes.structure}, but is {jax.tree.structure(sigma)}."
        ) from error
    for path, leaf, setting in zip(shapes.paths(), shapes.leaves, settings, strict=True):
        name = f"sigma{path}"
        errors = read_numbers(1.0 if setting is None else setting, name, dtype)
        if jnp.iscomplexobj(errors) or not (is_traced(errors) or (errors > 0).all()):
            raise ValueError(f"{name} must be real and positive.")
        try:
            errors = xp.broadcast_to(errors, leaf.shape).astype(dtype)
        except ValueError as error:
            raise ValueError(
                f"{name} has shape {errors.shape}, which does not broadcast to the residuals' "
                f"{leaf.shape}. Correlated residuals are to be whitened by their own function."
            ) from error
        pieces.append(xp.repeat(errors.ravel(), 2 if leaf.is_complex else 1))
    joined = xp.concatenate(pieces)
    return xp.where(joined > 0, joined, np.nan)
