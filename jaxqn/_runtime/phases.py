"""The driver's phases as separate programs, each compiled when a solve first gets there.

They hold no part of the objective, so all solves of the same size, dtype and options share them.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._core.arithmetic import barrier
from jaxqn._runtime import batching
from jaxqn._runtime.packing import Packed, Packing
from jaxqn._solver import checking, driver, loop, termination
from jaxqn._solver.driver import Origin
from jaxqn._solver.state import Phase, QNState

# In place of the index of a stepper's part.
_CHECK = -1

# A small step takes less time than calling it, so LLVM need not tune it. That saves a third of
# the compile time.
_HASTY = {"xla_backend_optimization_level": 1}


class Report(NamedTuple):
    """What the host reads after each program."""

    status: Any
    nit: Any
    nfev: Any
    kept: Any  # the `nfev` of the evaluation that is the state's point
    program: Any  # the one to run next
    due: Any  # a check begins before the next evaluation
    stalled: Any


class Carry(NamedTuple):
    packed: Packed  # a report, an entry of the history, and the state
    trial: Array
    site: Array | None  # if that is not the trial itself
    weight: Array | None  # of a fit's residuals


class Phases:
    """For states of these shapes, whose aux is an int32: it holds `Report.kept`."""

    def __init__(self, shapes: QNState) -> None:
        self._size = shapes.point.x.size
        self.packing = Packing(jax.eval_shape(_reported, shapes, False, False))
        self._program = functools.cache(self._compile)

    def advance(self, program: int, carry: Carry, sample: Any) -> Carry:
        """It overwrites the large arrays of `carry`."""
        floats, integers, others = carry.packed
        return self._program(program)(others, floats, integers, carry.trial, sample)

    def carry(self, state: QNState, stalled: Any = False, due: Any = False) -> Carry:
        # The barriers make every program round the trial alike, so that resuming changes no bit.
        x, search = barrier((state.point.x, state.search))
        state = replace(state, point=state.point._replace(x=x), search=search)
        trial = barrier(driver.ask(state))
        site = state.setup.stepper.site(state, trial)
        packed = self.packing.pack(_reported(state, stalled, due))
        return Carry(packed, trial, None if site is trial else site, state.weight)

    def jit(self, function: Callable, **keywords: Any) -> Callable:
        hasty = self.packing.is_whole and jax.default_backend() == "cpu"
        hasty &= not jax.config.read("jax_disable_most_optimizations")
        return jax.jit(function, compiler_options=_HASTY if hasty else None, **keywords)

    def _compile(self, program: int) -> Callable:
        def phase(others: list, floats: Array, integers: Array, x: Array, sample: Any) -> Carry:
            report, _, state = self.packing.unpack(Packed(floats, integers, others))
            value = sample.output
            trial = sample._replace(x=x, f=value.astype(x.dtype), output=(value, state.nfev + 1))
            if program == _CHECK:
                state = replace(state, nfev=jnp.where(report.due, state.nfev, state.nfev + 1))
                return self.carry(_budgeted(checking.advance(state, trial, report.stalled)))
            state, stalled, due = driver.descend(state, trial, state.setup.stepper.parts[program])
            return self.carry(_budgeted(state, wait=due), stalled, due)

        phase = batching.as_one_kernel(phase, self._size, least=1)
        return self.jit(phase, donate_argnums=0)


def begin(origin: Origin) -> tuple[Phases, Carry]:
    phases, program = _beginning(*_types(origin))
    return phases, program(origin)


def _types(tree: Any) -> tuple[Any, tuple]:
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple((kind.shape, kind.dtype) for kind in map(jax.typeof, leaves))


def _shapes(structure: Any, types: tuple) -> Any:
    return structure.unflatten(jax.ShapeDtypeStruct(*pair) for pair in types)


@functools.lru_cache(maxsize=64)
def _beginning(structure: Any, types: tuple) -> tuple[Phases, Callable]:
    # Copies, since the phases overwrite them.
    first = jax.jit(lambda origin: jax.tree.map(jnp.copy, origin.state()))
    phases = _phases(*_types(jax.eval_shape(first, _shapes(structure, types))))
    return phases, phases.jit(lambda origin: phases.carry(first(origin)))


@functools.lru_cache(maxsize=32)  # each takes some megabytes
def _phases(structure: Any, types: tuple) -> Phases:
    return Phases(_shapes(structure, types))


def _budgeted(state: QNState, wait: Any = False) -> QNState:
    return replace(state, status=jnp.where(wait, state.status, termination.within_budget(state)))


def _reported(state: QNState, stalled: Any, due: Any) -> tuple[Report, loop.History, QNState]:
    program = jnp.where(due | state.is_in(Phase.CHECK), _CHECK, state.setup.stepper.part(state))
    flags = (jnp.asarray(flag, bool) for flag in (due, stalled))
    report = Report(state.status, state.nit, state.nfev, state.aux, program, *flags)
    return report, loop.entry(state), state
