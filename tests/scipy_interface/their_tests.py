"""Run SciPy's own `TestCurveFit` and `TestSLSQP`, where they are installed, against `jaxvm.scipy`.

python -m tests.scipy_interface.their_tests [pytest's options]
"""

import importlib.util
import os
import sys

import pytest
import scipy.optimize

import jaxvm.scipy

CLASSES = {"test_minpack": "TestCurveFit", "test_slsqp": "TestSLSQP"}
# These may fail, because they ask for SciPy's last digits.
DIFFERENCES = {
    "test_gh4555b": "It wants a stored pcov to 2e-7. Ours is 2e-6 away: that fit stopped sooner.",
    "test_nested_minimization": "It wants a minimum at exactly zero, and we give 9e-16.",
}


class Redirection:
    """A plugin that sends every solve of those tests to us, and fails a test that makes none."""

    def pytest_collection_modifyitems(self, items):
        for item in items:
            if reason := DIFFERENCES.get(item.name):
                item.add_marker(pytest.mark.xfail(raises=AssertionError, reason=reason))

    @pytest.fixture(autouse=True)
    def redirect(self, request, monkeypatch):
        calls = []

        def counted(function, **fixed):
            def call(*args, **kwargs):
                calls.append(function)
                return function(*args, **kwargs, **fixed)

            return call

        for name in jaxvm.scipy.__all__:
            for module in request.module, scipy.optimize:
                monkeypatch.setattr(module, name, counted(getattr(jaxvm.scipy, name)), False)
        # `fmin_slsqp` only rearranges its arguments for this function.
        slsqp = counted(jaxvm.scipy.minimize, method="SLSQP")
        monkeypatch.setitem(scipy.optimize.fmin_slsqp.__globals__, "_minimize_slsqp", slsqp)
        yield
        assert calls, "The test did not reach jaxvm."


def main(options):
    tests = [
        f"{importlib.util.find_spec(f'scipy.optimize.tests.{module}').origin}::{name}"
        for module, name in CLASSES.items()
    ]
    # Neither our settings for pytest apply, nor SciPy's, which need its developers' plugins.
    apart = ["-c", os.devnull, "--noconftest", "-p", "no:cacheprovider"]
    quiet = ["-q", "-rxf", "-W", "ignore::pytest.PytestUnknownMarkWarning"]
    return pytest.main([*tests, *apart, *quiet, *options], plugins=[Redirection()])


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
