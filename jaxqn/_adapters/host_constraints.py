"""SciPy's constraints as rows, evaluated in NumPy."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxqn._adapters.jacobian import Jacobian
from jaxqn._inputs.constraints import Constraint, check_limits, listed, scipy_limits
from jaxqn._solver.rows import Rows

# A step of this share of x is long enough to rise above rounding, and short enough to be straight.
_PROBE = 1e-6


class HostConstraints:
    """x ↦ (the rows, their Jacobian). The user's code gets copies, which it may change."""

    def __init__(self, constraints: Any, x0: np.ndarray, box: np.ndarray, args: tuple) -> None:
        self._parts = [_Part(k, c, x0, box, args) for k, c in enumerate(listed(constraints))]

    def __call__(self, x: np.ndarray) -> tuple[Rows, np.ndarray]:
        *rows, A = map(np.concatenate, zip(*(part(x) for part in self._parts), strict=True))
        return Rows._make(rows), A

    def as_slsqp(self, rows: Rows, multipliers: np.ndarray) -> np.ndarray:
        """The multipliers of the equalities, and then one of at least 0 for each finite limit.

        A constraint's lower limits precede its upper ones, and go last if it has equalities too.
        """
        ends = np.cumsum([part.size for part in self._parts])[:-1]
        groups: tuple[list, list, list] = [], [], []
        equalities, limits, last = groups
        parts = (np.split(a, ends) for a in (rows.lower, rows.upper, multipliers))
        for lower, upper, own in zip(*parts, strict=True):
            equal = lower == upper
            below, above = (np.isfinite(side) & ~equal for side in (lower, upper))
            equalities.append(own[equal])
            (last if equal.any() else limits).append(np.r_[own[below], -own[above]].clip(0))
        return np.concatenate(equalities + limits + last)


class _Part:
    def __init__(self, k: int, given: Any, x0: np.ndarray, box: np.ndarray, args: tuple) -> None:
        self._k, self._differences = k, Jacobian(self._values, x0, box)
        self._limits = given.limits if isinstance(given, Constraint) else scipy_limits(k, given)
        check_limits(*self._limits)
        self._fun, self._jac, self._args = _functions(given, args)
        self._box, self._may_be_transposed, self.size = box, not hasattr(given, "A"), 0
        if hasattr(given, "A") and (columns := given.A.shape[1]) != x0.size:
            raise ValueError(f"A LinearConstraint has {columns} columns for {x0.size} variables.")

    def _values(self, x: np.ndarray) -> np.ndarray:
        return np.array(self._fun(x.copy(), *self._args), float).ravel()

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, ...]:
        c, sides = self._values(x), zip(self._limits, (-np.inf, np.inf), strict=True)
        self.size = c.size
        if not (c.size and np.isfinite(c).all()):
            A = np.full((c.size, x.size), np.nan)
        elif callable(self._jac):
            A = self._given_jacobian(x, c)
        else:
            A = self._differences(x, c).T
        try:
            limits = [
                np.broadcast_to(np.ravel(end if a is None else a), c.shape) for a, end in sides
            ]
        except ValueError as error:
            raise ValueError(
                f"Constraint {self._k} has {c.size} values, and its limits must match ({error})."
            ) from error
        return c, *(limit.astype(float) for limit in limits), A

    def _given_jacobian(self, x: np.ndarray, c: np.ndarray) -> np.ndarray:
        A = self._jac(x.copy(), *self._args)
        A, shape = np.array(A.toarray() if hasattr(A, "toarray") else A, float), (c.size, x.size)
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
            change = self._values(np.clip(x + s, *self._box)) - c
            if np.linalg.norm(change - s @ A) < _PROBE**0.5 * np.linalg.norm(change - A @ s):
                raise ValueError(
                    f"The jac of constraint {self._k} is transposed. Give it a row for each value "
                    "and a column for each variable."
                )
        return A


def _functions(given: Any, args: tuple) -> tuple[Callable, Any, tuple]:
    if isinstance(given, Constraint):
        return given.fun, None, args
    if isinstance(given, Mapping):
        return given["fun"], given.get("jac"), tuple(given.get("args", ()))
    if hasattr(given, "fun"):
        return given.fun, given.jac, ()
    return given.A.dot, lambda _: given.A, ()
