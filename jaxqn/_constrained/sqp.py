"""Sequential quadratic programming, as a class of problem on the driver."""

import dataclasses
from typing import cast

import jax.numpy as jnp
from jax import Array, lax

from jaxqn._constrained import checking, deciding, planning, searching
from jaxqn._constrained.course import FactoredInverse, Stage
from jaxqn._constrained.program import Constrained, Evaluation
from jaxqn._core.lockstep import branch
from jaxqn._core.sharding import on_mesh
from jaxqn._solver.objective import Objective
from jaxqn._solver.self_checking import SelfChecking
from jaxqn._solver.state import Phase, QNState, Teller


@dataclasses.dataclass(frozen=True)
class SQP(SelfChecking):
    method: FactoredInverse
    may_level: bool  # as the objective says

    def name(self, state: QNState) -> str:
        return "SQP"

    def evaluate(self, state: QNState, objective: Objective, x: Array) -> Evaluation:
        return self.sample(objective, x)

    def sample(self, objective: Objective, site: Array) -> Evaluation:
        return cast(Constrained, objective).linearize(site)

    @property
    def parts(self) -> tuple[Teller, ...]:
        return (self.tell,)

    def tell(self, state: QNState, trial: Evaluation) -> tuple[QNState, Array]:
        """Judge the trial, and then plan and check until there is another one."""
        probed = (state.memory.stage == Stage.PROBE.value) & ~state.is_in(Phase.START)
        judged = branch(probed, lambda: state, lambda: searching.judge(state, trial))

        def unready(carry: tuple[QNState, Array]) -> Array:
            state, probed = carry
            return probed | ((state.memory.stage >= Stage.PLAN.value) & ~state.done)

        def advance(carry: tuple[QNState, Array]) -> tuple[QNState, Array]:
            state, no = carry[0], jnp.bool_(False)
            plan = lambda: (deciding.decide(*planning.plan(state), self.may_level), no)
            if not self.method.check:
                return on_mesh(plan())
            check = lambda: (checking.advance(state, trial), no)
            return branch(state.memory.stage == Stage.PLAN.value, plan, check)

        state, _ = lax.while_loop(unready, advance, on_mesh((judged, probed)))
        return state.noting_best(), jnp.bool_(False)
