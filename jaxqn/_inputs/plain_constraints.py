"""Constraints that JAX cannot trace. Each has differences of its own, or SciPy's `jac`."""

from collections.abc import Callable, Mapping
from typing import Any, cast

import jax
import numpy as np

from jaxqn._core import data, static
from jaxqn._core.engine import on_numpy
from jaxqn._core.fixed import NothingFixed
from jaxqn._core.layout import Layout, PyTree
from jaxqn._inputs.constraints import Constraint, as_rows, as_vector, scipy_limits
from jaxqn._inputs.function import Form
from jaxqn._objectives.differenced import Differenced
from jaxqn._objectives.model import NOISE_SAMPLES, Facts, Model, Values

# A step of this share of x is long enough to rise above rounding, and short enough to be straight.
_PROBE = 1e-6


class PlainRows(Model):
    """`outside` makes a function of the user's fit to call from the NumPy engine."""

    has_forward = has_reverse = False
    is_differenced = True

    def __init__(
        self, constraints: list, args: tuple, form: Form, x: Any, box: np.ndarray, outside: Callable
    ) -> None:
        parts = [_Part(k, given, args, form, box, outside) for k, given in enumerate(constraints)]
        self._models = [Differenced(p.rows, x, box, p.jac and p.jacobian) for p in parts]
        layout = Layout.of(
            [model.facts.layout.unflatten(model.values(x)[0]) for model in self._models]
        )
        self._ends = np.cumsum([model.facts.layout.size for model in self._models])[:-1]
        self.facts = Facts(self.values(x), layout, layout.eps)

    def values(self, x: Any) -> Values:
        return jax.tree.map(
            lambda *parts: np.concatenate(parts), *(m.values(x) for m in self._models)
        )

    def derivative(self, x: Any) -> tuple[Any, Values]:
        values = self.values(x)
        return np.hstack([model.derivative(x)[0] for model in self._models]), values

    def curvature(self, x: Any, weights: Any, rows: Any) -> Any:
        pairs = zip(self._models, np.split(weights, self._ends), strict=True)
        return sum(model.curvature(x, own, rows) for model, own in pairs)

    def errors(self, x: Any, rounding: Any) -> Any:
        """Only of those that are noisy."""
        noisy = lambda model: model.noise(np.linalg.norm(model.values(x)[0]))
        none = lambda model: np.zeros((NOISE_SAMPLES, model.facts.layout.size))
        return np.hstack([m.errors(x, rounding) if noisy(m) else none(m) for m in self._models])


class _Part:
    def __init__(
        self, k: int, given: Any, args: tuple, form: Form, box: np.ndarray, outside: Callable
    ) -> None:
        self._k, self._form, self._box = k, form, box
        self._is_scipys = not isinstance(given, Constraint)
        self._may_be_transposed = not hasattr(given, "A")
        fun, jac, args = _functions(given, args)
        self._constraint = Constraint(fun, *scipy_limits(k, given)) if self._is_scipys else given
        self._fun = outside(lambda x: fun(x, *args))
        # SciPy's `jac` has a column for each entry of x0, whether or not it is fixed.
        whole = (
            callable(jac) and isinstance(form.fixed, NothingFixed) and type(form.layout) is Layout
        )
        self.jac = outside(lambda x: jac(x, *args)) if whole else None

    def _argument(self, x: Any) -> Any:
        return static.reveal(self._form.fixed.merge(self._form.layout.unflatten(x)))

    def rows(self, x: Any) -> tuple[Any, tuple]:
        c = data.returned(self._fun(self._argument(x)))
        if self._is_scipys and isinstance(c, list | tuple) and c:
            c = np.hstack(c)
        c, *limits = as_rows(self._k, self._constraint, c)
        return c, tuple(Layout.of(c).flatten(limit).astype(float) for limit in limits)

    def jacobian(self, x: np.ndarray, c: np.ndarray) -> np.ndarray:
        A = cast(Callable, self.jac)(self._argument(x))
        A, shape = np.array(A.toarray() if hasattr(A, "toarray") else A, float), (c.size, x.size)
        if not A.size and c.size == 1:  # it stands in for an empty constraint
            return np.zeros((x.size, 1))
        if A.size != c.size * x.size or (1 not in shape and A.shape[-1] != x.size):
            raise ValueError(
                f"The jac of constraint {self._k} must have the shape {shape}, with a row for each "
                f"value and a column for each variable, but has the shape {A.shape}."
            )
        A = A.reshape(shape)
        if self._may_be_transposed and c.size == x.size and not np.allclose(A, A.T, atol=0):
            self._may_be_transposed = False
            # The shape of a square matrix tells nothing, so one difference must.
            s = _PROBE * np.where(x == 0, 1, np.abs(x)) * np.cos(np.arange(x.size))
            s = np.clip(x + np.where(np.clip(x + s, *self._box) == x, -s, s), *self._box) - x
            change = np.ravel(self.rows(np.clip(x + s, *self._box))[0]) - c
            if np.linalg.norm(change - s @ A) < _PROBE**0.5 * np.linalg.norm(change - A @ s):
                raise ValueError(
                    f"The jac of constraint {self._k} is transposed. Give it a row for each value "
                    "and a column for each variable."
                )
        return A.T


def _functions(given: Any, args: tuple) -> tuple[Callable, Any, tuple]:
    if isinstance(given, Constraint):
        return given.fun, None, args
    if isinstance(given, Mapping):
        return given["fun"], given.get("jac"), tuple(given.get("args", ()))
    if hasattr(given, "fun"):
        return given.fun, given.jac, ()

    def product(x: PyTree) -> np.ndarray:
        with on_numpy(float):
            return given.A @ as_vector(x, given.A.shape[1])

    return product, lambda _: given.A, ()
