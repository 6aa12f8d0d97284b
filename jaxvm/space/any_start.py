"""Starts that are more than numbers: a model, or a pandas Series with names."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator, Mapping
from typing import Any, ParamSpec, TypeVar

import jax

from jaxvm.space.arguments import MISUSE
from jaxvm.space.layout import check_names
from jaxvm.space.models import first_of, of_parameters, parameters_of, repeated, with_parameters
from jaxvm.space.names import warn_of_order
from jaxvm.space.tables import Named, has_names, labels_of
from jaxvm.staging.records import PyTree, Settings, is_function

_Arguments = ParamSpec("_Arguments")
_Value = TypeVar("_Value")
Call = dict[str, Any]
Label = Callable[[Any, tuple[str, ...]], Any]

# Arguments, of an entry point or its solver, that may be functions of x.
FUNCTIONS = ("constraints", "equalities", "inequalities", "diagonal", "grad")
# Settings that may go by name, and what they are for a name that is left out.
LEFT_OUT = {"a side of bounds": None, "fixed": False, "errors": 1, "l1": 0}


def takes_any_start(
    start: str, *, batched: bool = False, label: Label | None = None
) -> Callable[[Callable[_Arguments, _Value]], Callable[_Arguments, _Value]]:
    """Let an entry point that knows only pytrees of numbers take more as its argument `start`.

    A `batched` start has a first axis. `label(result, names)` names the entries of a vector.
    """

    def decorate(entry: Callable[_Arguments, _Value]) -> Callable[_Arguments, _Value]:
        signature = inspect.signature(entry)
        position = list(signature.parameters).index(start)

        @functools.wraps(entry)
        @amending_result(lambda result: result)
        def adapted(*arguments: Any, **keywords: Any) -> Any:
            x0 = arguments[position] if len(arguments) > position else keywords.get(start)
            warn_of_order(x0, start, keywords, *map(vars, _settings_of(keywords.get("solver"))))
            parameters, labels = parameters_of(x0, start), None if batched else labels_of(x0)
            if parameters is x0 and labels is None:
                return entry(*arguments, **keywords)
            call = signature.bind(*arguments, **keywords).arguments
            if labels is not None:
                return _from_series(entry, call, start, labels, label)
            return _from_model(entry, call | {start: parameters}, x0, parameters, batched)

        return adapted

    return decorate


def _from_model(
    entry: Callable[..., Any], call: Call, model: PyTree, parameters: PyTree, batched: bool
) -> Any:
    """Every function gets a whole model, and so is `x` one. Starts share the first one's rest."""
    one = first_of(model) if batched else model
    objective = next(iter(call))

    def adapt(name: str, value: Any) -> Any:
        takes_x = callable(value) if name == objective else name in FUNCTIONS and is_function(value)
        return of_parameters(value, one) if takes_x else value

    def with_model(result: Any) -> Any:
        if not hasattr(result, "x"):
            return result
        rest = repeated(one, len(result.fun)) if batched else one
        return result.replace(x=with_parameters(rest, result.x))

    if callable(stop := call.get("stop")):
        call["stop"] = lambda now: stop(now.replace(x=with_parameters(one, now.x)))
    with amending_result(with_model):
        return with_model(entry(**_with_each_setting(adapt, call)))


def _from_series(
    entry: Callable[..., Any], call: Call, start: str, names: tuple[str, ...], label: Label | None
) -> Any:
    """The functions get a vector or, if they cannot take one, a dict."""
    values = call[start].to_numpy()

    def in_order(name: str, setting: Any) -> Any:
        if name == "bounds" and type(setting) in (tuple, list):
            named = any(map(has_names, setting))
            return tuple(in_order("a side of bounds", s) for s in setting) if named else setting
        if name not in LEFT_OUT or not has_names(setting):
            return setting
        check_names(dict(setting), list(names), name)
        return [setting.get(each, LEFT_OUT[name]) for each in names]

    call = _with_each_setting(in_order, call)

    try:
        result = entry(**call | {start: values})
    except MISUSE as error:
        try:
            return entry(**call | {start: Named(zip(names, values, strict=True))})
        except MISUSE:
            # Report the fault that was met in the form which the function asked for.
            if isinstance(error, AttributeError) or any(repr(name) in str(error) for name in names):
                raise
        raise
    return result if label is None else label(result, names)


def _is_settings(node: Any) -> bool:
    return isinstance(node, Settings)


def _settings_of(solver: Any) -> list[Settings]:
    return [*filter(_is_settings, jax.tree.leaves(solver, is_leaf=_is_settings))]


def _with_each_setting(change: Callable[[str, Any], Any], call: Call) -> Call:
    """Apply `change(name, value)` to the arguments of a call, and to those of its solver."""

    def changed(arguments: Mapping[str, Any]) -> Call:
        return {name: change(name, value) for name, value in arguments.items()}

    if not _settings_of(solver := call.get("solver")):
        return changed(call)
    solver = jax.tree.map(
        lambda own: own.replace(**changed(vars(own))), solver, is_leaf=_is_settings
    )
    return changed(call) | {"solver": solver}


@contextlib.contextmanager
def amending_result(amend: Callable[[Any], Any], otherwise: Any = None) -> Iterator[None]:
    """Amend the `result` of a KeyboardInterrupt from within. If it has none, use `otherwise`."""
    try:
        yield
    except KeyboardInterrupt as interrupt:
        result = vars(interrupt).get("result")
        vars(interrupt)["result"] = otherwise if result is None else amend(result)
        raise
