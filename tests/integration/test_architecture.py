"""The shape of the package."""

import ast
from pathlib import Path

ROOT = Path(__file__).parents[2]


def test_imports_point_down():
    layers = {
        "_core": 0,
        "_methods": 1,
        "_line_search": 1,
        "_bounds": 1,
        "_hessian": 1,
        "_check": 1.5,
        "_solver": 2,
        "_descent": 3,
        "_least_squares": 3,
        "_implicit": 4,
        "_runtime": 4,
        "_inputs": 5,
        "_api": 6,
        "_adapters": 7,
    }
    assert set(layers) == {folder.name for folder in ROOT.glob("jaxqn/_[a-z]*/")}
    for folder, layer in layers.items():
        for file in (ROOT / "jaxqn" / folder).glob("*.py"):
            for node in ast.walk(ast.parse(file.read_text())):
                if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxqn."):
                    other = node.module.split(".")[1]
                    assert other == folder or layers[other] < layer, (file.name, node.module)


def test_each_folder_has_its_tests():
    for folder in ROOT.glob("jaxqn/*/__init__.py"):
        assert any(ROOT.glob(f"tests/{folder.parent.name.lstrip('_')}/test_*.py")), folder.parent
