"""Everything that is called plain must compile into one kernel, and give the same numbers."""

import functools
import re

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
import pytest

from jaxvm.staging.kernels import eligibility
from jaxvm.staging.kernels.call import call_as_kernel
from jaxvm.staging.program import equations
from tests.staging.kernels.eligible_cases import cases_for

pytestmark = pytest.mark.skipif(jax.default_backend() != "cpu", reason="kernels are for a CPU")

# What can go wrong does so before LLVM's optimizer, which takes most of the time.
QUICK = {"xla_backend_optimization_level": 0}
KERNEL = "xla_cpu_small_call"
DTYPES = sorted(eligibility.PLAIN_DTYPES, key=str)


def numbers(shape, dtype=np.float64):
    dtype, rng = np.dtype(dtype), np.random.default_rng(0)
    if dtype.kind in "biu":
        return rng.integers(*((0, 2) if dtype.kind == "b" else (1, 5)), shape).astype(dtype)
    values = rng.uniform(0.1, 0.9, shape)
    return (values + 1j * values[::-1] if dtype.kind == "c" else values).astype(dtype)


def every_case(a):
    with jax.numpy_rank_promotion("allow"):
        return {name: case(a) for name, case in cases_for(a.dtype).items()}


def lower(function, *arguments):
    call = functools.partial(call_as_kernel, jax.jit(function), outermost=True)
    return jax.jit(call).lower(*arguments)


def as_kernel(function, *arguments):
    """The outputs, the kernels asked for (by a hint or a loop), and the compiled text."""
    lowered, plain = lower(function, *arguments), jax.jit(function).lower(*arguments)
    requests = lowered.as_text().count(KERNEL) or (
        lowered.as_text().count("stablehlo.while") - plain.as_text().count("stablehlo.while")
    )
    compiled = lowered.compile(QUICK)
    return compiled(*arguments), requests, compiled.as_text()


def check_kernel(function, *arguments, rtol=1e-12):
    """An XLA that takes no hint declines a long loop, or one that calls its runtime."""
    found, asked, text = as_kernel(function, *arguments)
    assert asked == 1
    calls = re.findall(r'custom_call_target="(\w+)"| (sort|scatter|fft)\(|kind=(kCustom)', text)
    # Only later releases call these two, where a request that is declined does no harm.
    assert set(map("".join, calls)) <= {"cpu_digamma_ffi", "cpu_lgamma_ffi"}
    expected = jax.tree.leaves_with_path(jax.jit(function, compiler_options=QUICK)(*arguments))
    for got, (path, wanted) in zip(jax.tree.leaves(found), expected, strict=True):
        np.testing.assert_allclose(got, wanted, rtol=rtol, err_msg=str(path), strict=True)


def test_the_cases_use_every_plain_operation():
    used = {
        equation.primitive.name
        for dtype in ("bool", "int32", "float64", "complex128")
        for equation in equations(jax.make_jaxpr(every_case)(numbers((3, 4), dtype)).jaxpr)
    }
    assert used | {"polynomial"} == eligibility.PLAIN_OPERATIONS  # JAX 0.10 has no such primitive.


@pytest.mark.exhaustive(after=3)
@pytest.mark.parametrize("dtype", DTYPES, ids=str)
def test_every_operation_in_every_dtype(dtype):
    single = dtype in (np.float32, np.complex64)
    check_kernel(every_case, numbers((3, 4), dtype), rtol=2e-5 if single else 1e-12)


def test_the_largest_plain_operations():
    def largest(wide, long, side):
        row, square = long[: eligibility.LIBRARY_REDUCTION - 1], wide[:63, :65]
        batch = row[: 11 * 7 * 7].reshape(11, 7, 7)
        return (
            (row.sum(), row.max(), row @ row, row.cumsum(), square.sum(0), square.sum(1)),
            (wide @ wide[0], wide @ wide[1], wide[:, 0] @ wide, wide.T @ wide[:, 1]),
            (long.reshape(2, -1) @ long[::2], long[::2] @ long.reshape(-1, 2)),
            (side @ side, batch @ batch, jnp.einsum("bij,bj->bi", batch, batch[:, 0])),
            # XLA would divide these among threads.
            (jax.lax.lgamma(long + 2), jnp.polyval(row[:150], row, unroll=150), wide.T + 1),
        )

    side = eligibility.LIBRARY_SIDE - 1
    shapes = [(eligibility.SMALL_ARRAY // 128, 128), (eligibility.SMALL_ARRAY,), (side, side)]
    arrays = [numbers(shape) for shape in shapes]
    check_kernel(largest, *arrays)


def test_operands_that_go_unused_or_straight_through():
    def function(kept, dead, simplified, empty, used):
        return kept, simplified * 0, empty.sum(), np.float32(3), jnp.sin(used)

    shapes = [(2,), (3,), (4,), (0, 2), (5,)]
    dtypes = ["float64", "float64", "int32", "float64", "float64"]
    check_kernel(function, *map(numbers, shapes, dtypes))


def test_constant_operands_within_a_loop():
    def twice(a):
        scale = jax.jit(lambda a, factor: jnp.sin(a) * factor)
        return jax.lax.fori_loop(0, 2, lambda _, a: call_as_kernel(scale, a, 3.0), a)

    a = numbers(3)
    np.testing.assert_allclose(jax.jit(twice)(a), 3 * np.sin(3 * np.sin(a)), rtol=1e-14)


@pytest.mark.parametrize(
    "function",
    [
        lambda a: a[:8, :8] @ a[:8, :8],
        lambda a: a[:2] @ a[:, :2],
        lambda a: a.sum(),
        lambda a: a.ravel() @ a.ravel(),
        lambda a: jnp.einsum("bi,bi->b", a, a),
        lambda a: jnp.tile(a, (3, 3)),
        lambda a: a[0].astype(jnp.bfloat16) @ a[1].astype(jnp.bfloat16),
        lambda a: jnp.sin(a[0].astype(jnp.float16)),
        lambda a: jax.lax.dot(*a[:2].astype(jnp.int8), preferred_element_type=jnp.int32),
        lambda a: jax.lax.cond(a[0, 0] > 0, jnp.sort, jnp.sin, a[0]),
        lambda a: jax.random.normal(jax.random.key(0)) + a[0],
    ],
)
def test_what_is_not_plain_runs_as_it_is(function):
    a = numbers((64, 64))
    found, asked, _ = as_kernel(function, a)
    assert asked == 0
    np.testing.assert_array_equal(found, jax.jit(function, compiler_options=QUICK)(a))


def test_xla_grants_the_request():
    assert KERNEL in as_kernel(jnp.sin, numbers(3))[2].partition("ENTRY")[2]


def test_a_kernel_within_a_kernel_is_part_of_it():
    check_kernel(lambda a: 2 * call_as_kernel(jax.jit(jnp.sin), a), numbers(3))


def test_an_untested_release_gets_no_hint(monkeypatch):
    monkeypatch.setattr(jaxlib, "__version__", "0.99.0")
    assert KERNEL not in lower(jnp.sin, numbers(3)).as_text()


def test_kernels_can_be_turned_off(monkeypatch):
    monkeypatch.setenv("JAXVM_NO_KERNELS", "1")
    assert as_kernel(jnp.sin, numbers(3))[1] == 0
