"""Solving with the Hessian by its products with vectors, in O(n) memory.

A small residual does not show a small error: it hides any weak direction. So a system whose
answer is known is solved first. What conjugate gradients cannot recover of that answer is weak.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from jaxqn._core.arbitrary import arbitrary
from jaxqn._core.arithmetic import divide, dot, max_norm, norm
from jaxqn._core.control import fori_loop, while_loop
from jaxqn._core.engine import xp
from jaxqn._linalg.conjugate_gradients import Solution, conjugate_gradients
from jaxqn._linalg.equilibration import equilibrated
from jaxqn._linalg.inverse import (
    RECOVERED,
    Inverse,
    Map,
    is_recovered,
    iteration_budget,
    strong_curvature,
)

# A solve that ends short of rounding must have an estimated relative error under this.
_ACCURACY = 1e-3

# The relative residual of `relax`. A smaller one would bring in the weak directions.
_ROUGH = 0.02

# With a singular Hessian, the scales decide which of the answers is given. Up to here they are
# then measured exactly, at one product each, so that it is the answer of the direct solve.
_EXACT_UP_TO = 2000


class Preconditioner(NamedTuple):
    """A rough inverse Hessian, dropped if it needs more than `patience` iterations."""

    apply: Map
    patience: Array | int


class _Trial(NamedTuple):
    """The search for weak directions, after so many `passes`."""

    left: Array  # of the known answer
    curvature: Array  # the least seen so far
    converged: Array
    passes: Array


class Iterative:
    def __init__(
        self,
        product: Map,
        x: Array,
        eps: float,
        own: Preconditioner | None,
        rtol: float | None = None,
        max_iter: int | None = None,
    ) -> None:
        self.product, self.eps, self.rtol, self.max_iter = product, eps, rtol, max_iter
        self.budget = iteration_budget(x.size)
        self.root_diagonal = equilibrated(product, x)
        self.own = own or Preconditioner(lambda r: r, 0)

    def inverse(self, used: Array, weak: Array) -> Inverse:
        root_diagonal = xp.where(used, self.root_diagonal, 0)
        trial = self._search(root_diagonal, weak)
        singular = ~is_recovered(trial.left)
        preconditioned = ~singular & (trial.passes <= 2) & (self.own.patience > 0)
        return Inverse(
            solve=functools.partial(
                self._solve,
                self._exact(root_diagonal, singular),
                weak,
                preconditioned,
                trial.curvature,
            ),
            relax=functools.partial(self._relax, root_diagonal),
            weak=xp.where(singular, divide(trial.left, root_diagonal), 0),
            ill_conditioned=singular | (trial.curvature <= strong_curvature(self.eps)),
            found=trial.converged,
        )

    def _scaled(self, root_diagonal: Array) -> Map:
        scale = divide(1.0, root_diagonal)
        return lambda u: xp.where(root_diagonal > 0, scale * self.product(scale * u), 0)

    def _preconditioner(self, root_diagonal: Array, wanted: Array) -> Map:
        return lambda r: xp.where(wanted, root_diagonal * self.own.apply(root_diagonal * r), r)

    def _recover(
        self, root_diagonal: Array, u: Array, known: Callable, **keywords: Any
    ) -> Solution:
        """As much of u as can be told from its product with the Hessian."""
        A, floor = self._scaled(root_diagonal), self.eps * norm(u)
        enough = lambda z, residual: (residual <= floor) | known(norm(u - z), residual)
        return conjugate_gradients(A, A(u), enough, **keywords)

    def _search(self, root_diagonal: Array, weak: Array) -> _Trial:
        """Two passes with the preconditioner, and if they fail, two without.

        The second of each pair removes the rounding errors of the first.
        """
        known = xp.where(root_diagonal > 0, arbitrary(root_diagonal, 0), 0)
        budget = max(self.budget, self.max_iter or 0)

        def one_pass(trial: _Trial) -> _Trial:
            early, u = trial.passes < 2, xp.where(trial.passes == 2, known, trial.left)
            z, residual, converged, least, *_ = self._recover(
                root_diagonal,
                u,
                lambda error, _: error <= RECOVERED,
                weak=weak,
                max_iter=xp.where(early, self.own.patience, budget),
                preconditioner=self._preconditioner(root_diagonal, early),
            )
            ratio = xp.where(residual > 0, divide(residual, norm(u - z)), 1)
            curvature = xp.fmin(trial.curvature, xp.fmin(least, ratio))
            return _Trial(u - z, curvature, converged, trial.passes + 1)

        first = _Trial(known, xp.ones((), known.dtype), xp.bool_(True), xp.int32(0))
        unfinished = lambda trial: ~is_recovered(trial.left) & (trial.passes < 4)
        return while_loop(unfinished, one_pass, first)

    def _solve(
        self,
        root_diagonal: Array,
        weak: Array,
        preconditioned: Array,
        curvature: Array,
        b: Array,
        drop: Array,
    ) -> Array:
        """The answer, or NaN if it was not found."""
        b = xp.where(root_diagonal > 0, divide(b, root_diagonal), 0)
        size = max_norm(b)
        b, budget = divide(b, size), self.max_iter or self.budget

        def purify(_: Array, u: Array) -> Array:
            only_weak = lambda error, residual: residual <= weak * error
            part = self._recover(root_diagonal, u, only_weak, weak=weak, max_iter=budget)
            return xp.where(part.converged, u - part.z, xp.nan)

        # That part holds rounding errors too, weak or not, so take off only what b shares with it.
        part = fori_loop(0, xp.where(drop, 2, 0), purify, xp.where(drop, b, 0))
        b = b - xp.clip(divide(dot(part, b), dot(part, part)), 0, 1) * part
        floor, wanted = self.eps * norm(b), (self.rtol or 0) * norm(b)
        accurate = lambda z, residual: residual <= _ACCURACY * curvature * norm(z)
        z, residual, converged, *_ = conjugate_gradients(
            self._scaled(root_diagonal),
            b,
            lambda z, residual: (
                (residual <= floor) | ((residual <= wanted) & accurate(z, residual))
            ),
            weak=xp.where(drop, weak, 0),
            max_iter=budget,
            preconditioner=self._preconditioner(root_diagonal, preconditioned),
        )
        return xp.where(converged | accurate(z, residual), size * divide(z, root_diagonal), xp.nan)

    def _relax(self, root_diagonal: Array, b: Array) -> Array:
        b = divide(b, root_diagonal)
        size = max_norm(b)
        found = conjugate_gradients(
            self._scaled(root_diagonal),
            divide(b, size),
            lambda _, residual: residual <= _ROUGH,
            weak=strong_curvature(self.eps),
            max_iter=self.budget,
        )
        return size * divide(found.z, root_diagonal)

    def _exact(self, root_diagonal: Array, wanted: Array) -> Array:
        """If `wanted`, √Aᵢᵢ times the one factor that keeps it as large as `root_diagonal`."""
        if root_diagonal.size > _EXACT_UP_TO:
            return root_diagonal
        index = xp.arange(root_diagonal.size, dtype=xp.int32).reshape(root_diagonal.shape)
        index = index + xp.zeros_like(root_diagonal, xp.int32)  # to shard it alike

        def measure(i: Array, diagonal: Array) -> Array:
            column = self._scaled(root_diagonal)(
                xp.where(index == i, xp.ones_like(root_diagonal), 0)
            )
            return xp.where(index == i, xp.abs(column), diagonal)

        count = xp.where(wanted, root_diagonal.size, 0).astype(index.dtype)
        diagonal = fori_loop(0 * count, count, measure, xp.ones_like(root_diagonal))
        used = (root_diagonal > 0).astype(root_diagonal.dtype)
        return root_diagonal * xp.sqrt(divide(diagonal * xp.sum(used), dot(diagonal, used)))
