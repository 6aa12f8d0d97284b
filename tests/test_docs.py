"""Every example in the README, the manual and the docstrings runs, as it would for a user."""

import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import jax
import pytest

import jaxvm

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MODULES = [module.name for module in pkgutil.walk_packages(jaxvm.__path__, "jaxvm.")]


def examples_in(page):
    """The code of each example, and the block of `output` that follows it, if there is one."""
    pattern = r"^```python\n(.*?)^```\n(?:\n```output\n(.*?)^```)?"
    return re.findall(pattern, page.read_text(), re.DOTALL | re.MULTILINE)


def doctests_in(name):
    found = doctest.DocTestFinder().find(importlib.import_module(name))
    return [test for test in found if test.examples]


@pytest.fixture(autouse=True)
def default_configuration():
    """JAX's own defaults. They are set globally, so that a page may turn on float64."""
    jax.config.update("jax_enable_x64", False)
    with jax.numpy_dtype_promotion("standard"):
        yield
    jax.config.update("jax_enable_x64", True)


@pytest.mark.exhaustive(after=1)
@pytest.mark.parametrize("page", [*filter(examples_in, PAGES)], ids=lambda page: page.name)
def test_the_examples_of_a_page_run(page, capsys, request):
    namespace = {"__name__": "example"}
    for number, (example, output) in enumerate(examples_in(page), 1):
        if "import nnx" in example:
            request.getfixturevalue("nnx")
        exec(compile(example, f"{page.name}, example {number}", "exec"), namespace)
        printed = capsys.readouterr().out
        if output:
            assert printed.split() == output.split()
    assert "jaxvm" in namespace


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "test", [test for name in MODULES for test in doctests_in(name)], ids=lambda test: test.name
)
def test_a_docstring_prints_what_it_shows(test):
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    assert not runner.run(test).failed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_manual_lists_every_public_name_and_status():
    api, statuses = ((ROOT / "docs" / name).read_text() for name in ("api.md", "status.md"))
    assert [name for name in jaxvm.__all__ if not re.search(rf"`{name}\b", api)] == []
    for status in jaxvm.Status:
        assert f"| {status.value} | `{status.name}` |".replace("-", "−") in statuses
