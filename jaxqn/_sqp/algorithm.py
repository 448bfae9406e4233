"""An iteration: search along the arc, solve the next subproblem, and decide whether to go on."""

import dataclasses
from typing import Any, cast

from jax import Array

from jaxqn._bounds import Box
from jaxqn._constrained.algorithm import ConstrainedAlgorithm
from jaxqn._core.control import branch, while_loop
from jaxqn._core.engine import xp
from jaxqn._core.sharding import on_mesh
from jaxqn._descent.divergence import slow_run
from jaxqn._linalg.matrices import combination, times
from jaxqn._objectives.constrained import Constrained
from jaxqn._objectives.rows import Duals
from jaxqn._solver.state import QNState, replace
from jaxqn._sqp import checking, line_search, subproblem, termination
from jaxqn._sqp.barrier import Barriers
from jaxqn._sqp.local import Scales
from jaxqn._sqp.merit import Merit
from jaxqn._sqp.reduced import ReducedCheck
from jaxqn._sqp.restoration import Restoration
from jaxqn._sqp.state import Arc, Counts, SQPState, Task


@dataclasses.dataclass(frozen=True)
class SQP(ConstrainedAlgorithm):
    may_level: bool  # as the objective says

    def name(self, state: SQPState) -> str:
        return "SQP"

    def start(self, shared: QNState, H0: Array | None, may_level: Any) -> SQPState:
        x, bounded = shared.point.x, isinstance(shared.feasible, Box)
        m = cast(Duals, shared.duals).multipliers.size
        zeros = xp.zeros_like(x)
        zero = xp.zeros((), x.dtype)
        rows, no = xp.zeros(m + bounded * x.size, x.dtype), xp.bool_(False)
        H = zero + 1 if H0 is None else H0
        return shared.extended(
            SQPState,
            task=xp.int32(Task.STEP),
            pending=zeros,
            starting=~no,
            F=xp.linalg.cholesky(H).T if H.ndim == 2 else xp.diag(xp.sqrt(H + zeros)),
            blank=xp.bool_(H0 is None),
            unscaled=no,
            A=xp.zeros((m, x.size), x.dtype),
            multipliers=rows,
            scales=Scales.blank(x, rows),
            barriers=Barriers(zeros, zeros) if bounded else None,
            arc=Arc(zeros, zeros, xp.outer(rows, zeros), zeros, zero, zero, zero, no),
            merit=Merit.blank(rows),
            roughness=rows,
            restoration=Restoration.unused(rows),
            gain=zero,
            settled=no,
            origin=(x, zeros),
            counts=Counts.none(),
            reduced=ReducedCheck.unused(x, rows) if shared.setup.check else None,
            next_check=xp.int32(slow_run(x.size)),
        )

    def restarted(self, state: SQPState, keeps_hessian: Array) -> SQPState:
        blank = ~keeps_hessian | state.restoration.running
        return replace(
            state, pending=xp.zeros_like(state.pending), starting=xp.bool_(True), blank=blank
        )

    def inverse_hessian(self, state: SQPState, v: Array) -> Array:
        return combination(times(state.F, v), state.F)

    def step(self, state: SQPState, problem: Constrained) -> SQPState:
        """Judge the trial, and then plan and check until there is another one."""
        trial = problem.linearize(state.trial(state.pending))
        probed = (state.task == Task.PROBE.value) & ~state.starting
        judged = branch(probed, lambda: state, lambda: line_search.judge(state, trial))
        if problem.model.is_differenced and judged.point.x is trial.x:
            noise = problem.row_noise(trial.x)
            noise = xp.pad(noise, (0, state.roughness.size - noise.size))
            judged = replace(judged, roughness=xp.maximum(judged.roughness, noise))

        def unready(carry: tuple[SQPState, Array]) -> Array:
            state, probed = carry
            return probed | ((state.task >= Task.PLAN.value) & ~state.done)

        def advance(carry: tuple[SQPState, Array]) -> tuple[SQPState, Array]:
            state, no = carry[0], xp.bool_(False)
            plan = lambda: (termination.decide(*subproblem.plan(state), self.may_level), no)
            if not state.reduced:
                return on_mesh(plan())
            check = lambda: (checking.advance(state, trial), no)
            return branch(state.task == Task.PLAN.value, plan, check)

        return while_loop(unready, advance, (judged, probed))[0].noting_best()
