"""The two promises: released programs keep working, and released files keep opening.

`data/interface.txt` may only gain lines. A signature that gains keywords or defaults gets a new
line beside its old one. Nothing in `data/states/` may ever change.
"""

import dataclasses
import functools
import inspect
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxvm
import jaxvm.scipy
from jaxvm.machine.storage import VERSION, named_leaves
from tests.problems import SOLVERS, rosenbrock
from tests.safeguards.test_asymptote import TAILS
from tests.safeguards.test_verdict import cut_off

DATA = Path(__file__).parent / "data"


def parameters(function):
    """A signature without annotations, with `...` for a default that is not a plain value."""

    def plain(parameter):
        simple = parameter.default is parameter.empty or isinstance(
            parameter.default, int | float | str | tuple | None
        )
        default = parameter.default if simple else ...
        return parameter.replace(annotation=parameter.empty, default=default)

    signature = inspect.Signature([*map(plain, inspect.signature(function).parameters.values())])
    return str(signature).replace("Ellipsis", "...")


def members(name, kind):
    if kind is jaxvm.State:  # Its other fields are the solvers' own.
        yield from (
            f"{name}.{field}" for field in ["done", "needs_diagonal", "nfev", "nit", "status"]
        )
        return
    fields = (
        [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    )
    for member in sorted({*dir(kind), *fields}):
        if not member.startswith(("_", "tree_")):
            value = getattr(kind, member, None)
            yield f"{name}.{member}{parameters(value) if inspect.isroutine(value) else ''}"


def interface():
    yield from (f"Status.{status.name} = {status.value}" for status in jaxvm.Status)
    yield from (f"optax.{n}{parameters(getattr(jaxvm.optax, n))}" for n in jaxvm.optax.__all__)
    yield from (f"scipy.{n}{parameters(getattr(jaxvm.scipy, n))}" for n in jaxvm.scipy.__all__)
    for name in set(jaxvm.costs.__all__) - {"Cost"}:
        yield f"costs.{name}{parameters(getattr(jaxvm.costs, name))}"
    yield from (f"costs.Cost.{name}" for name in vars(jaxvm.costs.Cost) if name[0] != "_")
    for name in sorted(set(jaxvm.__all__) - {"Status", "optax"}):
        value = getattr(jaxvm, name)
        made_by_users = value in (*map(type, SOLVERS), jaxvm.SQP, jaxvm.Monitor, jaxvm.Implicit)
        if made_by_users or not inspect.isclass(value):
            yield name + parameters(value)
        if inspect.isclass(value):
            yield from members(name, value)


def test_the_interface_is_the_pinned_one():
    pinned, present = set((DATA / "interface.txt").read_text().splitlines()), set(interface())
    assert present <= pinned
    for old in pinned - present:
        assert old.endswith(")"), old
        # An argument that was required may gain a default.
        parts = [re.escape(p) + "(=[^,]+)?" * p.isidentifier() for p in old[:-1].split(", ")]
        grown = ", ".join(parts) + r"(, \*)?(, \w+=[^,]+)*\)"
        assert any(re.fullmatch(grown, line) for line in present), old


START = {"x": np.array([-1.2, 1.0]), "z": np.complex64(1j), "w": None}
BOUNDS = (None, {"x": np.array([0.5, np.inf]), "z": None, "w": None})

# L-BFGS stores its pairs in another form when there are many variables, and a large leaf apart.
SAVED = {type(solver).__name__: (solver, START) for solver in SOLVERS}
SAVED["LBFGS-large"] = jaxvm.LBFGS(3), START | {"w": np.zeros((32, 32))}


def saved_objective(p):
    """The stored states are twelve evaluations into this, within BOUNDS."""
    rest = 0 if p["w"] is None else jnp.sum((p["w"] - 1) ** 2)
    return rosenbrock(p["x"]) + (abs(p["z"] - 2) ** 2).astype(jnp.float64) + rest


@pytest.mark.exhaustive(after=2)
@pytest.mark.parametrize("name", SAVED)
def test_released_states_open_and_resume(name):
    (solver, start), paths = SAVED[name], sorted(DATA.glob(f"states/*/{name}.npz"))
    assert paths
    for path in paths:
        state = jaxvm.load_state(path, like=solver.init(start, bounds=BOUNDS))
        so_far = solver.result(state)
        assert so_far.nfev == 12 and so_far.fun == pytest.approx(saved_objective(so_far.x))
        result = jaxvm.minimize(saved_objective, start, solver=solver, state=state)
        assert result.success
        np.testing.assert_allclose([*result.x["x"], result.x["z"]], [0.5, 0.25, 2], atol=1e-4)


@pytest.mark.parametrize(
    ("name", "fun", "status"),
    [
        ("probing", TAILS["exponential"], jaxvm.Status.NO_FINITE_MINIMUM),
        ("on-the-ray", TAILS["exponential"], jaxvm.Status.NO_FINITE_MINIMUM),
        ("finished", TAILS["exponential"], jaxvm.Status.NO_FINITE_MINIMUM),
        ("mirrored", cut_off, jaxvm.Status.NONFINITE_NEARBY),
    ],
)
def test_states_of_format_1_that_were_saved_during_a_check_come_to_its_verdict(name, fun, status):
    solver, path = jaxvm.LBFGS(), DATA / f"states/1/LBFGS-{name}.npz"
    state = jaxvm.load_state(path, like=solver.init(np.ones(3)))
    result = jaxvm.minimize(fun, np.ones(3), state=state)
    assert result.status == status and result.fun <= solver.result(state).fun
    assert fun is cut_off or result.message.endswith("Running away: x[0].")


def on_a_circle(p):
    return p["x"] @ p["x"] - 2


def below_a_half(p):
    return 0.5 - p["x"][0]


GENERAL = {"equalities": on_a_circle, "inequalities": below_a_half}
CONSTRAINED = {"SQP": jaxvm.SQP, "augmented-LBFGS": jaxvm.LBFGS, "augmented-BFGS": jaxvm.BFGS}


@pytest.mark.exhaustive(after=1)
@pytest.mark.parametrize("name", CONSTRAINED)
def test_released_constrained_states_open_and_resume(name):
    """They are five evaluations into their solves."""

    def solve(state=None, **limit):
        solver = CONSTRAINED[name](**limit)
        return jaxvm.minimize(saved_objective, START, solver=solver, state=state, **GENERAL)

    paths, straight = sorted(DATA.glob(f"states/*/{name}.npz")), solve()
    assert paths and straight.success
    for path in paths:
        state = jaxvm.load_state(path, like=straight.state)
        assert state.nfev == 5 and state.status == jaxvm.Status.MAX_EVALS
        result = solve(state)
        assert result.success and result.fun == pytest.approx(float(straight.fun), rel=1e-6)


ADAPTERS = {"lbfgs": jaxvm.optax.lbfgs(), "from_solver": jaxvm.optax.from_solver(jaxvm.LBFGS())}


def train(optimizer, params, state, updates):
    @jax.jit
    def step(params, state):
        value, grad = jax.value_and_grad(rosenbrock)(params)
        extra = {"value": value, "grad": grad, "value_fn": rosenbrock}
        change, state = optimizer.update(grad, state, params, **extra)
        return optax.apply_updates(params, change), state

    for _ in range(updates):
        params, state = step(params, state)
    return params, state


def nested(arrays):
    """As a checkpointer restores them without a target."""
    tree = {}
    for name, array in arrays.items():
        *folders, leaf = name.split("/", 2)
        functools.reduce(lambda node, key: node.setdefault(key, {}), folders, tree)[leaf] = array
    return tree


@pytest.mark.parametrize(
    "path", sorted(DATA.glob("states/*/optax-*.npz")), ids=lambda p: f"{p.parent.name}-{p.stem}"
)
def test_released_optax_checkpoints_open_and_resume(path):
    """A checkpointer knows the arrays by their paths. These are twelve updates from START."""
    optimizer = ADAPTERS[path.stem.removeprefix("optax-")]
    like = START["x"], optimizer.init(START["x"])
    with np.load(path) as stored:
        checkpoint = jaxvm.optax.migrate(nested(stored), like)
        arrays = named_leaves(checkpoint)
        kept = (arrays.keys() & stored.keys()) - {"1/machine/phase"}  # That has new codes.
        assert all(np.array_equal(arrays[key], stored[key]) for key in kept)
        if path.stem == "optax-lbfgs" or path.parent.name == str(VERSION):
            assert arrays.keys() == stored.keys(), "it must fit without the migration"
    assert jax.tree.map(jax.typeof, checkpoint[1]) == jax.tree.map(jax.typeof, like[1])
    np.testing.assert_allclose(train(optimizer, *checkpoint, 50)[0], 1, atol=1e-6)


def test_an_old_checkpoint_that_does_not_fit_says_what_to_do():
    optimizer = ADAPTERS["from_solver"]
    with np.load(DATA / "states/1/optax-from_solver.npz") as stored:
        saved = nested(stored)["1"]
    with pytest.raises(ValueError, match=r"jaxvm\.optax\.migrate"):
        train(optimizer, START["x"], optimizer.init(START["x"])._replace(**saved), 1)
    with pytest.raises(ValueError, match=r"float64\[2\], but like calls for float64\[3\]"):
        jaxvm.optax.migrate(saved, optimizer.init(np.zeros(3)))
    with pytest.raises(ValueError, match="has best_grad, but like has not"):
        jaxvm.optax.migrate(saved, ADAPTERS["lbfgs"].init(START["x"]))
