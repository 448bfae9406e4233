"""The solver as an optax transformation with its own line search."""

import contextlib
import dataclasses
import functools
import inspect
import math
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.typing import DTypeLike

from jaxqn._adapters import stored_state
from jaxqn._adapters.scale_by import scale_by
from jaxqn._bounds import Unconstrained
from jaxqn._core import static
from jaxqn._core.arithmetic import dot, select
from jaxqn._core.layout import Layout, PyTree
from jaxqn._descent import QuasiNewton
from jaxqn._descent.measures import measure
from jaxqn._descent.state import DescentState
from jaxqn._inputs import method_choice
from jaxqn._inputs.fixed import split_params
from jaxqn._inputs.function import Form
from jaxqn._inputs.options import read_criteria
from jaxqn._line_search import LineSearch
from jaxqn._methods import LBFGS, Method
from jaxqn._objectives.objective import Objective, Point, Scalar
from jaxqn._runtime.settings import own_settings
from jaxqn._solver.origin import Start
from jaxqn._solver.state import Returns, Setup


class _Cache(NamedTuple):
    value: Array
    grad: PyTree


class _SealedCache(dict):
    """`_Cache` for parameters that have a key "value", "grad" or "count" themselves.

    optax looks a name up through `items()` at every depth, and refuses two finds.
    """

    value = property(lambda self: self["value"])
    grad = property(lambda self: self["grad"])

    def items(self) -> Any:
        return ()

    def __reduce__(self) -> tuple:
        return functools.partial(_sealed, value=self.value, grad=self.grad), ()


jax.tree_util.register_pytree_node(
    _SealedCache,
    lambda cache: ((cache.value, cache.grad), None),
    lambda _, children: _SealedCache(value=children[0], grad=children[1]),
)


def _sealed(**fields: Any) -> _SealedCache:
    # Flax stores only the types that it has been told of.
    with contextlib.suppress(ImportError):
        from flax import serialization as flax

        store = lambda cache: flax.to_state_dict(_Cache(**cache))
        load = lambda cache, stored: _SealedCache(
            flax.from_state_dict(_Cache(**cache), stored)._asdict()
        )
        flax.register_serialization_state(_SealedCache, store, load, override=True)
    return _SealedCache(fields)


class AsOptaxState(NamedTuple):
    count: Array  # type: ignore[assignment]
    cache: _Cache | _SealedCache
    solver: tuple[Array, ...]  # as `stored_state` lays it out

    @property
    def value(self) -> Array:
        return self.cache.value

    @property
    def grad(self) -> PyTree:
        return self.cache.grad


def as_optax(
    method: str | Method = "auto",
    line_search: LineSearch | None = None,
    *,
    fixed: Any = None,
    learning_rate: optax.ScalarOrSchedule | None = None,
    memory_size: int | None = None,
    scale_init_precond: bool = True,
    linesearch: Any = "own",
    value_dtype: DTypeLike | None = None,
) -> optax.GradientTransformationExtraArgs:
    """A method with its line search, to stand wherever `optax.lbfgs()` does.

        >>> fun = lambda x: jnp.sum((x - 3) ** 2)
        >>> optimizer, x = jaxqn.as_optax("lbfgs"), jnp.zeros(2)
        >>> state = optimizer.init(x)
        >>> for _ in range(3):
        ...     value, grad = optax.value_and_grad_from_state(fun)(x, state=state)
        ...     updates, state = optimizer.update(
        ...         grad, state, x, value=value, grad=grad, value_fn=fun
        ...     )
        ...     x = optax.apply_updates(x, updates)
        >>> print(jnp.allclose(x, 3))
        True

    Each update is one line search, and is zero if that finds no decrease. Further keywords of
    `update` reach `value_fn` if it takes them. The state has `count`, and the `value` and `grad`
    after the step.

    Args:
        fixed: As in `minimize`. What it names gets an update of 0.
        memory_size, scale_init_precond: As in `optax.lbfgs`. With either, "auto" is L-BFGS.
        learning_rate, linesearch: As in `optax.lbfgs`. With either, the direction goes through
            optax's learning rate and line search. `linesearch=None` means no search at all.
        value_dtype: That of the loss, which `optax.value_and_grad_from_state` needs the state to
            have. None is the widest among the parameters, and at least float32.
    """
    named = _limited_memory(method_choice.named(method), memory_size, scale_init_precond)
    if isinstance(linesearch, LineSearch):
        line_search, linesearch = linesearch, "own"
    method_choice.check_line_search(line_search)
    if learning_rate is not None or linesearch != "own":
        if line_search:
            raise ValueError(
                "With learning_rate or linesearch, the search is optax's. Drop line_search."
            )
        return _chain(scale_by(named, fixed, scale_init_precond), learning_rate, linesearch)

    def first_state(variables: PyTree) -> DescentState:
        layout = Layout.of(variables)
        algorithm = method_choice.quasi_newton(method_choice.choose(named, layout), line_search)
        setup = Setup(algorithm, layout, layout.eps, math.inf, check=False)
        criteria = read_criteria(0.0, None, None, None, None).typed(setup)
        start = Start(setup, criteria, Unconstrained(), layout.flatten(variables))
        return cast(DescentState, start.state())

    def init(params: PyTree) -> AsOptaxState:
        if not jax.tree.leaves(params):  # as in `scale_by`
            return AsOptaxState(jnp.int32(0), _Cache(jnp.full((), jnp.inf), params), jnp.zeros(0))  # type: ignore[arg-type]
        variables, held, _ = split_params(params, fixed)
        solver = first_state(variables)
        clash = any(optax.tree.get_all_with_path(params, key) for key in ("value", "grad", "count"))
        cache = (_sealed if clash else _Cache)(
            value=jnp.full((), jnp.inf, value_dtype or solver.point.x.dtype),
            grad=held.pad(jax.tree.map(jnp.zeros_like, variables)),
        )
        # Separate buffers, so that the state can be donated.
        leaves = stored_state.store(solver)
        return jax.tree.map(jnp.copy, AsOptaxState(jnp.int32(0), cache, leaves))

    @own_settings
    def update(
        updates: PyTree,
        state: AsOptaxState,
        params: PyTree,
        *,
        value: Array,
        grad: PyTree,
        value_fn: Callable[..., Array],
        **extra: Any,
    ) -> tuple[PyTree, AsOptaxState]:
        if not jax.tree.leaves(params):
            return updates, state._replace(count=optax.safe_increment(state.count))
        variables, held, structure = split_params(params, fixed)
        solver = stored_state.load(state.solver, like=jax.eval_shape(first_state, variables))
        layout, keywords = solver.setup.layout, _taken_by(value_fn, extra)
        x = layout.flatten(variables)
        fun = lambda params: value_fn(params, **keywords)
        objective = Scalar(Form(held, layout, Returns()).traced(fun, x))
        flat = lambda tree: layout.flatten(held.variables(static.hide_like(tree, structure)))
        here = Point(x, jnp.asarray(value).astype(x.dtype), flat(grad), None)
        solver, there = _iterate(solver, objective, here, flat(updates))
        cache = type(state.cache)(
            value=there.f.astype(state.value.dtype),
            grad=held.pad(layout.unflatten_gradient(there.g)),
        )
        return held.pad(layout.unflatten(there.x - x)), AsOptaxState(
            optax.safe_increment(state.count), cache, stored_state.store(solver)
        )

    return optax.GradientTransformationExtraArgs(init, update)


def _limited_memory(method: Method | None, memory: int | None, scaled: bool) -> Method | None:
    changes: dict[str, Any] = {} if memory is None else {"memory": memory}
    changes |= {} if scaled else {"scaling": "identity"}
    if not changes:
        return method
    if not isinstance(method, LBFGS | None):
        raise ValueError('memory_size and scale_init_precond apply only to method="lbfgs".')
    return dataclasses.replace(method or LBFGS(), **changes)


def _chain(direction: Any, rate: Any, search: Any) -> optax.GradientTransformationExtraArgs:
    if search == "own":  # the default of optax.lbfgs
        search = optax.scale_by_zoom_linesearch(20, initial_guess_strategy="one")
    step = optax.scale_by_learning_rate(1.0 if rate is None else rate)
    return optax.chain(direction, step, search or optax.identity())


def _iterate(
    solver: DescentState, objective: Objective, here: Point, updates: Array
) -> tuple[DescentState, Point]:
    def evaluate(x: Array) -> Point:
        return objective(x)._replace(output=None)

    incoming = here._replace(g=updates)
    if solver.setup.layout.has_complex:
        # Some loops conjugate their gradients and some do not, and nothing tells which.
        here = incoming = evaluate(here.x)

    # The step reaches H only now, since the rest of a chain may have changed it. H and the next
    # direction follow the incoming updates, and the search follows the true gradient.
    solver = _move_to(solver, incoming)
    solver = dataclasses.replace(solver, search=solver.search.with_gradient(here.g))
    return _search(solver, here, evaluate)


def _move_to(solver: DescentState, point: Point) -> DescentState:
    """The caller decides when to stop, so a stall only restarts H."""
    algorithm, bracket = cast(QuasiNewton, solver.setup.algorithm), solver.search.bracket
    solver, stalled = algorithm.move(
        solver, point, measure(solver, point), jnp.bool_(True), bracket.failed
    )
    stall = solver.stall.after_stall(bracket.failed, bracket.hi.change)
    return dataclasses.replace(solver, stall=select(stalled, stall, solver.stall))


def _search(
    solver: DescentState, here: Point, evaluate: Callable[[Array], Point]
) -> tuple[DescentState, Point]:
    """The solver when its search has ended, and the point that it found."""
    algorithm = cast(QuasiNewton, solver.setup.algorithm)

    def try_next(carry: tuple[DescentState, Point]) -> tuple[DescentState, Point]:
        solver, trial = carry[0], evaluate(carry[0].trial(carry[0].search.step))
        return algorithm.judge(
            solver, trial.f - solver.point.f, dot(trial.g, solver.search.d)
        ), trial

    searching = lambda carry: ~carry[0].search.bracket.ended
    solver, trial = lax.while_loop(searching, try_next, (solver, here))
    return solver, select(solver.search.bracket.accepted, trial, here)


def _taken_by(function: Callable, keywords: dict[str, Any]) -> dict[str, Any]:
    """The keywords that `function` takes. The others are for other links of the chain."""
    parameters = inspect.signature(function).parameters
    if any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
        return keywords
    return {name: value for name, value in keywords.items() if name in parameters}
