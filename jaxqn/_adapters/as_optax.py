"""The solver as an optax transformation with its own line search."""

import dataclasses
import inspect
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxqn._bounds import Unconstrained
from jaxqn._core.arithmetic import select
from jaxqn._core.layout import Layout, PyTree
from jaxqn._inputs import function, method_choice
from jaxqn._inputs.options import read_criteria, typed
from jaxqn._inputs.variables import as_floats, check_variables
from jaxqn._line_search import LineSearch
from jaxqn._methods import Method
from jaxqn._solver import iteration
from jaxqn._solver.state import Point, QNState, Setup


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


jax.tree_util.register_pytree_node(
    _SealedCache,
    lambda cache: ((cache.value, cache.grad), None),
    lambda _, children: _SealedCache(value=children[0], grad=children[1]),
)


class AsOptaxState(NamedTuple):
    count: Array  # type: ignore[assignment]
    cache: _Cache | _SealedCache
    solver: QNState

    @property
    def value(self) -> Array:
        return self.cache.value

    @property
    def grad(self) -> PyTree:
        return self.cache.grad


def as_optax(
    method: str | Method = "auto", line_search: LineSearch | None = None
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
    """
    named = method_choice.named(method)
    method_choice.check_line_search(line_search)

    def init(params: PyTree) -> AsOptaxState:
        check_variables(params, "params")
        params = as_floats(params)
        layout = Layout.of(params)
        chosen = method_choice.choose(named, line_search, layout)
        setup = Setup(*chosen, layout, layout.eps, math.inf, has_aux=False, has_grad=False)
        criteria = typed(read_criteria(0.0, None, None, None, None), layout.dtype)
        solver = iteration.Start(setup, criteria, Unconstrained(), layout.flatten(params)).state()
        solver = dataclasses.replace(solver, check=None)
        clash = any(optax.tree.get_all_with_path(params, key) for key in ("value", "grad", "count"))
        cache = (_SealedCache if clash else _Cache)(
            value=jnp.full((), jnp.inf, layout.dtype), grad=jax.tree.map(jnp.zeros_like, params)
        )
        # Separate buffers, so that the state can be donated.
        return jax.tree.map(jnp.copy, AsOptaxState(jnp.int32(0), cache, solver))

    return optax.GradientTransformationExtraArgs(init, _update)


def _update(
    updates: PyTree,
    state: AsOptaxState,
    params: PyTree,
    *,
    value: Array,
    grad: PyTree,
    value_fn: Callable[..., Array],
    **extra: Any,
) -> tuple[PyTree, AsOptaxState]:
    layout = state.solver.setup.layout
    x, keywords = layout.flatten(params), _taken_by(value_fn, extra)
    objective, _ = function.trace(lambda p: value_fn(p, **keywords), layout, x, False, False)

    def evaluate(x: Array) -> Point:
        return objective(x)._replace(output=None)

    if layout.has_complex:
        # Some loops conjugate their gradients and some do not, and nothing tells which.
        here = incoming = evaluate(x)
    else:
        here = Point(x, jnp.asarray(value).astype(x.dtype), layout.flatten(grad), None)
        incoming = here._replace(g=layout.flatten(updates))

    # The step reaches H only now, since the rest of a chain may have changed it.
    solver = iteration.move_to(state.solver, incoming, true_gradient=here.g)
    solver, there = _search(solver, here, evaluate)
    cache = type(state.cache)(value=there.f, grad=layout.unflatten_gradient(there.g))
    return layout.unflatten(there.x - x), AsOptaxState(
        optax.safe_increment(state.count), cache, solver
    )


def _search(
    solver: QNState, here: Point, evaluate: Callable[[Array], Point]
) -> tuple[QNState, Point]:
    """The solver when its search has ended, and the point that it found."""

    def try_next(carry: tuple[QNState, Point]) -> tuple[QNState, Point]:
        trial = evaluate(iteration.ask(carry[0]))
        return iteration.tell(carry[0], trial, move=False), trial

    solver, trial = lax.while_loop(lambda carry: ~carry[0].search_ended, try_next, (solver, here))
    return solver, select(solver.search.accepted, trial, here)


def _taken_by(function: Callable, keywords: dict[str, Any]) -> dict[str, Any]:
    """The keywords that `function` takes. The others are for other links of the chain."""
    parameters = inspect.signature(function).parameters
    if any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
        return keywords
    return {name: value for name, value in keywords.items() if name in parameters}
