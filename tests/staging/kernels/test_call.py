"""The plain way round the primitives gives the same answers."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

from tests.staging.kernels import solves


@pytest.mark.exhaustive
def test_the_answers_are_the_same_without_the_primitives_that_the_manual_names():
    switches = "JAXVM_NO_PRIMITIVE", "JAX_ENABLE_X64", "JAX_DISABLE_MOST_OPTIMIZATIONS"
    run = subprocess.run(
        [sys.executable, "-m", solves.__name__],
        cwd=Path(__file__).parents[3],
        env=os.environ | dict.fromkeys(switches, "1"),
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stderr
    plain, defined = json.loads(run.stdout)
    assert not defined
    np.testing.assert_allclose(plain, solves.answers(), rtol=1e-7, equal_nan=False)
    page = (Path(__file__).parents[3] / "docs/speed.md").read_text()
    assert sorted(re.findall(r"^\| `(jaxvm_\w+)`", page, re.MULTILINE)) == solves.own_primitives()


@pytest.mark.exhaustive
def test_none_is_defined_at_import():
    program = f"from {solves.__name__} import *; import jaxvm.scipy; assert not own_primitives()"
    subprocess.run([sys.executable, "-c", program], cwd=Path(__file__).parents[3], check=True)


@pytest.mark.exhaustive
def test_a_missing_hessian_is_still_refused(monkeypatch):
    monkeypatch.setenv("JAXVM_NO_PRIMITIVE", "1")
    with pytest.raises(TypeError, match="needs the second derivatives of fun"):
        jax.grad(lambda y: solves.without_hessian(y).x)(3.0)
    with pytest.raises(TypeError, match="forward-mode"):
        jax.jacfwd(lambda y: solves.without_hessian(y).x)(3.0)
