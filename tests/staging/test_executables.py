"""The compiled code that jaxvm holds is bounded."""

import collections
import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.backend import get_backend

import jaxvm
from jaxvm.staging import executables
from jaxvm.staging.executables import Executable, bounded_jit


@pytest.fixture
def keep(monkeypatch):
    """Set the limit, on a cache of this test's own."""
    monkeypatch.setattr(executables, "_recent", collections.OrderedDict())
    return lambda count: monkeypatch.setattr(executables, "MOST_PROGRAMS", count)


def alive():
    gc.collect()
    return len(get_backend().live_executables())


def double(x):
    return 2 * x


@pytest.mark.parametrize(
    "call", [bounded_jit(double), lambda x: Executable(double, x)(x)], ids=["jit", "ahead"]
)
def test_the_programs_last_used_are_kept(call, keep, compilations):
    keep(3)
    before = alive()
    with compilations() as found:
        for size in 1, 2, 3, 1, 4, 1, 5, 1, 2:
            np.testing.assert_array_equal(call(np.ones(size)), np.full(size, 2))
    assert len(found) == 6
    assert alive() <= before + 3


def test_fewer_are_kept_when_memory_maps_run_short(keep, monkeypatch):
    call = bounded_jit(double)
    for size in range(8):
        call.trace(np.ones(size))
    monkeypatch.setattr(executables, "FEWEST_PROGRAMS", 2)
    monkeypatch.setattr(executables, "_is_crowded", lambda: True)
    call.trace(np.ones(8))
    assert len(executables._recent) == 4


def decay(p, t):
    return p[0] * jnp.exp(-p[1] * t)


START = np.array([1.0, 0.5])
FITS = {
    "curve_fit": lambda t, y: jaxvm.curve_fit(decay, t, y, START, sigma=0.1),
    "fit": lambda t, y: jaxvm.fit(lambda p: jnp.sum((decay(p, t) - y) ** 2), START, errordef=1),
    "cost": lambda t, y: jaxvm.fit(jaxvm.costs.least_squares(decay, t, y, 0.1), START),
}


@pytest.mark.parametrize("name", FITS)
@pytest.mark.exhaustive
def test_data_of_new_lengths_leave_no_code_behind(name, keep):
    keep(20)
    counts, times = [], [np.linspace(0, 2, size) for size in range(20, 32)]
    for t in times:  # JAX's own conversions, which hold no kernel
        jnp.asarray(t), jnp.asarray(t.astype(np.int32))
    for t in times:
        assert FITS[name](t, 3 * np.exp(-t) + 0.05 * np.cos(7 * t)).valid
        counts.append(alive())
    assert counts[-1] <= counts[-4]


def test_a_program_follows_jaxs_settings_and_weak_types():
    def as_float(x):
        return x.astype(float)

    for wide in True, False, True:
        with jax.enable_x64(wide):
            assert Executable(as_float, np.int32(1)).output.dtype == ("f8" if wide else "f4")
    for x in jnp.asarray(1.0), jnp.ones(()):
        assert Executable(double, x).output.weak_type == x.weak_type
