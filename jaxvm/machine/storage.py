"""Lasting files, and a solver's state in one.

A file is a NumPy `.npz` archive of arrays, with a JSON header. Nothing in it is code, and the
archive's checksums reveal any damage. A state has an array for each leaf, named by the leaf's path.
"""

import contextlib
import dataclasses
import io
import json
import os
import shutil
import uuid
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvm.machine.migration import migrated
from jaxvm.machine.result import Result
from jaxvm.machine.state import State
from jaxvm.space.layout import Layout
from jaxvm.staging.records import PyTree, is_traced

_HEADER = "header.json"

# What the readers of zip, npy and JSON raise, according to where the damage lies.
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError),
    *(LookupError, RuntimeError, TypeError, ValueError),
)


@dataclasses.dataclass(frozen=True)
class Format:
    """A kind of file. It is written in the latest version, and read in any up to that."""

    name: str
    version: int
    writer: str  # the public function

    def write(
        self, path: str | os.PathLike[str], header: dict[str, Any], arrays: dict[str, Any]
    ) -> None:
        """Atomically, by a draft that takes the permissions and then the place of any old file."""
        header = {"format": self.name, "version": self.version, **header, "leaves": list(arrays)}
        path = Path(path).resolve()
        if not path.parent.is_dir():
            raise FileNotFoundError(f"Cannot save to {path}: there is no folder {path.parent}.")
        draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
        try:
            with draft.open("xb") as file:
                if path.exists():
                    shutil.copymode(path, draft)
                    with contextlib.suppress(PermissionError, AttributeError):  # none on Windows
                        os.chown(draft, -1, path.stat().st_gid)
                _write(file, header, arrays)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)

    def read(self, path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        with path.open("rb") as file, self.reporting_damage(path):
            archive = zipfile.ZipFile(file)
            header = json.loads(archive.read(_HEADER))
            if header["format"] != self.name:
                raise ValueError(f"it holds a {header['format']}")
            if header["version"] in range(1, self.version + 1):
                # Reading a whole member first checks its checksum before any of it is parsed.
                return header, {
                    name: np.load(io.BytesIO(archive.read(f"{name}.npy")), allow_pickle=False)
                    for name in header["leaves"]
                }
        raise ValueError(
            f"{path} has format version {header['version']}, but this jaxvm reads up to "
            f"{self.version}. Upgrade jaxvm to read a file from a newer one."
        )

    @contextlib.contextmanager
    def reporting_damage(self, path: str | os.PathLike[str]) -> Iterator[None]:
        try:
            yield
        except _DAMAGE as error:
            raise ValueError(
                f"{path} is truncated or corrupt, or was not written by jaxvm.{self.writer} "
                f"({error}). Use another copy, or an earlier save."
            ) from error


VERSION = 2
STATES = Format("jaxvm state", VERSION, "save_state")


def save_state(path: str | os.PathLike[str], state: State) -> None:
    """Write a solver's state, or a batch of them, to the file `path`.

    The write is atomic: if it is interrupted, a file that was there before is left whole.
    Otherwise the new file takes that one's permissions.
    """
    _check_is_state("state", state)
    if is_traced(state):
        raise TypeError(
            "state is traced, so it has no values to save. Return it from the function under jit, "
            "vmap or grad, and save it outside."
        )
    header = {"solver": state.solver_name, "parameters": _describe(state.layout)}
    STATES.write(path, header, named_leaves(state))


def load_state(path: str | os.PathLike[str], like: State) -> State:
    """Read a state that `save_state` wrote. A run resumes from it bit for bit.

    A file from an earlier release is brought up to date, with all that its run had learned.

    `like` gives the structure and none of the values: use `solver.init(x0, bounds=bounds)`, with
    the arguments of the saved run. It need not be batched to load a batch.

    >>> import pathlib, tempfile, jax.numpy as jnp, jaxvm
    >>> solver, x0 = jaxvm.LBFGS(max_iter=2), jnp.ones(3)
    >>> result = jaxvm.minimize(lambda x: jnp.sum(x**4), x0 * 5, solver=solver)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     jaxvm.save_state(pathlib.Path(folder, "run.npz"), result.state)
    ...     state = jaxvm.load_state(pathlib.Path(folder, "run.npz"), like=solver.init(x0))
    >>> print(state.nit)
    2
    """
    _check_is_state("like", like)
    header, arrays = STATES.read(Path(path))
    if header["solver"] != like.solver_name:
        raise ValueError(
            f"{path} holds a state of {header['solver']}, but like belongs to {like.solver_name}. "
            "Make like with the solver that was saved."
        )
    _check_parameters(path, header["parameters"], _describe(like.layout))
    wanted = named_leaves(like)
    arrays = migrated(arrays, wanted)
    _check_names(path, set(arrays), set(wanted))
    batch = () if like.status.ndim else arrays["status"].shape
    for name, leaf in wanted.items():
        if arrays[name].dtype == "V2":  # NumPy's format has no name for it.
            arrays[name] = arrays[name].view(jnp.bfloat16)
        found, expected = arrays[name], (*batch, *leaf.shape)
        if (found.shape, found.dtype) != (expected, leaf.dtype):
            raise ValueError(
                f"{path} has {name} as {found.dtype}{list(found.shape)}, but like calls for "
                f"{leaf.dtype}{list(expected)}. Make like with the same solver settings (such as "
                "memory), form of bounds and batch as the run that was saved. SQP's init also "
                "needs the constraints' values, as equalities=h(x0) and inequalities=c(x0)."
            )
    leaves = [_placed(arrays[name], leaf) for name, leaf in wanted.items()]
    return jax.tree.unflatten(jax.tree.structure(like), leaves)


def _check_is_state(name: str, state: Any) -> None:
    if not isinstance(state, State):
        hint = "result.state" if isinstance(state, Result) else "solver.init(x0) or result.state"
        raise TypeError(
            f"{name} must be a solver's state, such as {hint}, but is {type(state).__name__}. "
            "An optax optimizer's state is saved with its parameters, by Orbax or Flax."
        )


def named_leaves(state: PyTree) -> dict[str, Any]:
    """Each leaf under its path, such as `best/x`."""
    return {
        jax.tree_util.keystr(path, simple=True, separator="/"): leaf
        for path, leaf in jax.tree.leaves_with_path(state)
    }


def _describe(layout: Layout) -> list[str]:
    """The parameters, leaf by leaf, as in `x['w']: float32[3, 2]`."""
    pairs = zip(layout.paths(), layout.leaves, strict=True)
    return [f"x{path}: {leaf.dtype}{list(leaf.shape)}" for path, leaf in pairs]


def _write(file: io.BufferedWriter, header: dict[str, Any], leaves: dict[str, Any]) -> None:
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(_HEADER, json.dumps(header, indent=1))
        for name, leaf in leaves.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(leaf), allow_pickle=False)


def on_host(tree: PyTree) -> PyTree:
    """With plain NumPy arrays, which keep their precision in any process."""

    def moved(leaf: Any) -> Any:
        is_array = isinstance(leaf, jax.Array | np.ndarray)
        is_key = is_array and jnp.issubdtype(leaf.dtype, jax.dtypes.extended)
        return np.asarray(leaf) if is_array and not is_key else leaf

    return jax.tree.map(moved, tree)


def on_device(tree: PyTree) -> PyTree:
    """With JAX's arrays for NumPy's, but for those that JAX would round."""

    def moved(leaf: Any) -> Any:
        is_array = isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biufcV"
        fits = is_array and jax.dtypes.canonicalize_dtype(leaf.dtype) == leaf.dtype
        return jax.device_put(leaf) if fits else leaf

    return jax.tree.map(moved, tree)


def _check_parameters(path: Any, found: list[str], wanted: list[str]) -> None:
    if found == wanted:
        return
    found, wanted = [*found, "no more leaves"], [*wanted, "no more leaves"]
    saved, given = next(pair for pair in zip(found, wanted, strict=False) if pair[0] != pair[1])
    wide = any(dtype in saved and dtype not in given for dtype in ("float64", "complex128"))
    raise ValueError(
        f"{path} is for other parameters: it has {saved} where like has {given}. Make like from "
        f"an x0 of the saved structure, shapes and dtypes{', with jax_enable_x64 on' * wide}."
    )


def _check_names(path: Any, found: set[str], wanted: set[str]) -> None:
    if found == wanted:
        return
    name = min(found ^ wanted)
    holder, other = (path, "like") if name in found else ("like", path)
    if name.startswith("box/"):
        raise ValueError(
            f"{holder} has bounds or fixed variables that {other} has not. Make like with "
            "solver.init(x0, bounds=...), giving the bounds and solver of the saved run."
        )
    raise ValueError(
        f"{holder} has {name}, but {other} has not. Make like with the solver settings of the "
        "run that was saved."
    )


def _placed(array: np.ndarray, like: Any) -> jax.Array:
    """The array on `like`'s devices, if they were chosen."""
    if isinstance(like, jax.Array) and like.committed and like.shape == array.shape:
        return jax.device_put(array, like.sharding)
    return jnp.asarray(array)
