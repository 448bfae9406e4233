"""Factors of any other pattern, by SciPy's SuperLU on the host, in float64.

A factor is no array, so each solve sends its matrix, and the host remembers the last that it has
factored. A solve is thus a pure function, as a callback must be.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jax import Array, lax
from scipy.sparse import csc_array, csr_array

from jaxqn._core import blas
from jaxqn._core.engine import engine
from jaxqn._linalg import Map
from jaxqn._sparse.pattern import Pattern

_EPS = float(np.finfo(float).eps)

# A diagonal entry is the pivot unless it is under this share of its column.
_PIVOT = 0.01

# Narrow panels are a third quicker on plane graphs, and no slower on others.
_SYMMETRIC: dict = {"panel_size": 4, "relax": 1, "options": {"SymmetricMode": True}}

# With this many variables a factor costs several hundred products. So iterations are tried first,
# and go on while each round of them takes the residual to the share below.
_LARGE, _ITERATIONS, _FALL, _ROUNDS = 30_000, 40, 1e-4, 3

# The plan and the numbers of the last matrix, and its solver.
_last: list[tuple] = [(None, (), None)]


class SuperLU:
    name = "a sparse factor"
    is_narrow = False
    remembers = True  # its last factor

    # Without pivoting, a singular JᵀJ needs this on its diagonal.
    ridge = 1e3 * _EPS

    def __init__(self, pattern: Pattern) -> None:
        self._pattern = pattern

    @functools.cached_property
    def _entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The row and the column of each, and its place among the colours and then dense rows."""
        p = self._pattern
        colours = np.argsort(p.table, axis=0).T[p.ids]  # so that SciPy need not sort the columns
        columns = p.table[colours, p.ids[:, None]]
        rows, present = np.nonzero(columns < p.n)[0], columns < p.n
        k, j = p.dense_sets.tocoo().coords
        apart = p.dense[k], j, p.count * p.m + k.astype(int) * p.n + j
        sparse = rows, columns[present], colours[present] * p.m + rows
        return tuple(map(np.append, sparse, apart))  # type: ignore[return-value]

    # An order costs a third of a factorisation, and so is found only once.
    @functools.cached_property
    def _order_of_normal(self) -> np.ndarray:
        P = self._matrix(np.ones(self._pattern.count * self._pattern.m))
        return _minimum_degree(P.T @ P)

    @functools.cached_property
    def _order_of_square(self) -> np.ndarray:
        p = self._pattern
        P = self._matrix(np.ones(p.count * p.m + len(p.dense) * p.n))
        return _minimum_degree(P + P.T)

    def normal(self, J: Any, damping: Array) -> Map:
        """(JᵀJ + diag(damping))⁻¹, without the dense rows."""
        return functools.partial(self._solve, self._of_normal, "N", (J.entries, damping))

    def inverse(self, J: Any) -> tuple[Map, Map]:
        """J⁻¹, and its transpose."""
        solve = functools.partial(self._solve, self._of_square)
        numbers = J.entries, J.dense
        return functools.partial(solve, "N", numbers), functools.partial(solve, "T", numbers)

    def _solve(self, matrix: Callable, trans: str, numbers: tuple, b: Array) -> Array:
        def on_host(b: np.ndarray, *numbers: np.ndarray) -> np.ndarray:
            if not all(np.isfinite(a).all() for a in (b, *numbers)):
                return np.full_like(b, np.nan)
            owner, known, solver = _last[0]
            with np.errstate(all="ignore"), blas.one_thread():
                if owner != matrix or not all(map(np.array_equal, known, numbers)):
                    _last[0] = None, (), None  # so that two factors are never held
                    del solver
                    solver = matrix(*numbers)
                    _last[0] = matrix, [*map(np.array, numbers)], solver
                return solver(b.astype(float), trans).astype(b.dtype)

        if engine.is_numpy:
            return on_host(b, *numbers)  # type: ignore[arg-type, return-value]
        # As raw bits, since the host's thread may have x64 off.
        bits = [lax.bitcast_convert_type(a[..., None], jnp.uint32) for a in (b, *numbers)]
        dtype, like = b.dtype, jax.ShapeDtypeStruct(bits[0].shape, jnp.uint32)
        floats = lambda a: np.asarray(a).view(dtype).reshape(a.shape[: -dtype.itemsize // 4])
        packed = lambda z: np.ascontiguousarray(z).view(np.uint32).reshape(like.shape)
        callback = lambda *bits: packed(on_host(*map(floats, bits)))
        z = jax.pure_callback(callback, like, *bits, vmap_method="sequential")
        return lax.bitcast_convert_type(z, dtype)[..., 0]

    def _matrix(self, numbers: np.ndarray) -> csr_array:
        """Without the dense rows, unless their numbers follow."""
        rows, columns, places = self._entries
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
            return splu(A[order][:, order], "NATURAL", self._pivot, **_SYMMETRIC), order
        # That pivot becomes one of rounding's size. Shifts that differ cannot cancel.
        shift = 2 * _EPS * np.where(sizes() > 0, sizes(), 1) * (1.5 + np.cos(np.arange(A.shape[0])))
        return splu(A + scipy.sparse.diags_array(shift, format="csc")), slice(None)


def _minimum_degree(A: Any) -> np.ndarray:
    """SciPy gives the order only with a factor, so it gets the cheapest: one that drops all."""
    A = (A + scipy.sparse.diags_array(A.sum(axis=0) + 1)).tocsc()
    settings = {"drop_tol": 1, "fill_factor": 1, "permc_spec": "MMD_AT_PLUS_A", **_SYMMETRIC}
    return np.argsort(scipy.sparse.linalg.spilu(A, **settings).perm_c)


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
