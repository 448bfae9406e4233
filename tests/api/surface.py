"""The public surface. At a release: `python -m tests.api.surface > tests/api/released.json`."""

import dataclasses
import functools
import inspect
import json

import jaxqn

# The manual calls their other fields the solver's own.
STATE_FIELDS = "x fun grad aux status done nit nfev nskip nrestart"


def find(path):
    return functools.reduce(getattr, path.split("."), jaxqn)


def parameters(function):
    found = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in found]


def members(cls):
    fields = [f.name for f in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    own = [name for base in cls.__mro__ if "jaxqn" in base.__module__ for name in vars(base)]
    return sorted({name for name in fields + own if not name.startswith("_")})


def surface():
    paths = [name for name in jaxqn.__all__ if not inspect.ismodule(find(name))]
    paths += [f"{m}.{name}" for m in ("compat", "problems") for name in find(m).__all__]
    calls, attributes = {}, {}
    for path in paths:
        if inspect.isclass(thing := find(path)):
            attributes[path] = STATE_FIELDS.split() if path == "QNState" else members(thing)
        if path not in ("QNState", "Result", "Status"):  # only the library makes these
            calls[path] = parameters(thing)
    for path in ("Method", "Pair", "Result", "MultistartResult"):
        for name in attributes[path]:
            if inspect.isfunction(member := getattr(find(path), name, None)):
                calls[f"{path}.{name}"] = parameters(member)
    return {"calls": calls, "attributes": attributes}


if __name__ == "__main__":
    sections = [
        f'"{title}": {{\n' + ",\n".join(f' "{k}": {json.dumps(v)}' for k, v in rows.items()) + "\n}"
        for title, rows in surface().items()
    ]
    print("{" + ", ".join(sections) + "}")
