"""SciPy's own tests pass, but for the differences that `their_tests` explains."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.scipy_interface import their_tests

ROOT = Path(__file__).parents[2]


@pytest.mark.exhaustive
def test_scipys_own_tests_pass():
    run = subprocess.run(
        [sys.executable, "-m", their_tests.__name__],
        cwd=ROOT,
        env=os.environ | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"},
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stdout
    passed = int(re.search(r"(\d+) passed", run.stdout)[1])
    assert passed >= 0.85 * (passed + len(their_tests.DIFFERENCES))
