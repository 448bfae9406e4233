"""What a solve returns."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn._api.messages import message
from jaxqn._api.printout import describe
from jaxqn._bounds import Box
from jaxqn._core import static
from jaxqn._core.layout import PyTree
from jaxqn._core.sharding import replicated
from jaxqn._core.status import succeeded
from jaxqn._implicit import without_derivative
from jaxqn._implicit.covariance import Errors, Scale
from jaxqn._inputs import slips
from jaxqn._inputs.constraints import NoRows
from jaxqn._runtime import capacity
from jaxqn._solver.loop import History
from jaxqn._solver.state import QNState


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, repr=False)
class Result:
    """The outcome of a solve, as a pytree.

    Whatever the status, `x`, `fun`, `grad` and `aux` belong to one point: the best accepted.

    Attributes:
        x, grad: With the structure and dtypes of x0. `grad` is what `jax.grad` gives, and
            with `l1` the least subgradient.
        fun, aux: The objective's outputs at x.
        success: Whether the status is CONVERGED or PRECISION_LIMIT.
        status: An integer array, which compares equal to a `Status`.
        message: What happened and what to try next. Not available under jit.
        nit, nfev: Accepted steps, and evaluations of the value and gradient.
        nskip, nrestart: How often an update was skipped, and the method begun afresh.
        active: With bounds, a pytree like x0: −1 at a lower bound, 1 at an upper one, else 0.
        multipliers: A list with a pytree for each constraint: the derivative of `fun` by the limit
            that binds, and otherwise 0.
        violation: The largest violation of a constraint, in its own units.
        covariance, stderr: With `covariance=True`, an n × n matrix in the order of `hess_inv()`,
            and the roots of its diagonal as a pytree like x0. Otherwise None. They are 0 for a
            variable that is fixed or at a bound, inf for one that the data do not determine, and
            NaN after a failure.
        history: With `history=True`, the arrays `fun`, `grad_norm` and `step`. Entry k is for
            iteration k; entries past `nit` are padding.
        state: The `QNState`, for `resume`.
    """

    x: PyTree
    fun: Array
    grad: PyTree
    aux: PyTree
    status: Array
    nit: Array
    nfev: Array
    nskip: Array
    nrestart: Array
    active: PyTree
    state: QNState | None
    _history: History | None
    _binding: PyTree = None  # with bounds, the variables that press on one
    _covariance: Array | None = None
    _stderr: PyTree = None
    _multipliers: list | None = None  # with constraints
    _violations: list | None = None
    _residuals: PyTree = None  # of equations
    _scale: Scale | None = None  # of a fit with a covariance
    _constraints: Any = ()  # for `profile`. They are no part of the pytree.
    _structure: Any = None  # of x, if it has leaves that JAX cannot trace

    def tree_flatten_with_keys(self) -> tuple[list, Any]:
        """Those leaves are hidden, so that any result can pass through jit and vmap."""
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        del fields["_constraints"]
        if structure := fields.pop("_structure"):
            fields["x"] = static.hide_like(self.x, structure)
        return [
            (jax.tree_util.GetAttrKey(name), value) for name, value in fields.items()
        ], structure

    @classmethod
    def tree_unflatten(cls, structure: Any, children: Any) -> "Result":
        x, *others = children
        return cls(static.reveal(x) if structure else x, *others, _structure=structure)  # type: ignore[misc]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_constraints": ()}  # whose functions may not pickle

    def _with(self, constraints: Any) -> "Result":
        return dataclasses.replace(self, _constraints=constraints) if self._violations else self

    @classmethod
    def _of(cls, state: QNState, history: History | None, errors: Errors | None) -> "Result":
        tree = lambda vector: state.fixed.pad(state.setup.layout.unflatten(vector))
        active = binding = None
        if isinstance(box := state.feasible, Box):
            x, g = state.point.x, state.point.g
            flags = lambda vector: jax.tree.map(lambda a: a.astype(jnp.int8), tree(vector))
            own, binding = box.l1.bounds if box.l1 else box, flags(box.binding(x, g))
            active = flags(own.active(x)) if isinstance(own, Box) else None
        covariance, stderr, scale = errors or (None, None, None)
        counts = state.nit, state.nfev, state.nskip, state.nrestart
        kept = None if state.memory is None else state
        return cls(
            state.x,
            state.fun,
            state.grad,
            state.aux,
            state.status,
            *counts,
            active,
            kept,
            history,
            binding,
            covariance,
            None if stderr is None else tree(stderr),
            *_per_constraint(state),
            state.grad if state.setup.equations else None,
            scale,
            (),
            state.structure if static.hides_any(static.model_of(state.structure)) else None,
        )

    @property
    def success(self) -> Array:
        return succeeded(self.status)

    @property
    def message(self) -> Any:
        if isinstance(self.status, jax.core.Tracer):
            raise TypeError(
                "A message is not known under jit or vmap. Read it outside, or use status."
            )
        return message(self)

    @property
    def multipliers(self) -> list:
        return self._multipliers or []

    @property
    def violation(self) -> Array:
        if self._residuals is not None:
            return self.fun
        lanes = self.status.shape
        sizes = [a.reshape(*lanes, -1) for a in jax.tree.leaves(self._violations) if a.size]
        if not sizes:
            return jnp.zeros_like(self.fun)
        worst = jnp.concatenate(sizes, -1).max(-1)
        return jnp.where(self.success, worst, without_derivative(worst, self.fun))

    @property
    def history(self) -> History | None:
        return self._history and without_derivative(self._history, self.fun)

    @property
    def covariance(self) -> Array | None:
        return None if self._covariance is None else without_derivative(self._covariance, self.fun)

    @property
    def stderr(self) -> PyTree:
        return None if self._covariance is None else without_derivative(self._stderr, self.fun)

    @slips.array_method
    def hess_inv(self) -> Array:
        """The method's estimate of the inverse Hessian, as an n × n matrix.

        Variables are in the order of `jax.tree.leaves(x0)`, each leaf ravelled, without leaves that
        are fixed whole. It is a by-product of the solve and may be rough: for error bars, pass
        `covariance=True`.
        """

        def matrix(state: QNState) -> Array:
            x = state.point.x
            capacity.check_matrix("hess_inv()", x, "Use hess_inv_product.", self.status.size)
            identity = jnp.eye(x.size, dtype=x.dtype).reshape(x.size, *x.shape)
            return replicated(jax.vmap(functools.partial(_apply, state))(identity)).reshape(
                x.size, x.size
            )

        return self._for_each_lane(matrix)

    def hess_inv_product(self, v: PyTree) -> PyTree:
        """`hess_inv()` times v, a pytree like x, without forming the matrix."""

        def product(state: QNState, v: PyTree) -> PyTree:
            layout = state.setup.layout
            v = layout.flatten(state.fixed.variables(static.hide_like(v, state.structure)))
            return state.fixed.pad(layout.unflatten(_apply(state, v)))

        return self._for_each_lane(product, v)

    def _for_each_lane(self, function: Callable, *inputs: PyTree) -> Any:
        if self.state is None:
            raise ValueError(
                "multistart's runs keep no inverse Hessian. Use best, or jax.vmap(minimize)."
            )
        for _ in range(self.status.ndim):
            function = jax.vmap(function)
        return function(self.state, *inputs)

    if not TYPE_CHECKING:  # which would take any name for an attribute

        def __getattr__(self, name: str) -> Any:
            slips.no_attribute(name)

    def __repr__(self) -> str:
        return describe(self)


def _per_constraint(state: QNState) -> tuple[list | None, list | None]:
    """The multipliers and the violations."""
    if not (state.duals and state.setup.rows):
        return None, None
    layout, violations = state.setup.rows, jnp.abs(state.duals.rows.excess)
    trees = lambda v: [c.own if isinstance(c, NoRows) else c for c in layout.unflatten(v)]
    return trees(state.unweighted(state.duals.multipliers)), trees(lax.stop_gradient(violations))


def as_result(state: QNState, errors: Errors | None) -> Result:
    """`Result._of` outside jit, by one small program that knows nothing of the function."""
    none: Any = None
    point = state.point._replace(output=(state.point.output[0], None))
    rest = dict.fromkeys(
        ("criteria", "memory", "search", "progress", "check", "trail", "loss"), none
    )
    result = _compiled_of(dataclasses.replace(state, point=point, **rest), None, errors)
    return dataclasses.replace(result, aux=state.aux, state=state)


_compiled_of = jax.jit(Result._of)


def _apply(state: QNState, v: Array) -> Array:
    memory, held = (
        without_derivative(state.memory, state.point.f),
        state.fixed.entries(state.setup.layout),
    )
    weight = 1 if state.weight is None else state.weight
    return weight * jnp.where(
        held, 0, state.setup.method.apply(memory, weight * jnp.where(held, 0, v))
    )
