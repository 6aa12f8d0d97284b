"""A traced function, split into code that can key a cache and arrays that may change.

`jax.jit` recognizes a function by its identity. So it compiles a fresh lambda again, and misses a
change in what an old one closes over. Tracing on every call and comparing the code does neither.
"""

import contextlib
import functools
import inspect
import itertools
import operator
import weakref
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxvm.staging import pickling, walker
from jaxvm.staging.closures import evaluate, expansion, hoist, is_opaque
from jaxvm.staging.executables import bounded_jit
from jaxvm.staging.records import PyTree, Record, snapshot, static
from jaxvm.staging.sharding import typed_on_current_mesh, within_mesh_of
from jaxvm.staging.walker import CUSTOM_DERIVATIVES

# A jitted function brings the same inner jaxpr to every trace.
_fingerprints: weakref.WeakKeyDictionary[core.Jaxpr, Hashable] = weakref.WeakKeyDictionary()
_calls_python: weakref.WeakKeyDictionary[core.Jaxpr, bool] = weakref.WeakKeyDictionary()
_snapshotted: weakref.WeakSet[core.Jaxpr] = weakref.WeakSet()


class Code:
    """A jaxpr that equals any other with the same operations and literals.

    Equal code gives equal values, but may have other custom derivatives. So a program with
    custom derivatives must be differentiated before it passes through a cache (any `jax.jit`).
    """

    def __init__(self, jaxpr: core.Jaxpr, output_structure: Any) -> None:
        self.jaxpr, self.output_structure = jaxpr, output_structure

    @functools.cached_property
    def has_custom_derivatives(self) -> bool:
        return any(map(_has_own_rule, equations(self.jaxpr)))

    @functools.cached_property
    def _key(self) -> Hashable:
        return _fingerprint(self.jaxpr), self.output_structure

    @functools.cached_property
    def _hash(self) -> int:
        return hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Code) and self._key == other._key)

    def __deepcopy__(self, _: Any) -> "Code":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (pickling.pack(self.jaxpr), pickling.Structure(self.output_structure))


def _unpickled(packed: pickling.Packed | None, output_structure: Any) -> Code | None:
    """Whoever pickles a program must see whether its code has arrived."""
    jaxpr = pickling.unpack(packed)
    return None if jaxpr is None else Code(jaxpr, output_structure)


class Program(Record):
    """A function of pytrees, itself a pytree whose leaves are all the arrays that it uses."""

    constants: tuple[Any, ...]
    code: Code = static()

    def __call__(self, *arguments: PyTree) -> PyTree:
        outputs = evaluate(self.code.jaxpr, *self.constants, *jax.tree.leaves(arguments))
        return self.code.output_structure.unflatten(outputs)

    def varying_axes(self) -> frozenset[Any]:
        """The axes of a `shard_map` along which the first output differs between devices."""
        first: Any = self.code.jaxpr.outvars[0].aval
        return first.manual_axis_type.varying


@contextlib.contextmanager
def explains_tracing(name: str) -> Iterator[None]:
    """Name the user's function in JAX's error, if it treats a traced value as a known one."""
    try:
        yield
    except jax.errors.JAXTypeError as error:
        error.add_note(
            f"jaxvm traces {name}, so it must be written with jax.numpy. Use jnp.where in place of "
            "an if, and & and | in place of and and or."
        )
        raise


def trace(function: Callable[..., PyTree], *examples: PyTree) -> Program:
    """Run `function` once on arguments like `examples`, and record what it does."""
    examples = typed_on_current_mesh(examples)
    # The fresh lambda keeps JAX from answering out of its own cache.
    closed, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*examples)
    jaxpr, constants = hoist(closed)
    _snapshot_literals(jaxpr)
    return Program(tuple(map(snapshot, constants)), Code(jaxpr, jax.tree.structure(shapes)))


def _snapshot_literals(jaxpr: core.Jaxpr) -> None:
    """A NumPy array with no axes is not among the constants: JAX writes it into the code."""
    if jaxpr in _snapshotted:
        return
    for atom in itertools.chain(jaxpr.outvars, *(equation.invars for equation in jaxpr.eqns)):
        if isinstance(atom, core.Literal):
            atom.val = snapshot(atom.val)
    for inner in core.subjaxprs(jaxpr):
        _snapshot_literals(inner)
    _snapshotted.add(jaxpr)


def derive(operation: Callable[..., PyTree], program: Program, *examples: PyTree) -> Program:
    """Trace `operation(program, *examples)`, which differentiates the program.

    That takes longer than a small solve, so it is remembered, unless there are custom rules: they
    are no part of a program's identity.
    """
    with within_mesh_of((program, examples)):
        # JAX cannot batch a call over an explicit axis if an argument lies on no mesh.
        afresh = (
            program.code.has_custom_derivatives or jax.sharding.get_abstract_mesh().explicit_axes
        )
        apply = operator.call if afresh else _remembered
        return trace(functools.partial(apply, operation, program), *examples)


@functools.partial(bounded_jit, static_argnums=0)
def _remembered(operation: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    return operation(*arguments)


def without_custom_rules(program: Program) -> Program:
    """The same values, for a program that will not be differentiated again.

    A rule that has been used holds JAX's rounded copies of its arrays, so no cache may keep it.
    """
    if not any(map(_shows_rule, program.code.jaxpr.eqns)):
        return program
    return rewritten(program, _inline_rules)


def rewritten(program: Program, rule: walker.Rule) -> Program:
    """A program with the same leaves, whose equations have each gone through `rule`."""
    jaxpr, types = program.code.jaxpr, [v.aval for v in program.code.jaxpr.invars]
    closed = jax.make_jaxpr(lambda *a: walker.walk(rule, jaxpr, *a))(*types)
    return program.replace(code=Code(closed.jaxpr, program.code.output_structure))


def _shows_rule(equation: core.JaxprEqn) -> bool:
    """One within a `jit` does not count, since JAX keeps that anyway."""
    if equation.primitive.name not in walker.CONTROL_FLOW:
        return equation.primitive.name in CUSTOM_DERIVATIVES
    bodies = core.jaxprs_in_params(equation.params)
    return any(_shows_rule(each) for body in bodies for each in body.eqns)


def _inline_rules(equation: core.JaxprEqn, *operands: Any) -> walker.Arrays:
    run = functools.partial(walker.walk, _inline_rules)
    if equation.primitive.name in CUSTOM_DERIVATIVES:
        return run(walker.callee(equation), *operands)
    if _shows_rule(equation):
        return walker.bind_with_bodies(equation, run, *operands)
    return walker.bind(equation, *operands)


def equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    """Every equation of a jaxpr, with those of the jaxprs inside it."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from equations(inner)


def calls_python(jaxpr: core.Jaxpr) -> bool:
    """Whether it has a callback, or prints."""
    if jaxpr not in _calls_python:
        _calls_python[jaxpr] = any(
            "callback" in each.primitive.name
            or "debug" in each.primitive.name
            or any(map(calls_python, core.jaxprs_in_params(each.params)))
            for each in jaxpr.eqns
        )
    return _calls_python[jaxpr]


def programs_in(tree: PyTree) -> list[Program]:
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Program))
    return [node for node in nodes if isinstance(node, Program)]


def has_callbacks(tree: PyTree) -> bool:
    """Whether any program in a pytree calls Python."""
    return any(calls_python(program.code.jaxpr) for program in programs_in(tree))


def _has_own_rule(equation: core.JaxprEqn) -> bool:
    name = equation.primitive.name
    saves = name == "remat2" and equation.params["policy"] is not None
    return name in CUSTOM_DERIVATIVES or saves or is_opaque(equation)


def _essentials(equation: core.JaxprEqn) -> dict[str, Any]:
    """The parameters that decide what an equation does, without closures that JAX makes anew."""
    name, params = equation.primitive.name, equation.params
    if name in CUSTOM_DERIVATIVES:
        return {"call_jaxpr": params["call_jaxpr"]}
    if is_opaque(equation):
        return {"call_jaxpr": expansion(equation)}
    if name == "remat2":
        return params | {"policy": None}
    if name == "debug_callback" and inspect.isfunction(wrapper := params["callback"]):
        wrapped = inspect.getclosurevars(wrapper).nonlocals  # the user's function and arguments
        return params | {"callback": (wrapper.__code__, wrapped)}
    return params


def _fingerprint(jaxpr: core.Jaxpr) -> Hashable:
    if jaxpr not in _fingerprints:
        _fingerprints[jaxpr] = _describe(jaxpr)
    return _fingerprints[jaxpr]


def _describe(jaxpr: core.Jaxpr) -> Hashable:
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            return atom.aval, _freeze(np.asarray(atom.val))
        return atom.aval, numbers.setdefault(atom, len(numbers))

    def describe(equation: core.JaxprEqn) -> Hashable:
        atoms = tuple(map(name, [*equation.invars, *equation.outvars]))
        return equation.primitive, atoms, _freeze(_essentials(equation)), repr(equation.ctx)

    inputs = tuple(map(name, [*jaxpr.constvars, *jaxpr.invars]))
    return inputs, tuple(map(describe, jaxpr.eqns)), tuple(map(name, jaxpr.outvars))


def _freeze(value: Any) -> Hashable:
    """A hashable stand-in for an equation's parameter."""
    if isinstance(value, core.ClosedJaxpr):
        return _fingerprint(value.jaxpr), tuple(map(_freeze, value.consts))
    if isinstance(value, core.Jaxpr):
        return _fingerprint(value)
    if isinstance(value, dict):
        return tuple((key, _freeze(item)) for key, item in value.items())
    if isinstance(value, tuple | list):
        return tuple(map(_freeze, value))
    if isinstance(value, np.ndarray):
        return value.dtype, value.shape, value.tobytes()
    if isinstance(value, float | complex | bool):  # To Python, 1.0 is 1, and -0.0 is 0.0.
        return "number", repr(value)
    try:
        hash(value)
    except TypeError:
        return _Identity(value)
    return value


class _Identity:
    """An object that equals only itself. It is held, so that no other can take its address."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.value is other.value
