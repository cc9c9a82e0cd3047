"""The package's shape: its imports, its names, and the types that it ships."""

import ast
import collections
import graphlib
from pathlib import Path

import follijax as fj

ROOT = Path(fj.__file__).parent
TREES = {
    ".".join(("follijax", *path.relative_to(ROOT).with_suffix("").parts)).removesuffix(
        ".__init__"
    ): ast.parse(path.read_bytes())
    for path in ROOT.rglob("*.py")
}


def test_no_import_cycle_even_within_functions():
    def imports(tree):
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom):
                yield from (
                    name if (name := f"{node.module}.{a.name}") in TREES else node.module
                    for a in node.names
                )

    graph = {module: set(imports(tree)) & set(TREES) for module, tree in TREES.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(TREES)


def test_no_name_of_a_type_means_two_things():
    homes = collections.defaultdict(list)
    for module, tree in TREES.items():
        for node in tree.body:
            target = (
                node.targets[0] if isinstance(node, ast.Assign) else getattr(node, "target", None)
            )
            name = node.name if isinstance(node, ast.ClassDef) else getattr(target, "id", "")
            name = name.lstrip("_")
            is_variable = "TypeVar" in ast.dump(node)[:200]
            if name[:1].isupper() and not name.isupper() and not is_variable:
                homes[name].append(module)
    assert {name: modules for name, modules in homes.items() if len(modules) > 1} == {}


def test_the_released_tuples_keep_their_fields():
    assert fj.Measurement._fields == ("day", "follicle", "value", "below_limit", "ovulated")
    assert fj.State._fields == ("log_x", "log_s_bar") and tuple(
        fj.State(1, 2)._replace(log_x=3)
    ) == (3, 2)


def test_no_line_of_the_package_is_over_100_columns():
    too_long = [
        f"{path.relative_to(ROOT)}:{number}"
        for path in ROOT.rglob("*.py")
        for number, line in enumerate(path.read_text(encoding="utf-8").splitlines(), 1)
        if len(line) > 100
    ]
    assert too_long == []
