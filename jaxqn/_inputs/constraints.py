"""Reading the user's constraints, which travel with `fun` as one function."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxqn._core import static
from jaxqn._core.engine import xp
from jaxqn._core.layout import PyTree
from jaxqn._inputs.prefix import per_leaf
from jaxqn._inputs.variables import as_floats

_KINDS = (
    "a jaxqn.Constraint(fun, lower, upper), or SciPy's dict, LinearConstraint or "
    "NonlinearConstraint"
)
_KEYS = "type", "fun", "jac", "args"


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False)
class Constraint:
    """lower ≤ fun(x, *args) ≤ upper, or fun(x, *args) = equals. Pass it in `constraints=`.

        >>> budget = jaxqn.Constraint(jnp.sum, equals=1.0)
        >>> result = jaxqn.minimize(lambda x: x @ x, jnp.zeros(2), constraints=budget)
        >>> print(result.x.round(3), result.multipliers[0].round(3))
        [0.5 0.5] 1.0

    Args:
        fun: It takes the `args` of the solve, and returns any pytree of real arrays.
        lower, upper, equals: Each a scalar or a pytree like what `fun` returns. None or inf is
            open. They may be traced, batched and differentiated.
        sparsity: The pattern of its Jacobian, as for `least_squares`. None finds it from the traced
            function. False keeps "auto" from the interior-point method, which would use it.
    """

    fun: Callable[..., PyTree]
    lower: Any = None
    upper: Any = None
    _: dataclasses.KW_ONLY
    equals: Any = None
    sparsity: Any = None

    def __post_init__(self) -> None:
        if not callable(self.fun):
            raise TypeError(
                f"A Constraint begins with a function of x, but got {type(self.fun).__name__}. "
                "For a matrix A, write Constraint(lambda x: A @ x, lower, upper)."
            )
        if (self.lower is None and self.upper is None) == (self.equals is None):
            raise ValueError("Give a Constraint either lower and/or upper, or else equals.")
        check_limits(*self.limits)

    @property
    def limits(self) -> tuple[Any, Any]:
        return (self.lower, self.upper) if self.equals is None else (self.equals, self.equals)

    def tree_flatten(self) -> tuple[tuple, Any]:
        fun = static.hide(as_pytree(self.fun), static.is_number)
        return (fun, self.lower, self.upper, self.equals), static.Static.of(self.sparsity)

    @classmethod
    def tree_unflatten(cls, sparsity: Any, children: tuple) -> "Constraint":
        constraint = object.__new__(cls)  # JAX may put anything in the place of a leaf
        values = static.reveal(children[0]), *children[1:], sparsity.value
        names = (field.name for field in dataclasses.fields(cls))
        vars(constraint).update(zip(names, values, strict=True))
        return constraint


def check_limits(lower: Any, upper: Any) -> None:
    """As far as they are known. The others are checked against fun, or give a status."""

    def check(low: Any, high: Any) -> None:
        try:
            low, high = (np.asarray(a).astype(float, casting="same_kind") for a in (low, high))
            low, high = np.broadcast_arrays(low, high)
        except (TypeError, ValueError):
            return
        if not np.all(valid := (low <= high) & (low < np.inf) & (high > -np.inf)):
            i = np.argmin(valid)
            raise ValueError(
                f"A constraint needs lower ≤ upper, with no NaN, but has {low.flat[i]} and "
                f"{high.flat[i]}. Correct its limits."
            )

    lower, upper = -np.inf if lower is None else lower, np.inf if upper is None else upper
    check(lower, upper)
    if len({jax.tree.structure(lower), jax.tree.structure(upper)}) == 1:
        jax.tree.map(check, lower, upper)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Joined:
    """x, args ↦ (what fun returns, (c, lower, upper)). Each is a list, by constraint."""

    fun: Any
    constraints: list[Constraint]

    def __call__(self, x: PyTree, *args: Any) -> tuple[Any, tuple]:
        return self.fun(x, *args), self.rows(x, *args)

    @property
    def rows(self) -> Callable:
        return Partial(_rows, self.constraints)

    @property
    def __self__(self) -> Any:
        """What a compiled solve may live as long as, like the object of a method."""
        is_method = isinstance(self.fun, Partial) and self.fun.func is _method
        return self.fun.args[1] if is_method else self.fun


def _rows(constraints: list[Constraint], x: PyTree, *args: Any) -> tuple:
    parts = [as_rows(k, each, _values(k, each, x, args)) for k, each in enumerate(constraints)]
    return tuple(map(list, zip(*parts, strict=True)))


class NoRows(NamedTuple):
    """What an empty constraint returned, and a row with no limits, since the solvers need one."""

    own: PyTree
    stand_in: Any


def joined(fun: Callable, constraints: Any) -> Callable:
    """`fun` itself if there are none."""
    found = [_read(k, each) for k, each in enumerate(listed(constraints))]
    return Joined(as_pytree(fun), found) if found else fun


def listed(constraints: Any) -> list:
    """It uses up a generator, so a call begins with it."""
    if constraints is None:
        return []
    several = isinstance(constraints, Iterable) and not isinstance(constraints, Mapping | str)
    return list(constraints) if several else [constraints]


def as_pytree(fun: Callable) -> Callable:
    return Partial(_method, fun.__func__, fun.__self__) if inspect.ismethod(fun) else fun


def _method(function: Callable, *arguments: Any) -> Any:
    return function(*arguments)


def scipy_limits(k: int, given: Any) -> tuple[Any, Any]:
    if isinstance(given, Mapping) and callable(given.get("fun")):
        if (kind := str(given.get("type")).lower()) not in ("eq", "ineq"):
            raise ValueError(f'The "type" of constraint {k} must be "eq" or "ineq", not {kind!r}.')
        if unknown := [key for key in given if key not in _KEYS]:
            raise ValueError(
                f"Constraint {k} has the key {unknown[0]!r}, which would have no effect. A dict "
                f"takes only {', '.join(_KEYS)}. For limits, use a NonlinearConstraint."
            )
        return 0.0, 0.0 if kind == "eq" else np.inf
    if hasattr(given, "lb") and (hasattr(given, "A") or hasattr(given, "fun")):
        if np.any(getattr(given, "keep_feasible", False)):
            raise ValueError(
                f"Constraint {k} has keep_feasible=True, but only bounds hold at every evaluation. "
                "Leave it out, and let the function return NaN where it is not defined."
            )
        return np.squeeze(given.lb) * 1.0, np.squeeze(given.ub) * 1.0
    raise TypeError(f"Constraint {k} must be {_KINDS}, but is {given!r:.60}.")


def _read(k: int, given: Any) -> Constraint:
    """SciPy's constraints do not take the `args` of the solve."""
    if isinstance(given, Constraint):
        return given if given.sparsity is None else dataclasses.replace(given, sparsity=None)
    limits = scipy_limits(k, given)
    if isinstance(given, Mapping) or hasattr(given, "fun"):
        entries = given if isinstance(given, Mapping) else {"fun": given.fun}
        fun, args = as_pytree(entries["fun"]), tuple(entries.get("args", ()))
        return Constraint(Partial(functools.partial(_own, args), fun, args), *limits)
    if hasattr(given.A, "tocoo"):
        A = given.A.tocoo()
        product = functools.partial(_sparse, A.shape)
        return Constraint(Partial(product, A.data, A.row, A.col), *limits)
    return Constraint(Partial(_dense, np.asarray(given.A)), *limits)


def _own(given: tuple, fun: Callable, traced: tuple, x: PyTree, *_: Any) -> Any:
    """Its args are traced, so that new values need no compiling, unless it needs them as given."""
    _check_indices(fun, x, given)
    try:
        values = fun(x, *traced)
    except (TypeError, IndexError):
        values = fun(x, *given)
    return jnp.hstack(values) if isinstance(values, list | tuple) and values else values


def _check_indices(fun: Callable, x: PyTree, args: tuple) -> None:
    """JAX clamps an index that is out of range. SciPy would pass NumPy's arrays, which refuse."""
    on_host = lambda a: np.ones(a.shape, a.dtype) if isinstance(a, jax.Array) else a
    try:
        with np.errstate(all="ignore"):
            jax.eval_shape(lambda: fun(jax.tree.map(on_host, x), *args))
    except Exception as error:  # any other fault shows when x is traced
        if isinstance(error, IndexError) and "out of bounds" in str(error):
            raise


def as_vector(x: PyTree, columns: int) -> jax.Array:
    x = xp.concatenate([xp.ravel(leaf) for leaf in jax.tree.leaves(x)])
    if columns != x.size:
        raise ValueError(f"A LinearConstraint has {columns} columns for {x.size} variables.")
    return x


def _dense(A: jax.Array, x: PyTree, *_: Any) -> jax.Array:
    x = as_vector(x, A.shape[1])
    return jnp.matmul(A.astype(x.dtype), x, precision="highest")


def _sparse(shape: tuple, values: Any, rows: Any, columns: Any, x: PyTree, *_: Any) -> jax.Array:
    x = as_vector(x, shape[1])
    return jax.ops.segment_sum(values.astype(x.dtype) * x[columns], rows, shape[0])


def _values(k: int, constraint: Constraint, x: PyTree, args: tuple) -> Any:
    try:
        return constraint.fun(x, *args)
    except TypeError as error:
        if args and "positional argument" in str(error):
            error.add_note(
                f"Constraint {k} is called with the args of the solve, as fun(x, *args)."
            )
        raise


def as_rows(k: int, constraint: Constraint, c: PyTree) -> tuple:
    """From what it has returned: c, lower and upper, as three trees of floats."""
    leaves = jax.tree.leaves(c)
    if c is None or not all(static.is_number(a) and _is_real(a) for a in leaves):
        raise TypeError(
            f"Constraint {k} must return real numbers, but returned {c!r:.60}. Return the quantity "
            "itself and no comparison, as in Constraint(jnp.sum, upper=1)."
        )
    c = as_floats(c)
    leaves, structure = jax.tree.flatten(c)
    if not any(leaf.size for leaf in leaves):
        dtype = (leaves or jax.tree.leaves(as_floats(0.0)))[0].dtype
        return tuple(NoRows(c, xp.full((), value, dtype)) for value in (0, -np.inf, np.inf))

    def spread(limit: Any, default: float) -> PyTree:
        if isinstance(c, list | tuple) and getattr(limit, "shape", None) == (len(leaves),):
            limit = (
                jax.tree.unflatten(structure, limit) if not any(a.ndim for a in leaves) else limit
            )
        try:
            pairs = zip(per_leaf(limit, c, default, "a limit"), leaves, strict=True)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"The limits of constraint {k} must be scalars, or match what it returns, which "
                f"has the shapes {jax.tree.map(jnp.shape, c)}: {error}"
            ) from error
        return jax.tree.unflatten(structure, (xp.full_like(leaf, a) for a, leaf in pairs))

    return c, *map(spread, constraint.limits, (-np.inf, np.inf))


def _is_real(leaf: Any) -> bool:
    dtype = jax.dtypes.result_type(leaf)
    return jnp.issubdtype(dtype, jnp.floating) or jnp.issubdtype(dtype, jnp.integer)
