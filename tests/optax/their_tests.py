"""Run optax's own tests of `optax.lbfgs`, where they are installed, against `jaxvm.optax.lbfgs`.

python -m tests.optax.their_tests [pytest's options]

Four of those in optax 0.2.9 fail, all of which compare the iterates of a fixed step with a plain
implementation. One differs because we learn a diagonal, two because we leave out pairs without
positive curvature, and in one both diverge. The tests import scikit-learn, and two more need it to
be older than 1.10, whatever the optimizer.
"""

import importlib.util
import inspect
import os
import sys

import pytest

import jaxvm


class Redirection:
    """A plugin that keeps the tests which call `optax.lbfgs`, and gives them ours instead."""

    def pytest_collection_modifyitems(self, items):
        sources = map(inspect.getsource, (item.function for item in items))
        items[:] = [item for item, text in zip(items, sources, strict=True) if ".lbfgs(" in text]

    @pytest.fixture(autouse=True)
    def redirect(self, request, monkeypatch):
        monkeypatch.setattr(request.module.alias, "lbfgs", jaxvm.optax.lbfgs)


def main(options):
    tests = importlib.util.find_spec("optax._src.lbfgs_test").origin
    apart = ["-c", os.devnull, "--noconftest", "-p", "no:cacheprovider"]
    return pytest.main([tests, *apart, "-q", "-rf", "--tb=no", *options], plugins=[Redirection()])


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
