"""What the manual shows. At a release: `python -m tests.api.surface > tests/api/released.json`."""

import dataclasses
import functools
import inspect
import json
import re
from pathlib import Path

import jaxqn

ROOT = Path(jaxqn.__file__).parents[1]


def find(path):
    return functools.reduce(getattr, path.split("."), jaxqn)


def parameters(function):
    found = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in found]


def members(cls):
    fields = [f.name for f in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    own = [name for base in cls.__mro__ if "jaxqn" in base.__module__ for name in vars(base)]
    return sorted({name for name in fields + own if not name.startswith("_")})


def examples():
    pages = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    blocks = {p.name: re.findall(r"```python\n(.*?)```", p.read_text(), re.S) for p in pages}
    return {name: found for name, found in blocks.items() if found and name != "api.md"}


def surface():
    page, calls, attributes = (ROOT / "docs/api.md").read_text(), {}, {}
    for path, section in re.findall(r"^### (\S+)\n(.*?)(?=^### |\Z)", page, re.S | re.M):
        if path not in ("QNState", "Result", "Status"):  # only the library makes these
            calls[path] = parameters(find(path))
        for method in re.findall(r"^#### (\S+)", section, re.M):
            calls[method] = parameters(find(method))
        if inspect.isclass(cls := find(path)):
            quoted = re.findall(r"\w+", " ".join(re.findall(r"`[^`]+`|^#### .*", section, re.M)))
            attributes[path] = [name for name in members(cls) if name in quoted or path == "Status"]
    return {"calls": calls, "attributes": attributes, "examples": examples()}


if __name__ == "__main__":
    sections = [
        f'"{title}": {{\n' + ",\n".join(f' "{k}": {json.dumps(v)}' for k, v in rows.items()) + "\n}"
        for title, rows in surface().items()
    ]
    print("{" + ", ".join(sections) + "}")
