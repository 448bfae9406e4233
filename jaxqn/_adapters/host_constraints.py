"""SciPy's constraints as rows, evaluated in NumPy."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxqn._adapters.jacobian import Jacobian
from jaxqn._inputs.constraints import Constraint, check_limits, listed, scipy_limits
from jaxqn._solver.rows import Rows


class HostConstraints:
    """x ↦ (the rows, their Jacobian). The user's code gets copies, which it may change."""

    def __init__(self, constraints: Any, x0: np.ndarray, box: np.ndarray, args: tuple) -> None:
        self._parts = [_Part(k, c, x0, box, args) for k, c in enumerate(listed(constraints))]

    def __call__(self, x: np.ndarray) -> tuple[Rows, np.ndarray]:
        *rows, A = map(np.concatenate, zip(*(part(x) for part in self._parts), strict=True))
        return Rows._make(rows), A


class _Part:
    def __init__(self, k: int, given: Any, x0: np.ndarray, box: np.ndarray, args: tuple) -> None:
        self._k, self._differences = k, Jacobian(self._values, x0, box)
        self._limits = given.limits if isinstance(given, Constraint) else scipy_limits(k, given)
        check_limits(*self._limits)
        self._fun, self._jac, self._args = _functions(given, args)

    def _values(self, x: np.ndarray) -> np.ndarray:
        return np.array(self._fun(x.copy(), *self._args), float).ravel()

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, ...]:
        c, sides = self._values(x), zip(self._limits, (-np.inf, np.inf), strict=True)
        if not np.isfinite(c).all():
            A = np.full((c.size, x.size), np.nan)
        elif callable(self._jac):
            A = self._jac(x.copy(), *self._args)
        else:
            A = self._differences(x, c).T
        try:
            limits = [
                np.broadcast_to(np.ravel(end if a is None else a), c.shape) for a, end in sides
            ]
            A = np.array(A.toarray() if hasattr(A, "toarray") else A, float).reshape(c.size, x.size)
        except ValueError as error:
            raise ValueError(
                f"Constraint {self._k} has {c.size} values for {x.size} variables, and its limits "
                f"and its jac must match that ({error})."
            ) from error
        return c, *(limit.astype(float) for limit in limits), A


def _functions(given: Any, args: tuple) -> tuple[Callable, Any, tuple]:
    if isinstance(given, Constraint):
        return given.fun, None, args
    if isinstance(given, Mapping):
        return given["fun"], given.get("jac"), tuple(given.get("args", ()))
    if hasattr(given, "fun"):
        return given.fun, given.jac, ()
    return given.A.dot, lambda _: given.A, ()
