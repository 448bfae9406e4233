"""The shape of the package."""

import ast
import graphlib
from pathlib import Path

ROOT = Path(__file__).parents[2]
LAYERS = [
    "_core",
    "_tracing",
    "_linalg _methods _line_search _bounds",
    "_check _sparse",
    "_objectives",
    "_solver",
    "_implicit",
    "_descent",
    "_least_squares",
    "_constrained",
    "_sqp _interior _augmented _equations",
    "_runtime",
    "_inputs",
    "_api",
    "_adapters",
]


def imported(file):
    """The paths from jaxqn down of all that the file imports, even only for type checking."""
    nodes = [n for n in ast.walk(ast.parse(file.read_text())) if isinstance(n, ast.ImportFrom)]
    paths = (f"{node.module}.{alias.name}".split(".") for node in nodes for alias in node.names)
    return [path[1:] for path in paths if path[0] == "jaxqn"]


def test_imports_point_down():
    layers = {folder: k for k, layer in enumerate(LAYERS) for folder in layer.split()}
    assert set(layers) == {folder.name for folder in ROOT.glob("jaxqn/_[a-z]*/")}
    for folder, layer in layers.items():
        for file in (ROOT / "jaxqn" / folder).glob("*.py"):
            for other, *_ in imported(file):
                assert other == folder or layers[other] < layer, (file, other)


def test_no_files_import_each_other_in_a_circle():
    files = [*ROOT.glob("jaxqn/_*/[a-z]*.py")]
    graph = {(f.parent.name, f.stem): {tuple(path[:2]) for path in imported(f)} for f in files}
    assert ("_solver", "state") in graph["_solver", "loop"]
    graphlib.TopologicalSorter(graph).prepare()  # raises at a circle


def test_the_loops_and_the_api_know_no_algorithm():
    algorithms = {"_descent", "_least_squares", "_constrained", "_sqp", "_augmented", "_equations"}
    for folder in ("_solver", "_runtime", "_api"):
        for file in (ROOT / "jaxqn" / folder).glob("*.py"):
            assert not algorithms & {path[0] for path in imported(file)}, file


def test_each_folder_has_its_tests():
    for folder in ROOT.glob("jaxqn/*/__init__.py"):
        assert any(ROOT.glob(f"tests/{folder.parent.name.lstrip('_')}/test_*.py")), folder.parent
