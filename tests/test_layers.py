"""The package's structure: imports point one way, and it leaves JAX as it found it."""

import ast
import graphlib
import re
import subprocess
import sys
from pathlib import Path

import pytest

import jaxvm
from jaxvm.machine.method import Method
from jaxvm.machine.state import MethodState

PACKAGE = Path(jaxvm.__file__).parent
MODULES = {
    path.relative_to(PACKAGE).with_suffix("").parts: ast.parse(path.read_text())
    for path in PACKAGE.rglob("*.py")
}

# Within each folder, the folders that it holds. One may import only from those in earlier rows.
ORDER = {
    (): "staging space objective machine safeguards methods diagnostics derivatives drivers "
    "fitting optax scipy",
    ("methods",): "lbfgs,dense,least_squares constrained",
    ("fitting",): "curves costs errors display",
}


def imports(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (tuple(alias.name.split(".")) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ((*node.module.split("."), alias.name) for alias in node.names)


def own_imports(module):
    """The modules of the package that one imports, even if only for their types."""
    names = [parts[1:] for parts in imports(MODULES[module]) if parts[0] == "jaxvm"]
    return {name for parts in names for name in (parts, parts[:-1]) if name in MODULES}


@pytest.mark.parametrize("parent", ORDER, ids="/".join)
def test_imports_point_one_way(parent):
    rows = enumerate(ORDER[parent].split())
    heights = {(*parent, name): height for height, row in rows for name in row.split(",")}
    depth = len(parent) + 1
    folders = {module[:depth] for module in MODULES if module[:-1][: depth - 1] == parent}
    assert heights.keys() == {each for each in folders if each not in MODULES}
    for module in MODULES:
        if (own := module[:depth]) in heights:
            for used in {each[:depth] for each in own_imports(module)} & heights.keys() - {own}:
                assert heights[used] < heights[own], (module, used)


def test_only_solvers_and_the_augmented_lagrangian_among_methods_know_of_the_safeguards():
    for module in MODULES:
        if module[0] == "methods" and any(each[0] == "safeguards" for each in own_imports(module)):
            assert module[-1] in ("solver", "augmented"), module


def declared(node):
    """The annotations of a function, or of a class's fields and public methods."""
    match node:
        case ast.ClassDef(body=body):
            public = [each for each in body if not getattr(each, "name", "").startswith("_")]
            return [text for each in public for text in declared(each)]
        case ast.FunctionDef(args=arguments, returns=returns):
            return [ast.unparse(arguments), ast.unparse(returns)]
        case ast.AnnAssign(annotation=annotation):
            return [ast.unparse(annotation)]
    return []


def test_only_a_region_tells_another_folder_where_the_variables_may_go():
    shared = {
        parts[1:]
        for module, tree in MODULES.items()
        for parts in imports(tree)
        if parts[0] == "jaxvm" and parts[1:2] not in (module[:1], ("space",))
    }
    takers = {
        node.name
        for module, tree in MODULES.items()
        for node in tree.body
        if (*module, getattr(node, "name", None)) in shared
        and re.search(r"\b(Box|Plane|Projector)\b", " ".join(declared(node)))
    }
    assert takers == {"Setup", "State"}  # Saved states are keyed by their field `box`.


def test_drivers_ask_of_a_method_only_what_its_interface_declares():
    hooks = {*dir(Method), *Method.__dataclass_fields__}
    classes = {
        node.name
        for module, tree in MODULES.items()
        for node in tree.body
        if module[0] == "methods" and isinstance(node, ast.ClassDef)
    }
    drivers = (tree for module, tree in MODULES.items() if module[0] in ("drivers", "diagnostics"))
    for node in (node for tree in drivers for node in ast.walk(tree)):
        match node:
            case ast.Attribute(owner, name) if ast.unparse(owner).endswith("state.method"):
                assert name in dir(MethodState), ast.unparse(node)
            case ast.Attribute(owner, name) if ast.unparse(owner).endswith("method"):
                assert name in hooks, ast.unparse(node)
            case ast.Call(ast.Attribute(owner, "replace"), _, changes):
                if ast.unparse(owner).endswith("method"):
                    assert {each.arg for each in changes} <= hooks, ast.unparse(node)
            case ast.Call(ast.Name("isinstance"), [_, ast.Name(kind)]):
                assert kind not in classes - {"Solver"}, ast.unparse(node)


def test_the_manual_draws_the_same_order():
    page = (Path(__file__).parents[1] / "docs/architecture.md").read_text()
    assert re.findall(r"^[├└]─ (\w+)/", page, re.MULTILINE)[::-1] == ORDER[()].split()


def test_no_modules_import_each_other():
    graph = {module: own_imports(module) for module in MODULES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)


def private_names(tree):
    """The underscore names that a module defines, and those that it reads from something else."""
    defined, used = set(), set()
    for node in ast.walk(tree):
        match node:
            case ast.FunctionDef(name) | ast.ClassDef(name) | ast.Name(name, ast.Store()):
                defined.add(name)
            case ast.Attribute(_, name, context):
                (defined if isinstance(context, ast.Store) else used).add(name)
            case ast.alias(name):
                used.add(name)
    return defined, {name for name in used if re.fullmatch(r"_[a-zA-Z]\w*", name)}


def test_no_underscore_name_leaves_its_folder():
    names = {module: private_names(tree) for module, tree in MODULES.items()}
    for module, (_, used) in names.items():
        own = ({other[-1], *names[other][0]} for other in names if other[:-1] == module[:-1])
        assert not used - {"_replace", "_make"}.union(*own), module  # Those are a named tuple's.


def test_no_private_module_is_imported():
    for module, tree in MODULES.items():
        for package, *parts in imports(tree):
            assert package == "jaxvm" or not any(part.startswith("_") for part in parts), module


def test_importing_starts_no_backend_and_changes_no_setting():
    # The number of devices can be set only before a backend has started.
    program = (
        "import jax, optax; before = dict(jax.config.values); import jaxvm;"
        "jaxvm.LBFGS(gtol=1e-3), jaxvm.Davidon();"
        "assert all(jax.config.values[name] == before[name] for name in before);"
        "jax.config.update('jax_num_cpu_devices', 3); print(len(jax.devices('cpu')))"
    )
    run = subprocess.run(
        [sys.executable, "-c", program], cwd=PACKAGE.parent, capture_output=True, text=True
    )
    assert run.stdout.strip() == "3", run.stderr
