"""The shape of the package."""

import ast
import graphlib
from pathlib import Path

ROOT = Path(__file__).parents[2]


def test_imports_point_down():
    layers = {
        "_core": 0,
        "_methods": 1,
        "_line_search": 1,
        "_bounds": 1,
        "_hessian": 1,
        "_check": 2,
        "_solver": 3,
        "_descent": 4,
        "_least_squares": 4,
        "_constrained": 5,
        "_equations": 5,
        "_implicit": 6,
        "_runtime": 6,
        "_inputs": 7,
        "_api": 8,
        "_adapters": 9,
    }
    assert set(layers) == {folder.name for folder in ROOT.glob("jaxqn/_[a-z]*/")}
    for folder, layer in layers.items():
        for file in (ROOT / "jaxqn" / folder).glob("*.py"):
            for node in ast.walk(ast.parse(file.read_text())):
                if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxqn."):
                    other = node.module.split(".")[1]
                    assert other == folder or layers[other] < layer, (file.name, node.module)


def test_the_drivers_files_import_each_other_in_no_circle():
    imports = {}
    for file in ROOT.glob("jaxqn/_solver/*.py"):
        nodes = [n for n in ast.walk(ast.parse(file.read_text())) if isinstance(n, ast.ImportFrom)]
        names = {f"{node.module}.{alias.name}" for node in nodes for alias in node.names}
        imports[file.stem] = {name.split(".")[2] for name in names if "jaxqn._solver." in name}
    assert "state" in imports["driver"]
    graphlib.TopologicalSorter(imports).prepare()  # raises at a circle


def test_each_folder_has_its_tests():
    for folder in ROOT.glob("jaxqn/*/__init__.py"):
        assert any(ROOT.glob(f"tests/{folder.parent.name.lstrip('_')}/test_*.py")), folder.parent
