"""A fit in a file, which every later release must read. The manual describes the format.

The file holds what a reader of the fit sees, as plain arrays in the order of its names, and none
of the records behind that. So those may change freely.
"""

import collections
import copyreg
import dataclasses
import functools
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvm.diagnostics.history import History
from jaxvm.fitting.errors.covariance import Curvature
from jaxvm.fitting.errors.on_demand import NotFormed
from jaxvm.fitting.large_fit import LargeFit
from jaxvm.fitting.result import Fit
from jaxvm.fitting.saved import Remark, Saved, region_at
from jaxvm.machine.storage import Format, on_device
from jaxvm.space.feasible.general import PerConstraint
from jaxvm.space.layout import Layout, as_parameters
from jaxvm.space.models import parameters_of, repeated, with_parameters
from jaxvm.space.tables import Named, labels_of
from jaxvm.staging.control import over_batch
from jaxvm.staging.debugging import suspends_debugging
from jaxvm.staging.records import PyTree

FITS = Format("jaxvm fit", 1, "save_fit")

# Fields that are saved as they are: one number for each fit.
NUMBERS = ("fun", "edm", "errordef", "valid", "success", "status", "nit", "nfev")
OPTIONAL = ("dof", "violation")
# Fields that are pytrees of any structure, with the class of each that has one.
TREES = {
    "aux": None,
    "history": History,
    "multipliers": PerConstraint,
    "constraint_values": PerConstraint,
}
# The arrays with axes over the parameters, and how many.
AXES = dict.fromkeys(["x", "errors", "jac", "fixed", "at_bound", "undetermined"], 1)
AXES |= {"covariance": 2, "root": 2}


@suspends_debugging
def save_fit(path: str | os.PathLike[str], fit: Fit) -> None:
    """Write a fit, or a batch of them, to the file `path`. Every later release can read it.

    The file holds the results, but not the objective, the data or the solver's state. The write
    is atomic: if it is interrupted, a file that was there before is left whole.
    """
    if not isinstance(fit, Fit):
        raise TypeError(
            f"fit must be a Fit, but is {type(fit).__name__}. Call save_fit(path, fit) with one "
            "fit, or with a batch from vmap. save_state saves a solver's state."
        )
    fit._require_values("save_fit")
    fit = fit._saved
    problem, found = fit._problem, fit._findings
    assert isinstance(problem, Saved)
    arrays = {name: getattr(fit, name) for name in NUMBERS + OPTIONAL} | {
        "x": found.x,
        "jac": found.gradient,
        "fixed": found.fixed,
        "at_bound": found.at_bound,
        "undetermined": fit.undetermined,
        "chi2": fit.chi2,
        "p_value": fit.p_value,
        "absolute_sigma": fit._absolute,
        "remark": problem.remark,
    }
    if not isinstance(fit, LargeFit):
        arrays |= {
            "errors": fit._each(lambda one: problem.layout.pack(one.errors)),
            "covariance": fit.covariance,
            "root": fit._precisely(fit._curvature.error_root),
        }
    trees = {"x": _outline(problem.layout.example())}
    for name in TREES:
        tree = jax.tree.map(np.asarray, getattr(fit, name))
        trees[name] = _outline(tree)
        arrays |= {f"{name}/{number}": leaf for number, leaf in enumerate(jax.tree.leaves(tree))}
    header = {
        "names": fit.names,
        "loss": problem.loss,
        "remarks": [{"reasons": why, "cautions": but} for why, but in problem.remarks],
        "trees": trees,
    }
    FITS.write(path, header, {name: each for name, each in arrays.items() if each is not None})


@suspends_debugging
def load_fit(path: str | os.PathLike[str], like: PyTree = None) -> Fit:
    """Read a fit that `save_fit` wrote. No code in the file is run, and none is imported.

    It prints, indexes and propagates as before. What needs the objective, such as `interval`,
    raises. Where float64 is off, a fit that was made in float64 keeps it, in NumPy arrays.

    Args:
        path: The file.
        like: The fit's start, if the parameters are to have its classes. Otherwise a dataclass or
            a model comes back as a dict whose entries are attributes too.

    >>> import pathlib, tempfile, jaxvm
    >>> fit = jaxvm.curve_fit(lambda p, x: p["slope"] * x, [1, 2, 3], [2, 4, 7], {"slope": 1})
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     jaxvm.save_fit(pathlib.Path(folder, "line.npz"), fit)
    ...     reopened = jaxvm.load_fit(pathlib.Path(folder, "line.npz"))
    >>> print(f"{reopened.x['slope']:.2f} ± {reopened.errors['slope']:.2f}")
    2.21 ± 0.11
    """
    header, arrays = FITS.read(Path(path))
    # The file's precision holds, whatever that of this process.
    with jax.enable_x64(True), FITS.reporting_damage(path):
        fit = jax.device_get(_fit_of(header, arrays))
    return on_device(fit if like is None else _in_form_of(like, fit, path))


def _fit_of(header: dict[str, Any], arrays: dict[str, Any]) -> Fit:
    example = _rebuilt(header["trees"]["x"], jax.ShapeDtypeStruct)
    layout = dataclasses.replace(Layout.of(example, flat=True), labels=tuple(header["names"]))
    batch = arrays["status"].shape
    for name, array in arrays.items():
        if "/" not in name and array.shape != batch + (layout.size,) * AXES.get(name, 0):
            raise ValueError(f"{name} has the wrong shape")
    remarks = [Remark(tuple(r["reasons"]), tuple(r["cautions"])) for r in header["remarks"]]
    region = region_at(arrays["x"], arrays["fixed"], arrays["at_bound"])
    # What these stood for is in the remarks.
    no, nowhere, flaw = np.zeros(batch, bool), np.zeros_like(arrays["fixed"]), arrays["remark"] * 0
    scale: Any = np.ones_like(arrays["x"])
    formed, root = "covariance" in arrays, arrays.get("root", scale[..., None][..., :0])
    fields = {
        "x": over_batch(layout.unpack, arrays["x"], len(batch)),
        "errors": over_batch(layout.unpack, arrays["errors"], len(batch))
        if formed
        else NotFormed(),
        "jac": over_batch(layout.unpack_gradient, arrays["jac"], len(batch)),
        "covariance": arrays["covariance"] if formed else NotFormed(),
        "state": None,
        "_problem": Saved(region, layout, arrays["remark"], tuple(remarks), header["loss"]),
        "_curvature": Curvature(root, scale, arrays["undetermined"], flaw),
        "_coarse": no,
        "_runaways": nowhere,
        "_absolute": arrays.get("absolute_sigma"),
        "_chi2": arrays["chi2"] if header["loss"] else None,
        "_p_value": arrays.get("p_value"),
    }
    fields |= {name: arrays[name] for name in NUMBERS}
    fields |= {name: arrays.get(name) for name in OPTIONAL}
    for name, kind in TREES.items():
        tree = _rebuilt(header["trees"][name], functools.partial(_next, _leaves(name, arrays)))
        fields[name] = tree if kind is None or tree is None else kind(**tree)
    return (Fit if formed else LargeFit)(**fields)


def _leaves(name: str, arrays: dict[str, np.ndarray]) -> Iterator[np.ndarray]:
    return (arrays[f"{name}/{number}"] for number in range(len(arrays)))


def _next(leaves: Iterator[np.ndarray], shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    return next(leaves).view(dtype).reshape(shape)  # NumPy's format has no name for bfloat16.


def _in_form_of(like: PyTree, fit: Fit, path: Any) -> Fit:
    if labels_of(like) is not None:  # A Series stood for a vector or a dict, which the file has.
        return fit
    saved = fit._problem.layout
    given = Layout.of(as_parameters(parameters_of(like), "like"), flat=True)
    shapes = [[leaf.shape for leaf in layout.leaves] for layout in (saved, given)]
    if shapes[0] != shapes[1] or given.entries() not in (saved.entries(), fit.names):
        raise ValueError(
            f"{path} is for other parameters: it has {list(fit.names[:12])}, but like has "
            f"{list(given.entries()[:12])}. Pass the start of one fit as like, or leave it out."
        )
    x, errors, jac = (
        each if isinstance(each, NotFormed) else given.structure.unflatten(jax.tree.leaves(each))
        for each in (fit.x, fit.errors, fit.jac)
    )
    if parameters_of(like) is not like:
        x = with_parameters(functools.reduce(repeated, fit.status.shape[::-1], like), x)
    problem = fit._problem.replace(layout=dataclasses.replace(saved, structure=given.structure))
    return fit.replace(x=x, errors=errors, jac=jac, _problem=problem)


def _outline(tree: PyTree) -> dict[str, Any] | None:
    """A pytree's structure in JSON. Its leaves come in JAX's order."""
    if tree is None:
        return None
    below, _ = jax.tree.flatten_with_path(tree, is_leaf=lambda node: node is not tree)
    if below and not below[0][0]:
        return {"kind": "array", "shape": tree.shape, "dtype": tree.dtype.name}
    keys = [_key(path[0]) for path, _ in below]
    items = [_outline(child) for _, child in below]
    if isinstance(tree, tuple) and hasattr(tree, "_fields"):
        return {"kind": "namedtuple", "name": type(tree).__name__, "keys": keys, "items": items}
    if None in keys or type(tree) in (list, tuple):
        return {"kind": "list" if type(tree) is list else "tuple", "items": items}
    # A dict is sorted again when it is read, so its keys must be saved as they are.
    is_plain = type(tree) is dict and all(isinstance(key, str | int) for key in tree)
    return {"kind": "dict" if is_plain else "record", "keys": keys, "items": items}


def _key(entry: Any) -> str | int | None:
    if isinstance(entry, jax.tree_util.DictKey):
        return entry.key if isinstance(entry.key, str | int) else str(entry.key)
    return entry.name if isinstance(entry, jax.tree_util.GetAttrKey) else None


def _rebuilt(outline: Any, leaf: Callable[[tuple[int, ...], np.dtype], Any]) -> PyTree:
    if outline is None:
        return None
    if (kind := outline["kind"]) == "array":
        return leaf(tuple(outline["shape"]), jnp.dtype(outline["dtype"]))
    items = [_rebuilt(item, leaf) for item in outline["items"]]
    if kind == "namedtuple":
        return _tuple_class(outline["name"], tuple(outline["keys"]))(*items)
    if kind in ("list", "tuple"):
        return items if kind == "list" else tuple(items)
    return {"dict": dict, "record": Named}[kind](zip(outline["keys"], items, strict=True))


class _TupleClass(type):
    """That of a named tuple which no module holds, so that pickle must make it anew."""


@functools.cache
def _tuple_class(name: str, fields: tuple[str, ...]) -> type:
    base = collections.namedtuple("Saved", fields, rename=True)  # type: ignore[misc]
    return _TupleClass(name, (base,), {"__slots__": ()})


def _pickled_class(kind: Any) -> Any:
    return _tuple_class, (kind.__name__, kind.__match_args__)


copyreg.pickle(_TupleClass, _pickled_class)
