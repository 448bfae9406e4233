"""A fit of a model that JAX cannot trace. Python evaluates it, for the solver's shared programs."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._adapters.host_model import HostModel, Linearized
from jaxqn._bounds import Box, Unconstrained
from jaxqn._core.arithmetic import matmul
from jaxqn._core.fixed import NothingFixed
from jaxqn._core.layout import Layout, Leaf
from jaxqn._core.status import Status
from jaxqn._implicit import covariance
from jaxqn._inputs.options import Choices, read_criteria
from jaxqn._inputs.problem import Space, setup_of
from jaxqn._least_squares import LeastSquares, Linearization, Scatter, sum_of_squares
from jaxqn._line_search import Backtracking
from jaxqn._runtime.callback import Iterate, stops
from jaxqn._runtime.host_solver import HostSolver, bare
from jaxqn._solver.driver import Start
from jaxqn._solver.loss import Loss
from jaxqn._solver.state import QNState

# Rows of zeros fill J up to this many, or to a power of two, so that few programs serve all.
_LEAST_ROWS = 256

# A step of this many standard errors, or one that gains this many times the noise in f.
_NEGLIGIBLE, _FEW = 0.1, 4.0

# Differences are this rough if the model has under nine digits. It can then crawl for ever, so it
# gets only so many evaluations near the answer.
_FEW_DIGITS, _PATIENCE = 1e-6, 20

# One column with a larger error than this must not make every parameter pass for undetermined.
_ROUGHEST = 1e-4


class HostFit(NamedTuple):
    linearized: Linearized
    state: QNState

    def covariance(self, loss: Loss, absolute: bool, counted: float) -> Array:
        """As if there were no bounds."""
        R, at = _sample(self.linearized, loss, in_hessian=True).matrix, self.linearized
        state = replace(self.state, feasible=Unconstrained())
        count = at.r.size * (2 if np.iscomplexobj(at.r) else 1)
        scatter = Scatter(count, count).plain(counted)
        return covariance.of_residuals(state, R, scatter, absolute, min(at.error, _ROUGHEST)).matrix


def fit(
    model: HostModel, x0: np.ndarray, loss: Loss, max_evals: int | None, callback: Callable | None
) -> HostFit:
    """JAX must be in float64."""
    layout = Layout(jax.tree.structure(0), (Leaf(x0.shape, x0.dtype, None),))
    space = Space(NothingFixed(), loss, layout, Choices(None, None, np.inf, False, False, True))
    start: Any = Start(
        setup_of(LeastSquares(Backtracking()), space, layout.eps),
        jax.tree.map(np.int32, read_criteria(None, None, None, None, max_evals)),
        Box(*model.bounds) if np.isfinite(model.bounds).any() else Unconstrained(),
        x0,  # type: ignore[arg-type]
        output=(np.array(np.inf), None),
    )
    solver, kept = HostSolver(start), model(x0)
    linear, hard, in_noise, end = np.zeros(x0.size, bool), False, 0, None
    while solver.running and end is None:
        found, before = model(x := np.array(solver.site)), solver.report.nit
        if solver.report.program == LeastSquares.HARD and not hard:
            linear, hard = model.linear_variables(x, found), True
        # A sample is taken at a step of 0, so it cannot know how x rounds.
        rest: Any = {"size": np.int32(found.r.size), "misfit": np.float64(0)}
        solver.tell(_sample(found, loss)._replace(linear=linear, **rest))
        kept = found if solver.has_moved else kept
        in_noise += hard and kept.error > _FEW_DIGITS and _is_near_enough(solver.state(), kept)
        end = Status.CONVERGED if in_noise > _PATIENCE else None
        if callback and solver.report.nit > before:
            x, f, g, _ = jax.tree.map(np.array, solver.state().point)
            stop = stops(callback, Iterate(x, f[()], g, solver.report.nit, model.calls))
            end = Status.STOPPED if stop and solver.running else end
    state = solver.state()
    if state.status == Status.LINE_SEARCH_FAILED and kept.noise and _is_near_enough(state, kept):
        end = Status.CONVERGED
    return HostFit(kept, state if end is None else replace(state, status=jnp.int32(end.value)))


def _is_near_enough(state: QNState, at: Linearized) -> bool:
    """Whether the Gauss-Newton gain is so small that noise or small kinks can hide it."""
    f, gain = float(state.point.f), float(state.memory.model.gain)
    noise = at.noise * ((2 * f) ** 0.5 + at.noise)
    return gain <= max(_NEGLIGIBLE**2 * f / at.r.size, _FEW * noise)


def _sample(at: Linearized, loss: Loss, in_hessian: bool = False) -> Linearization:
    n, m = at.columns.shape
    rows = max(_LEAST_ROWS, 1 << (m - 1).bit_length())
    padded = np.zeros((n + 1, rows), np.result_type(at.r, at.columns))
    padded[0, :m], padded[1:, :m] = at.r, at.columns
    return _factorized(padded, loss, in_hessian and loss.name != "linear")


@functools.partial(jax.jit, static_argnums=2)
def _factorized(rows: Array, loss: Loss, in_hessian: bool) -> Linearization:
    """From r and the columns of J, as the fit of r + Js would find it at s = 0."""
    s = jnp.zeros(len(rows) - 1)
    linear = lambda s: (rows[0] + matmul(s.astype(rows.dtype), rows[1:]), None)
    objective: Any = sum_of_squares(linear, loss, Layout.of(s), s)[0]
    return bare(objective.factorize(s, in_hessian))
