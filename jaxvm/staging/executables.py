"""Compiled programs: how many are kept, and the threads that compile and run them."""

import collections
import contextlib
import functools
import os
import threading
import weakref
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, Generic, TypeVar

import jax
import numpy as np
from jax.extend import core

from jaxvm.staging.records import PyTree, Record, static

T = TypeVar("T")

# So many of the programs last used are kept. A solve takes five, and a fit with intervals twenty.
MOST_PROGRAMS, FEWEST_PROGRAMS = 256, 32
# Each kernel takes memory maps, and Linux ends a process that needs twice this many.
CROWDED_MAPS = 32_765

_recent: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
_remembering = threading.RLock()
# JAX keeps a trace until its settings change or its caches are cleared. So that of `_nothing`
# stands for the settings, and is far quicker to look up than that of a real program.
_nothing = jax.jit(lambda: None)
_compiled: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()
# Two threads would get the same lowered module, and must not both hand it to the compiler.
_lowering = threading.RLock()


class bounded_jit(Generic[T]):
    """`jax.jit`, for a function of the user's code or data, which come in endless variety.

    JAX would keep thousands of its compiled forms. Here they count towards `MOST_PROGRAMS`.
    """

    def __init__(self, function: Callable[..., T], **options: Any) -> None:
        self._function, self._options = function, options

    def __call__(self, *arguments: Any, **keywords: Any) -> T:
        return self.jit_for(*arguments, **keywords)(*arguments, **keywords)

    def trace(self, *arguments: Any) -> Any:
        return self.jit_for(*arguments).trace(*arguments)

    def jit_for(self, *arguments: Any, **keywords: Any) -> Any:
        """A `jax.jit` for such arguments alone. JAX frees its code when it is dropped."""
        leaves, structure = jax.tree.flatten((arguments, keywords))
        key = self, structure, tuple(map(_kind_of, leaves))
        with _remembering:
            if (known := _recent.get(key)) is None:
                room = max(len(_recent) // 2, FEWEST_PROGRAMS) if _is_crowded() else MOST_PROGRAMS
                while len(_recent) >= min(room, MOST_PROGRAMS):
                    _recent.popitem(last=False)
                jitted = jax.jit(functools.partial(self._function), **self._options)
                known = _recent[key] = key, jitted
            _recent.move_to_end(known[0])  # The stored key need not be compared again.
            return known[1]


@bounded_jit
def call_jitted(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """Call a function that is a pytree, such as a `Program`, in compiled form."""
    return function(*arguments)


def _kind_of(leaf: Any) -> Any:
    """An array's shape and dtype, a number's type, and a static argument itself."""
    if hasattr(leaf, "shape"):
        return leaf.shape, leaf.dtype
    return type(leaf) if isinstance(leaf, int | float | complex) else leaf


def _is_crowded() -> bool:
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n") > CROWDED_MAPS
    except OSError:
        return False


class Executable:
    """A function for arguments like the examples, which `can_run_now`.

    The function keys a cache, so it must not be made anew. Only the leaves of the arguments are
    looked at, so a list of its leaves may stand for a pytree.
    """

    def __init__(
        self,
        function: Callable[..., PyTree],
        *examples: PyTree,
        donated: PyTree = (),
        tiny: bool = False,
    ) -> None:
        """`donated` is a last argument, if it is given, whose arrays the call may overwrite.

        If its work is `tiny` beside the cost of a call from Python, a CPU skips LLVM's optimizer,
        which is a third of the time to compile. That may change the rounding.
        """
        leaves, structure = jax.tree.flatten((*examples, donated) if donated != () else examples)
        self._kept = len(leaves) - len(jax.tree.leaves(donated))
        arguments = function, structure, leaves[: self._kept], leaves[self._kept :]
        jitted, place = _flat.jit_for(*arguments), _place_of(leaves)
        weak = tuple(getattr(leaf, "weak_type", False) for leaf in leaves)
        key = tiny, weak, place, jax.config.jax_default_device  # type: ignore[attr-defined]
        with _lowering:
            programs = _compiled.setdefault(_nothing.trace().jaxpr, weakref.WeakKeyDictionary())
            known = programs.setdefault(jitted, {})
            if key not in known:
                traced = jitted.trace(*arguments)
                outputs, shape = traced.out_info
                quickly = tiny and _is_cpu(place)
                future = _in_background(functools.partial(_compile, traced.lower(), quickly))
                known[key] = future, shape.structure, [_example(place, each) for each in outputs]
            self._future, self._structure, outputs = known[key]
        self.output = self._structure.unflatten(outputs)

    def __call__(self, *arguments: PyTree) -> PyTree:
        leaves = jax.tree.leaves(arguments)
        return self._structure.unflatten(self.flat(leaves[: self._kept], leaves[self._kept :]))

    def flat(self, kept: list[Any], donated: Sequence[Any] = ()) -> list[jax.Array]:
        """From leaves to leaves, which is the quickest way."""
        return self._future.result()(kept, list(donated))[0]

    def wait(self) -> None:
        """For the compiler, in a way that Ctrl-C can end."""
        self._future.result()


def ahead(
    jitted: Callable[..., PyTree], *examples: PyTree, tiny: bool = False
) -> Callable[..., PyTree]:
    """A jitted function, whose compilation for such arguments has begun if that is possible."""
    return Executable(jitted, *examples, tiny=tiny) if can_run_now(examples) else jitted


def is_under_trace() -> bool:
    """Whether this code is being run by `jit`, `vmap`, `grad` or the like."""
    current = core.get_opaque_trace_state()
    with jax.core.eval_context():
        return bool(current != core.get_opaque_trace_state())


def can_run_now(tree: PyTree) -> bool:
    """Whether the leaves are plain arrays on one device, with no trace or mesh at work."""
    config: Any = jax.config
    if config.jax_disable_jit or is_under_trace() or not jax.sharding.get_abstract_mesh().empty:
        return False
    return all(map(_is_plain, jax.tree.leaves(tree)))


def _is_plain(leaf: Any) -> bool:
    if isinstance(leaf, jax.core.Tracer):
        return False
    if isinstance(leaf, jax.Array | jax.ShapeDtypeStruct):
        place = leaf.sharding
        return place is None or (place.num_devices == 1 and not hasattr(place, "mesh"))
    return isinstance(leaf, np.ndarray | np.generic | int | float | complex)


def _place_of(leaves: list[Any]) -> jax.sharding.Sharding | None:
    """The device to which some leaf is committed."""
    chosen = (
        leaf.sharding
        for leaf in leaves
        if isinstance(leaf, jax.ShapeDtypeStruct) or getattr(leaf, "committed", False)
    )
    return next(filter(None, chosen), None)


def _is_cpu(place: jax.sharding.Sharding | None) -> bool:
    place = place or jax.device_put(0).sharding
    return all(device.platform == "cpu" for device in place.device_set)


def _compile(lowered: Any, quickly: bool) -> Any:
    if quickly:
        with contextlib.suppress(jax.errors.JaxRuntimeError):  # A later XLA may lack the option.
            return lowered.compile({"xla_backend_optimization_level": 0})
    return lowered.compile()


def _example(place: jax.sharding.Sharding | None, array: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(array.shape, array.dtype, sharding=place, weak_type=array.weak_type)


class _Shape(Record):
    structure: Any = static()


@functools.partial(bounded_jit, static_argnums=(0, 1), donate_argnums=3)
def _flat(
    function: Callable[..., PyTree], structure: Any, kept: list[Any], donated: list[Any]
) -> PyTree:
    outputs, shape = jax.tree.flatten(function(*structure.unflatten([*kept, *donated])))
    return outputs, _Shape(shape)


def _in_background(work: Callable[[], Any]) -> Future[Any]:
    future: Future[Any] = Future()
    work = in_this_precision(work)

    def finish() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=finish, name="jaxvm compiler").start()
    return future


# With this many chunks each, the workers finish at nearly the same time.
TURNS = 4


def count_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_this_precision(work: Callable[..., T]) -> Callable[..., T]:
    """For another thread, which has JAX's global settings and not this thread's."""
    double = jax.dtypes.canonicalize_dtype(float) == np.float64

    def elsewhere(*arguments: Any) -> T:
        with jax.enable_x64(double), jax.debug_nans(False), jax.debug_infs(False):
            return work(*arguments)

    return elsewhere


@contextlib.contextmanager
def shared_out(
    work: Callable[[Any], T], tasks: Iterable[Any], workers: int
) -> Iterator[Iterator[T]]:
    """The results, in order. Leaving the context drops the tasks that have not begun.

    A compiled loop uses one core, but JAX lets go of the interpreter while it runs.
    """
    if workers == 1:
        yield map(work, tasks)
        return
    pool = ThreadPoolExecutor(workers)
    try:
        yield pool.map(in_this_precision(work), tasks)
    finally:
        pool.shutdown(cancel_futures=True)
