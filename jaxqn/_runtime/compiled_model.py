"""A model for the NumPy engine. Each of its functions is compiled when it is first needed."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from jaxqn._core.engine import on_jax
from jaxqn._core.static import Static
from jaxqn._linalg import Map
from jaxqn._objectives.model import Model, Values
from jaxqn._objectives.traced import Traced
from jaxqn._runtime.cache import Examined
from jaxqn._sparse import Coloured
from jaxqn._tracing.cpu import for_cpu

# In so few variables, products through J cost less than a program of their own would to compile.
_FEW = 10


class Compiled(Model):
    """`form.traced(function, x)` gives the model under jit."""

    def __init__(self, function: Examined, form: Any, x: Array) -> None:
        self._function, self._form, self._x = function, form, x
        self._programs: dict[tuple, Callable] = {}
        self.facts = self._ask("facts")

    has_forward = functools.cached_property(lambda self: self._ask("has_forward"))
    has_reverse = functools.cached_property(lambda self: self._ask("has_reverse"))
    has_second = functools.cached_property(lambda self: self._ask("has_second"))

    def values(self, x: Array) -> Values:
        y, aux = self._run(_values, x)
        return _on_host(y), aux

    def derivative(self, x: Array) -> tuple[Array, Values]:
        derivative, (y, aux) = self._run(_derivative, x)
        return _on_host(derivative), (_on_host(y), aux)

    def push(self, x: Array) -> Map:
        return lambda v: _on_host(self._run(_push, x, v))

    def pull(self, x: Array) -> tuple[Map, Values]:
        if x.size <= _FEW and (self.facts.layout.size <= _FEW**3 or self.has_forward):
            return super().pull(x)
        return lambda u: _on_host(self._run(_pull, x, u)), self.values(x)

    def coloured(self, x: Array) -> Coloured:
        entries, dense = map(_on_host, self._run(_coloured, x))
        return Coloured(entries, dense, self.facts.structure)

    def curvature(self, x: Array, weights: Array | None, rows: Array) -> Array:
        return _on_host(self._run(_curvature, x, weights, rows))

    def errors(self, x: Array, rounding: Array) -> Array:
        return _on_host(self._run(_errors, x, rounding))

    def _ask(self, name: str) -> Any:
        with on_jax():
            return self._function.inspect(_attribute, self._x, self._form, Static.of(name))

    def _run(self, method: Callable, *operands: Any) -> Any:
        if (key := (method, *map(np.shape, operands))) not in self._programs:
            with on_jax():
                inputs = self._form, Static.of(method)
                self._programs[key] = self._function.compile(_task, (operands,), inputs).run
        return self._programs[key](operands)


def _on_host(array: Array) -> Any:
    return np.asarray(array)[()]


def _attribute(fun: Callable, x: Array, form: Any, name: Static) -> Static:
    return Static(getattr(form.traced(fun, x), name.value), (object(),))


def _task(fun: Callable, operands: tuple, form: Any, method: Static) -> Any:
    model = form.traced(fun, operands[0])
    return for_cpu(lambda: method.value(model, *operands), model)


_values, _derivative = Traced.values, Traced.derivative
_curvature, _errors = Traced.curvature, Traced.errors


def _coloured(model: Traced, x: Array) -> tuple:
    return model.coloured(x)[:2]


def _push(model: Traced, x: Array, v: Array) -> Array:
    return model.push(x)(v)


def _pull(model: Traced, x: Array, u: Array) -> Array:
    return model.pull(x)[0](u)
