"""The user's function as a map between flat vectors, whose pattern is to be read."""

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
from jaxqn._tracing import modes

# With more variables, colouring them takes longer than products with J are likely to.
MOST_VARIABLES = 2**21

_FORM = (
    "sparsity must be None, False, or a SciPy sparse matrix with a row for each residual and a "
    "column for each variable, both in the order of jax.tree.leaves"
)


class Problem(NamedTuple):
    options: Options
    fun: Callable
    args: Any
    x0: PyTree
    of_rows: bool = False  # `fun` gives those of constraints

    @property
    def size(self) -> int:
        return sum(map(np.size, jax.tree.leaves(self.x0)))

    @property
    def is_sharded(self) -> bool:
        return bool(mesh_of((self.x0, self.args, self.fun)))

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
        """As one vector."""
        form = self.form(x0)[0]
        return (form.of_rows if self.of_rows else form).numbers(self._closed(), x)

    def gradient(self, x: jax.Array, x0: PyTree) -> jax.Array:
        return self.form(x0)[0].gradient(self._closed(), x)

    def _closed(self) -> Callable:
        """The numbers in `args` are constants, unless they are traced already."""
        function, numbers = tracing.Call.of(self.fun, self.args)
        numbers = jax.tree.map(jnp.asarray, tracing.with_copies(numbers))
        return lambda tree: function(tree, numbers)

    def structure(self, sets: Any, ids: np.ndarray, wide: bool = False) -> Structure:
        """With its dense rows apart, if there is reverse mode to give them."""
        square = self.options.choices.returns.is_system
        found = Structure.of(sets, ids, has_reverse=True, square=square, wide=wide)
        gradient = jax.grad(lambda x, x0: self.residuals(x, x0).sum())
        if len(found.pattern.dense) and not modes.traces(gradient, self.x, self.x0):
            return Structure.of(sets, ids, has_reverse=False, square=square)
        return found

    def read(self, pattern: Any) -> scipy.sparse.csr_array:
        """The user's, in the columns that move. A stored 0 counts, as in a Jacobian at a point."""
        is_matrix = scipy.sparse.issparse(pattern) or isinstance(pattern, np.ndarray)
        if not is_matrix or pattern.ndim != 2:
            raise TypeError(f"{_FORM}, but is {pattern!r:.60}.")
        entries, moving = scipy.sparse.coo_array(pattern), self.moving
        if entries.shape[1] != moving.size:
            raise ValueError(
                f"{_FORM}. It has {entries.shape[1]} columns for {moving.size} variables."
            )
        rows = scipy.sparse.csr_array((np.ones(entries.nnz, bool), entries.coords), entries.shape)
        if self.options.choices.returns.kind == "fixed_point":
            rows = rows + scipy.sparse.eye_array(*rows.shape, dtype=bool)
        return rows[:, np.resize(np.flatnonzero(moving), self.x.size)]  # twice, if x is split
