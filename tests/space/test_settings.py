"""Bounds, `fixed` and `errors` in the spellings that people use. Nothing here needs a solve."""

import collections

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.optimize

import jaxvm
from jaxvm.space.feasible.reading import read_bounds
from jaxvm.space.layout import Layout, as_parameters

pytestmark = pytest.mark.filterwarnings("error")

LOW, HIGH = np.array([0.0, 2]), np.array([1.0, 3])


def layout_of(x0):
    return Layout.of(as_parameters(x0), flat=True)


def sides(x0, bounds):
    layout = layout_of(x0)
    box = read_bounds(layout, bounds).box
    return [np.broadcast_to(side, layout.size).tolist() for side in (box.lower, box.upper)]


@pytest.mark.parametrize(
    ("x0", "pairs"),
    [
        ([0, 0], ((0, 1), (2, 3))),
        (np.zeros(2), ((1, 1), (2, 3))),
        (np.zeros(2), list(zip(LOW.astype(int), HIGH.astype(int), strict=True))),
        (np.zeros(2), list(np.stack([LOW, HIGH], axis=1))),
    ],
)
def test_what_may_be_scipys_pairs_warns_and_shows_both_spellings(x0, pairs):
    with pytest.warns(UserWarning, match="ambiguous") as caught:
        found = sides(x0, pairs)
    assert found == np.array(pairs).tolist() and caught[0].filename == __file__
    as_pairs, as_sides = (
        eval(text[: text.index(")") + 1]) for text in str(caught[0].message).split("bounds=")[1:]
    )
    assert sides(x0, as_pairs) == np.array(pairs).T.tolist() and sides(x0, as_sides) == found


@pytest.mark.parametrize(
    "call",
    [
        lambda bounds: jaxvm.minimize(sum, [0, 0], bounds=bounds),
        lambda bounds: jaxvm.fit(sum, [0, 0], errordef=1, bounds=bounds),
        lambda bounds: jaxvm.multistart(sum, (LOW, HIGH), bounds=bounds),
        lambda bounds: jaxvm.spread_starts(jax.random.key(0), 2, [0, 0], bounds=bounds),
        lambda bounds: jaxvm.BFGS().init([0, 0], bounds=bounds),
    ],
)
def test_every_entry_point_warns(call):
    with pytest.raises(UserWarning, match="ambiguous"):
        call(((0, 1), (2, 3)))


@pytest.mark.parametrize("x0", [[0, 0], np.zeros(2)])
@pytest.mark.parametrize(
    ("bounds", "expected"),
    [
        (scipy.optimize.Bounds(LOW, HIGH), [[0, 2], [1, 3]]),
        (scipy.optimize.Bounds(1), [[1, 1], [np.inf, np.inf]]),
        ((LOW, HIGH), [[0, 2], [1, 3]]),
        (([0, 2], [1, 3]), [[0, 2], [1, 3]]),
        ([(0, 1), (1, 3)], [[0, 1], [1, 3]]),  # Both readings agree.
        (((2, 0), (3, 1)), [[2, 0], [3, 1]]),  # These cannot be pairs.
    ],
)
def test_bounds_beyond_doubt_pass_in_silence(x0, bounds, expected):
    assert sides(x0, bounds) == expected


Peak = collections.namedtuple("Peak", "place width")
START = {"rate": 1.0, "level": 0.0, "peak": Peak(0.0, 1.0)}


def test_a_dict_may_name_only_some_parameters():
    lower, upper = sides(START, ({"rate": 0, "peak": {"width": 0.5}}, pd.Series({"level": 9})))
    assert lower == [-np.inf, -np.inf, 0.5, 0] and upper == [9, np.inf, np.inf, np.inf]
    layout = layout_of(START)
    assert layout.spread({"peak": True}, "fixed", False, bool).tolist() == [0, 1, 1, 0]
    assert layout.spread({}, "errors", 1).tolist() == [1, 1, 1, 1]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sides(START, ({"rat": 0}, None)), r"'rat'.*\['level', 'peak', 'rate'\]"),
        (lambda: sides(START, (None, {"peak": {"w": 0}})), r"\[1\]\['peak'\].*'place', 'width'"),
        (lambda: jaxvm.BFGS(errors={"a": 1}).init(START), "errors names 'a'"),
        (lambda: jaxvm.LBFGS(diagonal={"rate": 1}).init(START), "leaves out"),
    ],
)
def test_a_wrong_name_is_an_error_that_lists_the_right_ones(call, message):
    with pytest.raises(ValueError, match=message):
        call()
