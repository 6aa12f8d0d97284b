import json
import zipfile

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvm
from jaxvm.machine import storage
from tests.problems import rosenbrock, rosenbrock_start

SOLVER, START = jaxvm.LBFGS.va35(), rosenbrock_start(4)


def bits(state):
    return [(v.dtype, v.shape, np.asarray(v).tobytes()) for v in jax.tree.leaves(state)]


def proceed(solver, fun, state, count):
    evaluate = jax.jit(jax.value_and_grad(fun))
    for _ in range(count):
        state = solver.tell(state, *evaluate(solver.ask(state)))
    return state


@pytest.fixture
def path(tmp_path):
    jaxvm.save_state(tmp_path / "state", SOLVER.init(START))
    return tmp_path / "state"


def test_a_run_resumes_bit_for_bit_from_any_evaluation(path, dtype):
    x0 = {"half": jnp.ones(2, jnp.bfloat16), "x": rosenbrock_start(2, dtype), "z": 1j, "no": None}

    def fun(p):
        half = jnp.sum((p["half"].astype(dtype) - 0.5) ** 2)
        return rosenbrock(p["x"]) + abs(p["z"] - 0.25) ** 2 + half

    solver = jaxvm.LBFGS()
    straight = stepwise = like = solver.init(x0, bounds=(-2, 0.9))
    for _ in range(12):
        jaxvm.save_state(path, stepwise)
        stepwise = proceed(solver, fun, jaxvm.load_state(str(path), like), 1)
    straight = proceed(solver, fun, straight, 12)
    assert bits(stepwise) == bits(straight) and straight.nfev == 12


def test_a_batch_loads_with_one_state_or_a_batch_as_its_pattern(path):
    batch = jax.vmap(SOLVER.init)(np.stack([START, 2 * START, 3 * START]))
    jaxvm.save_state(path, batch)
    for like in (SOLVER.init(START), batch, jax.eval_shape(SOLVER.init, START)):
        assert bits(jaxvm.load_state(path, like)) == bits(batch)
    with pytest.raises(ValueError, match="batch"):
        jaxvm.load_state(path, jax.tree.map(lambda leaf: leaf[:2], batch))


def test_numpy_reads_the_file_without_pickle(path):
    with np.load(path, allow_pickle=False) as archive:
        assert np.array_equal(archive["trial"], START) and archive["nfev"] == 0
        assert json.loads(archive["header.json"])["version"] == 2


def test_damage_is_an_error_or_harmless(path):
    whole, like = path.read_bytes(), SOLVER.init(START)
    for length in np.linspace(0, len(whole) - 1, 25, dtype=int):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="truncated or corrupt"):
            jaxvm.load_state(path, like)
    noticed = 0
    for place in np.random.default_rng(0).integers(len(whole), size=150):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x11]) + whole[place + 1 :])
        try:
            assert bits(jaxvm.load_state(path, like)) == bits(like)
        except ValueError as error:
            assert "truncated or corrupt" in str(error)
            noticed += 1
    assert noticed > 75


@pytest.mark.parametrize(
    ("like", "text"),
    [
        (lambda: SOLVER.init(np.zeros(6)), r"float64\[4\] where like has x: float64\[6\]"),
        (lambda: SOLVER.init(np.float32(START)), "jax_enable_x64"),
        (lambda: SOLVER.init({"w": START}), r"like has x\['w'\]"),
        (lambda: jaxvm.LBFGS.va35(7).init(START), "memory"),
        (lambda: SOLVER.init(START, bounds=(0, 1)), "like has bounds"),
        (lambda: SOLVER.init(START).replace(solver_name="BFGS"), "like belongs to BFGS"),
    ],
)
def test_a_state_of_another_kind_is_refused(path, like, text):
    with pytest.raises(ValueError, match=text):
        jaxvm.load_state(path, jax.eval_shape(like))


def test_other_files_are_refused(path):
    like = SOLVER.init(START)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("header.json", json.dumps({"format": "jaxvm state", "version": 3}))
    with pytest.raises(ValueError, match=r"format version 3.*Upgrade"):
        jaxvm.load_state(path, like)
    np.savez(path.with_suffix(".npz"), x=START)
    with pytest.raises(ValueError, match="not written by"):
        jaxvm.load_state(path.with_suffix(".npz"), like)
    with pytest.raises(FileNotFoundError):
        jaxvm.load_state(path.with_name("missing"), like)


def test_an_interrupted_save_leaves_the_old_file(path, monkeypatch):
    def fail(file, *_):
        file.write(b"half")
        raise OSError("No space left")

    before = path.read_bytes()
    monkeypatch.setattr(storage, "_write", fail)
    with pytest.raises(OSError, match="No space left"):
        jaxvm.save_state(path, SOLVER.init(2 * START))
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


def test_bad_arguments(path):
    state = SOLVER.init(START)
    with pytest.raises(TypeError, match=r"result\.state"):
        jaxvm.save_state(path, SOLVER.result(state))
    with pytest.raises(TypeError, match="save it outside"):
        jax.jit(lambda state: jaxvm.save_state(path, state))(state)
    with pytest.raises(FileNotFoundError, match="no folder"):
        jaxvm.save_state(path.parent / "missing" / "state", state)
    with pytest.raises(TypeError, match="like must be"):
        jaxvm.load_state(path, SOLVER)


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_a_file_that_is_saved_over_keeps_its_permissions(path, mode):
    path.touch()
    path.chmod(mode)
    jaxvm.save_state(path, jaxvm.LBFGS().init(np.ones(2)))
    assert path.stat().st_mode & 0o777 == mode
