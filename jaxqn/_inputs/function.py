"""Reading what the user's function returns."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._core import data, static
from jaxqn._core.engine import engine, xp
from jaxqn._core.fixed import Held
from jaxqn._core.layout import Layout, PyTree
from jaxqn._inputs import jacobian
from jaxqn._inputs.equations import residuals_of
from jaxqn._inputs.variables import as_floats
from jaxqn._objectives import traced
from jaxqn._objectives.constrained import Constrained
from jaxqn._objectives.differenced import Differenced, DifferencedScalar
from jaxqn._objectives.grouped import Grouped
from jaxqn._objectives.loss import Loss
from jaxqn._objectives.model import Model
from jaxqn._objectives.objective import Objective, Scalar
from jaxqn._objectives.squares import SumOfSquares
from jaxqn._objectives.system import System
from jaxqn._objectives.traced import Traced
from jaxqn._solver.state import QNState, Returns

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


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Form:
    """How a vector becomes the function's argument, and what it returns becomes a model's y."""

    fixed: Held
    layout: Layout = dataclasses.field(metadata={"static": True})
    returns: Returns = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, state: QNState) -> "Form":
        return cls(state.fixed, state.setup.layout, state.setup.returns)

    @property
    def of_rows(self) -> "Form":
        found = self.returns.lagrangian
        return Form(self.fixed, self.layout, Returns("rows", structure=found and found.rows))

    def traced(self, fun: Callable[[PyTree], Any], x: Array, pruned: bool = False) -> Traced:
        kind, _, has_grad, has_jac, structure, _ = self.returns
        read = functools.partial(self._read, (lambda tree: fun(tree)[0]) if has_jac else fun)
        if has_grad:
            both = lambda x: _gradient_first(*read(self.layout.unflatten(x)))
            return traced.with_derivative(both, self.layout, x)
        if kind == "value":
            return traced.scalar(read, self.layout, x)
        fitted, pruned = kind == "residuals", pruned or has_jac
        model = traced.vector(read, self.layout, x, fitted=fitted, pruned=pruned)
        if has_jac:
            return model.with_jacobian(self._columns(lambda tree: fun(tree)[1], model), x)
        return model.with_structure(self._matched(model)) if structure else model

    def differenced(
        self, fun: Callable, x: Array, bounds: np.ndarray, jac: Callable | None, **options: Any
    ) -> Model:
        read = lambda x: self._read(fun, self.layout.unflatten(x))
        if self.returns.kind == "value":
            return DifferencedScalar(read, x, bounds, self.returns.has_grad)
        if self.returns.structure:
            self._matched(grouped := Grouped(read, x, bounds, self.returns.structure))
            return grouped
        if jac:
            options["given"] = lambda x, _: self._columns(jac, model)(x)
        model: Differenced = Differenced(read, x, bounds, **options)
        return model.with_linear_variables(x) if self.returns.kind == "residuals" else model

    def _columns(self, jac: Callable, model: Model) -> Callable[[Array], Array]:
        def columns(x: Array) -> Array:
            J = _call(jac, self.fixed.merge(self.layout.unflatten(x)))
            return jacobian.columns(J, model.facts.layout, self.layout, self.fixed)

        return columns

    def _matched(self, model: Model) -> Any:
        """The structure, which must have as many rows."""
        rows, size = self.returns.structure.pattern.m, model.facts.layout.size
        if rows != size:
            raise ValueError(f"The sparsity has {rows} rows, but fun returns {size} residuals.")
        return self.returns.structure

    def numbers(self, fun: Callable, x: Array) -> Array:
        """The y that a plain function gives."""
        tree = self._read(fun, self.layout.unflatten(x))[0]
        return Layout.of(tree).flatten(tree)

    def gradient(self, fun: Callable, x: Array) -> Array:
        """One whose Jacobian has the pattern of f's Hessian."""
        if self.returns.has_grad:
            return self._read(fun, self.layout.unflatten(x))[1][1]
        power = 2 if self.returns.kind == "residuals" else 1
        return jax.grad(lambda x: jnp.sum(self.numbers(fun, x) ** power))(x)

    def objective(self, model: Model, loss: Loss | None, rows: Model | None = None) -> Objective:
        if self.returns.is_system:
            return System(model, self.layout)
        plain = SumOfSquares(model, loss) if loss else Scalar(model)
        return Constrained(plain, rows) if rows else plain

    def trace(self, fun: Callable, x: Array, loss: Loss | None, constrained: bool) -> Objective:
        """With constraints, `fun` is `Joined`."""
        if not constrained:
            return self.objective(self.traced(fun, x), loss)
        model = self.traced(lambda tree: fun(tree)[0], x)
        rows = self.of_rows.traced(lambda tree: fun(tree)[1], x, pruned=True)
        return self.objective(model, loss, rows)

    def _read(self, fun: Callable[[PyTree], Any], variables: PyTree) -> tuple[Any, Any]:
        """What makes y, and aux. With `has_grad` that is (aux, gradient)."""
        kind, has_aux, has_grad, *_ = self.returns
        returned = _call(fun, tree := self.fixed.merge(variables))
        if kind == "rows":
            flat = lambda limits: Layout.of(limits).flatten(limits).astype(self.layout.dtype)
            return returned[0], tuple(map(flat, returned[1:]))
        if kind == "residuals":
            return _residuals(returned, has_aux)
        if kind != "value":
            r, aux = _two(returned, "has_aux", "(its result, aux)") if has_aux else (returned, None)
            return residuals_of(data.returned(r), tree, kind == "fixed_point"), aux
        if not has_grad:
            return _output(returned, has_aux)
        output, gradient = _two(returned, "has_grad", "(value, gradient)")
        gradient = data.returned(gradient)
        with contextlib.suppress(ValueError):  # explained below
            gradient = static.hide_like(gradient, jax.tree.structure(tree))
        if jax.tree.map(np.shape, gradient) != jax.tree.map(np.shape, tree):
            raise ValueError(
                f"The gradient must have the structure and shapes of x0, "
                f"{jax.tree.map(np.shape, tree)}, but has {jax.tree.map(np.shape, gradient)}."
            )
        value, aux = _output(output, has_aux)
        return value, (aux, self.layout.flatten_gradient(self.fixed.variables(gradient)))


def _gradient_first(value: Array, rest: tuple) -> tuple[Array, tuple]:
    return rest[1], (value, rest[0])


def _call(fun: Callable[[PyTree], Any], tree: PyTree) -> Any:
    if engine.is_numpy:
        return fun(static.reveal(tree))
    try:
        return fun(static.reveal(tree))
    except (jax.errors.JAXTypeError, IndexError) as error:
        error.add_note(
            f"jaxqn traces fun, with an x of shape {jax.tree.map(jnp.shape, tree)}, and traces the "
            "numbers in args too. Write it in jax.numpy, and close over any integer that sets a "
            "shape. Other code gets differences, but only in a single solve outside jit, vmap and "
            "grad. Inside them, wrap it in jax.pure_callback and pass has_grad=True."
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
        residuals = as_floats(data.returned(residuals))
    except TypeError as error:
        raise TypeError(
            f"The function must return arrays of numbers ({error}). "
            "For a fit to return anything else beside its residuals, pass has_aux=True."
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
    if engine.is_numpy and isinstance(value, int | np.integer):  # such as a penalty of 10**10
        value = float(value)
    value = xp.asarray(data.returned(value))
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
    return value.reshape(()).astype(value.dtype)[()], aux
