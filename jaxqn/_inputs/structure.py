"""Reading `sparsity` and `jac`, and finding the pattern where there is neither."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxqn._core.layout import PyTree
from jaxqn._core.sharding import mesh_of
from jaxqn._inputs import problem
from jaxqn._inputs.options import Options
from jaxqn._runtime import tracing
from jaxqn._sparse import Structure
from jaxqn._tracing import modes, sparsity
from jaxqn._tracing.dependence import distinct_rows

# With fewer variables, or fewer operations m·n² in a dense step, that takes about a millisecond.
_FEWEST, _CHEAP = 65, 10**7

# With more variables, colouring them takes longer than products with J are likely to.
_MOST = 2**21

_FORM = (
    "sparsity must be None, False, or a SciPy sparse matrix with a row for each residual and a "
    "column for each variable, both in the order of jax.tree.leaves"
)


def with_structure(
    options: Options, fun: Callable, args: Any, x0: PyTree, given: Any = None, jac: Any = None
) -> Options:
    """With what is known of J, if the algorithm can use it. x0's leaves need only a type."""
    choices, declared = options.choices, given is not None and given is not False
    if not (jac is None or callable(jac)):
        raise TypeError(f"jac must be None or a function like jax.jacfwd(fun), not {jac!r:.60}.")
    if declared and jac:
        raise ValueError("Give either jac or sparsity. With a pattern, J costs a product a colour.")
    newton, structure = choices.equations and choices.equations.dense, None
    usable = choices.returns.kind != "value" and newton is not False
    if usable and not (choices.method or choices.constrained or choices.l1):
        if declared:
            structure = _given(given, _Problem(options, fun, args, x0))
        elif given is None and not (jac or newton):
            structure = _found(_Problem(options, fun, args, x0))
    returns = choices.returns._replace(structure=structure, has_jac=jac is not None)
    return dataclasses.replace(options, choices=dataclasses.replace(choices, returns=returns))


class _Problem(NamedTuple):
    options: Options
    fun: Callable
    args: Any
    x0: PyTree

    @property
    def moving(self) -> np.ndarray:
        """Which of x0's real numbers belong to no leaf that is fixed whole."""
        whole = self.options.fixed.whole if self.options.fixed else ()
        sizes = [np.size(a) * (1 + np.iscomplexobj(a)) for a in jax.tree.leaves(self.x0)]
        return np.repeat([i not in whole for i in range(len(sizes))], sizes)

    def form(self, x0: PyTree) -> tuple:
        return problem.form_of(x0, self.options, keep_shape=False)

    @property
    def x(self) -> jax.ShapeDtypeStruct:
        return jax.eval_shape(lambda x0: self.form(x0)[1], self.x0)

    def residuals(self, x: jax.Array, x0: PyTree) -> jax.Array:
        """As one vector. The numbers in `args` are constants, unless they are traced already."""
        function, numbers = tracing.Call.of(self.fun, self.args)
        numbers = jax.tree.map(jnp.asarray, tracing.with_copies(numbers))
        return self.form(x0)[0].numbers(lambda tree: function(tree, numbers), x)

    def structure(self, sets: Any, ids: np.ndarray) -> Structure:
        """With its dense rows apart, if there is reverse mode to give them."""
        square = self.options.choices.returns.is_system
        found = Structure.of(sets, ids, has_reverse=True, square=square)
        gradient = jax.grad(lambda x, x0: self.residuals(x, x0).sum())
        if len(found.pattern.dense) and not modes.traces(gradient, self.x, self.x0):
            return Structure.of(sets, ids, has_reverse=False, square=square)
        return found


def _given(pattern: Any, of: _Problem) -> Structure:
    if not (scipy.sparse.issparse(pattern) or isinstance(pattern, np.ndarray)) or pattern.ndim != 2:
        raise TypeError(f"{_FORM}, but is {pattern!r:.60}.")
    # A stored 0 counts, as in a Jacobian at one point.
    entries, moving = scipy.sparse.coo_array(pattern), of.moving
    if entries.shape[1] != moving.size:
        raise ValueError(f"{_FORM}. It has {entries.shape[1]} columns for {moving.size} variables.")
    rows = scipy.sparse.csr_array((np.ones(entries.nnz, bool), entries.coords), entries.shape)
    if of.options.choices.returns.kind == "fixed_point":
        rows = rows + scipy.sparse.eye_array(*rows.shape, dtype=bool)
    return of.structure(*distinct_rows(rows[:, np.flatnonzero(moving)]))


def _found(of: _Problem) -> Structure | None:
    size = sum(map(np.size, jax.tree.leaves(of.x0)))
    if not _FEWEST <= size <= _MOST or mesh_of((of.x0, of.args, of.fun)):
        return None
    # The solve explains any fault of the function, and needs no pattern.
    with contextlib.suppress(Exception):
        sets, ids = sparsity.of_jacobian(of.residuals, x := of.x, of.x0)
        if x.size >= _FEWEST and ids.size * x.size**2 > _CHEAP:
            return found if (found := of.structure(sets, ids)).is_worthwhile else None
    return None
