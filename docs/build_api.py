"""Writes api.md from the docstrings: `python -m docs.build_api`."""

import inspect
import re
import textwrap
from pathlib import Path

import jaxqn

SECTIONS = {
    "Solving": "minimize least_squares root fixed_point resume init step multistart map "
    "sample_starts Constraint",
    "Fitting": "propagate profile poisson_residuals",
    "Results": "Result MultistartResult QNState Status",
    "Derivatives and optax": "Implicit as_optax scale_by_quasi_newton",
    "Line searches": "Zoom Backtracking",
    "Methods": "BFGS SSBFGS FactoredSSBFGS SSBroyden LBFGS PDSR1 SQNEI SQNEvIv SQNLC PsiSR1 SR1 "
    "MMSR1 MMBFGS FRSCG",
    "Writing a method": "Method DenseMethod Pair",
    "Replacing SciPy and jax.scipy": "compat.scipy_method compat.curve_fit compat.minimize "
    "compat.OptimizeResults",
    "Test problems": "problems.get problems.names problems.Problem",
}
PUBLIC = {*jaxqn.__all__, "map"}
MEMBERS = {
    "Result": "hess_inv hess_inv_product",
    "MultistartResult": "minima",
    "Method": "start update apply direction direction_after usable restart adopt "
    "wants_restart wants_stop",
    "Pair": "phi cubic_factor",
}
MADE_BY_THE_LIBRARY = [*SECTIONS["Results"].split(), "Pair", "OptimizeResults", "Problem"]


def signature(thing):
    if thing.__name__ in MADE_BY_THE_LIBRARY:
        return ""
    found = inspect.signature(thing)
    parameters = [
        p.replace(annotation=p.empty) for p in found.parameters.values() if p.name != "self"
    ]
    return str(found.replace(parameters=parameters, return_annotation=found.empty))


def markdown(docstring):
    """The docstring, with its Args, Attributes and Returns as lists."""

    def as_list(match):
        items = re.split(r"\n(?=\S)", textwrap.dedent(match[2]).strip())
        items = [match[2]] if match[1] == "Returns" else items
        named = lambda item: re.sub(r"^([\w, ]+):", r"`\1`:", " ".join(item.split()))
        return f"{match[1]}:\n\n" + "".join(f"- {named(item)}\n" for item in items)

    return re.sub(
        r"^(Args|Attributes|Returns):\n((?:    .*\n?)+)", as_list, docstring, flags=re.M
    ).strip()


def entry(path, level):
    thing = jaxqn
    for name in path.split("."):
        thing = getattr(thing, name)
    call = textwrap.fill(f"jaxqn.{path}{signature(thing)}", 96, subsequent_indent="    ")
    heading = f"{'#' * level} {path}\n\n" + (f"```\n{call}\n```\n\n" if signature(thing) else "")
    members = "".join(entry(f"{path}.{name}", level + 1) for name in MEMBERS.get(path, "").split())
    return f"{heading}{markdown(inspect.getdoc(thing))}\n\n{members}"


def page():
    listed = {path.split(".")[0] for paths in SECTIONS.values() for path in paths.split()}
    assert listed == PUBLIC, listed ^ PUBLIC
    text = "# API reference\n\nBuilt from the docstrings by `python -m docs.build_api`.\n\n"
    for title, paths in SECTIONS.items():
        text += f"## {title}\n\n" + "".join(entry(path, 3) for path in paths.split())
    return text.rstrip() + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(page())
