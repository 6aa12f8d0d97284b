"""Copies, pickles, files and tables of a fit, and the fits of a batch.

Nothing in `data/fits/` may ever change: those files are promised to open.
"""

import collections
import copy
import dataclasses
import json
import multiprocessing
import pickle
import zipfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxvm
from jaxvm.fitting.result import labelled
from jaxvm.space.layout import Layout
from jaxvm.staging.program import trace
from tests.fitting.models import COUNTS, SIGMA, START, X, Y, decay

FILES = Path(__file__).parents[1] / "data/fits/1"
FIELDS = (
    "x errors jac covariance correlation fun edm errordef chi2 dof p_value valid success status "
    "nit nfev at_bound undetermined axes aux history multipliers constraint_values violation"
)


def curve(y):
    return jaxvm.curve_fit(lambda p, x: decay(p, x), X, y, START, sigma=SIGMA, absolute_sigma=True)


@pytest.fixture(scope="module")
def fit():
    return curve(Y)


@pytest.fixture(scope="module")
def lanes(fit):
    return [fit, curve(Y + 3 * np.sin(9 * X)), curve(0 * Y), curve(Y + 0.1)]


@pytest.fixture(scope="module")
def fits(lanes):
    return jax.tree.map(lambda *leaves: jax.device_put(np.stack(leaves)), *lanes)


@pytest.fixture
def reopen(tmp_path):
    def reopened(fit, like=None):
        jaxvm.save_fit(tmp_path / "fit.npz", fit)
        return jaxvm.load_fit(tmp_path / "fit.npz", like)

    return reopened


def assert_equal(found, wanted):
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a, b, strict=True), found, wanted)


def assert_same_results(found, wanted):
    assert (str(found), found.message, found.names) == (str(wanted), wanted.message, wanted.names)
    for name in FIELDS.split():
        assert_equal(getattr(found, name), getattr(wanted, name))


def pickled(fit):
    return pickle.loads(pickle.dumps(fit))


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, pickled])
def test_a_copy_is_the_same_pytree_with_the_same_code(fit, fits, duplicate):
    for each in fit, fits:
        assert_equal(duplicate(each), each)
        assert isinstance(duplicate(each).covariance, jax.Array)


@pytest.mark.exhaustive
def test_the_fit_of_a_lambda_crosses_a_process_pool_whole(fit, monkeypatch):
    monkeypatch.setenv("JAX_ENABLE_X64", "1")
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        back, ends = pool.submit(eval, "fit, fit.interval('rate')", {"fit": fit}).result()
    assert_equal(back, fit)
    np.testing.assert_allclose(ends, fit.interval("rate"), rtol=1e-6)


@pytest.mark.exhaustive
def test_a_cost_with_a_custom_derivative_is_pickled_whole(reopen):
    cost = jaxvm.costs.poisson(lambda p, x: jax.nn.softplus(p[0] - p[1] * x), X, COUNTS // 8)
    fit = jaxvm.fit(cost, np.ones(2), history=5)
    assert_same_results(reopen(fit), fit)
    assert_same_results(back := pickled(fit), fit)
    assert_equal((back.state, back._problem), (fit.state, fit._problem))
    assert_equal(copy.deepcopy(fit), fit)


def test_a_pickle_keeps_its_results_where_the_objective_cannot_follow(fit, monkeypatch):
    data = pickle.dumps(fit)
    with jax.enable_x64(False):
        narrow = pickle.loads(data)
    monkeypatch.setattr(jax, "__version__", "0.0")
    for back in narrow, pickle.loads(data):
        assert_same_results(back, fit)
        with pytest.raises(ValueError, match="interval needs the objective"):
            back.interval("rate")


def test_a_callback_to_a_lambda_stays_behind(fit):
    model = trace(lambda x: jax.debug.callback(lambda _: None, x), X)
    squares = fit._problem.squares.replace(model=model)
    fit = fit.replace(_problem=fit._problem.replace(squares=squares))
    assert_same_results(back := pickled(fit), fit)
    with pytest.raises(ValueError, match="needs the objective"):
        back.profile(0)


def test_a_reopened_fit_prints_indexes_and_propagates(fit, fits, reopen):
    def area(p):
        return p["height"] / p["rate"]

    for each in fit, fits:
        back = reopen(each)
        assert_same_results(back, each)
        assert_equal(back.propagate(area), each.propagate(area))
        assert back._repr_html_() == each._repr_html_()
        assert_same_results(pickled(reopen(back)), each)
    assert "Poor fit" in back[1].message and "do not determine" in back[2].message
    assert_same_results(back[2], fits[2])


def test_what_needs_the_objective_says_so(fit, reopen):
    back = reopen(fit)
    calls = {"interval": (), "profile": (0,), "contour": (0, 1), "check": (None,), "plot": ()}
    for name, arguments in calls.items():
        with pytest.raises(ValueError, match=f"{name} needs the objective"):
            getattr(back, name)(*arguments)
    with pytest.raises(ValueError, match="not saved"):
        _ = back.hess_inv


def test_float64_keeps_its_digits_where_it_is_off(fit, fits, reopen, tmp_path):
    wanted, text = fits.propagate(lambda p: p["height"] ** 2), str(fits[1])
    jaxvm.save_fit(tmp_path / "wide.npz", fits)
    with jax.enable_x64(False):
        back = jaxvm.load_fit(tmp_path / "wide.npz")
        found = back.propagate(lambda p: p["height"] ** 2), reopen(back)[0].correlation
        assert str(back[1]) == text and isinstance(back.x["rate"], np.ndarray)
    assert_equal(found, (wanted, fit.correlation))


Triple = collections.namedtuple("Triple", "c b a")


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Fields:
    z: jax.Array
    y: jax.Array


class Model(eqx.Module):
    weights: jax.Array
    activation: object


def in_form(fit, start):
    """The same fit, as if its three parameters had been given in another pytree."""
    layout, own = Layout.of(jax.tree.map(jnp.asarray, start), flat=True), fit._problem.layout
    trees = {name: layout.unpack(own.pack(getattr(fit, name))) for name in ("x", "errors", "jac")}
    return fit.replace(**trees, _problem=fit._problem.replace(layout=layout))


@pytest.mark.parametrize(
    "start",
    [np.ones(3), (1.0, [1.0, None, 1.0]), {10: 1.0, 2: {"z": 1j}}, {"w": np.ones((1, 3))}],
)
def test_plain_containers_come_back_as_they_were(fit, reopen, start):
    assert_same_results(reopen(in_form(fit, start)), in_form(fit, start))


@pytest.mark.parametrize(
    ("start", "last"),
    [
        (Triple(1.0, 1.0, 1.0), lambda p: p.a * p[2] / p[-1]),
        (Fields(np.ones(2), 1.0), lambda p: p.y),
        ({(0, 1): np.ones(2), (1, 0): 1.0}, lambda p: jax.tree.leaves(p)[1]),
    ],
)
def test_classes_come_back_as_stand_ins_or_by_like(fit, reopen, start, last):
    own = in_form(fit, start)
    for back in reopen(own), pickled(reopen(own)):
        assert str(back) == str(own)
        np.testing.assert_allclose(back.propagate(last), (fit.x["rate"], fit.covariance[2, 2]))
    assert_same_results(reopen(own, start), own)
    with pytest.raises(ValueError, match="other parameters"):
        reopen(fit, start)


def test_a_model_takes_what_was_not_fitted_from_like(fit, reopen):
    start = Model(jnp.ones(3), jnp.tanh)
    own = in_form(fit, Model(start.weights, None))
    own = own.replace(x=Model(own.x.weights, jnp.tanh))
    assert reopen(own).x.activation is None and str(reopen(own)) == str(own)
    value = reopen(own, start).propagate(lambda model: model.activation(model.weights[2]))[0]
    assert value == pytest.approx(np.tanh(fit.x["rate"]))


def test_a_model_is_copied_and_pickled(fit):
    own = in_form(fit, Model(jnp.ones(3), None))
    for back in copy.deepcopy(own), pickled(own):
        assert_equal(back, own)
        assert_equal(back.propagate(lambda p: p.weights), own.propagate(lambda p: p.weights))


def test_the_names_of_a_series_and_any_aux_are_kept(fit, reopen):
    aux = {"count": jnp.int32(3), "low": (jnp.ones(2, jnp.bfloat16), jnp.bfloat16(2))}
    own = labelled(in_form(fit, np.ones(3)), ("τ", "a/b", "x")).replace(aux=aux)
    assert_same_results(reopen(own), own)


def test_bad_files_and_arguments_are_explained(fit, tmp_path):
    path = tmp_path / "fit.npz"
    jaxvm.save_fit(path, fit)
    whole = path.read_bytes()
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}

    def rewrite(**changes):
        header = json.dumps(json.loads(members["header.json"]) | changes)
        with zipfile.ZipFile(path, "w") as archive:
            for name, member in (members | {"header.json": header}).items():
                archive.writestr(name, member)

    place = whole.index(np.asarray(fit.covariance).tobytes())
    for damaged in b"", whole[:-30], whole[:place] + b"damage" + whole[place + 6 :]:
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="truncated or corrupt"):
            jaxvm.load_fit(path)
    for changes, text in [
        ({"version": 2}, "version 2.*Upgrade"),
        ({"leaves": ["x"]}, "corrupt"),
        ({"format": "jaxvm state"}, "save_fit .it holds a jaxvm state"),
    ]:
        rewrite(**changes)
        with pytest.raises(ValueError, match=text):
            jaxvm.load_fit(path)
    with pytest.raises(TypeError, match=r"Call save_fit\(path, fit\)"):
        jaxvm.save_fit(fit, path)
    with pytest.raises(TypeError, match="under jit"):
        jax.eval_shape(lambda fit: jaxvm.save_fit(path, fit), fit)
    assert [*tmp_path.iterdir()] == [path]


def test_files_of_format_1_open():
    line = jaxvm.load_fit(FILES / "line.npz")
    wanted, covariance = np.polyfit(np.arange(5), [0.1, 1.2, 1.9, 3.2, 3.9], 1, cov=True)
    assert line.names == ("slope", "offset") and line.valid and line.dof == 3
    np.testing.assert_allclose([line.x.slope, line.x.offset], wanted)
    np.testing.assert_allclose(line.covariance, covariance)
    np.testing.assert_allclose(line.axes[0] ** 2, np.linalg.eigvalsh(covariance))
    assert "rescaled" in str(line) and len(line.history.trim().fun) > 1

    # (a − m)² + |z − i|² + (b − 3)² for m = 1 and −1, with a ≥ 0, b ≤ 2 and c fixed.
    batch = jaxvm.load_fit(FILES / "batch.npz")
    assert batch.names == ("a", "b", "c[0]", "z.real", "z.imag") and batch.fun.dtype == np.float32
    np.testing.assert_allclose(batch.x["z"], 1j, atol=1e-3)
    np.testing.assert_allclose(batch.errors["a"], [1, 0], atol=1e-3)
    np.testing.assert_allclose(batch.multipliers.inequalities, 2, rtol=1e-2)
    assert batch.aux["m"].tolist() == [1, -1] and batch[0].to_frame().fixed["c[0]"]
    assert "On a bound: a." in batch[1].message and "Active" in batch[0].message

    robust = jaxvm.load_fit(FILES / "robust.npz")
    assert "cauchy loss" in str(robust) and robust.chi2 > robust.fun and not robust.valid
    assert robust.undetermined.tolist() == [False, True] and "determine unused" in robust.message
    assert robust.x.slope == pytest.approx(2, abs=0.05)


def test_a_batch_is_a_sequence_of_fits(fits, lanes):
    assert len(fits) == 4 and len(fits[1:]) == 3 and not len(fits[:0]) and fits[:0]
    assert_equal(list(fits), lanes)
    assert_equal([fits[-1], fits[np.int64(1)], fits[::-2][1]], [lanes[3], lanes[1], lanes[1]])
    assert_equal(fits[fits.valid].fun, fits.fun[np.array([0, 1, 3])])
    assert jax.jit(lambda fits: fits[jnp.argmax(fits.fun)].fun)(fits) == fits.fun.max()
    grid = fits[np.array([[0, 1], [2, 3]])]
    assert_equal([grid[1, 0], grid[0][1], grid[:, 1][1]], [lanes[2], lanes[1], lanes[3]])
    for index in 4, -5, (0, 0):
        with pytest.raises(IndexError):
            fits[index]


def test_one_fit_is_no_sequence(fit, fits):
    assert fit and np.array([fit, fit]).shape == (2,)
    for misuse in lambda: fit[0], lambda: len(fit), lambda: [*fit], lambda: fits["rate"]:
        with pytest.raises(TypeError, match="popt and pcov"):
            misuse()


def test_the_frame_has_a_row_for_each_parameter(fit, fits):
    frame, frames = fit.to_frame(), fits.to_frame()
    assert tuple(frame.index) == fit.names and frame.value.to_dict() == fit.x
    np.testing.assert_allclose(frame.error, jax.tree.leaves(fit.errors))
    pd.testing.assert_frame_equal(frames.loc[0], frame)
    assert frames.undetermined[2, "rate"] and not frames.valid[2].any()


def test_a_warning_points_at_the_users_line():
    with pytest.warns(UserWarning, match="sorted keys") as caught, pytest.raises(TypeError):
        jaxvm.fit(None, {"b": 1, "a": 1}, constraints=(np.ones((1, 2)), np.ones(1)))
    assert caught[0].filename == __file__
