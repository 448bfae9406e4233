"""Reading `sparsity` and `jac`, and finding the pattern where there is neither."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

from jaxqn._core.layout import PyTree
from jaxqn._inputs import lagrangian
from jaxqn._inputs.options import Options
from jaxqn._inputs.pattern import MOST_VARIABLES, Problem
from jaxqn._sparse import Structure
from jaxqn._tracing import sparsity
from jaxqn._tracing.dependence import distinct_rows

# With fewer variables, or fewer operations m·n² in a dense step, that takes about a millisecond.
_FEWEST, _CHEAP = 65, 10**7


def with_structure(
    options: Options,
    fun: Callable,
    args: Any,
    x0: PyTree,
    constraints: Any = (),
    given: Any = None,
    jac: Any = None,
) -> Options:
    """With what is of use to know of J or of the KKT matrix. x0's leaves need only a type."""
    choices, declared = options.choices, given is not None and given is not False
    if not (jac is None or callable(jac)):
        raise TypeError(f"jac must be None or a function like jax.jacfwd(fun), not {jac!r:.60}.")
    if declared and jac:
        raise ValueError("Give either jac or sparsity. With a pattern, J costs a product a colour.")
    problem, kkt = Problem(options, fun, args, x0), None
    if choices.constrained and given is not False:
        kkt = lagrangian.of(problem, constraints)
    newton, structure = choices.equations and choices.equations.dense, None
    usable = choices.returns.kind != "value" and newton is not False
    if usable and not (choices.method or choices.constrained or choices.l1):
        if declared:
            structure = problem.structure(*distinct_rows(problem.read(given)))
        elif given is None and not (jac or newton):
            structure = _found(problem)
    returns = choices.returns._replace(structure=structure, lagrangian=kkt, has_jac=jac is not None)
    return dataclasses.replace(options, choices=dataclasses.replace(choices, returns=returns))


def _found(of: Problem) -> Structure | None:
    if not _FEWEST <= of.size <= MOST_VARIABLES or of.is_sharded:
        return None
    # The solve explains any fault of the function, and needs no pattern.
    with contextlib.suppress(Exception):
        sets, ids = read = sparsity.of_jacobian(of.residuals, x := of.x, of.x0)
        if read.nonzeros and x.size >= _FEWEST and ids.size * x.size**2 > _CHEAP:
            return found if (found := of.structure(sets, ids)).is_worthwhile else None
    return None
