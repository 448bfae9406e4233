"""Finding the pattern of a constrained problem, if an interior-point method would suit it."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from jaxqn._inputs import method_choice
from jaxqn._inputs.constraints import Joined, joined
from jaxqn._inputs.pattern import MOST_VARIABLES, Problem
from jaxqn._sparse import Lagrangian, Structure
from jaxqn._tracing import sparsity
from jaxqn._tracing.dependence import Dependence, distinct_rows

# With fewer variables SQP's dense steps are cheap, and it needs no second derivatives.
_FEWEST = 50

# A dense Hessian is stored up to this many variables. Above that its products cost less.
_STORED = 250

# Up to so many entries a Jacobian is factored, however many colours it has.
_DENSE = 250_000

# The entries of a Hessian that may be listed, for each variable, before its colours are counted.
_PER_VARIABLE = 200


def of(problem: Problem, constraints: list) -> Lagrangian | None:
    choices = problem.options.choices
    declared = [getattr(each, "sparsity", None) for each in constraints]
    if not choices.interior:
        other = choices.method or choices.line_search or any(given is False for given in declared)
        if other or not _FEWEST <= problem.size <= MOST_VARIABLES or problem.is_sharded:
            return None
    both = joined(problem.fun, constraints)
    assert isinstance(both, Joined)
    rows = problem._replace(fun=both.rows, of_rows=True)
    parts = [rows._replace(fun=Joined(both.fun, [each]).rows) for each in both.constraints]
    given: list = [p is not None and p is not False and rows.read(p) for p in declared]
    try:
        sizes = [jax.eval_shape(part.residuals, problem.x, problem.x0).size for part in parts]
    except Exception:  # the solve explains any fault, or takes differences
        return None
    n, m = problem.x.size, sum(sizes)
    for k, (pattern, size) in enumerate(zip(given, sizes, strict=True)):
        if pattern is not False and pattern.shape[0] != size:
            raise ValueError(
                f"The sparsity of constraint {k} has {pattern.shape[0]} rows, but its function "
                f"returns {size} values."
            )
    found = [
        _pattern(part.residuals, problem, size) if pattern is False else _listed(pattern)
        for part, pattern, size in zip(parts, given, sizes, strict=True)
    ]
    A = rows.structure(*_stacked(found))
    small, entries = method_choice.suits_sqp(n, m), sum(part.nonzeros for part in found)
    if not (choices.interior or A.is_sparse) and (small or entries > _DENSE or m * n > 20 * _DENSE):
        return None
    W = _hessian(problem, parts, given, sizes)
    if not choices.interior and small and not (W and W.is_sparse):
        return None
    A = A if A.is_sparse else rows.structure(*_stacked(found), wide=True)  # a sum takes n colours
    lagrangian = Lagrangian.of(A, W if W and (W.is_sparse or n <= _STORED) else None)
    return lagrangian if choices.interior or lagrangian.is_affordable else None


def _hessian(problem: Problem, parts: list[Problem], given: list, sizes: list) -> Structure | None:
    """A declared row may couple all of its variables."""
    n = problem.x.size
    limit = max(_PER_VARIABLE * n, _STORED**2)
    W = scipy.sparse.csr_array((n, n), dtype=bool)
    patterns: list = [False, *given]  # with that of f
    for part, pattern, size in zip([problem, *parts], patterns, [0, *sizes], strict=True):
        if pattern is False:
            found = _pattern(_pull(part, size) if size else problem.gradient, problem, n)
            if found.nonzeros > limit:
                return None
            W = W + found.sets[found.ids]
        elif np.sum(np.diff(pattern.indptr).astype(float) ** 2) > 10 * limit:
            return None
        else:
            W = W + pattern.T @ pattern
    return Structure.of(*distinct_rows(csr_array(W.multiply(W.T))), has_reverse=True, square=True)


def _pull(rows: Problem, size: int) -> Callable:
    """Aᵀλ, for multipliers that are not known, and do not depend on x."""

    def pull(x: jax.Array, x0: Any) -> jax.Array:
        c, pull = jax.vjp(lambda x: rows.residuals(x, x0), x)
        return pull(jnp.full(size, jax.lax.stop_gradient(x[0]), c.dtype))[0]

    return pull


def _pattern(function: Callable, problem: Problem, size: int) -> Dependence:
    """That of its Jacobian, which is dense if it cannot be read."""
    with contextlib.suppress(Exception):
        found = sparsity.of_jacobian(function, problem.x, problem.x0)
        return found._replace(ids=found.ids.ravel())
    return Dependence(csr_array(np.ones((1, problem.x.size), bool)), np.zeros(size, np.int32))


def _listed(pattern: csr_array) -> Dependence:
    return Dependence(*distinct_rows(pattern))


def _stacked(parts: list[Dependence]) -> tuple[csr_array, np.ndarray]:
    starts = np.cumsum([0] + [part.sets.shape[0] for part in parts])
    sets, ids = distinct_rows(scipy.sparse.vstack([part.sets for part in parts], format="csr"))
    return sets, ids[np.concatenate([p.ids + at for p, at in zip(parts, starts, strict=False)])]
