"""The first call of a function, which shows whether tracing it would be safe and quick.

A function written for SciPy expects numbers. If it keeps or prints what it is given it may well
trace, but would leave a tracer in its log, and that cannot be undone.
"""

import dis
import functools
import gc
import pickle
import random
import sys
import types
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

# Tracing unrolls Python's loops, and a longer run than this takes seconds to compile.
MOST_LINES = 300
# So many objects around a function are watched, the nearest first, and the last items of each.
MOST_OBJECTS, MOST_ITEMS = 5000, 200
# Their inner state is their own affair. Not so SciPy's, which wraps the user's functions.
LIBRARIES = frozenset({"jax", "jaxlib", "numpy", "pandas"})
OUTPUTS = frozenset({"print", "open"}), frozenset({"write", "save", "savetxt", "savez"})


def rehearse(fun: Callable[..., Any], x: Any, args: tuple[Any, ...]) -> tuple[Any, bool]:
    """`fun(x, *args)`, and whether it may be traced."""
    before, lines, previous = _surroundings(fun, args), _Lines(), sys.gettrace()
    sys.settrace(lines.enter)
    try:
        value = fun(x, *args)
    finally:
        sys.settrace(previous)
    after = _surroundings(fun, args)
    changed = len(before) != len(after) or not all(map(_is_same, before, after))
    in_jax = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value))
    long = lines.count > MOST_LINES and not in_jax
    return value, not (changed or long or any(map(_has_output, lines.codes)))


class _Lines:
    """A trace function, in Python's sense, that follows a call until it enters a library."""

    def __init__(self) -> None:
        self.count = 0
        self.codes: set[types.CodeType] = set()

    def enter(self, frame: types.FrameType, event: str, _: Any) -> Any:
        caller = frame.f_back
        assert caller is not None
        followed = caller.f_code is rehearse.__code__ or caller.f_trace == self.step
        if not followed or _is_library(frame.f_globals.get("__name__")):
            return None
        self.codes.add(frame.f_code)
        return self.step

    def step(self, frame: types.FrameType, event: str, _: Any) -> Any:
        self.count += event == "line"
        if self.count > MOST_LINES:
            sys.settrace(None)
        return self.step


@functools.lru_cache(1024)
def _has_output(code: types.CodeType) -> bool:
    functions, methods = OUTPUTS
    return any(
        each.argval in (functions if each.opname == "LOAD_GLOBAL" else methods)
        for each in dis.get_instructions(code)
        if each.opname in ("LOAD_GLOBAL", "LOAD_ATTR", "LOAD_METHOD")
    )


def _is_library(module: Any) -> bool:
    return str(module).partition(".")[0] in LIBRARIES


def _surroundings(*roots: Any) -> list[Any]:
    """What the roots refer to, directly or not. An effect on Python's memory changes this list."""
    found, seen = [*roots, pickle.dumps((np.random.get_state(), random.getstate()))], set()
    for index, item in enumerate(found):
        if index >= MOST_OBJECTS:
            break
        if id(item) not in seen:
            seen.add(id(item))
            found.extend(_parts(item))
    return found


def _parts(item: Any) -> list[Any]:
    if isinstance(item, np.ndarray):
        return [item.flat[:MOST_OBJECTS].tobytes()]
    if isinstance(item, np.random.Generator | np.random.RandomState):
        return [pickle.dumps(item)]
    if isinstance(item, types.ModuleType) or _is_library(_home(item)):
        return [str(len(item)).encode()] if hasattr(type(item), "loc") else []  # A table may grow.
    if isinstance(item, types.FunctionType):
        names = list(_names(item.__code__))
        used = [item.__globals__.get(name, sys.modules.get(name)) for name in names]
        modules = [vars(each) for each in used if isinstance(each, types.ModuleType)]
        used += [module[name] for module in modules for name in names if name in module]
        return [*used, item.__closure__, item.__defaults__, item.__kwdefaults__, vars(item)]
    if isinstance(item, types.MethodType):
        return [item.__self__, item.__func__]
    if isinstance(item, type):
        return list(vars(item).values())
    # Until it is asked for, an instance's dict may not exist, which would look like a change.
    getattr(item, "__dict__", None)
    parts: Any = item if isinstance(item, list | tuple) else gc.get_referents(item)
    return [str(len(parts)).encode(), *parts[-MOST_ITEMS:]]


def _home(item: Any) -> Any:
    named = isinstance(item, types.FunctionType | type)
    return (item if named else type(item)).__module__


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _is_same(before: Any, after: Any) -> bool:
    return before is after or (type(before) is type(after) is bytes and before == after)
