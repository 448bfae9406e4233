"""A model that JAX cannot trace. It works in float64, on NumPy."""

import re
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxqn._core.arbitrary import arbitrary
from jaxqn._core.arithmetic import epsilon
from jaxqn._core.layout import Layout, PyTree
from jaxqn._core.rounding import ROUNDINGS
from jaxqn._objectives.differences import Differences
from jaxqn._objectives.model import NOISE_SAMPLES, Facts, Model, Values
from jaxqn._objectives.second_differences import hessian

# A variable is linear if a step of this share of it errs by less than that share of its effect.
_STRIDE, _STRAIGHT = 0.01, 1e-5
_NO_NUMBER = ArithmeticError, np.linalg.LinAlgError
_OUT_OF_DOMAIN = re.compile("math domain error|expected a (positive|nonnegative|number|finite)")


class Differenced(Model):
    """From x ↦ (tree, aux). A `given` derivative, of x and y, takes the place of differences."""

    has_forward = has_reverse = False
    is_differenced = True

    def __init__(
        self,
        fun: Callable[[Any], tuple[PyTree, Any]],
        x0: Any,
        bounds: np.ndarray,
        given: Callable | None = None,
        step: Any = 0.0,
    ) -> None:
        self._fun, self._bounds, self._given = fun, bounds, given
        self._differences = Differences(self._y, x0, bounds, step)
        self._last: dict[str, tuple[bytes, Any]] = {}
        tree, aux = fun(x0)
        layout = Layout.of(tree)
        self.facts = Facts(None, layout, layout.eps)
        self.facts = self.facts._replace(shapes=self._flat(tree, aux))
        self._last["values"] = x0.tobytes(), self.facts.shapes

    @property
    def error(self) -> float:  # type: ignore[override]
        return self._differences.error

    def values(self, x: Any) -> Values:
        return self._once("values", x, lambda: self._evaluated(x))

    def derivative(self, x: Any) -> tuple[Any, Values]:
        def columns() -> np.ndarray:
            if not np.all(np.isfinite(y)):
                return np.full((x.size, y.size), np.nan)
            return self._given(x, y) if self._given else self._differences(x, y)

        y, aux = self.values(x)
        return self._once("derivative", x, columns), (y, aux)

    def curvature(self, x: Any, weights: Any, rows: Any) -> Any:
        def from_gradients() -> np.ndarray:
            gradient = lambda x: self.derivative(x)[0] @ weights
            A = Differences(gradient, x, self._bounds)(x, gradient(x))
            return (A + A.T) / 2

        def from_values() -> np.ndarray:
            size = np.linalg.norm(self.derivative(x)[1][0])
            noise = max(self.noise(size), ROUNDINGS * epsilon(x) * size) * np.max(np.abs(weights))
            fun, steps = lambda x: self._y(x) @ weights, np.array(self._differences.steps)
            return hessian(fun, x, steps, self._bounds, noise)

        if self._given:
            return rows @ self._once("hessian", np.append(x, weights), from_gradients)
        # It is wanted only at the answer and beside it, and knows its own flat directions.
        return rows @ self._once("hessian", weights, from_values)

    def errors(self, x: Any, rounding: Any) -> Any:
        J, (y, _) = self.stored(x)
        moves = [J.times(rounding * arbitrary(x, seed)) for seed in range(NOISE_SAMPLES)]
        return moves + self._once("noise", x, lambda: self._scatter(x, y))

    def _scatter(self, x: Any, y: Any) -> Any:
        return self._differences.samples(x, y)

    def slope(self, x: Any, v: Any) -> Any:
        along, one = lambda t: self._y(np.clip(x + (t - 1) * v, *self._bounds)), np.ones(1)
        return Differences(along, one, np.array([one, 2 * one]))(one, self.values(x)[0])[0]

    def inwards(self, x: Any, sizes: Any) -> Any:
        """Away from 0, where many domains end, unless a bound leaves less room that way."""
        up, down = (np.minimum(sizes, abs(bound - x)) for bound in self._bounds[::-1])
        return np.where((up > down) | ((up == down) & (x >= 0)), up, -down)

    def noise(self, size: Any) -> Any:
        return np.float64(self._differences.noise(float(size)))

    def with_linear_variables(self, x: Any) -> "Differenced":
        """Those for which y(x + s) ≈ y + Js, where s moves each with the ones found before."""
        (columns, (y, _)), linear = self.derivative(x), np.zeros(x.size, bool)
        steps = np.clip(x + _STRIDE * np.where(x == 0, 1, x), *self._bounds) - x
        for i, change in enumerate(np.abs(steps) * np.linalg.norm(columns, axis=1)):
            linear[i] = change > 0
            if linear[i]:
                s = np.where(linear, steps, 0)
                misfit = self._y(np.clip(x + s, *self._bounds)) - y - s @ columns
                linear[i] = np.linalg.norm(misfit) < _STRAIGHT * change
        self.facts = self.facts._replace(linear=linear)
        return self

    def _flat(self, tree: PyTree, aux: Any) -> Values:
        y = self.facts.layout.flatten(tree).astype(float, copy=False)
        if y.size != self.facts.layout.size:
            raise ValueError(
                f"The function returned {self.facts.layout.size} numbers at x0, and then {y.size}. "
                "It must return as many wherever it is called."
            )
        # The function may fill the same arrays again.
        return y, jax.tree.map(lambda a: a.copy() if isinstance(a, np.ndarray) else a, aux)

    def _y(self, x: np.ndarray) -> Any:
        return self._evaluated(x)[0]

    def _evaluated(self, x: np.ndarray) -> Values:
        """Where JAX gives NaN or inf, Python may raise. Except at x0, that is a step too far."""
        try:
            return self._flat(*self._fun(x))
        except (ArithmeticError, ValueError) as error:
            if not (isinstance(error, _NO_NUMBER) or _OUT_OF_DOMAIN.match(str(error))):
                raise
            return np.full(self.facts.layout.size, np.nan), self.facts.shapes[1]

    def _once(self, name: str, x: np.ndarray, compute: Callable[[], Any]) -> Any:
        """Algorithms often ask twice at one point."""
        if name not in self._last or self._last[name][0] != x.tobytes():
            self._last[name] = x.tobytes(), compute()
        return self._last[name][1]


class DifferencedScalar(Model):
    """From x ↦ (value, aux), or if it `has_grad`, from x ↦ (value, (aux, gradient))."""

    has_forward = has_reverse = False
    is_differenced = True

    def __init__(self, fun: Callable, x0: Any, bounds: np.ndarray, has_grad: bool) -> None:
        given = lambda x, _: self._row.values(x)[1][1][:, None]
        self._row: Differenced = Differenced(fun, x0, bounds, given if has_grad else None)
        self._has_grad = has_grad
        self.facts = self._row.facts._replace(shapes=self.values(x0))

    def values(self, x: Any) -> Values:
        y, aux = self._row.values(x)
        return y[0], aux[0] if self._has_grad else aux

    def derivative(self, x: Any) -> tuple[Any, Values]:
        values = self.values(x)
        return self._row.derivative(x)[0][:, 0], values

    def curvature(self, x: Any, weights: Any, rows: Any) -> Any:
        return self._row.curvature(x, np.ones(1), rows)

    def noise(self, size: Any) -> Any:
        return self._row.noise(size)
