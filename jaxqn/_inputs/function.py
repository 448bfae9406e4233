"""Reading what the user's function returns."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._constrained import constrained
from jaxqn._core import static
from jaxqn._core.fixed import Held, NothingFixed
from jaxqn._core.layout import Layout, PyTree
from jaxqn._equations import system_of
from jaxqn._inputs.equations import Kind, residuals_of
from jaxqn._inputs.variables import as_floats
from jaxqn._least_squares import sum_of_squares
from jaxqn._solver.loss import Loss
from jaxqn._solver.objective import Objective

_CAST = (
    "Integers in x0 have become floats, as variables must be. To keep one as it is, such as a "
    "degree, an array of indices or a PRNG key, name it in fixed=."
)


def check_function(fun: Any, x0: Any) -> None:
    if not callable(fun):
        swapped = " The function comes first." if callable(x0) else ""
        raise TypeError(
            f"fun must be callable, as in minimize(fun, x0), but is {type(fun).__name__}.{swapped}"
        )


@contextlib.contextmanager
def noting_casts(x0: PyTree, whole: Sequence[int]) -> Iterator[None]:
    try:
        yield
    except (TypeError, IndexError, ValueError) as error:
        moving = (leaf for i, leaf in enumerate(jax.tree.leaves(x0)) if i not in whole)
        if any(jnp.issubdtype(jax.dtypes.result_type(leaf), jnp.integer) for leaf in moving):
            error.add_note(_CAST)
        raise


def trace(
    fun: Callable[[PyTree], Any],
    layout: Layout,
    x: Array,
    has_aux: bool,
    has_grad: bool,
    fixed: Held = NothingFixed(),  # noqa: B008  # it is immutable
    loss: Loss | None = None,
) -> tuple[Objective, Any]:
    """The objective on vectors like `x`, and the shapes of its (value, aux).

    With a `loss`, `fun` returns residuals.
    """

    def output(variables: PyTree) -> tuple[Array, PyTree]:
        read = _residuals if loss else _output
        return read(_call(fun, fixed.merge(variables)), has_aux)

    def own_gradient(variables: PyTree) -> tuple[tuple[Array, PyTree], PyTree]:
        tree = fixed.merge(variables)
        output, gradient = _two(_call(fun, tree), "has_grad", "(value, gradient)")
        with contextlib.suppress(ValueError):  # explained below
            gradient = static.hide_like(gradient, jax.tree.structure(tree))
        if jax.tree.map(jnp.shape, gradient) != jax.tree.map(jnp.shape, tree):
            raise ValueError(
                f"The gradient must have the structure and shapes of x0, "
                f"{jax.tree.map(jnp.shape, tree)}, but has {jax.tree.map(jnp.shape, gradient)}."
            )
        return _output(output, has_aux), fixed.variables(gradient)

    if loss:
        return sum_of_squares(output, loss, layout, x)
    if has_grad:
        return Objective.with_gradient(own_gradient, layout, x)
    return Objective.of(output, layout, x)


def trace_constrained(
    fun: Callable[[PyTree], Any],
    layout: Layout,
    x: Array,
    has_aux: bool,
    has_grad: bool,
    fixed: Held,
    loss: Loss | None,
) -> tuple[Objective, Any]:
    """The same for a `Joined` function."""
    objective, shapes = trace(lambda tree: fun(tree)[0], layout, x, has_aux, has_grad, fixed, loss)
    rows = lambda variables: _call(fun, fixed.merge(variables))[1]
    return constrained(objective, rows, layout, x), shapes


def trace_equations(
    fun: Callable[[PyTree], Any], layout: Layout, x: Array, has_aux: bool, fixed: Held, kind: Kind
) -> tuple[Objective, Any]:
    """The same for the function of `root` or `fixed_point`."""

    def residuals(variables: PyTree) -> tuple[PyTree, PyTree]:
        returned, aux = _call(fun, tree := fixed.merge(variables)), None
        if has_aux:
            returned, aux = _two(returned, "has_aux", "(its result, aux)")
        return residuals_of(returned, tree, kind), aux

    return system_of(residuals, layout, x)


def _call(fun: Callable[[PyTree], Any], tree: PyTree) -> Any:
    try:
        return fun(static.reveal(tree))
    except (jax.errors.JAXTypeError, IndexError) as error:
        error.add_note(
            f"jaxqn traces fun, with an x of shape {jax.tree.map(jnp.shape, tree)}, and traces the "
            "numbers in args too. Write it in jax.numpy, and close over any integer that sets a "
            "shape. For other code, use jaxqn.compat.curve_fit, or scipy.optimize.minimize with "
            "method=jaxqn.compat.scipy_method, or jax.pure_callback with has_grad=True."
        )
        raise
    except (TypeError, AttributeError) as error:
        if type(tree) in (list, tuple) and all(getattr(leaf, "ndim", None) == 0 for leaf in tree):
            raise TypeError(
                f"x0 is a {type(tree).__name__}, so fun received one, and raised: {error}. "
                "If fun expects an array, pass jnp.array(x0)."
            ) from error
        raise


def _two(returned: Any, option: str, form: str) -> tuple[Any, Any]:
    if not isinstance(returned, tuple | list) or len(returned) != 2:
        raise TypeError(f"With {option}=True, fun must return {form}. Do so, or drop {option}.")
    return returned[0], returned[1]


def _residuals(returned: Any, has_aux: bool) -> tuple[PyTree, PyTree]:
    residuals, aux = _two(returned, "has_aux", "(residuals, aux)") if has_aux else (returned, None)
    try:
        residuals = as_floats(residuals)
    except TypeError as error:
        raise TypeError(
            f"The residuals must be arrays of numbers ({error}). "
            "To return anything else beside them, pass has_aux=True."
        ) from error
    if not any(leaf.size for leaf in jax.tree.leaves(residuals)):
        raise TypeError("The function returned no residuals. Return an array such as model - y.")
    return residuals, aux


def _output(returned: Any, has_aux: bool) -> tuple[Array, PyTree]:
    value, aux = _two(returned, "has_aux", "(value, aux)") if has_aux else (returned, None)
    if value is None or not jax.tree_util.all_leaves([value]):
        raise TypeError(
            f"fun must return a real scalar, but returned a {type(value).__name__}. "
            "For (value, aux) pass has_aux=True; for (value, gradient), has_grad=True."
        )
    value = jnp.asarray(value)
    if value.size != 1:
        raise TypeError(
            f"fun must return a real scalar, but returned shape {value.shape}. "
            "Reduce it, as in jnp.sum(residuals**2)."
        )
    if not jnp.issubdtype(value.dtype, jnp.floating):
        raise TypeError(
            f"fun must return a real scalar of a float dtype, but returned {value.dtype}. "
            "For a complex value, take jnp.real or jnp.abs."
        )
    return value.reshape(()).astype(value.dtype), aux
