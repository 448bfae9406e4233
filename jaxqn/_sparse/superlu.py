"""Factors of any other pattern, by SciPy's SuperLU on the host."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jax import Array
from scipy.sparse import csc_array, csr_array

from jaxqn._linalg import Map
from jaxqn._sparse import host
from jaxqn._sparse.pattern import Pattern

_EPS = float(np.finfo(float).eps)

# A diagonal entry is the pivot unless it is under this share of its column.
_PIVOT = 0.01

# With this many variables a factor costs several hundred products. So iterations are tried first,
# and go on while each round of them takes the residual to the share below.
_LARGE, _ITERATIONS, _FALL, _ROUNDS = 30_000, 40, 1e-4, 3


class SuperLU:
    name = "a sparse factor"
    is_narrow = False
    remembers = True  # its last factor

    # Without pivoting, a singular JᵀJ needs this on its diagonal.
    ridge = 1e3 * _EPS

    def __init__(self, pattern: Pattern) -> None:
        self._pattern = pattern

    # An order costs a third of a factorisation, and so is found only once.
    @functools.cached_property
    def _order_of_normal(self) -> np.ndarray:
        P = self._matrix(np.ones(self._pattern.count * self._pattern.m))
        return host.minimum_degree(P.T @ P)

    @functools.cached_property
    def _order_of_square(self) -> np.ndarray:
        p = self._pattern
        P = self._matrix(np.ones(p.count * p.m + len(p.dense) * p.n))
        return host.minimum_degree(P + P.T)

    def normal(self, J: Any, damping: Array) -> Map:
        """(JᵀJ + diag(damping))⁻¹, without the dense rows."""
        return functools.partial(host.solve, self._of_normal, "N", (J.entries, damping))

    def inverse(self, J: Any) -> tuple[Map, Map]:
        """J⁻¹, and its transpose."""
        solve = functools.partial(host.solve, self._of_square)
        numbers = J.entries, J.dense
        return functools.partial(solve, "N", numbers), functools.partial(solve, "T", numbers)

    def _matrix(self, numbers: np.ndarray) -> csr_array:
        """Without the dense rows, unless their numbers follow."""
        rows, columns, places = self._pattern.entries
        kept = slice(np.count_nonzero(places < numbers.size))
        values = numbers[places[kept]].astype(float)
        return csr_array((values, (rows[kept], columns[kept])), (self._pattern.m, self._pattern.n))

    def _of_normal(self, entries: np.ndarray, damping: np.ndarray) -> "_Solver":
        J = self._matrix(entries.ravel())
        A = J.T @ J + scipy.sparse.diags_array(damping.astype(float))
        return _Solver(A.tocsc(), 0.0, lambda: self._order_of_normal)

    def _of_square(self, entries: np.ndarray, dense: np.ndarray) -> "_Solver":
        J = self._matrix(np.append(entries, dense))
        return _Solver(J.tocsc(), _PIVOT, lambda: self._order_of_square)


class _Solver:
    def __init__(self, A: csc_array, pivot: float, order: Callable[[], np.ndarray]) -> None:
        self._A, self._pivot, self._order = A, pivot, order

    def __call__(self, b: np.ndarray, trans: str) -> np.ndarray:
        if len(b) > _LARGE and self._iterates:
            A = self._A.T if trans == "T" else self._A
            columns = [_iterated(A, column) for column in b.T]
            if all(z is not None for z in columns):
                return np.array(columns).T
        (factor, order), z = self._factor, np.empty_like(b)
        z[order] = factor.solve(b[order], trans)
        return z

    @functools.cached_property
    def _iterates(self) -> bool:
        """An arbitrary right side has a part along every weak direction."""
        b = np.random.default_rng(0).normal(size=self._A.shape[0])
        return _iterated(self._A, b, rounds=1) is not None

    @functools.cached_property
    def _factor(self) -> tuple[Any, Any]:
        """That of A with its rows and columns in some order."""
        A, splu = self._A, scipy.sparse.linalg.splu
        sizes = lambda: abs(A).max(axis=0).toarray().ravel()
        # An order for A + Aᵀ halves the fill, but only if the pivots stay on the diagonal.
        with contextlib.suppress(RuntimeError):  # at a pivot of 0
            if self._pivot and np.any(np.abs(A.diagonal()) <= self._pivot * sizes()):
                return splu(A), slice(None)
            order = self._order()
            return splu(A[order][:, order], "NATURAL", self._pivot, **host.SYMMETRIC), order
        # That pivot becomes one of rounding's size. Shifts that differ cannot cancel.
        shift = 2 * _EPS * np.where(sizes() > 0, sizes(), 1) * (1.5 + np.cos(np.arange(A.shape[0])))
        return splu(A + scipy.sparse.diags_array(shift, format="csc")), slice(None)


def _iterated(A: Any, b: np.ndarray, rounds: int = _ROUNDS) -> np.ndarray | None:
    """A⁻¹b by BiCGSTAB on the diagonal's scale, or None if that is slow."""
    z, M = np.zeros_like(b), scipy.sparse.diags_array(1 / A.diagonal())
    for _ in range(rounds):
        if not (size := np.linalg.norm(left := b - A @ z)):
            break
        step, failed = scipy.sparse.linalg.bicgstab(
            A, left / size, rtol=_FALL, maxiter=_ITERATIONS, M=M
        )
        if failed:
            return None
        z += size * step
    return z
